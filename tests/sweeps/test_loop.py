"""A sweep gives what a plain loop over its cells gives, or refuses."""

import dataclasses
import functools
import itertools
import sys
import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import megjax as mj
from megjax.sweeps.functions.table import Table

sweep = functools.partial(mj.sweep, progress=False)
pytestmark = pytest.mark.filterwarnings("ignore:.*(cell by cell|cells? failed)")


def values(function, grid, **options):
    return sweep(function, grid, **options)["value"].values.tolist()


def test_a_setting_of_a_module_and_a_named_file_are_read_anew(tmp_path, monkeypatch):
    config = types.ModuleType("config")
    monkeypatch.setitem(sys.modules, "config", config)

    def function(x, path):
        import config

        return config.GAIN * x + np.loadtxt(path)

    for config.GAIN, offset in (1, 0), (10, 0), (10, 5):
        np.savetxt(path := tmp_path / "offset.txt", [offset])
        found = values(function, {"x": [1.0, 2.0]}, inputs={"path": path})
        assert found == [config.GAIN + offset, 2 * config.GAIN + offset]


def test_a_generator_among_the_inputs_gives_a_loops_draws():
    grid = {"x": [1.0, 2.0, 3.0], "name": ["a", "b"]}
    for seed in 0, 1:
        inputs = {"rng": np.random.default_rng(seed)}
        found = values(lambda x, name, rng: rng.random(), grid, inputs=inputs)
        assert found == np.random.default_rng(seed).random((3, 2)).tolist()


def test_a_series_under_other_labels_is_another_input():
    for labels, gain in ("ab", 1), ("ba", 2):
        inputs = {"gains": pd.Series([1.0, 2.0], list(labels))}
        assert values(lambda x, gains: x * gains["a"], {"x": [1.0, 3.0]}, inputs=inputs) == [
            gain,
            3 * gain,
        ]


@pytest.mark.parametrize("offset", [0, 1e8])
def test_numpys_draws_differ_between_cells(offset):
    def function(noise, repeat):
        return offset + noise * np.random.default_rng().standard_normal()

    with pytest.warns(UserWarning, match="changes from call to call"):
        found = sweep(function, {"noise": [0.0, 1.0], "repeat": range(100)})["value"]
    assert len(np.unique(found[1])) == 100


@pytest.mark.parametrize(
    ("function", "axis"),
    [
        (lambda x: 10**x, [-2, -1]),
        (lambda x: 10**x, [3, 1, -1, 2, 0]),
        (lambda x: float(7**x), [2, 40, 3]),
        (lambda x: x * 2**40 * 1.0, [1, 2**30, 5]),
        (lambda x: f"sub-{x}", [1, 2]),
        (lambda x: len(f"{x}"), [1, 100]),
        (lambda x: x is True, [True, False]),
        (lambda x: x is True, np.array([True, False, True])),
        (lambda x: isinstance(x, int), [1, 2.5, 3, 0.5]),
        (lambda x: 1.0 if x is None else x / 2, [None, 1, 2]),
        (lambda x: x % 1000, [2**63 + 1, 2**63 + 2, 5, 2**70]),
        (lambda x: (3 * x) % 1000, [2**63 + 1, 2**63 + 2]),
        (lambda x: x * x, np.array([100, 120], np.int8)),
        (lambda x: next(iter(x.values())), [{"b": 1.0, "a": 2.0}, {"b": 3.0, "a": 4.0}]),
    ],
)
def test_pythons_own_numbers_give_what_they_give_in_a_loop(function, axis):
    plain = axis.tolist() if isinstance(axis, np.ndarray) else axis
    assert values(function, {"x": axis}) == [function(x) for x in plain]


def test_two_functions_that_use_other_parameters_in_one_way_are_two_programs():
    grid = {"a": [0.0, 2.0, 5.0], "b": [0.0, 3.0, 5.0]}
    assert values(lambda a, b: 2 * a, grid)[1] == [4, 4, 4]
    assert values(lambda a, b: 2 * b, grid)[1] == [0, 6, 10]


def test_arrays_that_a_function_changes_in_place_are_changed_as_in_a_loop():
    def function(row, total):
        row *= 2
        total += row
        return total.sum()

    rows, total = np.ones((3, 2)), np.zeros(2)
    assert values(function, {"row": rows}, inputs={"total": total}) == [4, 8, 12]
    assert total.tolist() == [6, 6] and (rows == 1).all()


def test_a_division_by_zero_fails_its_cell():
    result = sweep(lambda x: 4 // x, {"x": [-2, 0, 1, 2]})
    assert result["failed"].values.tolist() == [False, True, False, False]


@pytest.mark.parametrize("jit", [True, False])
def test_float32_arrays_are_used_in_float64(jit):
    with jax.enable_x64(False):
        a = 1e-13 * jnp.eye(3)

    def volume(a, x):
        return jnp.linalg.det(a @ a.T) * x

    as_input = values(volume, {"x": [1.0, 1.0]}, inputs={"a": a}, jit=jit)
    in_grid = values(volume, {"a": [a, a]}, inputs={"x": 1}, jit=jit)
    np.testing.assert_allclose(as_input + in_grid, 1e-78, rtol=1e-6)


@pytest.mark.filterwarnings("error:.*cell by cell")
def test_typed_keys_and_large_seeds_are_axes():
    keys, seeds = jax.random.split(jax.random.key(0), 5), [2**63 + 1, 2**63 + 2, 7, 8]
    for axis in keys, list(keys):
        found = values(lambda key: jax.random.normal(key), {"key": axis})
        np.testing.assert_allclose(found, [jax.random.normal(key) for key in keys])
    result = sweep(lambda seed: jax.random.normal(jax.random.key(seed)), {"seed": seeds})
    assert result["seed"].values.tolist() == seeds
    expected = [jax.random.normal(jax.random.key(np.uint64(seed))) for seed in seeds]
    np.testing.assert_allclose(result["value"], expected)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Fit:
    error: float
    more: tuple


def test_a_dataclass_is_an_output_and_a_clash_of_names_is_refused():
    result = sweep(lambda x: {"fit": Fit(x, (2 * x, mj.Sphere([x, 0, 0])))}, {"x": [1.0, 2.0]})
    assert result["fit_error"].values.tolist() == [1, 2] and result["fit_more_0"][1] == 4
    assert result["fit_more_1_origin"].values.tolist() == [[1, 0, 0], [2, 0, 0]]
    clashes = (lambda x: {"fit": {"error": x}, "fit_error": x}, lambda x: {"x": x, "x_output": x})
    for function, jit in itertools.product(clashes, (True, False)):
        with pytest.raises(mj.InputError, match="would both be named"):
            sweep(function, {"x": [1.0, 2.0]}, jit=jit)


def two_lengths(x, n):
    return {"a": jnp.ones(2) * x, "b": jnp.ones(3) * x}


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (two_lengths, {"dims": {"a": ["time"], "b": ["time"]}}, "'time' to axes of 2 and of 3"),
        (lambda x, n: jnp.ones([2] * n) * x, {}, "the same number of axes"),
        (lambda x, n: jnp.ones(10**6) * x, {}, "needs 16,000.0 GB.*out="),
        (lambda x, n: jnp.ones(10**6) * x, {"out": "a"}, "needs 16,000.0 GB.*another disk"),
    ],
)
def test_what_the_first_chunks_show_is_refused_then(
    function, options, message, jit, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with (
        mock.patch.object(Table, "put", autospec=True, side_effect=Table.put) as spy,
        mock.patch("shutil.disk_usage", return_value=mock.Mock(free=1e12)),
        pytest.raises(mj.InputError, match=message),
    ):
        sweep(function, {"x": np.arange(1e6), "n": [1, 2]}, static="n", jit=jit, **options)
    assert spy.call_count <= 1


# Each kind of axis: its values from whole numbers, and the number that a function reads from one.
AXES = {
    "floats": (lambda x: np.array(x) / 4, lambda x: x),
    "integers": (list, lambda x: 2**x),
    "mixed": (lambda x: [k if k % 2 else k / 2 for k in x], lambda x: x + isinstance(x, int)),
    "text": (lambda x: ["ab" * (k + 5) for k in x], len),
    "vectors": (lambda x: np.outer(x, [1, 2]).astype(np.float32), lambda x: x.sum()),
    "ragged": (lambda x: [np.arange(k % 3 + 1.0) + k for k in x], lambda x: x.sum()),
    "keys": (lambda x: [jax.random.key(k) for k in x], jax.random.uniform),
    "dicts": (lambda x: [{"a": k / 3, "b": k > 0} for k in x], lambda x: x["a"] + (x["b"] is True)),
}
OUTPUTS = {
    "number": lambda x: {"y": x},
    "vector": lambda x: {"y": x * jnp.arange(3), "large": x > 4},
    "plain Python": lambda x: {"y": round(float(x)) if x > 4 else float(x)},
    "ragged": lambda x: {"y": np.arange(int(abs(x)) % 4)},
    "text": lambda x: {"y": f"{float(x):.3f}"},
    "sometimes": lambda x: {"y": int(x)} | ({"z": int(x)} if x > 4 else {}),
    "failing": lambda x: {"y": 12 // (int(abs(x)) % 3)},
}
INPUTS = {
    "array": (lambda k: np.full(2, k), lambda x: x[0]),
    "number": (float, lambda x: x),
    "nested": (lambda k: {"a": [jnp.ones(()) * k], "b": "c"}, lambda x: x["a"][0]),
    "series": (lambda k: pd.Series([k], ["a"]), lambda x: x["a"]),
    "object": (lambda k: types.SimpleNamespace(k=k), lambda x: x.k),
}


def assert_is_the_loop(result, function, grid, inputs):
    rows = list(grid.to_dict("records") if isinstance(grid, pd.DataFrame) else grid)
    if isinstance(grid, dict):
        rows = [dict(zip(grid, row, strict=True)) for row in itertools.product(*grid.values())]
    result = result.compute()
    for index, row in zip(np.ndindex(result["failed"].shape), rows, strict=True):
        try:
            expected = function(**inputs, **row)
        except ZeroDivisionError:
            expected = {}
        assert result["failed"].values[index] == (not expected)
        assert set(expected) <= set(result.data_vars)
        for name in set(result.data_vars) - {"failed", "reason"}:
            found, own = np.ravel(result[name].values[index]), np.ravel(expected.get(name, []))
            own = own.tolist()
            assert found[: len(own)].tolist() == (
                own if found.dtype.kind in "UT" else pytest.approx(own)
            )
            assert pd.isna(found[len(own) :]).all()


@pytest.mark.parametrize("seed", range(40))
def test_any_grid_input_output_and_edit(seed, tmp_path):
    """Four calls share a folder or a process; between them the grid changes, and something else."""
    rng = np.random.default_rng(seed)
    axes = {name: AXES[rng.choice([*AXES])] for name in "ab"}
    output, (make_input, read_input) = (
        OUTPUTS[rng.choice([*OUTPUTS])],
        INPUTS[rng.choice([*INPUTS])],
    )
    form, place = (
        rng.choice(["axes", "axes", "list", "table"]),
        rng.choice(["", "checkpoint", "out"]),
    )
    options = {"jit": rng.random() < 0.8, "chunk_size": [None, 1, 3][rng.integers(3)]}
    options |= {str(place): tmp_path} if place else {}
    state, level = {"gain": 1.0}, 1

    def function(a, b, shared):
        return output(
            state["gain"] * (axes["a"][1](a) + 7 * axes["b"][1](b) + 100 * read_input(shared)) / 30
        )

    for edit in None, None, None, rng.choice(["function", "input"]):
        # Every grid holds the cell of two ones.
        grid = {x: make([1, *rng.integers(-3, 6, 3).tolist()]) for x, (make, _) in axes.items()}
        if form != "axes":
            grid = [dict(zip(grid, row, strict=True)) for row in zip(*grid.values(), strict=True)]
            grid = pd.DataFrame(grid, dtype=object) if form == "table" else grid
        state["gain"] += 0.4 * (edit == "function")
        inputs = {"shared": make_input(level := level + (edit == "input"))}
        try:
            result = sweep(function, grid, inputs=inputs, **options)
        except mj.InputError as error:
            assert place and "cannot be resumed" in str(error)
            assert edit or "no cell of this grid" in str(error)
        else:
            assert_is_the_loop(result, function, grid, inputs)
