"""Digests of data, which are equal from one process to the next. None tries to follow code."""

import hashlib
import os
import pickle
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

_WORDS_AT_ONCE = 2**15  # which stay in the cache


def digest(value: Any) -> str:
    """Digest numbers, text and containers. Other objects count by their pickle, or their name."""
    found = hashlib.sha256()
    for piece in _pieces(value):
        found.update(piece.encode(errors="replace") if isinstance(piece, str) else piece)
        found.update(b"\0")
    return found.hexdigest()


def file_digests(values: Iterable[Any]) -> dict[str, str]:
    """Digest the content of each of the `values` that is the path of a file."""
    digests = {}
    for value in values:
        if isinstance(value, str | Path) and os.path.isfile(value):
            with open(value, "rb") as file:
                digests[str(value)] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def is_opaque(value: Any) -> bool:
    """Say whether a value's digest is little more than its name."""
    return callable(value) or _pickled(value) is None


def row_keys(rows: np.ndarray, salt: str) -> np.ndarray:
    """Return a 64-bit key for each row of numbers, which the digest `salt` changes."""
    whole = rows.dtype.kind in "biu"
    words = np.ascontiguousarray(rows, np.uint64 if whole else None)
    words = words.reshape(len(rows), rows[0].size).view(np.uint64)
    places = pd.util.hash_array(np.arange(words.shape[1], dtype=np.uint64) + as_key(salt))

    def keys(words: np.ndarray) -> np.ndarray:
        mixed = pd.util.hash_array((words ^ places).ravel()).reshape(words.shape)
        return mixed.sum(axis=1)

    return np.concatenate([*map(keys, np.array_split(words, 1 + words.size // _WORDS_AT_ONCE))])


def as_key(text: str) -> np.uint64:
    return np.uint64(int(text[:15], 16))


def is_random_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _pieces(value: Any) -> Iterator[Any]:
    if is_random_key(value):
        value = jax.random.key_data(value)
    if (type(value) is np.ndarray or isinstance(value, jax.Array)) and value.dtype != object:
        yield f"{value.dtype}{value.shape}"
        yield np.ascontiguousarray(value).reshape(-1).view(np.uint8)
    elif value is None or isinstance(
        value, str | bytes | complex | float | int | np.generic | Path
    ):
        yield repr(value)
    elif isinstance(value, set | frozenset):
        yield from sorted(map(digest, value))
    elif isinstance(value, dict | list | tuple):
        yield f"{type(value).__name__} of {len(value)}"
        for part in value.items() if isinstance(value, dict) else value:
            yield from _pieces(part)
    else:
        yield _pickled(value) or getattr(value, "__qualname__", type(value).__qualname__)


def _pickled(value: Any) -> bytes | None:
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
