"""Values on the host: reading an argument's where they are known, and fetching a result's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .errors import InputError

AnyArray = Array | np.ndarray


def to_host(tree: Any) -> Any:
    """Return a result with NumPy arrays in place of JAX's, so that glue code compiles nothing.

    Under a JAX transform it stays as it is.
    """
    return jax.tree.map(np.asarray, tree) if is_concrete(tree) else tree


def is_concrete(*trees: Any) -> bool:
    """Say whether the values can be read on the host, as they cannot under a JAX transform."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def frozen(tree: Any) -> Any:
    """Stop gradients. Known values stay as they are, so that NumPy arrays stay on the host."""
    return tree if is_concrete(tree) else jax.lax.stop_gradient(tree)


def whole_numbers(name: str, value: Any, meaning: str) -> AnyArray:
    """Return a list of integers as one array: NumPy's if they are known, else a traced one."""
    known = is_concrete(value)
    array = np.asarray(value) if known else jnp.asarray(value)
    whole = jnp.issubdtype(array.dtype, jnp.integer) or (
        known and array.dtype.kind == "f" and bool(np.all(array == np.round(array)))
    )
    if array.ndim != 1 or not array.size or not whole:
        raise InputError(f"{name} must be a list of one or more whole numbers; pass {meaning}")
    return array.astype(np.int32)
