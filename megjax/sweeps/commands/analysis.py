"""The cells of a sweep of ``analyze``, computed so that each step runs once for all that share it.

A recording is prepared once. Each route and lag count gives one set of series, and each block count
one network. Each order then takes the last steps of ``analyze`` itself.
"""

import threading
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...io.results.result import Result
from ...numerics.compiler import make_room
from ...workflows.analyze.extraction import Extraction, extract_series
from ...workflows.analyze.prepare import Prepared, measure_run, open_run
from ...workflows.analyze.result import labelled_result
from ...workflows.analyze.routes import find_filters
from ...workflows.analyze.runs import check_settings
from ...workflows.common.couplings import Series, find_couplings
from ...workflows.common.progress import Progress
from ...workflows.settings import Settings
from ..chunks import Chunk, describe, join_cells
from .file import SweepFile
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

    def settings(self, recording: int, route: str, n_lags: int) -> Settings:
        given = self.file.options | self.file.recordings[recording].options
        return Settings(route=route, n_lags=n_lags, orders=self.file.orders, **given)

    def __call__(self, number: int) -> Chunk:
        task, notes = self.tasks[number], Progress(warns=False)
        route, n_lags = self.file.routes[task.route], self.file.lag_counts[task.lag_counts[0]]
        settings = self.settings(task.recording, route, n_lags)
        try:
            prepared, cautions = self._prepared(task.recording, settings)
            notes.cautions += cautions
            extraction = find_filters(prepared, settings, notes)
            series = extract_series(prepared, extraction)
        except Exception as error:
            return join_cells([describe(error)] * len(self.places(task)))
        sources = extraction.sources
        shared = {"position": extraction.places if sources is None else sources.positions}
        shared["head_model"] = prepared.geometry.settings.get("head_model", "none")
        cells = []
        for n_blocks in self.axes["n_blocks"]:
            own = replace(settings, n_blocks=n_blocks or None)
            found = _orders(prepared, extraction, series, own, notes.cautions)
            cells += [cell if isinstance(cell, str) else shared | cell for cell in found]
        return join_cells(cells * len(task.lag_counts))

    def _prepared(self, recording: int, settings: Settings) -> tuple[Prepared, list[str]]:
        if getattr(_latest, "key", None) != (self.token, recording):
            forget_recording()
            make_room()
            entry, notes = self.file.recordings[recording], Progress(warns=False)
            check_settings(settings)
            opened = open_run(entry.path, settings, notes, routes=self.file.routes)
            prepared = measure_run(opened, settings, notes)
            _latest.key, _latest.value = (self.token, recording), (prepared, notes.cautions)
        return _latest.value


def forget_recording() -> None:
    """Release the recording that this thread keeps."""
    vars(_latest).clear()


def _orders(
    prepared: Prepared,
    extraction: Extraction,
    series: Series,
    settings: Settings,
    cautions: list[str],
) -> list[Any]:
    """Return each order's cell. They share the network, which no order changes."""
    results: list[Result | str] = []
    network = None
    for orders in [[order] for order in settings.orders] if settings.orders else [None]:
        notes = Progress(warns=False)
        notes.cautions += cautions
        own = replace(settings, orders=orders)
        try:
            found = find_couplings(series, own, notes, network)
            results.append(labelled_result(prepared, extraction, series, found, own, notes))
            network = found and found.links.network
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
