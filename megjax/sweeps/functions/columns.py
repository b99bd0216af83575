"""One parameter's values, sorted into kinds whose numbers can be batched."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ..digests import as_key, digest, file_digests, is_opaque, is_random_key, row_keys

_INTEGERS = range(-(2**63), 2**64)


class Absent:
    """The value of a parameter that one of a list's settings leaves to its default."""


class Slot(NamedTuple):
    """A leaf that is batched. A typed random key names its `generator`."""

    shape: tuple[int, ...]
    dtype: str
    generator: str | None = None


@dataclass(frozen=True)
class Kind:
    """Values that differ only in their numbers. `arrays` has those of each slot, a row a value."""

    structure: Any
    leaves: list[Any]
    arrays: list[np.ndarray]

    def build(self, numbers: Sequence[Any]) -> Any:
        given = iter(numbers)

        def fill(slot: Slot) -> Any:
            data = next(given)
            return jax.random.wrap_key_data(data, impl=slot.generator) if slot.generator else data

        leaves = [fill(leaf) if isinstance(leaf, Slot) else leaf for leaf in self.leaves]
        return self.structure.unflatten(leaves)

    @property
    def is_opaque(self) -> bool:
        return any(is_opaque(leaf) for leaf in jax.tree.leaves(self.leaves) if leaf is not Absent)

    @property
    def label(self) -> str:
        """A digest of all that its values share, with any file that they name."""
        files = file_digests(jax.tree.leaves(self.leaves))
        return digest([str(self.structure), self.leaves, files])


@dataclass(frozen=True)
class Column:
    """A parameter's `values` as a plain call gets them, and each one's kind and row in that."""

    values: Any
    kinds: list[Kind]
    kind_of: np.ndarray
    row_of: np.ndarray

    def __len__(self) -> int:
        return len(self.kind_of)

    def __getitem__(self, index: int) -> Any:
        value = self.values[index]
        if isinstance(value, np.ndarray):
            return value.copy()  # A function may change it in place.
        return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value

    def keys(self) -> np.ndarray:
        """Return a 64-bit key for each value."""
        keys = np.zeros(len(self), np.uint64)
        for number, kind in enumerate(self.kinds):
            members, label = self.kind_of == number, kind.label
            slots = (row_keys(x, digest([label, n])) for n, x in enumerate(kind.arrays))
            keys[members] = sum(slots, np.full(members.sum(), as_key(label)))
        return keys

    def labels(self) -> np.ndarray | None:
        """Return the values as an array of numbers or of short text, if they have such a form."""
        if isinstance(self.values, np.ndarray):
            return self.values
        values = [np.nan if value is Absent else value for value in self.values]
        if all(type(value) is int and 0 <= value < 2**64 for value in values):
            return np.array(values, np.int64 if max(values) < 2**63 else np.uint64)
        if (array := _stacked(values)) is not None:
            return array
        labels = [str(getattr(value, "__name__", value)) for value in values]
        names = all(isinstance(value, str | PurePath) for value in values)
        short = not any(len(label) > 40 or "\n" in label for label in labels)
        return np.array(labels) if names or short else None


def make_column(values: Any, static: bool, objects: bool) -> Column:
    """Sort values into kinds. With `objects`, the numbers inside dicts and the like are batched."""
    if isinstance(values, pd.DataFrame):
        values = values.to_dict("records") if _stacked(values) is None else values.to_numpy()
    array = None if is_random_key(values) or _mixes_scalars(values) else _stacked(values)
    if array is not None and not static and (array.ndim > 1 or array.dtype != bool):
        array = _widened(array, scalars=array.ndim == 1)
        kind = Kind(jax.tree.structure(0), [Slot(array.shape[1:], array.dtype.name)], [array])
        return Column(array, [kind], np.zeros(len(array), int), np.arange(len(array)))
    values = [_plain(value) for value in values]
    found: dict[Any, tuple[int, Any, list, list]] = {}
    kind_of, row_of = np.zeros((2, len(values)), int)
    for index, value in enumerate(values):
        structure, leaves, numbers = _split(value, static, objects)
        shared = structure, *(_identity(leaf) for leaf in leaves)
        kind_of[index], _, _, rows = found.setdefault(shared, (len(found), structure, leaves, []))
        row_of[index] = len(rows)
        rows.append(numbers)
    kinds = [
        Kind(structure, leaves, [np.stack(slot) for slot in zip(*rows, strict=True)])
        for _, structure, leaves, rows in found.values()
    ]
    return Column(values, kinds, kind_of, row_of)


def is_array(leaf: Any) -> bool:
    numeric = type(leaf) in (np.ndarray, np.memmap) and leaf.dtype.kind in "biufc"
    return numeric or isinstance(leaf, jax.Array)


def in_double(value: Any) -> Any:
    """Return a value with its arrays in float64; one that needs no change is not copied."""

    def narrow(leaf: Any) -> bool:
        return is_array(leaf) and leaf.dtype in (np.float16, np.float32, np.complex64)

    leaves, structure = flattened(value)
    if not any(map(narrow, leaves)):
        return value
    return structure.unflatten([_widened(leaf) if narrow(leaf) else leaf for leaf in leaves])


def flattened(value: Any) -> tuple[list[Any], Any]:
    """Do as ``jax.tree.flatten``. What that refuses, such as keys of mixed types, is one leaf."""
    with suppress(TypeError, ValueError):
        return jax.tree.flatten(value)
    return [value], jax.tree.structure(0)


def all_leaves(inputs: Mapping[str, Any]) -> list[Any]:
    return [leaf for value in inputs.values() for leaf in flattened(value)[0]]


def _plain(value: Any) -> Any:
    scalar = is_array(value) and value.ndim == 0 and not is_random_key(value)
    return value.item() if scalar or isinstance(value, np.number | np.bool_) else in_double(value)


def _split(value: Any, static: bool, objects: bool) -> tuple[Any, list[Any], list[np.ndarray]]:
    """Return a value's structure, its leaves with a `Slot` for each batched one, and those."""
    leaves, structure = flattened(value) if objects and not static else ([value], None)
    numbers = []
    for place, leaf in enumerate(leaves):
        number = type(leaf) in (float, complex) or (type(leaf) is int and leaf in _INTEGERS)
        if static or not (number or is_array(leaf) or isinstance(leaf, np.number)):
            continue
        generator = str(jax.random.key_impl(leaf)) if is_random_key(leaf) else None
        array = np.asarray(jax.random.key_data(leaf) if generator else leaf)
        numbers.append(array := _widened(array, scalars=array.ndim == 0))
        leaves[place] = Slot(array.shape, array.dtype.name, generator)
    return structure or jax.tree.structure(0), leaves, numbers


def _identity(leaf: Any) -> Any:
    simple = isinstance(leaf, Slot | str | PurePath | int | float)
    return (type(leaf), repr(leaf)) if simple else id(leaf)


def _widened(array: Any, scalars: bool = False) -> Any:
    """Return floats in double precision, and whole `scalars` with all the digits that JAX has."""
    if array.dtype.kind in "fc":
        return array.astype(complex if array.dtype.kind == "c" else float)
    return (
        array.astype(int) if scalars and array.dtype.kind in "iu" and array.itemsize < 8 else array
    )


def _mixes_scalars(values: Any) -> bool:
    """Say whether one array would change some of a list's numbers, or their types."""
    if not isinstance(values, list | tuple) or not np.isscalar(values[0]):
        return False
    types = set(map(type, values))
    return len(types) > 1 or (types == {int} and max(values) >= 2**63)


def _stacked(values: Any) -> np.ndarray | None:
    """Return values as one array, if they are numbers or plain arrays of one shape."""
    if isinstance(values, range):
        return (
            np.arange(values.start, values.stop, values.step) if abs(values.stop) < 2**63 else None
        )
    if isinstance(values, list | tuple) and hasattr(values[0], "_fields"):
        return None
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        return None
    return array if array.dtype.kind in "biufc" else None
