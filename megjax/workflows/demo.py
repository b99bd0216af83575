"""The experiment of Kishida (2009), simulated and then analysed by two routes."""

import math
from functools import partial

import pandas as pd
import xarray as xr

from .. import simulate
from ..io.files.output import REPORT, RESULT
from ..io.files.text import PathLike
from ..io.results.result import write_netcdf
from ..numerics import in_float64
from ..viz.reports.couplings import demo_report
from .analyze.extraction import extract_series
from .analyze.result import labelled_result
from .analyze.routes import find_filters
from .analyze.runs import prepare_runs
from .common.couplings import find_couplings
from .common.outputs import output_folder, write_outputs
from .common.progress import Progress
from .settings import Settings

_FILES = {"beamformer": RESULT, "honest": "honest.nc", "truth": "truth.nc"}


@in_float64
def demo(out: PathLike, *, overwrite: bool, progress: bool) -> pd.DataFrame:
    """Write both results, the truth and their report into `out`; return their comparison."""
    with output_folder(out, overwrite, "demo", ()):
        return _run(out, progress)


def _run(out: PathLike, progress: bool) -> pd.DataFrame:
    steps = Progress(progress)
    steps.step("Simulating 500 stimuli at 5 Hz, with a link of 30 ms")
    raw, truth = simulate.recording()
    prepared = prepare_runs(raw, Settings(), steps)
    results = {}
    for route in ("beamformer", "honest"):
        steps.step(f"Route {route}")
        settings, notes = Settings(route=route), Progress(progress)
        extraction = find_filters(prepared, settings, notes)
        series = extract_series(prepared, extraction)
        couplings = find_couplings(series, settings, notes)
        results[route] = labelled_result(prepared, extraction, series, couplings, settings, notes)
        results[route].attrs["simulated"] = 1
    everything = {"truth": truth} | results
    comparison = pd.DataFrame(
        [{"": name} | _figures(one, truth) for name, one in everything.items()]
    )
    report = demo_report(results, truth, prepared.sensors, comparison)
    writers = {_FILES[name]: partial(write_netcdf, one) for name, one in everything.items()}
    write_outputs(out, {REPORT: report.save, **writers}, steps)
    return comparison


def _figures(result: xr.Dataset, truth: xr.Dataset) -> dict[str, str]:
    """Return the positions, the delays, and the relative error of the true link's response."""
    row = {
        f"{name} (mm)": ", ".join(f"{1e3 * value:.1f}" for value in position)
        for name, position in zip(result["source"].values, result["position"].values, strict=True)
    }
    for source, target in ("S1", "S2"), ("S2", "S1"):
        link = result.sel(source=source, target=target)
        row[f"{source} to {target}"] = (
            f"{1e3 * link['delay'].item():.1f} ms" if link["significant"] else "none"
        )
    known = truth["impulse_response"].values[1, 0]
    found = result["impulse_response"].values[1, 0, : len(known)]
    return row | {"response error": f"{math.dist(found, known) / math.hypot(*known):.2f}"}
