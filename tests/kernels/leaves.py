"""Each float that enters a kernel, against each that leaves it: its slope, and its refusals."""

import jax
import numpy as np

from megjax import InputError
from tests.kernels.calls import is_float

STEPS = 1e-3, 1e-4, 1e-5, 1e-6, 1e-7
SPOILERS = {
    "NaN": lambda x: x * np.nan,
    "zero": lambda x: x * 0,
    "negative": lambda x: -x,
    "1,000 times": lambda x: x * 1e3,
}


def floats(tree):
    """Return the floating leaves of a tree, by their paths."""
    leaves = jax.tree.leaves_with_path(tree)
    found = {jax.tree_util.keystr(path): leaf for path, leaf in leaves if is_float(leaf)}
    # A mesh's indices are floats only so that a head can be an argument of `grad`.
    return {path: leaf for path, leaf in found.items() if not path.endswith(".triangles")}


class Leaves:
    """A call as a function of its floats. Those that refuse to be traced stay fixed."""

    def __init__(self, call):
        self.call, self.inputs = call, {}
        for name, argument in call.arguments.items():
            own = {path: np.array(x) for path, x in floats({name: argument}).items()}
            if own and self._can_trace(own):
                self.inputs |= own
        self.still = jax.tree.map(np.zeros_like, self.inputs)
        self.compiled = jax.jit(lambda x, dx: jax.jvp(self.outputs, (x,), (dx,), has_aux=True))

    def outputs(self, inputs):
        def chosen(path, leaf):
            return inputs.get(jax.tree_util.keystr(path), leaf)

        result, status = self.call(**jax.tree.map_with_path(chosen, self.call.arguments))
        return floats(result), status

    def _can_trace(self, inputs):
        try:
            jax.eval_shape(self.outputs, inputs)
        except (TypeError, ValueError):
            return False
        return True

    def at(self, path, value):
        outputs, _, status = self.compiled(self.inputs | {path: np.asarray(value)}, self.still)
        return jax.tree.map(np.asarray, (outputs, status))

    def refuse_gradients(self, names):
        """Return those outputs for which a gradient raises."""

        def ask(inputs):
            values, linear = jax.linearize(lambda x: self.outputs(x)[0], inputs)
            for name in names:
                try:
                    jax.linear_transpose(lambda x, name=name: linear(x)[name], inputs)(values[name])
                except InputError:
                    refused.add(name)

        refused = set()
        if names:
            jax.eval_shape(ask, self.inputs)
        return refused


def direction(value, rng):
    """Change each number by its own share, so that zeros, signs and a symmetry stay."""
    shares = rng.standard_normal(value.shape)
    square = value.ndim > 1 and value.shape[-1] == value.shape[-2]
    if square and np.allclose(value, value.mT, rtol=1e-9, atol=0):
        shares = shares + shares.mT
    return np.nan_to_num(value * shares, posinf=0, neginf=0)


def slope_holds(slope, middle, ends, tolerance):
    """Compare with the differences at each step. A kink, a jump or rounding gives none to trust."""
    size = np.linalg.norm

    def near(a, b):
        return size(a - b) <= tolerance * size(b) + 1e-4 * size(middle)

    sides = [((up - middle) / h, (middle - down) / h) for h, (up, down) in ends.items()]
    smooth = [(ahead + behind) / 2 for ahead, behind in sides if near(ahead, behind)]
    return len(smooth) < 2 or any(near(slope, x) for x in smooth)


@np.errstate(all="ignore")
def wrong_slopes(leaves, tolerance):
    """List the slopes that are neither true nor refused."""
    rng, wrong, unknown = np.random.default_rng(0), [], {}
    for path, value in leaves.inputs.items():
        change = direction(value, rng)
        outputs, slopes, _ = leaves.compiled(leaves.inputs, leaves.still | {path: change})
        moved = {h: [leaves.at(path, value + x * change)[0] for x in (h, -h)] for h in STEPS}
        for name, output in outputs.items():
            finite = np.isfinite(output)
            slope, middle = np.asarray(slopes[name])[finite], np.asarray(output)[finite]
            ends = {h: [x[name][finite] for x in pair] for h, pair in moved.items()}
            if not np.isfinite(slope).all():
                unknown[name] = path
            elif not slope_holds(slope, middle, ends, tolerance):
                wrong.append(f"{name} in {path}")
    refused = leaves.refuse_gradients(unknown)
    return wrong + [f"{x} in {path} is NaN" for x, path in unknown.items() if x not in refused]


@np.errstate(all="ignore")
def unreported_refusals(leaves):
    """List the spoilt values that a plain call refuses, and that ``jit`` lets pass."""
    passed = []
    for path, value in leaves.inputs.items():
        for name, spoil in SPOILERS.items():
            spoilt = spoil(value)
            try:
                jax.eval_shape(lambda given={path: spoilt}: leaves.outputs(given))
            except ValueError:
                outputs, status = leaves.at(path, spoilt)
                if not np.any(status) and all(np.isfinite(x).all() for x in outputs.values()):
                    passed.append(f"{name} {path}")
    return passed
