"""What a user can ask of an analysis. The flags and a result's attributes derive from this."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ..dynamics import (
    AssessOptions,
    CompareOptions,
    MeasureOptions,
    NetworkOptions,
    VariationOptions,
)
from ..forward import Head
from ..instruments import CorrectionOptions
from ..inverse import FilterOptions, InterferenceOptions, SourceOptions
from ..numerics import InputError
from ..separation import ComponentOptions
from ..timeseries import TimingOptions

if TYPE_CHECKING:  # The command's help needs no MNE.
    import mne
    from numpy.typing import ArrayLike

    from ..io.events.stimuli import Event
    from ..io.files.text import PathLike
    from ..io.vendors.side_files import SideFiles

LINK_SETTINGS = "n_blocks", "orders", "method", "n_resamples", "alpha", "seed"
_STIMULI = "event", "stim_channel", "rate", "stim_mask", "stim_slope", "stim_delay", "stim_events"
# A result names a file or an object, and does not hold it.
_LABELLED = (
    *("head", "surface", "trans", "montage", "stim_events", "side_files"),
    *("calibration", "cross_talk", "movement", "directions"),
)
# These change no number, would name the person, or are recorded in another form.
_UNRECORDED = (
    *("out", "overwrite", "progress", "figures", "keep_series"),
    *("subject", "subjects_dir", "positions", "options"),
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """The options of `analyze` and `compare`, which also take each as a keyword.

    Parameters
    ----------
    origin : (3,), optional
        The head's centre in metres, head frame. It makes the default head a sphere.
    n_sources : int, optional
        If not given they are counted, and the default route also seeks those without a response
        that would change a verdict. If given, all are fitted to the response alone.
    route : {"beamformer", "honest", "separate-first", "sensor-pairs"}
        The last three are Kishida's, of 2012, 2009 and 2004.
    head : str or Head
        A model of `megjax.io.head_from_info`, or a finished one. By default it is the best that the
        inputs allow: the given surfaces, else one from the head shape, else the sphere.
    event : int, str or a list of them, optional
        The trigger code, annotation, condition or tag, where there are several. A list is pooled.
    stim_channel : str, optional
        By default, a BIDS run's events; else the channel that MNE would choose; else annotations.
    rate : float, optional
        Stimuli a second, for a strictly periodic recording without events.
    window : (float, float), optional
        Seconds after the stimulus within which sources are sought; by default the whole response.
    mains : float, optional
        The nominal mains frequency in Hz, or 0 to leave the line in. By default it is detected.
    lags : {"fractional", "consecutive", "multiples"} or a list of samples
    n_lags : int
        The lags that separate components, and how many (k). Not used by the default route.
    components : list of int, optional
        The evoked components, by their numbers in an earlier result, in place of those chosen.
    pairs : list of str, optional
        For ``"sensor-pairs"``: a channel of each pair of gradiometers, in place of those chosen.
    n_blocks : int, optional
        Samples of the past that the model sees. By default 50 ms and at least 16 samples, or up to
        2.5 times that if the network has later links.
    orders : list of int, optional
    method : {"canonical", "hankel", "var"}
        As in `identify`.
    n_resamples : int, optional
        Of the bands' block bootstrap: by default 1000, or 200 for more than eight series. With 0
        there are no bands and no tests.
    alpha : float
        The accepted chance of any false link.
    seed : int
        Of the resampling.
    out, overwrite : optional
        A folder for ``result.nc``, ``report.html`` and tables, which only `overwrite` replaces.
    progress : bool
        Report each step on standard error.
    surface, trans : optional
        The surfaces of an MRI and their coregistration, as for `megjax.io.head_from_info`.
    modality : {"meg", "eeg", "both"}, optional
        By default MEG, or EEG if the recording has no MEG.
    montage : str or mne.channels.DigMontage, optional
        The electrodes' positions, in place of those in the recording.
    subject, subjects_dir : optional
        A FreeSurfer subject, for its surfaces, MNI305 positions, regions and MRI. It needs `trans`.
    stim_mask : int, optional
        The bits of the trigger channel to keep.
    stim_slope : {"+", "-"}, optional
        Whether pulses begin by rising or by falling. By default it is worked out.
    stim_delay : float
        Seconds from each event to its stimulus.
    stim_events : (event, 3) array, mne.Annotations or path, optional
        Events in place of the recording's own. MNE's samples include ``first_samp``.
    side_files : list of paths, optional
        The files that hold the head position of a KIT, 4D or Artemis recording.
    head_frame : bool
        The sensors are given in head coordinates, so there is no head position to measure.
    options : an options tuple, or a list of them
        The constants of the steps, such as ``mj.inverse.SourceOptions(weakest=0.05)``.
    sss : {"auto", "off", "spatial", "temporal"}
        Signal space separation. By default it is used only where the next three options, active
        shielding or a moving head call for it. It is never applied twice.
    calibration, cross_talk : path, optional
        The site's files for SSS, such as ``sss_cal.dat`` and ``ct_sparse.fif``.
    movement : {"auto", "off", "coils"}, path or (pose, 10) array
        Where the head's positions come from: its coils, or a ``.pos`` file. By default the coils
        are followed if they are driven.
    references : bool
        Regress out the reference channels, unless compensation or SSS does their work.
    positions : (source, 3), or a list or dict of places, optional
        The sources, in place of those that would be found; then no events are needed. A place is
        three coordinates in metres, an ``mne.Label`` or its file, or the name of a region of
        `subject`. A dict names them.
    directions : (source, 3), optional
        Of those sources. By default they come from the data.
    frame : {"head", "mni"}
        Of the given coordinates and directions. ``"mni"`` is MNI305, the frame of fsaverage.
    also_found : bool
        Add the sources that are found, after the given ones.
    figures : {"svg", "pdf"}, optional
        Also write each figure of the report into `out`, as vectors.
    keep_series : bool
        Keep the sources' whole series in the result, for `megjax.io.to_mne_raw` and
        `megjax.io.to_mne_epochs`.
    """

    # The sources
    n_sources: int | None = None
    route: str = "beamformer"
    window: tuple[float, float] | None = None
    positions: Any = None
    directions: ArrayLike | None = None
    frame: str = "head"
    also_found: bool = False
    # The head and the sensors
    origin: ArrayLike | None = None
    head: Head | str = "auto"
    surface: Any = None
    trans: PathLike | mne.Transform | None = None
    modality: str | None = None
    montage: str | mne.channels.DigMontage | None = None
    subject: PathLike | None = None
    subjects_dir: PathLike | None = None
    side_files: SideFiles = None
    head_frame: bool = False
    # The stimuli
    event: Event = None
    stim_channel: str | None = None
    rate: float | None = None
    stim_mask: int | None = None
    stim_slope: str | None = None
    stim_delay: float = 0.0
    stim_events: Any = None
    # Cleaning
    mains: float | None = None
    sss: str = "auto"
    calibration: PathLike | None = None
    cross_talk: PathLike | None = None
    movement: Any = "auto"
    references: bool = True
    # The published routes
    lags: str | Sequence[int] = "fractional"
    n_lags: int = 7
    components: Sequence[int] | None = None
    pairs: Sequence[str | Sequence[str]] | None = None
    # The links
    n_blocks: int | None = None
    orders: Sequence[int] | None = None
    method: str = "canonical"
    n_resamples: int | None = None
    alpha: float = 0.05
    seed: int = 0
    options: Any = ()
    # The output
    out: PathLike | None = None
    overwrite: bool = False
    progress: bool = True
    figures: str | None = None
    keep_series: bool = False

    @cached_property
    def constants(self) -> Constants:
        """The `options`, by their kinds."""
        return gather_constants(self.options)

    @property
    def stimuli(self) -> dict[str, Any]:
        """The settings that say what the stimuli are."""
        return {name: getattr(self, name) for name in _STIMULI}

    def attributes(self, names: Sequence[str] | None = None) -> dict[str, Any]:
        """Return the settings as a result records them, before the data have decided any."""
        names = names or [field.name for field in fields(self) if field.name not in _UNRECORDED]
        values = {name: getattr(self, name) for name in names}
        values |= {name: label(values[name]) for name in _LABELLED if name in values}
        return values | self.constants.settings


def label(source: Any) -> str | None:
    """Return a file's name without its folders, which may name a subject, or an object's type."""
    if isinstance(source, str | os.PathLike):
        return Path(source).name
    return None if source is None else type(source).__name__


class Constants(NamedTuple):
    """One options tuple of each kind."""

    timing: TimingOptions = TimingOptions()
    measure: MeasureOptions = MeasureOptions()
    network: NetworkOptions = NetworkOptions()
    assess: AssessOptions = AssessOptions()
    sources: SourceOptions = SourceOptions()
    filters: FilterOptions = FilterOptions()
    components: ComponentOptions = ComponentOptions()
    interference: InterferenceOptions = InterferenceOptions()
    corrections: CorrectionOptions = CorrectionOptions()
    variation: VariationOptions = VariationOptions()
    compare: CompareOptions = CompareOptions()

    @property
    def settings(self) -> dict[str, Any]:
        """The fields that differ from their defaults, for a result's attributes."""
        changed = {
            f"{type(given).__name__}.{name}": value
            for given in self
            for name, value in given._asdict().items()
            if value != given._field_defaults[name]
        }
        return {"options": changed} if changed else {}


def gather_constants(options: Any, used: Sequence[str] = Constants._fields) -> Constants:
    """Sort one options tuple, or a list of them, into the kinds that are `used`."""
    kinds = {type(getattr(Constants(), name)): name for name in used}
    several = isinstance(options, list | tuple) and not hasattr(options, "_fields")
    found = {}
    for given in options if several else [options]:
        if type(given) not in kinds or kinds[type(given)] in found:
            raise InputError(
                f"options holds a {type(given).__name__} that cannot be used; give at most one "
                f"each of {', '.join(kind.__name__ for kind in kinds)}"
            )
        # Compiled code is found by the options' hash, which a list does not have.
        lists = {name: tuple(x) for name, x in given._asdict().items() if isinstance(x, list)}
        found[kinds[type(given)]] = given._replace(**lists)
    return Constants(**found)
