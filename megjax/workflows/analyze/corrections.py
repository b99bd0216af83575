"""What `analyze` does about the instrument: bad channels, SSS, head movement and references."""

import dataclasses
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Array

from ...forward import Sensors, Sphere
from ...forward.dead_channels import with_dead_channels
from ...forward.head import check_geometry
from ...instruments import CorrectionOptions, Pose
from ...instruments.correction import blockwise
from ...instruments.correction.signal_space import SAMPLES_A_CHANNEL, count_terms
from ...io.files.text import PathLike
from ...io.notes import notes_of
from ...io.recordings.recording import Recording
from ...io.sensors.checks import had_sss, meg_projectors
from ...io.sensors.info import reference_channels, sensors_from_info, sensors_less_references
from ...io.sensors.site_files import read_cross_talk
from ...numerics import InputError
from ...numerics.tracing import to_host
from ...timeseries import Timing
from ...timeseries.evoked.response import summed_responses
from ..common.geometry import Geometry
from ..common.progress import Progress
from ..common.stream import Stream
from ..settings import Settings, label
from .head_motion import Motion, follow_head

_MODES = ("auto", "off", "spatial", "temporal")
_MOST_DEAD = 0.25  # of the channels; more are a choice of channels, and not worth their work


class Helmet(NamedTuple):
    """All channels, which of them are `live`, and the live one that each is `like`.

    Bad channels are rows of zeros, so that one helmet's recordings share their compiled code.
    """

    names: list[str]
    live: np.ndarray
    like: np.ndarray

    def sensors(self, good: Sensors) -> Sensors:
        return with_dead_channels(good, self.names, self.like)


def whole_helmet(placed: Geometry, wanted: bool) -> Helmet:
    """Put the bad channels back, if that is `wanted` and the head serves any sensors."""
    rows = {name: row for row, name in enumerate(placed.sensors.names)}
    types = {ch["ch_name"]: (int(ch["kind"]), int(ch["coil_type"])) for ch in placed.info["chs"]}
    twins = {types[name]: row for name, row in rows.items()}
    names = [name for name, kind in types.items() if kind in twins]
    foreign = placed.settings.get("head_model") == "given" and type(placed.head) is not Sphere
    if not wanted or foreign or len(rows) < (1 - _MOST_DEAD) * len(names):
        names = list(rows)
    like = [rows.get(name, twins[types[name]]) for name in names]
    return Helmet(names, np.isin(names, list(rows)), np.array(like))


class Corrections(NamedTuple):
    """What was done. `sss` is not ``"auto"``; `references` counts the combinations regressed."""

    sss: str = "off"
    motion: Motion | None = None
    references: int = 0
    calibration: PathLike | None = None
    cross_talk: PathLike | None = None

    @property
    def attributes(self) -> dict[str, Any]:
        return {
            "sss": self.sss,
            "calibration": label(self.calibration),
            "cross_talk": label(self.cross_talk),
            "movement": "off" if self.motion is None else self.motion.source,
            "references": self.references,
        }


def check_corrections(settings: Settings) -> None:
    if not isinstance(settings.sss, str) or settings.sss not in _MODES:
        raise InputError(f"sss is {settings.sss!r}; choose one of {', '.join(_MODES)}")
    if settings.sss == "off" and _site_files(settings):
        raise InputError(
            "a calibration or cross-talk file serves SSS, which is turned off; leave out either"
        )
    if settings.movement is None or isinstance(settings.movement, bool):
        raise InputError(f"movement is {settings.movement}; give auto, off, coils or a .pos file")
    options = settings.constants.corrections
    if not (options.interval > 0 and options.loud > 0):
        raise InputError("interval or loud is not positive; pass seconds and tesla")


def _site_files(settings: Settings) -> dict[str, Any]:
    files = {"calibration": settings.calibration, "cross_talk": settings.cross_talk}
    return {name: file for name, file in files.items() if file is not None}


def plan_corrections(
    recording: Recording, placed: Geometry, timing: Timing, settings: Settings, progress: Progress
) -> tuple[Corrections, Geometry]:
    """Follow the head and decide on SSS; return those, and the geometry that they call for."""
    info, options = recording.instance.info, settings.constants.corrections
    movement = settings.movement if isinstance(settings.movement, str) else "given"
    asks_for_motion = movement not in ("auto", "off")
    asks_for_sss = bool(_site_files(settings)) or settings.sss in ("spatial", "temporal")
    if placed.modality == "eeg" and (asks_for_sss or asks_for_motion):
        raise InputError("SSS and head movement are for MEG, but EEG is analysed; leave them out")
    if had_sss(info) and (asks_for_sss or asks_for_motion):
        progress.caution(
            "The recording has had SSS already, so neither SSS nor the correction of movement is "
            "applied again; for those, give the original file."
        )
    if placed.modality == "eeg" or had_sss(info):
        return Corrections(), placed

    motion = None
    if recording.continuous and placed.frame == "head" and movement != "off":
        motion = follow_head(settings.movement, recording, placed, timing.block, options, progress)
    elif asks_for_motion:
        raise InputError(
            "head movement is corrected in continuous data that have a measured head position; "
            "give those, or leave out --movement"
        )
    moved = motion is not None and np.sqrt(np.mean(motion.distances**2)) > options.still
    applied = any(info["projs"][number]["active"] for number in meg_projectors(info))
    if applied and asks_for_sss:
        raise InputError(
            "the recording's projectors have been applied, so SSS cannot model its fields; give "
            "the data as they were recorded"
        )
    n_meg = np.not_equal(placed.sensors.kinds, "eeg").sum()
    possible = settings.sss == "auto" and not applied
    possible &= n_meg >= options.spare * count_terms(options.inner, options.outer)
    sss = "off"
    if asks_for_sss or (possible and (moved or asks_for_motion or info.get("maxshield"))):
        sss = "temporal" if settings.sss == "temporal" else "spatial"
    elif moved:
        assert motion is not None
        progress.caution(
            f"The head moved up to {1e3 * motion.distances.max():.0f} mm from its mean position. "
            "Without SSS only that mean is allowed for, so the sources may be blurred."
        )
    if motion is not None or sss != "off":
        placed = _with_info(placed, motion, sss != "off")
    files = {} if sss == "off" else _site_files(settings) or dict(notes_of(info).site_files)
    return Corrections(sss, motion, **files), placed


def _with_info(placed: Geometry, motion: Motion | None, for_sss: bool) -> Geometry:
    """Put the head in its mean pose. For SSS, do as MNE does to projectors and old coil types."""
    info = placed.info.copy()
    if motion is not None:
        matrix = np.vstack([np.column_stack(motion.mean), [0, 0, 0, 1]])
        info["dev_head_t"] = mne.transforms.Transform("meg", "head", matrix)
    if for_sss:
        for number in reversed(meg_projectors(info)):
            del info["projs"][number]
        with mne.use_log_level("error"):
            mne.channels.fix_mag_coil_types(info)
    sensors = sensors_from_info(info, frame=placed.frame, modality=placed.modality)
    if placed.head is not None:
        check_geometry(sensors, placed.head)
    return placed._replace(info=info, sensors=sensors)


class BlockSSS:
    """SSS as the `correction` of a `Stream`. Wrong files are refused before any pass."""

    def __init__(
        self,
        done: Corrections,
        placed: Geometry,
        helmet: Helmet,
        timing: Timing,
        options: CorrectionOptions,
    ) -> None:
        self.done, self.placed, self.block, self.options = done, placed, timing.block, options
        good = sensors_from_info(
            placed.info,
            frame=placed.frame,
            modality=placed.modality,
            calibration=done.calibration,
        )
        self.sensors = helmet.sensors(good)
        self.without(np.zeros(len(self.sensors), bool))
        # A low-pass leaves fewer independent samples.
        share = min(1, 2 * placed.info["lowpass"] / timing.plan.sfreq)
        self.least = SAMPLES_A_CHANNEL * len(self.maxwell.rows) / share
        if done.sss == "temporal" and self.least > self.block:
            raise InputError(
                "temporal SSS of these channels and this low-pass needs windows of "
                f"{self.least / timing.plan.sfreq:.3g} s; give data with a wider band, or in "
                "Python a longer block in TimingOptions"
            )

    def without(self, noisy: np.ndarray) -> None:
        """Leave these channels out of the fit, and set them to zero."""
        placed, done, names = self.placed, self.done, np.array(self.sensors.names)
        info = placed.info.copy()
        info["bads"] = [*info["bads"], *names[noisy].tolist()]
        good = sensors_from_info(info, frame="device", modality="meg", calibration=done.calibration)
        matrix: Any = np.eye(4) if placed.frame == "device" else info["dev_head_t"]["trans"]
        cross_talk, others = None, None
        if done.cross_talk is not None:
            cross_talk = read_cross_talk(done.cross_talk, good.names)
        if placed.modality == "both":
            others = np.equal(self.sensors.kinds, "eeg")[:, None] * self.sensors.projector
        rows = np.flatnonzero(np.isin(names, good.names))
        pose = Pose(matrix[:3, :3], matrix[:3, 3])
        self.maxwell = blockwise.set_up_maxwell(
            good, pose, placed.centre, rows, cross_talk, others, self.options
        )

    def __call__(self, data: Array, start: int, state: Any, projector: Any) -> tuple[Array, Any]:
        if state is None and self.done.sss == "temporal":
            eye: Any = np.eye(len(self.maxwell.rows))
            state = blockwise.TemporalFilters(eye, 0 * eye, 0 * eye[0, 0])
        poses = None
        if (motion := self.done.motion) is not None:
            part = slice(start // motion.interval, (start + self.block) // motion.interval)
            poses = Pose(motion.poses.rotation[part], motion.poses.translation[part])
        return blockwise.correct_block(
            data, self.maxwell, poses, state, self.least, projector, self.options
        )

    def filtered_sensors(self, state: Any) -> Sensors:
        """Return the sensors whose lead fields have had what a whole pass did to the data."""
        matrix = blockwise.mean_filter(self.maxwell, state, len(self.sensors))
        return self.sensors.mapped(np.asarray(matrix))


class Regressed(NamedTuple):
    """The recording and its sensors less `n_used` combinations of references; the old `average`."""

    recording: Recording
    sensors: Sensors
    n_used: int
    average: Array


def regress_out_references(
    recording: Recording,
    placed: Geometry,
    timing: Timing,
    mains: float | None,
    options: CorrectionOptions,
    progress: Progress,
) -> Regressed | None:
    """Return None if there are no references to use, or if they hear next to nothing."""
    if placed.modality == "eeg" or not len(picks := reference_channels(placed.info)):
        return None
    ranges = dataclasses.replace(recording, picks=picks).ranges()
    if not len(picks := picks[np.isfinite(ranges) & (ranges > 0)]):
        return None
    progress.step(f"Regressing on {len(picks)} reference channels")
    count, both = len(recording.picks), np.append(recording.picks, picks)
    products: Any = 0
    sums: Any = 0  # At rest they only count the samples.
    for start, data in Stream(dataclasses.replace(recording, picks=both), timing, mains, progress):
        products += blockwise.reference_products(data, count)
        sums += summed_responses(data, timing, start)
    weights, used = to_host(blockwise.reference_weights(products, sums.n_samples, options.loud))
    if not used:
        return None
    weights = weights * np.not_equal(placed.sensors.kinds, "eeg")[:, None]
    return Regressed(
        dataclasses.replace(recording, projection=(both, np.hstack([np.eye(count), -weights]))),
        sensors_less_references(placed.info, placed.frame, placed.modality, picks, weights),
        int(used),
        sums.average[:count],
    )
