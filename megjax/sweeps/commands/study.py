"""``megjax sweep`` on a BIDS data set: each person's analysis, and then the group's."""

import tempfile
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...io.files.output import check_output, write_files
from ...io.files.text import PathLike
from ...io.recordings.study import DESCRIPTION, find_runs, read_groups, write_description
from ...io.results.result import Result, load_result
from ...numerics import InputError, in_float64
from ...numerics.compiler import make_room
from ...workflows.analyze import analyze
from ...workflows.common.couplings import check_link_settings
from ...workflows.common.outputs import files_of, old_files, output_folder
from ...workflows.common.progress import Progress
from ...workflows.compare import compare
from ...workflows.compare.design import check_plan
from ...workflows.group import REACH, group_result, write_group
from ...workflows.settings import LINK_SETTINGS, Settings
from ..chunks import Chunk, describe
from ..digests import digest
from .checkpoint import CHUNKS, discard_checkpoint, open_checkpoint, run_chunks
from .file import Entry, StudyFile
from .recordings import recording_digest


@dataclass(frozen=True)
class People:
    """The work of a study. Called with a person's number, it returns the bytes of their files."""

    runs: list[list[Path]]
    options: dict[str, Any]

    def __call__(self, number: int) -> Chunk:
        workflow = compare if self.options.keys() & {"events", "windows"} else analyze
        if not self.runs[number]:
            return Chunk({}, np.array(["there is no recording of this task and session"]))
        make_room()
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            try:
                workflow(self.runs[number], out=folder, progress=False, **self.options)
            except Exception as error:
                return Chunk({}, np.array([describe(error)]))
            files = {path.name: np.fromfile(path, np.uint8) for path in Path(folder).iterdir()}
        return Chunk(files, np.array([""]))


@in_float64
def sweep_study(
    study: StudyFile,
    out: PathLike,
    *,
    client: Any = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Result:
    """Analyse every person into ``out/sub-*``, and write the group's result and report into `out`.

    Finished people wait in ``out/chunks`` until all are done, so the same call resumes.
    """
    out, options = Path(out), study.analysis
    runs = find_runs(study.root, study.task, study.session, options.get("modality"))
    groups = None if study.group_by is None else read_groups(study.root, study.group_by, runs)
    _check(study, out, list(runs), overwrite)
    figures = options.get("figures")
    with output_folder(out, overwrite, "group", (), figures):
        return _run(study, runs, groups, out, client, overwrite, progress)


def _run(
    study: StudyFile,
    runs: dict[str, list[Path]],
    groups: Any,
    out: Path,
    client: Any,
    overwrite: bool,
    progress: bool,
) -> Result:
    options, figures = study.analysis, study.analysis.get("figures")
    identity = {f"the setting {name}": digest(value) for name, value in options.items()}
    identity["the list of people"] = digest(list(runs))
    for name, paths in runs.items():
        digests = [recording_digest(Entry(name, path, options)) for path in paths]
        identity[f"the data of {name}"] = digest(digests)
    checkpoint = open_checkpoint(out / CHUNKS, identity, overwrite)
    work, steps = People(list(runs.values()), options), Progress(progress)
    steps.step(f"Analysing {len(runs)} people")
    chunks = run_chunks(
        work, [1] * len(runs), checkpoint=checkpoint, client=client, progress=progress
    )

    failures = {x: str(y.reasons[0]) for x, y in zip(runs, chunks, strict=True) if not y.outputs}
    if len(failures) == len(runs):
        discard_checkpoint(out / CHUNKS)
        raise InputError(f"every person failed, the first because {chunks[0].reasons[0]}")
    write_files(out, {DESCRIPTION: write_description}, overwrite=True)
    written = {name: chunk.outputs for name, chunk in zip(runs, chunks, strict=True)}
    # An earlier result of someone who has failed or left would pass for this run's.
    for name in {*runs, *_earlier_people(out)}:
        writers = {x: partial(np.ndarray.tofile, y) for x, y in written.get(name, {}).items()}
        if (old := old_files(out / name)) or writers:
            write_files(out / name, writers, overwrite=True, old=old)
    if len(runs) - len(failures) < 2:
        raise InputError(
            f"only one person has a result, which is in {out}, and a group needs two"
            + "".join(f"; {name} failed because {why}" for name, why in [*failures.items()][:1])
        )
    people = {name: load_result(out / name) for name in runs if name not in failures}
    limits = study.reach or REACH, options.get("alpha", 0.05)
    result = group_result(people, failures, groups, *limits, steps)
    result.attrs |= {"title": study.title or "megjax study", "task": study.task or "none"}
    write_group(result, out, figures, steps)
    if not any(chunk.passing for chunk in chunks):
        discard_checkpoint(out / CHUNKS)
    return result


def _earlier_people(out: Path) -> list[str]:
    """Return the people of the study whose result the folder holds."""
    earlier = load_result(out) if old_files(out) else None
    return (
        [] if earlier is None or "task" not in earlier.attrs else earlier["person"].values.tolist()
    )


def _check(study: StudyFile, out: Path, people: list[str], overwrite: bool) -> None:
    options = study.analysis
    check_link_settings(Settings(**{x: options[x] for x in LINK_SETTINGS if x in options}))
    if options.get("n_resamples") == 0:
        raise InputError("a group counts the links that pass their tests; leave out resamples = 0")
    if options.keys() & {"events", "windows"}:
        check_plan(None, options.get("events"), options.get("windows"))
    if out.resolve() == study.root.resolve():
        raise InputError(f"{out} is the data set itself; write into {out / 'derivatives/megjax'}")
    # An interrupted run has checked these, and may have written some.
    if not (out / CHUNKS).exists():
        check_output(out, overwrite, [DESCRIPTION])
        for name in people:
            check_output(out / name, overwrite, files_of("compare"))
