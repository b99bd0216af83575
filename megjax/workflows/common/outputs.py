"""Writing a result with its report."""

import contextlib
import importlib
import sys
import threading
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from ...io.output import REPORT, RESULT, PathLike, check_output, write_files
from ...io.result import write_netcdf
from ...io.tidy import table_files, to_tables, write_tsv
from ...numerics import InputError
from .progress import Progress

_VECTORS = ("svg", "pdf")
_WRITERS = ("megjax.viz.coupling_report", "mne.report.report", "mne.viz.topomap", "h5netcdf")
_DRAWING = threading.Lock()  # Matplotlib is not safe in the threads of a Dask worker.


def load_writers() -> None:
    """Import what the report and the result's file need, in a thread, while the device works."""

    def load() -> None:
        # Writing waits for the lock, and then shows any fault of an import.
        with _DRAWING, contextlib.suppress(Exception):
            for name in _WRITERS:
                importlib.import_module(name)

    if not sys.modules.keys() >= set(_WRITERS):
        threading.Thread(target=load).start()


def write_outputs(
    out: PathLike,
    results: Mapping[str, xr.Dataset],
    make_report: Callable[[], Any],
    overwrite: bool,
    progress: Progress,
) -> None:
    """Write the named results and ``report.html`` into `out`: all of them, or none."""
    progress.step(f"Writing the result and its report to {out}")
    writers: dict[str, Any] = {REPORT: make_report().save}
    writers |= {name: partial(write_netcdf, result) for name, result in results.items()}
    write_files(out, writers, overwrite=overwrite)


def check_paper_output(
    out: PathLike | None, overwrite: bool, figures: str | None, kind: str
) -> None:
    """Refuse, before any work is done, what `write_for_paper` would for this `kind` of result."""
    if figures not in (None, *_VECTORS):
        raise InputError(f"figures is {figures!r}; choose one of {', '.join(_VECTORS)}")
    if out is None:
        if figures is not None:
            raise InputError("figures are written into a folder; give out=")
        return
    drawn = [path.name for path in Path(out).glob(f"figure-*.{figures}")]
    check_output(out, overwrite, [RESULT, REPORT, *table_files(kind), *drawn])


def write_for_paper(
    out: PathLike,
    result: xr.Dataset,
    make_report: Callable[[], Any],
    overwrite: bool,
    figures: str | None,
    progress: Progress,
) -> None:
    """Do as `write_outputs`, with the result's tables and any format of `figures` too."""
    progress.step(f"Writing the result and its report to {out}")
    with _DRAWING:
        report = make_report()
        writers: dict[str, Any] = {REPORT: report.save, RESULT: partial(write_netcdf, result)}
        writers |= {f"{name}.tsv": partial(write_tsv, x) for name, x in to_tables(result).items()}
        for name, figure in report.figures.items() if figures else ():
            writers[f"figure-{name}.{figures}"] = partial(report.save_figure, figure)
        write_files(out, writers, overwrite=overwrite)
