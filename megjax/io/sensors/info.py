"""Sensors from an ``mne.Info``: coil geometry, electrodes, CTF compensation and projectors."""

import functools
import warnings
from importlib.resources import files
from itertools import compress
from typing import Any, Literal

import mne
import numpy as np
from mne.io.constants import FIFF

from ...forward import Coil, Sensors
from ...forward.sensors import electrode
from ...numerics import InputError
from .checks import had_sss, head_position
from .electrodes import good_electrodes, place_electrodes
from .site_files import calibrated_axes, calibrated_coil, read_calibration

MODALITIES = ("meg", "eeg", "both")
_KINDS = {1: "magnetometer", 2: "axial", 3: "planar", 4: "axial"}
_ACCURATE = 2
_PROJECTOR_RANK_TOLERANCE = 1e-2  # as in MNE, so that the same subspace is removed


def sensors_from_info(
    info: mne.Info,
    *,
    frame: Literal["head", "device"] = "head",
    modality: str | None = None,
    calibration: Any = None,
) -> Sensors:
    """Return the good MEG or EEG channels of a recording, in the order of ``info``.

    Parameters
    ----------
    info : mne.Info
    frame : "head" or "device"
        The frame of the result. The device frame needs no head position.
    modality : "meg", "eeg" or "both", optional
        By default MEG, or EEG if the recording has no MEG.
    calibration : path, optional
        A Neuromag site's fine calibration (``.dat``), or MNE's reading of it. The coils get its
        axes, gains and imbalances.

    Returns
    -------
    Sensors
        With MNE's accurate coil integration, the data's CTF compensation, and the projectors that
        are active, rebuilt on the good channels. Reference channels count only as far as the
        compensation uses them, so KIT data are treated as by MNE's ``ignore_ref=True``.
        The projector also takes EEG to the average reference, so data may have any common one.
        Channels named as EOG, ECG or EMG are no electrodes. If none has a position, those of the
        10-05 system are taken by name, with a warning.
    """
    return _sensors(info, frame, choose_modality(info, modality), calibration)


def reference_channels(info: mne.Info) -> np.ndarray:
    """Return the good reference channels, unless compensation or SSS has done their work."""
    grades = [ch["coil_type"] >> 16 for ch in info["chs"] if ch["kind"] == FIFF.FIFFV_MEG_CH]
    if any(grades) or had_sss(info):
        return np.zeros(0, int)
    return np.asarray(mne.pick_types(info, meg=False, ref_meg=True))


def sensors_less_references(
    info: mne.Info, frame: str, modality: str, picks: np.ndarray, weights: np.ndarray
) -> Sensors:
    """Return the channels from which `weights` times the references `picks` have been taken.

    A reference whose geometry is not known is taken to be blind to the brain.
    """
    references = [info["chs"][pick] for pick in picks]
    known = [
        ch["coil_type"] in _coil_definitions().keys() - {FIFF.FIFFV_COIL_KIT_REF_MAG}
        and np.isfinite(ch["loc"]).all()
        and ch["loc"][:3].any()
        and ch["loc"][9:12].any()
        for ch in references
    ]
    mixing = np.hstack([np.eye(len(weights)), -weights[:, known]])
    return _sensors(info, frame, modality, None, (list(compress(references, known)), mixing))


def _sensors(
    info: mne.Info,
    frame: str,
    modality: str,
    calibration: Any,
    compensation: tuple[list[dict], np.ndarray] | None = None,
) -> Sensors:
    names, transform = set(), np.eye(4)
    if modality != "eeg":
        meg = (ch["ch_name"] for ch in info["chs"] if ch["kind"] == FIFF.FIFFV_MEG_CH)
        names = set(meg) - set(info["bads"])
        if not names:
            raise InputError(
                "every MEG channel is marked bad; clear info['bads'] of the usable ones"
            )
        if frame not in ("head", "device"):
            raise InputError(f"frame is {frame!r}; pass 'head' or 'device'")
        transform = head_position(info) if frame == "head" else transform
    if modality != "meg":
        if frame != "head":
            raise InputError("electrodes move with the head; ask for them in the head frame")
        info, cautions = place_electrodes(info)
        for caution in cautions:
            warnings.warn(caution, stacklevel=3)
        names |= {channel["ch_name"] for channel in good_electrodes(info)}
    good = [channel for channel in info["chs"] if channel["ch_name"] in names]
    references, mixing = compensation or _compensation(info, good)
    coils = [_coil(channel, transform) for channel in good + references]
    if calibration is not None:
        coils[: len(good)] = _calibrated(good, transform, calibration)
    sensors = Sensors(coils, names=[channel["ch_name"] for channel in good], mixing=mixing)
    projector = _projector(info, sensors)
    return sensors if projector is None else sensors.projected(projector)


def choose_modality(info: mne.Info, modality: str | None) -> str:
    """Return the modality that is meant, or refuse one that the recording lacks."""
    if not isinstance(info, mne.Info):
        raise InputError(f"info is a {type(info).__name__}; pass an mne.Info, such as raw.info")
    kinds = {"meg": FIFF.FIFFV_MEG_CH, "eeg": FIFF.FIFFV_EEG_CH}
    held = [name for name, kind in kinds.items() if any(ch["kind"] == kind for ch in info["chs"])]
    if not held:
        raise InputError(
            "the recording has no MEG channels and no EEG; for other series, use megjax connect"
        )
    chosen = held[0] if modality is None else str(modality).lower()
    if chosen not in MODALITIES:
        raise InputError(f"there is no modality {modality!r}; choose {', '.join(MODALITIES)}")
    if len(held) == 1 and chosen != held[0]:
        raise InputError(
            f"the recording has no {'EEG' if held == ['meg'] else 'MEG'} channels; leave out "
            "--modality (modality= in Python)"
        )
    return chosen


@functools.cache
def _coil_definitions() -> dict[int, tuple[str, np.ndarray]]:
    """Read MNE's table: each coil type's kind, and rows of weight, point and normal."""
    text = (files("mne") / "data" / "coil_def.dat").read_text(encoding="utf-8")
    rows = (line.split() for line in text.splitlines() if line.strip() and line[0] != "#")
    definitions: dict[int, tuple[str, np.ndarray]] = {}
    for header in rows:
        kind, coil_type, accuracy, count = map(int, header[:4])
        points = [next(rows) for _ in range(count)]
        if accuracy == _ACCURATE:
            definitions.setdefault(coil_type, (_KINDS[kind], np.array(points, float)))
    return definitions


def _coil(channel: dict, transform: np.ndarray) -> Coil:
    if channel["kind"] == FIFF.FIFFV_EEG_CH:
        return electrode(np.asarray(channel["loc"][:3], float))
    name, coil_type = channel["ch_name"], int(channel["coil_type"]) & 0xFFFF
    if coil_type not in _coil_definitions():
        raise InputError(
            f"channel {name} has coil type {coil_type}, whose geometry MNE does not know; mark it "
            "bad, or describe the array with mj.Sensors"
        )
    location = np.asarray(channel["loc"], float)
    if not np.isfinite(location).all() or not location[9:12].any():
        raise InputError(f"channel {name} has no position or orientation; mark it bad")
    kind, rule = _coil_definitions()[coil_type]
    axes = location[3:12].reshape(3, 3) @ transform[:3, :3].T
    centre = transform[:3, :3] @ location[:3] + transform[:3, 3]
    normals = rule[:, 4:] / np.linalg.norm(rule[:, 4:], axis=1, keepdims=True)
    return Coil(centre + rule[:, 1:4] @ axes, normals @ axes, rule[:, 0], centre, axes[2], kind)


def _calibrated(channels: list[dict], transform: np.ndarray, calibration: Any) -> list[Coil]:
    names = [channel["ch_name"] for channel in channels if channel["kind"] == FIFF.FIFFV_MEG_CH]
    table = read_calibration(calibration, names)

    def measured(channel: dict) -> Coil:
        axes, values = table[channel["ch_name"]]
        nominal = np.reshape(channel["loc"][3:12], (3, 3)) @ transform[:3, :3].T
        coil = _coil(calibrated_axes(channel, axes), transform)
        return calibrated_coil(coil, values, nominal, channel["ch_name"])

    return [measured(x) if x["ch_name"] in table else _coil(x, transform) for x in channels]


def _compensation(info: mne.Info, good: list[dict]) -> tuple[list[dict], np.ndarray | None]:
    """Return the reference channels in use, and the map from all coils to compensated channels."""
    grades = {
        int(channel["coil_type"]) >> 16 for channel in good if channel["kind"] == FIFF.FIFFV_MEG_CH
    }
    if grades <= {0}:
        return [], None
    if len(grades) > 1:
        raise InputError(
            "the MEG channels have different compensation grades; read the original recording "
            "again and call apply_gradient_compensation on all of them"
        )
    (grade,) = grades
    table = next((comp["data"] for comp in info["comps"] if comp["kind"] == grade), None)
    channels = {channel["ch_name"]: channel for channel in info["chs"]}
    if table is None or not set(table["col_names"]) <= set(channels):
        raise InputError(
            f"the data have grade {grade} gradient compensation but their reference channels were "
            "dropped, so their fields cannot be modelled; keep the reference channels, or call "
            "apply_gradient_compensation(0) before dropping them"
        )
    rows = dict(zip(table["row_names"], table["data"], strict=True))
    unused = np.zeros(len(table["col_names"]))
    weights = np.array([rows.get(channel["ch_name"], unused) for channel in good], float)
    return [channels[name] for name in table["col_names"]], np.hstack([np.eye(len(good)), -weights])


def _projector(info: mne.Info, sensors: Sensors) -> np.ndarray | None:
    names, common = sensors.names, np.equal(sensors.kinds, "eeg")
    vectors = [common / np.sqrt(common.sum())] if common.any() else []
    for item in info["projs"]:
        if item["active"]:
            for row in item["data"]["data"]:
                values = dict(zip(item["data"]["col_names"], row, strict=True))
                vector = np.array([values.get(name, 0.0) for name in names], float)
                if vector.any():
                    vectors.append(vector / np.linalg.norm(vector))
    if not vectors:
        return None
    basis, strengths, _ = np.linalg.svd(np.transpose(vectors), full_matrices=False)
    basis = basis[:, strengths > _PROJECTOR_RANK_TOLERANCE * strengths[0]]
    if basis.shape[1] >= len(names):
        raise InputError(
            f"the active projectors remove everything from the {len(names)} good channels; "
            "use a recording with more channels"
        )
    return np.eye(len(names)) - basis @ basis.T
