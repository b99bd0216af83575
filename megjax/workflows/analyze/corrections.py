"""What `analyze` corrects for the instrument: by SSS, for head movement, and by references."""

import dataclasses
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Array

from ...forward import Sensors
from ...forward.head import check_geometry
from ...instruments import CorrectionOptions, Pose
from ...instruments.correction import blockwise
from ...instruments.correction.decomposition import count_terms
from ...instruments.correction.temporal import SAMPLES_A_CHANNEL
from ...io.notes import notes_of
from ...io.recordings.recording import Recording
from ...io.sensors.checks import had_sss, meg_projectors
from ...io.sensors.info import reference_channels, sensors_from_info, sensors_less_references
from ...io.sensors.site_files import read_cross_talk
from ...numerics import InputError
from ...numerics.tracing import to_host
from ...timeseries import Timing
from ...timeseries.evoked.response import summed_responses
from ..common.geometry import Geometry, label
from ..common.progress import Progress
from ..common.stream import Stream
from .head_motion import Motion, follow_head
from .helmet import Helmet

_MODES = ("auto", "off", "spatial", "temporal")


class Wanted(NamedTuple):
    """The options of `analyze` that ask for corrections."""

    sss: str = "auto"
    calibration: Any = None
    cross_talk: Any = None
    movement: Any = "auto"
    references: bool = True

    @property
    def has_files(self) -> bool:
        return self.calibration is not None or self.cross_talk is not None

    @property
    def asks_for_sss(self) -> bool:
        return self.has_files or self.sss in ("spatial", "temporal")

    def moves(self, *words: str) -> bool:
        """Say whether `movement` is one of these words."""
        return isinstance(self.movement, str) and self.movement in words


class Corrections(NamedTuple):
    """What was done. `sss` is not ``"auto"``; `references` counts the combinations regressed."""

    wanted: Wanted = Wanted()
    sss: str = "off"
    motion: Motion | None = None
    references: int = 0

    @property
    def settings(self) -> dict[str, Any]:
        files = {x: getattr(self.wanted, x) for x in ("calibration", "cross_talk")}
        return {
            "sss": self.sss,
            **{name: None if self.sss == "off" else label(file) for name, file in files.items()},
            "movement": "off" if self.motion is None else self.motion.source,
            "references": self.references,
        }


def check_wanted(wanted: Wanted, options: CorrectionOptions) -> None:
    if not isinstance(wanted.sss, str) or wanted.sss not in _MODES:
        raise InputError(f"sss is {wanted.sss!r}; choose one of {', '.join(_MODES)}")
    if wanted.sss == "off" and wanted.has_files:
        raise InputError(
            "a calibration or cross-talk file serves SSS, which is turned off; leave out either"
        )
    if wanted.movement is None or isinstance(wanted.movement, bool):
        raise InputError(f"movement is {wanted.movement}; give auto, off, coils or a .pos file")
    if not (options.interval > 0 and options.loud > 0):
        raise InputError("interval or loud is not positive; pass seconds and tesla")


def plan_corrections(
    wanted: Wanted,
    recording: Recording,
    placed: Geometry,
    timing: Timing,
    options: CorrectionOptions,
    progress: Progress,
) -> tuple[Corrections, Geometry]:
    """Follow the head and decide on SSS; return those, and the geometry that they call for."""
    info, asks_for_motion = recording.instance.info, not wanted.moves("auto", "off")
    if placed.modality == "eeg" and (wanted.asks_for_sss or asks_for_motion):
        raise InputError("SSS and head movement are for MEG, but EEG is analysed; leave them out")
    if had_sss(info) and (wanted.asks_for_sss or asks_for_motion):
        progress.caution(
            "The recording has had SSS already, so neither SSS nor the correction of movement is "
            "applied again; for those, give the original file."
        )
    if placed.modality == "eeg" or had_sss(info):
        return Corrections(), placed

    motion = None
    if recording.continuous and placed.frame == "head" and not wanted.moves("off"):
        motion = follow_head(wanted.movement, recording, placed, timing.block, options, progress)
    elif asks_for_motion:
        raise InputError(
            "head movement is corrected in continuous data that have a measured head position; "
            "give those, or leave out --movement"
        )
    moved = motion is not None and np.sqrt(np.mean(motion.distances**2)) > options.still
    applied = any(info["projs"][number]["active"] for number in meg_projectors(info))
    if applied and wanted.asks_for_sss:
        raise InputError(
            "the recording's projectors have been applied, so SSS cannot model its fields; give "
            "the data as they were recorded"
        )
    n_meg = np.not_equal(placed.sensors.kinds, "eeg").sum()
    possible = wanted.sss == "auto" and not applied
    possible &= n_meg >= options.spare * count_terms(options.inner, options.outer)
    sss = "off"
    if wanted.asks_for_sss or (possible and (moved or asks_for_motion or info.get("maxshield"))):
        sss = "temporal" if wanted.sss == "temporal" else "spatial"
    elif moved:
        assert motion is not None
        progress.caution(
            f"The head moved up to {1e3 * motion.distances.max():.0f} mm from its mean position. "
            "Without SSS only that mean is allowed for, so the sources may be blurred."
        )
    if sss != "off" and not wanted.has_files:
        wanted = wanted._replace(**dict[str, Any](notes_of(info).site_files))
    if motion is not None or sss != "off":
        placed = _with_info(placed, motion, sss != "off")
    return Corrections(wanted, sss, motion), placed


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
            calibration=done.wanted.calibration,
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
        placed, wanted, names = self.placed, self.done.wanted, np.array(self.sensors.names)
        info = placed.info.copy()
        info["bads"] = [*info["bads"], *names[noisy].tolist()]
        good = sensors_from_info(
            info, frame="device", modality="meg", calibration=wanted.calibration
        )
        matrix: Any = np.eye(4) if placed.frame == "device" else info["dev_head_t"]["trans"]
        cross_talk, others = wanted.cross_talk, None
        if cross_talk is not None:
            cross_talk = read_cross_talk(cross_talk, good.names)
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
