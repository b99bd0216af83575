"""``megjax sweep``: from a TOML file to the stability of delays over a grid and over recordings."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import mne
import numpy as np

from ...io.files.output import REPORT, RESULT
from ...io.files.text import PathLike
from ...io.notes import notes_of
from ...io.recordings.opening import open_recording
from ...io.results.result import Result, make_result, write_netcdf
from ...numerics import InputError, in_float64
from ...workflows.analyze.runs import check_settings
from ...workflows.common.outputs import output_folder, write_outputs
from ...workflows.common.progress import Progress
from ...workflows.group import REACH
from ..chunks import Chunk, assemble, check_cells, warn_of_failures
from ..digests import digest, file_digests
from .analysis import Analysis, forget_recording
from .checkpoint import CHUNKS, discard_checkpoint, open_checkpoint, run_chunks
from .file import Entry, read_sweep_file
from .stability import match_sources, stability_variables

_BYTES_A_CELL = 1000


@in_float64
def sweep_recordings(
    path: PathLike,
    out: PathLike,
    *,
    client: Any = None,
    overwrite: bool = False,
    progress: bool = True,
    defaults: Mapping[str, str] | None = None,
) -> Result:
    """Run the sweep that a TOML file describes, and write its result and report into `out`.

    Finished chunks wait in ``out/chunks`` until then, so the same call resumes an interrupted one.
    They stay if a cell ran out of memory, and a call with `overwrite` then computes only the rest.
    `defaults` are settings from the command line.
    """
    work = Analysis(read_sweep_file(path, defaults), uuid4().hex)
    check_cells(work.shape, _BYTES_A_CELL)
    for route in work.file.routes:
        settings = work.settings(0, route, work.file.lag_counts[0])
        check_settings(replace(settings, n_blocks=max(work.axes["n_blocks"]) or None))
    inputs = [path, *(entry.options for entry in work.file.recordings)]
    with output_folder(out, overwrite, "sweep", inputs):
        return _run(work, out, client, overwrite, progress)


def _run(work: Analysis, out: PathLike, client: Any, overwrite: bool, progress: bool) -> Result:
    folder = Path(out, CHUNKS)
    checkpoint = open_checkpoint(folder, _identity(work), overwrite)
    places = [work.places(task) for task in work.tasks]
    try:
        sizes = [len(place) for place in places]
        chunks = run_chunks(work, sizes, checkpoint=checkpoint, client=client, progress=progress)
    finally:
        forget_recording()
    if not any(chunk.outputs for chunk in chunks):
        discard_checkpoint(folder)
        raise InputError(f"every cell failed, the first because {chunks[0].reasons[0]}")
    result = _result(work, places, chunks)

    from ...viz.reports.sweep import sweep_report  # Matplotlib loads only for a report

    writers = {REPORT: sweep_report(result).save, RESULT: partial(write_netcdf, result)}
    write_outputs(out, writers, Progress(progress))
    if not any(chunk.passing for chunk in chunks):
        discard_checkpoint(folder)
    return result


def _identity(work: Analysis) -> dict[str, str]:
    identity = {
        **{f"the axis {name}": digest(list(values)) for name, values in work.axes.items()},
        **{f"the setting {name}": digest(value) for name, value in work.file.options.items()},
    }
    for entry in work.file.recordings:
        identity[f"the settings of {entry.name}"] = digest(entry.options)
        identity[f"the recording {entry.name}"] = recording_digest(entry)
    return identity


def recording_digest(entry: Entry) -> str:
    """Digest a recording with its further parts, and what its side files say."""
    files, head = {entry.path, *entry.path.glob("**/*")}, None
    side_files = entry.options.get("side_files")
    named = (entry.options.get(key) for key in ("stim_events", "surface", "trans"))
    for file in (Path(x) for x in [*(side_files or ()), *named] if x not in (None, "fsaverage")):
        files |= {*file.glob("*.surf")} if file.is_dir() else {file}
    with suppress(InputError):  # Its cells will fail with this reason.
        recording: Any = open_recording(entry.path, side_files=side_files)
        files |= {Path(name) for name in getattr(recording, "filenames", ()) if name}
        info, notes = recording.info, recording.annotations or mne.Annotations([], [], [])
        known = notes_of(info)
        files |= {*filter(None, [known.listed]), *dict(known.site_files).values()}
        head = [info["dev_head_t"], [point["r"] for point in info["dig"] or ()], info["bads"]]
        head += [notes.onset, notes.duration, list(map(str, notes.description))]
    digests = file_digests({file.resolve() for file in files})
    return digest([sorted(digests.values()), head])


def _result(work: Analysis, places: list[np.ndarray], chunks: list[Chunk]) -> Result:
    reach = work.file.reach or REACH
    on_sensors = [work.file.routes[task.route] == "sensor-pairs" for task in work.tasks]
    outputs, reasons = assemble(work.shape, places, match_sources(chunks, on_sensors, reach))
    axes, link = tuple(work.axes), ("target", "source")
    variables: dict[str, Any] = {
        "delay": ((*axes, *link), outputs["delay"], {"units": "s"}),
        "position": ((*axes, "source", "xyz"), outputs["position"], {"units": "m"}),
    }
    for name, values in outputs.items():
        variables.setdefault(name, ((*axes, *link)[: values.ndim], values))
    variables |= stability_variables(outputs["delay"], outputs.get("significant"))
    names = [f"S{number + 1}" for number in range(outputs["delay"].shape[-1])]
    coords = {name: list(values) for name, values in work.axes.items()}
    coords |= {"target": names, "source": names, "xyz": list("xyz")}
    shared = work.settings(0, work.file.routes[0], 0)
    settings = {
        "recordings": {e.name: {"file": e.path.name, **e.options} for e in work.file.recordings},
        "routes": work.file.routes,
        "lag_counts": work.file.lag_counts,
        "block_counts": work.file.block_counts,
        **shared.attributes(
            ["n_sources", "lags", "orders", "method", "n_resamples", "alpha", "seed"]
        ),
        "match_mm": round(1e3 * reach, 9),
        "title": work.file.title,
    }
    variables |= {"failed": (axes, reasons != ""), "reason": (axes, reasons)}
    warn_of_failures(reasons != "", reasons)
    return make_result("sweep", variables, coords, settings)
