"""Writing a result with its report."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import xarray as xr

from ...io.output import REPORT, PathLike, write_files
from ...io.result import write_netcdf
from .progress import Progress


def load_writers() -> None:
    """Import what the report and the result's file need, much of it only at their first use."""
    from ...viz.coupling_report import Report

    Report("")
    xr.Dataset({"any": ("one", [0.0])}).to_netcdf(engine="h5netcdf")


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
