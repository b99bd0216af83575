"""One row of the transform test, and the checks that every row goes through."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.test_util import check_grads

from tests.helpers import relative_error


@dataclass(frozen=True)
class Case:
    """`build()` returns ``(f, x)``: a kernel as a function of one NumPy array at physical scale.

    `f` returns one real array. `covers` names the public kernels that it calls.
    """

    covers: tuple[str, ...]
    build: Callable
    differentiable: bool = True
    float32: float = 1e-3
    step: float = 1e-6


def check_transforms(case):
    f, x = case.build()
    traced = jax.jit(f).trace(x)
    expected = np.asarray(traced.lower().compile()(x))
    assert np.isfinite(expected).all() and np.abs(expected).max() > 0

    cuda = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in cuda
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", cuda))

    batch = jax.jit(jax.vmap(f))(np.stack([x * 1.001, x]))
    assert relative_error(batch[1], expected) < 1e-6

    if case.differentiable:
        rng = np.random.default_rng(0)
        direction = rng.standard_normal(x.shape) * np.abs(x).mean()
        weights = rng.standard_normal(expected.shape) / np.abs(expected).max()
        # One compiled function gives both sides of the comparison.
        both = jax.jit(jax.value_and_grad(lambda t: jnp.sum(weights * f(x + t * direction))))
        along = jax.custom_vjp(lambda t: both(t)[0])
        along.defvjp(both, lambda slope, cotangent: (slope * cotangent,))
        check_grads(along, (np.float64(0),), 1, modes=["rev"], eps=case.step, rtol=1e-2, atol=1e-5)

    with jax.enable_x64(False):
        f, x = case.build()
        single = jax.jit(f)(x.copy())  # JAX remembers the precision of an array that it captured
    assert single.dtype == np.float32
    assert relative_error(single, expected) < case.float32
