"""The base of sensors and heads: immutable objects that pass through JAX transforms."""

import copy
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics import InputError
from ..numerics.precision import check_real
from ..numerics.tracing import is_concrete
from ..numerics.verdicts import all_finite, on_device


class Tree:
    """A pytree whose leaves are the attributes in `_leaves`, with those in `_static` as metadata.

    JAX rebuilds it without calling ``__init__``, so constructors are free to convert and check.
    """

    _leaves: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(tree: Tree) -> tuple[list, tuple]:
            leaves = [(jax.tree_util.GetAttrKey(name), getattr(tree, name)) for name in cls._leaves]
            return leaves, tuple(getattr(tree, name) for name in cls._static)

        def unflatten(static: tuple, leaves: Any) -> Any:
            tree = object.__new__(cls)
            vars(tree).update(zip(cls._static + cls._leaves, (*static, *leaves), strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __getattribute__(self, name: str) -> Any:
        return fresh(super().__getattribute__(name))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with the named attributes changed, without checks."""
        unknown = set(changes) - {*self._leaves, *self._static}
        if unknown:
            raise TypeError(f"{type(self).__name__} has no attribute {min(unknown)!r}")
        tree = copy.copy(self)
        vars(tree).update(changes)
        return tree


def fresh(value: Any) -> Any:
    """Return a new view of a NumPy array, and anything else as it is.

    JAX 0.10 remembers, by identity, the precision in which a trace first met an array, and hands
    that copy to later calls in the other precision. A new view has no such history.
    """
    return value.view() if isinstance(value, np.ndarray) else value


def as_array(value: Any) -> Any:
    """Return NumPy float64, which serves either precision later, unless the value is `on_device`.

    There it stays, in the precision that JAX is set to.
    """
    if isinstance(value, np.ndarray | jax.Array):
        check_real(value)
    if not on_device(value):
        return fresh(np.asarray(value, float))
    if not is_concrete(value):
        return jnp.asarray(value)
    with jax.core.eval_context():
        return jnp.asarray(value, float)


def as_points(value: Any, name: str, axis: str = "source") -> Any:
    """Return finite points shaped (`axis`, 3); a single point becomes one row."""
    points = as_array(value)
    if points.shape == (3,):
        points = points[None]
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        hint = ", its transpose" if points.ndim == 2 and points.shape[0] == 3 else ""
        raise InputError(f"{name} has shape {points.shape}; pass ({axis}, 3){hint}")
    if is_concrete(points) and not all_finite(points):
        raise InputError(f"{name} holds NaN or infinity; pass finite coordinates in metres")
    return points


def as_point(value: Any, name: str) -> Any:
    """Return one finite point shaped (3,)."""
    point = as_array(value)
    if point.shape != (3,):
        raise InputError(f"{name} has shape {point.shape}; pass three coordinates in metres")
    return as_points(point, name)[0]
