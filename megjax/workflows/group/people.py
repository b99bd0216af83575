"""The results that make a group, each under its person's name."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...io.files.output import RESULT
from ...io.results.result import load_result
from ...numerics import InputError
from ...numerics.errors import listed

_KINDS = ("analyze", "compare", "connect")


def named_results(results: Any) -> dict[str, xr.Dataset]:
    """Read and check a list or a dict of results or their paths."""
    if isinstance(results, xr.Dataset | str | os.PathLike) or not np.iterable(results):
        raise InputError("results is no list; pass a result or a folder for each person")
    given = list(results.values() if isinstance(results, Mapping) else results)
    names = [str(key) for key in results] if isinstance(results, Mapping) else _names(given)
    people: dict[str, xr.Dataset] = {}
    for name, item in zip(names, given, strict=True):
        result = load_result(item) if isinstance(item, str | os.PathLike) else item
        if not isinstance(result, xr.Dataset) or result.attrs.get("kind") not in _KINDS:
            raise InputError(f"{name} is no result of {', '.join(_KINDS)}; give one of those")
        if "significant" not in result:
            raise InputError(f"the links of {name} were not tested; analyse it with resamples")
        for other, earlier in people.items():
            if result["impulse_response"].any() and result["impulse_response"].equals(
                earlier["impulse_response"]
            ):
                raise InputError(f"{other} and {name} are the same result; give each person once")
        if name in people:
            raise InputError(f"{name} is given twice; give each person once")
        people[name] = result
    if len(formats := {one.attrs["format_version"] for one in people.values()}) > 1:
        old = [name for name, one in people.items() if one.attrs["format_version"] < max(formats)]
        raise InputError(
            f"the results of {listed(old)} have an earlier format, whose links were tested and "
            "sized otherwise; analyse those recordings again"
        )
    return people


def _names(items: list[Any]) -> list[str]:
    """Name each path by as few of its last parts as tell them apart, and the others by number."""

    def parts(number: int, item: Any) -> tuple[str, ...]:
        if not isinstance(item, str | os.PathLike):
            return (f"person {number + 1}",)
        path = Path(os.path.abspath(item))
        return (path.parent if path.name == RESULT else path).parts

    every = [parts(*pair) for pair in enumerate(items)]
    for depth in range(1, max(map(len, every), default=0) + 1):
        if len(set(names := ["/".join(one[-depth:]) for one in every])) == len(names):
            return names
    return [one[-1] for one in every]
