"""Values on the host: reading an argument's where they are known, and fetching a result's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .errors import InputError

AnyArray = Array | np.ndarray


def to_host(tree: Any) -> Any:
    """Return a result with NumPy arrays in place of JAX's, so that glue code compiles nothing."""
    return jax.tree.map(np.asarray, tree)


def known_values(value: Any) -> np.ndarray | None:
    """Return `value` as a NumPy array, or None while it is being traced."""
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return None


def whole_numbers(name: str, value: Any, meaning: str) -> AnyArray:
    """Return a list of integers as one array: NumPy's if they are known, else a traced one."""
    known = known_values(value)
    array = jnp.asarray(value) if known is None else known
    whole = jnp.issubdtype(array.dtype, jnp.integer) or (
        known is not None and known.dtype.kind == "f" and bool(np.all(known == np.round(known)))
    )
    if array.ndim != 1 or not array.size or not whole:
        raise InputError(f"{name} must be a list of one or more whole numbers; pass {meaning}")
    return array.astype(np.int32)
