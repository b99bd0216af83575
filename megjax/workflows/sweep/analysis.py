"""The cells of a sweep of ``analyze``, computed so that each step runs once for all that share it.

A recording is prepared once. Each route and lag count gives one set of series, and each block count
one set of correlations, from which every order is identified at once.
"""

import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...dynamics.assessment import candidate_delays
from ...io.sweep_file import SweepFile
from ...numerics import InputError
from ...numerics.programs import make_room
from ..analyze.extraction import extract_series
from ..analyze.prepare import Prepared, prepare
from ..analyze.routes import ROUTES, RouteOptions
from ..common.constants import Constants
from ..common.couplings import LinkOptions, Series, begin_couplings, finish_couplings
from ..common.geometry import GeometryOptions
from ..common.link_cautions import caution_about_delays
from ..common.progress import Progress
from .chunks import Chunk, describe, join_cells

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
        cells: list[Any] = []
        try:
            series, places = self._series(task, notes)
        except Exception as error:
            return join_cells([describe(error)] * len(self.places(task)))
        shared = {"position": places, "cautions": "\n".join(notes.cautions)}
        settings = self._prepared(task.recording)[0].geometry.settings
        shared["head_model"] = settings.get("head_model", "none")
        for n_blocks in self.axes["n_blocks"]:
            try:
                cells += _orders(series, self.link_options(n_blocks), shared)
            except Exception as error:
                cells += [describe(error)] * self.shape[4]
        return join_cells(cells * len(task.lag_counts))

    def _series(self, task: Task, notes: Progress) -> tuple[Series, np.ndarray]:
        prepared, cautions = self._prepared(task.recording)
        notes.cautions += cautions
        options = self.route_options(self.file.lag_counts[task.lag_counts[0]])
        extraction = ROUTES[self.file.routes[task.route]](prepared, options, notes)
        if len(extraction.names) < 2:
            raise InputError("only one source was found, so there are no links; set sources = 2")
        places = extraction.places if extraction.sources is None else extraction.sources.positions
        return extract_series(prepared, extraction, notes)[0], np.asarray(places)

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


def _orders(series: Series, options: LinkOptions, shared: dict[str, Any]) -> list[Any]:
    """Return each order's cell. Links are tested once, on the best of the orders."""
    notes = Progress(warns=False)
    found = finish_couplings(begin_couplings(series, options, Constants(), notes), notes)
    caution_about_delays(series, found, notes)
    fitted, links, n_blocks = found.fitted, found.links, found.measured.n_blocks
    cautions = "\n".join(filter(None, [shared["cautions"], *notes.cautions]))
    shared = shared | {"cautions": cautions, "blocks_used": n_blocks}
    if found.tested:
        shared |= {"p_value": links.p_value, "significant": links.significant}
        shared["resamples_used"] = int(links.n_resamples)
    shared["best_order"] = fitted.order
    if options.orders is None:
        return [shared | {"delay": links.delay}]
    lags = np.asarray(candidate_delays(fitted.candidates, links.leaky, series.sfreq))
    return [
        shared | {"delay": lag}
        if valid
        else f"order {order} gives no valid model with {n_blocks} blocks"
        for order, valid, lag in zip(fitted.orders, fitted.valid, lags, strict=True)
    ]
