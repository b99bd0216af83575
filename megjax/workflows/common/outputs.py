"""A workflow's folder: claiming it, and writing a result with its report into it."""

import contextlib
import html
import importlib
import itertools
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import xarray as xr

from ...io.events.bids import is_bids_path
from ...io.files.output import REPORT, RESULT, check_output, claimed, figure_name, write_files
from ...io.files.text import PathLike, as_path
from ...io.results.result import write_netcdf
from ...io.results.tidy import table_files, to_tables, write_tsv
from ...io.trials import Trials
from ...numerics import InputError
from .progress import Progress

DIPOLES = "dipoles.dip"
_EXTRAS = {"localize": [DIPOLES], "sweep": [], "demo": ["honest.nc", "truth.nc"]}
_VECTORS = ("svg", "pdf")
_WRITERS = ("megjax.viz.reports.couplings", "mne.report.report", "mne.viz.topomap", "h5netcdf")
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


@contextlib.contextmanager
def output_folder(
    out: PathLike | None, overwrite: bool, kind: str, inputs: Any, figures: str | None = None
) -> Iterator[None]:
    """Claim `out` for a `kind` of result, before any work is done.

    It is refused if that would replace any of the `inputs`, or without `overwrite` anything at all.
    """
    check_figures(figures, out)
    if out is None:
        yield
        return
    with claimed(Path(out)):
        names = [*files_of(kind), *(x.name for x in Path(out).glob(f"figure-*.{figures}"))]
        replaced = [Path(out, name) for name in [*names, *old_files(out)]]
        read = [x / RESULT if kind == "group" and x.is_dir() else x for x in _files(inputs)]
        for file, own in itertools.product(filter(Path.exists, replaced), read):
            if own.exists() and file.samefile(own):
                raise InputError(
                    f"{file} is an input, and would be replaced; choose another output folder"
                )
        check_output(out, overwrite, names)
        yield


def check_figures(figures: str | None, out: PathLike | None) -> None:
    if figures not in (None, *_VECTORS):
        raise InputError(f"figures is {figures!r}; choose one of {', '.join(_VECTORS)}")
    if figures is not None and out is None:
        raise InputError("figures are written into a folder; give out=")


def _files(given: Any) -> list[Path]:
    """Return the files that arguments name, or from which they were read."""
    if isinstance(given, Trials):
        given = given.file
    elif isinstance(given, xr.Dataset):
        given = given.encoding.get("source")
    if isinstance(given, str | os.PathLike) and not is_bids_path(given):
        return [as_path(given)]
    items = given.values() if isinstance(given, Mapping) else given
    nested = isinstance(given, Mapping | list | tuple)
    return [file for item in items for file in _files(item)] if nested else []


def files_of(kind: str) -> list[str]:
    """Return the files that a kind of result may have, but for its figures."""
    return [RESULT, REPORT, *(_EXTRAS[kind] if kind in _EXTRAS else table_files(kind))]


def old_files(folder: PathLike) -> list[str]:
    """Return the files of the result that a folder holds. Its report names its figures."""
    try:
        with h5py.File(Path(folder, RESULT)) as old:  # xarray would look at every variable
            kind = "demo" if old.attrs.get("simulated") else old.attrs["kind"]
    except (OSError, ValueError, KeyError):
        return []
    report = Path(folder, REPORT)
    titles = re.findall(rb' alt="([^"]*)"', report.read_bytes()) if report.exists() else []
    names = [figure_name(html.unescape(title.decode())) for title in titles]
    return [*files_of(kind), *(f"figure-{name}.{ending}" for name in names for ending in _VECTORS)]


def write_outputs(out: PathLike, writers: Mapping[str, Any], progress: Progress) -> None:
    """Put these files in the place of the result in a claimed folder: all of them, or none."""
    progress.step(f"Writing the result and its report to {out}")
    write_files(out, writers, overwrite=True, old=old_files(out))


def write_for_paper(
    out: PathLike,
    result: xr.Dataset,
    make_report: Callable[[], Any],
    figures: str | None,
    progress: Progress,
) -> None:
    """Write a result with its report, its tables and any format of `figures`."""
    with _DRAWING:
        report = make_report()
        writers: dict[str, Any] = {REPORT: report.save, RESULT: partial(write_netcdf, result)}
        writers |= {f"{name}.tsv": partial(write_tsv, x) for name, x in to_tables(result).items()}
        for name, figure in report.figures.items() if figures else ():
            writers[f"figure-{name}.{figures}"] = partial(report.save_figure, figure)
        write_outputs(out, writers, progress)
