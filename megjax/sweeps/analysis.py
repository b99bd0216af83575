"""The cells of a sweep of ``analyze``, computed so that each step runs once for all that share it.

A recording is prepared once. Each route and lag count gives one set of series, and each block count
one network. Each order then takes the last steps of ``analyze`` itself.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..io.results.result import Result
from ..numerics.compiler import make_room
from ..workflows.analyze import links_result
from ..workflows.analyze.extraction import extract_series
from ..workflows.analyze.prepare import Prepared, prepare
from ..workflows.analyze.routes import ROUTES, RouteOptions
from ..workflows.common.couplings import LinkOptions
from ..workflows.common.geometry import GeometryOptions
from ..workflows.common.progress import Progress
from .chunks import Chunk, describe, join_cells
from .settings import SweepFile
from .stability import LINK_OUTPUTS

AUTOMATIC = 0
"""The label of a block count or an order that is left to the data."""

# Consecutive chunks are of one recording, so each thread keeps the last that it prepared.
_latest = threading.local()


class Task(NamedTuple):
    """One chunk, by its indices. A route that uses no lags serves all the lag counts at once."""

    recording: int
    route: int
    lag_counts: range


@dataclass(frozen=True)
class Analysis:
    """The work of a sweep file. Called with a task's number, it returns its cells in grid order."""

    file: SweepFile
    token: str

    @property
    def axes(self) -> dict[str, Any]:
        return {
            "recording": [entry.name for entry in self.file.recordings],
            "route": self.file.routes,
            "n_lags": self.file.lag_counts,
            "n_blocks": self.file.block_counts or [AUTOMATIC],
            "order": self.file.orders or [AUTOMATIC],
        }

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def tasks(self) -> list[Task]:
        every = range(len(self.file.lag_counts))
        return [
            Task(recording, number, counts)
            for recording in range(len(self.file.recordings))
            for number, route in enumerate(self.file.routes)
            for counts in ([every] if route == "beamformer" else [every[n : n + 1] for n in every])
        ]

    def places(self, task: Task) -> np.ndarray:
        """Return where a task's cells lie in the flattened grid."""
        first = np.ravel_multi_index((*task[:2], task.lag_counts[0], 0, 0), self.shape)
        return first + np.arange(len(task.lag_counts) * self.shape[3] * self.shape[4])

    def route_options(self, n_lags: int) -> RouteOptions:
        options = self.file.options
        return RouteOptions(options.get("sources"), options.get("lags", "fractional"), n_lags)

    def link_options(self, n_blocks: int) -> LinkOptions:
        options = self.file.options
        shared = {key: options[key] for key in ("method", "alpha", "seed") if key in options}
        resamples = options.get("resamples")
        return LinkOptions(n_blocks or None, self.file.orders, n_resamples=resamples, **shared)

    def __call__(self, number: int) -> Chunk:
        task, notes = self.tasks[number], Progress(warns=False)
        route = self.file.routes[task.route]
        options = self.route_options(self.file.lag_counts[task.lag_counts[0]])
        try:
            prepared, cautions = self._prepared(task.recording)
            notes.cautions += cautions
            extraction = ROUTES[route](prepared, options, notes)
            series = extract_series(prepared, extraction)
        except Exception as error:
            return join_cells([describe(error)] * len(self.places(task)))
        sources = extraction.sources
        shared = {"position": extraction.places if sources is None else sources.positions}
        shared["head_model"] = prepared.geometry.settings.get("head_model", "none")
        finish = partial(links_result, prepared, extraction, *series, route, options)
        cells = []
        for n_blocks in self.axes["n_blocks"]:
            found = _orders(finish, self.link_options(n_blocks), notes.cautions)
            cells += [cell if isinstance(cell, str) else shared | cell for cell in found]
        return join_cells(cells * len(task.lag_counts))

    def _prepared(self, recording: int) -> tuple[Prepared, list[str]]:
        if getattr(_latest, "key", None) != (self.token, recording):
            forget_recording()
            make_room()
            entry, notes = self.file.recordings[recording], Progress(warns=False)
            rest = dict(entry.options)
            rest["needs_head"] = set(self.file.routes) != {"sensor-pairs"}
            rest["needs_pairs"] = "sensor-pairs" in self.file.routes
            places = GeometryOptions(
                **{k: rest.pop(k) for k in GeometryOptions._fields & rest.keys()}
            )
            prepared = prepare(entry.path, notes, geometry=places, **rest)
            _latest.key, _latest.value = (self.token, recording), (prepared, notes.cautions)
        return _latest.value


def forget_recording() -> None:
    """Release the recording that this thread keeps."""
    vars(_latest).clear()


def _orders(finish: Callable, options: LinkOptions, cautions: list[str]) -> list[Any]:
    """Return each order's cell. They share the network, which no order changes."""
    results: list[Result | str] = []
    network = None
    for orders in [[order] for order in options.orders] if options.orders else [None]:
        notes = Progress(warns=False)
        notes.cautions += cautions
        try:
            result, network = finish(options._replace(orders=orders), notes, network)
            results.append(result)
        except Exception as error:
            results.append(describe(error))
    linked = [x for x in results if not isinstance(x, str) and "model_order" in x]
    best = min(linked, key=lambda result: float(result["order_criterion"].min()), default=None)
    shared = {} if best is None else {"best_order": best["model_order"].values}
    return [x if isinstance(x, str) else _cell(x) | shared for x in results]


def _cell(result: Result) -> dict[str, Any]:
    cell = {name: result[name].values for name in LINK_OUTPUTS if name in result}
    if "model_order" in result:
        cell["blocks_used"] = result.attrs["n_blocks"]
        if result.attrs["n_resamples"]:
            cell["resamples_used"] = result.attrs["n_resamples"]
    return cell | {"cautions": result.attrs["cautions"]}
