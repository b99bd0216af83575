"""What a function returned for a cell: its named arrays, whether it failed, and if two agree."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics import InputError, Status
from ..chunks import Refusal, join_cells
from ..digests import is_random_key

Outcome = dict[str, np.ndarray] | str
"""A cell's outputs, or the reason for which it has none."""

# Of an output's largest number. It is what rounding leaves of one that should be zero.
_ROUNDING = 1e-13


def named(value: Any) -> dict[str, Any]:
    """Flatten what a function returned into named arrays; nested names are joined by ``_``."""
    found: dict[str, Any] = {}
    for name, leaf in _leaves(value, ""):
        if name in found:
            raise Refusal(f"two outputs would both be named {name!r}; rename one")
        found[name] = leaf
    return found


def _leaves(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if (parts := _parts(value, name)) is not None:
        for key, part in parts.items():
            yield from _leaves(part, f"{name}_{key}" if name else str(key))
    elif is_random_key(value):
        yield name or "value", jax.random.key_data(value)
    elif isinstance(value, list):
        traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        yield name or "value", (jnp if traced else np).asarray(value)
    else:
        yield name or "value", value


def _parts(value: Any, name: str) -> Mapping[Any, Any] | None:
    """Return what a container holds, by name, and None for anything else."""
    if isinstance(value, Mapping):
        return value
    if hasattr(value, "_asdict"):
        return value._asdict()
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, list) or jax.tree_util.all_leaves([value]):
        return None
    children = jax.tree.leaves_with_path(value, is_leaf=lambda node: node is not value)
    keys = (jax.tree_util.keystr(path, simple=True) for path, _ in children)
    keys = (f"value_{key}" if key.isdigit() and not name else key for key in keys)
    return dict(zip(keys, (child for _, child in children), strict=True))


def as_arrays(outputs: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Copy a cell's outputs, since a function may hand out one buffer again and again."""
    arrays = {name: np.array(value) for name, value in outputs.items()}
    for name, array in arrays.items():
        if array.dtype == object:
            text = all(isinstance(item, str) for item in array.flat)
            if not text and not all(isinstance(item, int | float) for item in array.flat):
                raise InputError(f"the output {name!r} is no array; return numbers or text")
            arrays[name] = array.astype(str if text else float)
    return arrays


def failures(outputs: Mapping[str, np.ndarray], n_cells: int) -> np.ndarray:
    """Say why each cell failed: its ``status`` is not OK, or an output has no finite value."""
    rows = {name: values.reshape(n_cells, -1) for name, values in outputs.items() if values.size}
    causes = {}
    for name, values in rows.items():
        if name.rpartition("_")[2] == "status" and values.dtype.kind in "iuf" and values.any():
            for status in set(Status) - {Status.OK}:
                causes[f"{name} is {status.name}"] = (values == status).all(axis=1)
    for name, values in rows.items():
        if values.dtype.kind in "fc" and not (finite := np.isfinite(values)).all():
            causes[f"{name} is not finite"] = ~finite.any(axis=1)
    return np.select([*causes.values()], [*causes], "") if causes else np.full(n_cells, "")


def failure(outcome: Outcome) -> str:
    return outcome if isinstance(outcome, str) else str(failures(outcome, 1)[0])


def difference(
    found: Outcome, known: Outcome, share: float, margins: Mapping[str, float] | None = None
) -> str:
    """Name what differs by more than a `share` and its `margins`; empty text if nothing does.

    An exception agrees with any failure, since a plain call refuses what is a status in a batch.
    """
    if isinstance(found, str) or isinstance(known, str):
        reasons = failure(found), failure(known)
        return "" if all(reasons) else f"whether it fails ({''.join(reasons)})"
    try:
        pairs = join_cells([found, known]).outputs
    except Refusal:
        return "the outputs' axes"
    for name, (first, second) in pairs.items():
        if first.dtype.kind in "fc":
            largest = np.max(np.abs(second), where=np.isfinite(second), initial=0)
            margin = _ROUNDING * largest + (margins or {}).get(name, 0)
            same = np.allclose(first, second, rtol=share, atol=margin, equal_nan=True)
        else:
            same = np.array_equal(first, second)
        if not same:
            return f"the output {name!r}"
    return ""
