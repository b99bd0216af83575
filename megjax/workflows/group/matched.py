"""People's results, their sources under common numbers and signs, and their links in that order."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...dynamics.inference.people import aligned_signs, mean_over_people, on_grid, signs_of_links
from ...inverse.matching import match_places
from ...io.files.output import RESULT
from ...io.results.result import load_result
from ...numerics import InputError
from ...numerics.errors import listed
from ...numerics.tracing import AnyArray
from ..common.link_variables import Variables
from ..common.progress import Progress

_KINDS = ("analyze", "compare", "connect")
_LATENCIES = 0.02  # seconds by which one source's response may differ between people
_SHARED_SETTINGS = ("route", "method", "modality", "head_model", "n_resamples", "alpha")


def named_results(results: Any) -> dict[str, xr.Dataset]:
    """Read and check a list or a dict of results or their paths."""
    if isinstance(results, xr.Dataset | str | os.PathLike) or not np.iterable(results):
        raise InputError("results is no list; pass a result or a folder for each person")
    given = list(results.values() if isinstance(results, Mapping) else results)
    names = [str(key) for key in results] if isinstance(results, Mapping) else _person_names(given)
    people: dict[str, xr.Dataset] = {}
    for name, item in zip(names, given, strict=True):
        result = load_result(item) if isinstance(item, str | os.PathLike) else item
        if not isinstance(result, xr.Dataset) or result.attrs.get("kind") not in _KINDS:
            raise InputError(f"{name} is no result of {', '.join(_KINDS)}; give one of those")
        if "significant" not in result:
            raise InputError(f"the links of {name} were not tested; analyse it with resamples")
        responses = result["impulse_response"]
        for other, earlier in people.items():
            if responses.any() and responses.equals(earlier["impulse_response"]):
                raise InputError(f"{other} and {name} are the same result; give each person once")
        if name in people:
            raise InputError(f"{name} is given twice; give each person once")
        people[name] = result
    formats = {one.attrs["format_version"] for one in people.values()}
    if len(formats) > 1:
        old = [name for name, one in people.items() if one.attrs["format_version"] < max(formats)]
        raise InputError(
            f"the results of {listed(old)} have an earlier format, whose links were tested and "
            "sized otherwise; analyse those recordings again"
        )
    return people


def _person_names(items: list[Any]) -> list[str]:
    """Name each path by as few of its last parts as tell them apart, and the others by number."""

    def parts(number: int, item: Any) -> tuple[str, ...]:
        if not isinstance(item, str | os.PathLike):
            return (f"person {number + 1}",)
        path = Path(os.path.abspath(item))
        return (path.parent if path.name == RESULT else path).parts

    every = [parts(*pair) for pair in enumerate(items)]
    for depth in range(1, max(map(len, every), default=0) + 1):
        names = ["/".join(one[-depth:]) for one in every]
        if len(set(names)) == len(names):
            return names
    return [one[-1] for one in every]


class Matched(NamedTuple):
    """`rows` (person, source) are each person's own numbers of the sources, or -1."""

    people: list[xr.Dataset]
    rows: np.ndarray
    signs: np.ndarray
    sfreq: float
    lags: np.ndarray
    variables: Variables
    settings: dict[str, Any]

    @property
    def link_signs(self) -> np.ndarray:
        return self.signs[:, None] * self.signs[..., None]

    def links(self, name: str) -> np.ndarray:
        """Return a variable as (person, target, source), with NaN for what a person lacks."""
        return _in_order([one[name].values for one in self.people], self.rows)

    def delays(self, prefix: str) -> np.ndarray:
        has = self.links(f"{prefix}significant") == 1
        return np.where(has, self.links(f"{prefix}delay"), np.nan)

    def responses(self, name: str) -> np.ndarray:
        """A response is a sum over samples, so it scales with their length."""
        each = [
            on_grid(one[name].values * _rate(one) / self.sfreq, one["lag"].values, self.lags)
            for one in self.people
        ]
        return _in_order(each, self.rows) * self.link_signs[..., None]


def _in_order(each: Sequence[AnyArray], rows: np.ndarray) -> np.ndarray:
    """Take each person's `rows` of both the targets and the sources."""
    by_source = [_rows(values, own).swapaxes(0, 1) for values, own in zip(each, rows, strict=True)]
    return _taken(by_source, rows).swapaxes(1, 2)


def _rate(result: xr.Dataset) -> float:
    return float(result.attrs["sfreq"])


def _taken(each: Sequence[AnyArray], rows: np.ndarray) -> np.ndarray:
    """Take each person's `rows`, with NaN for -1."""
    return np.stack([_rows(values, own) for values, own in zip(each, rows, strict=True)])


def _rows(values: AnyArray, own: np.ndarray) -> np.ndarray:
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[own]


def _flags(result: xr.Dataset, name: str, default: bool) -> np.ndarray:
    return result[name].values if name in result else np.full(result.sizes["source"], default)


def match_people(named: Mapping[str, xr.Dataset], reach: float, progress: Progress) -> Matched:
    """Match the reliable sources, and say who lacks one that most have."""
    people = list(named.values())
    frame, places = _places(named, progress)
    own_names = [one["source"].values.astype(str) for one in people]
    reliable = [_flags(one, "reliable", True).astype(bool) for one in people]
    sure = [np.flatnonzero(own) for own in reliable]
    if places is None:
        known = list(dict.fromkeys(name for names in own_names for name in names))
        numbers = [np.array([known.index(name) for name in names]) for names in own_names]
    else:
        numbers = match_places([x[own] for x, own in zip(places, sure, strict=True)], reach)
    rows = np.full((len(people), np.concatenate(numbers).max(initial=-1) + 1), -1)
    if not rows.size:
        raise InputError("nobody has a reliable source; read the cautions of their own results")
    for row, found, own in zip(rows, numbers, sure, strict=True):
        row[found] = own
    # Those that most people have come first, in the order in which those people have them.
    ranks = np.nanmean(np.where(rows >= 0, rows, np.nan), axis=0)
    rows = rows[:, np.lexsort([ranks, (rows >= 0).mean(axis=0) < 0.5])]
    theirs = np.array([np.append(x, "")[own] for x, own in zip(own_names, rows, strict=True)])
    names = _names(people, rows, theirs, by_name=places is None)
    sfreq = max(map(_rate, people))
    lags = np.arange(int(min(one["lag"].values[-1] for one in people) * sfreq + 1e-6) + 1) / sfreq
    signs = _signs(people, rows, sfreq)
    variables: Variables = {
        "source": ("source", names),
        "target": ("target", names),
        "person": ("person", list(named)),
        "lag": ("lag", lags, {"units": "s"}),
        "source_count": ("source", (rows >= 0).sum(axis=0), {"long_name": "people"}),
        "has_source": (("person", "source"), rows >= 0),
        "person_source": (("person", "source"), theirs),
        "person_sign": (("person", "source"), signs * (rows >= 0)),
        "person_unreliable": ("person", [int((~own).sum()) for own in reliable]),
        "person_cautions": ("person", [one.attrs.get("cautions", "") for one in people]),
    }
    if places is not None:
        variables |= _place_variables(people, places, rows, frame)
    for name, has in zip(names, rows.T >= 0, strict=True):
        if 0.5 <= has.mean() < 1:
            lacking = listed(np.array(list(named))[~has], 12)
            progress.caution(f"No reliable source matches {name} in {lacking}.")
    settings: dict[str, Any] = {"matched_in": frame}
    for key in _SHARED_SETTINGS:
        values = dict.fromkeys(str(one.attrs[key]) for one in people if key in one.attrs)
        settings[f"people_{key}"] = ", ".join(values) or None
    return Matched(people, rows, signs, sfreq, lags, variables, settings)


def _places(
    named: Mapping[str, xr.Dataset], progress: Progress
) -> tuple[str, list[np.ndarray] | None]:
    """Return the frame in which sources are matched, and everyone's places in it."""
    people = list(named.values())
    placed = [name for name, one in named.items() if "position" in one]
    if not placed:
        return "names", None
    if len(placed) < len(people):
        raise InputError(f"only {listed(placed)} have positions; give results of one kind")
    lacking = [name for name, one in named.items() if "mni_position" not in one]
    if not lacking:
        return "mni", [one["mni_position"].values for one in people]
    progress.caution(
        f"There are no MNI305 positions for {listed(lacking)}, so all sources are matched in head "
        "coordinates about each head's centre, which ignores its size and tilt."
    )
    origins = np.array([one.attrs["origin"] for one in people])
    shifts = origins.mean(axis=0) - origins
    return "head", [one["position"].values + x for one, x in zip(people, shifts, strict=True)]


def _names(
    people: list[xr.Dataset], rows: np.ndarray, theirs: np.ndarray, by_name: bool
) -> list[str]:
    """Keep a name that users gave, and number the other sources."""
    flags = [_flags(one, "given", by_name) for one in people]
    given = _taken(flags, rows) == 1
    names = [
        str(Counter(own[kept]).most_common(1)[0][0]) if kept.any() else f"S{number}"
        for number, (own, kept) in enumerate(zip(theirs.T, given.T, strict=True), 1)
    ]
    return names if len(set(names)) == len(names) else [f"S{x + 1}" for x in range(len(names))]


def _signs(people: list[xr.Dataset], rows: np.ndarray, sfreq: float) -> np.ndarray:
    """Series without places are turned so that their significant links agree."""
    if "orientation" not in people[0]:
        responses = [one["impulse_response"] * one["significant"] for one in people]
        peaks = [x.isel(lag=abs(x).argmax("lag")).values for x in responses]
        return np.asarray(signs_of_links(np.nan_to_num(_in_order(peaks, rows))))
    last = min((one["time"].values[-1] for one in people if "source_average" in one), default=0)
    times = np.arange(max(1, last * sfreq)) / sfreq
    waveforms = [
        on_grid(one["source_average"].values, one["time"].values, times)
        * _flags(one, "evoked", True)[:, None]
        if "source_average" in one
        else np.zeros((one.sizes["source"], len(times)))
        for one in people
    ]
    directions = [one["orientation"].values for one in people]
    courses, axes = (np.nan_to_num(_taken(x, rows)) for x in (waveforms, directions))
    return np.asarray(aligned_signs(courses, axes, round(_LATENCIES * sfreq)))


def _place_variables(
    people: list[xr.Dataset], places: list[np.ndarray], rows: np.ndarray, frame: str
) -> Variables:
    metres, each = {"units": "m"}, _taken(places, rows)
    variables: Variables = {
        "xyz": ("xyz", list("xyz")),
        "person_position": (("person", "source", "xyz"), each, metres),
    }
    in_head = _taken([one["position"].values for one in people], rows)
    variables["position"] = ("source", "xyz"), np.asarray(mean_over_people(in_head).value), metres
    if frame == "mni":
        mean = np.asarray(mean_over_people(each).value)
        variables["mni_position"] = ("source", "xyz"), mean, metres | {"space": "MNI305"}
    return variables
