"""Raw data and epochs as one kind of thing: a row of samples, with good spans and onsets."""

import contextlib
import gzip
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from ..numerics import InputError
from .events import Event, annotation_samples, as_labels, choose, find_onsets

Instance = Any  # mne.io.BaseRaw or mne.BaseEpochs, which have no types
_AVERAGE = (
    "is an average, which has lost the fluctuations that couplings are found in; give the "
    "continuous recording or its epochs, or fit sources to the average with megjax localize"
)


@dataclass(frozen=True)
class Recording:
    """Chosen channels of a recording, read on demand. Epochs lie end to end, each a span.

    `spans` holds the first sample and the end of each unbroken good stretch. `onsets` are the
    samples of the stimuli, which `events` describes.
    """

    instance: Instance
    picks: np.ndarray
    spans: np.ndarray
    onsets: np.ndarray
    events: str

    @property
    def continuous(self) -> bool:
        return isinstance(self.instance, mne.io.BaseRaw)

    @property
    def sfreq(self) -> float:
        return float(self.instance.info["sfreq"])

    @property
    def names(self) -> list[str]:
        return [self.instance.ch_names[pick] for pick in self.picks]

    @property
    def n_times(self) -> int:
        return int(self.spans[-1, 1])

    def good(self, start: int, stop: int) -> np.ndarray:
        """Return which samples from `start` to `stop` lie in a span."""
        return np.searchsorted(self.spans.ravel(), np.arange(start, stop), "right") % 2 == 1

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return a copy of the samples from `start` to `stop`, as (channel, time)."""
        if self.continuous:
            with _reading("the recording"):
                return self.instance.get_data(self.picks, start, stop, verbose="error")
        length = len(self.instance.times)
        first, last = start // length, -(-stop // length)
        epochs = self.instance.get_data(self.picks, item=slice(first, last), verbose="error")
        return np.concatenate(epochs, axis=1)[:, start - first * length : stop - first * length]


def open_recording(source: Any) -> Instance:
    """Return `source` if it is Raw or Epochs, else the recording in the file that it names."""
    if isinstance(source, mne.io.BaseRaw | mne.BaseEpochs):
        return source
    if isinstance(source, mne.Evoked):
        raise InputError(f"the recording {_AVERAGE}")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the recording is a {type(source).__name__}; pass Raw, Epochs or a path")
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    if path.parent.suffix.lower() == ".ds" and path.suffix.lower() in (".meg4", ".res4"):
        path = path.parent
    with _reading(path.name), mne.use_log_level("error"):
        return _read(path)


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    """Turn whatever a vendor's reader raises into one sentence."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0][:160].rstrip(".:")
        raise InputError(
            f"MNE cannot read {name} ({reason}); give a whole recording with all its parts"
        ) from error


def _read(path: Path) -> Instance:
    name = path.name.lower()
    if name.endswith((".fif", ".fif.gz")):
        return _read_fif(path)
    if name.endswith((".sqd", ".con")):
        return _read_kit(path)
    if name.endswith(".ds"):
        return _read_ctf(path)
    if name.endswith(".set"):
        try:
            return mne.io.read_raw_eeglab(path)
        except TypeError:  # MNE's answer to a set of epochs
            return mne.read_epochs_eeglab(path)
    if name.endswith(".bin") and path.with_suffix(".txt").exists():
        shapes = sorted(path.parent.glob("*.pos"))
        return mne.io.read_raw_artemis123(
            path, pos_fname=shapes[0] if len(shapes) == 1 else None, add_head_trans=len(shapes) == 1
        )
    return mne.io.read_raw(path)


def _read_ctf(path: Path) -> Instance:
    if path.suffix == ".ds":
        return mne.io.read_raw_ctf(path)
    # MNE looks for lower-case endings, so it is shown a folder of links that have them.
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, f"{path.stem}.ds")
        folder.mkdir()
        for file in path.iterdir():
            (folder / _lower_ending(file)).symlink_to(file.absolute())
        return mne.io.read_raw_ctf(folder, preload=True)


def _lower_ending(path: Path) -> str:
    return path.stem + path.suffix.lower()


def _read_fif(path: Path) -> Instance:
    try:
        with _opened(path) as source:
            raw = mne.io.read_raw_fif(source, allow_maxshield="yes", preload=source is not path)
    except ValueError:
        with _opened(path) as source, contextlib.suppress(ValueError):
            return mne.read_epochs(source, preload=source is not path)
        averages = []
        with contextlib.suppress(ValueError):
            averages = mne.read_evokeds(path, allow_maxshield="yes")
        if averages:
            raise InputError(f"{path.name} {_AVERAGE}") from None
        raise InputError(
            f"{path.name} holds neither continuous data nor epochs; give a recording"
        ) from None
    if raw.info.get("maxshield"):
        warnings.warn(
            f"{path.name} was recorded with active shielding; apply SSS to it first", stacklevel=2
        )
    return raw


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Yield the path, or the open file where MNE would not see that ``.GZ`` means gzip."""
    if path.suffix.lower() == ".gz" and path.suffix != ".gz":
        with gzip.open(path) as file:
            yield file
    else:
        yield path


def _read_kit(path: Path) -> Instance:
    """Read KIT data with the marker, point and shape files that share the start of their name."""

    def companions(pattern: str) -> list[Path]:
        files = [file for file in sorted(path.parent.iterdir()) if file != path]
        found = [file for file in files if re.search(pattern, file.name, re.IGNORECASE)]
        return [file for file in found if file.name.lower().startswith(path.stem.lower())] or found

    markers = companions(r"\.mrk$|(mrk|marker).*\.sqd$")
    points = companions(r"\.elp$|(elp|points).*\.txt$")
    shapes = companions(r"\.hsp$|(hsp|shape).*\.txt$")
    if len(markers) in (1, 2) and len(points) == len(shapes) == 1:
        with tempfile.TemporaryDirectory() as scratch:
            files = (*points, *shapes, *markers)
            elp, hsp, *mrk = (
                shutil.copy(file, Path(scratch, _lower_ending(file))) for file in files
            )
            return mne.io.read_raw_kit(path, mrk=mrk, elp=elp, hsp=hsp)
    raw = mne.io.read_raw_kit(path)
    if not raw.info["dig"]:
        # MNE puts an identity here, which would pass for a measured head position.
        raw.info["dev_head_t"] = None
        warnings.warn(
            f"{path.name} has no single set of marker (.mrk), point (.elp) and head shape (.hsp) "
            "files beside it, so its head position is unknown",
            stacklevel=2,
        )
    return raw


def as_recording(
    instance: Instance,
    picks: Sequence[int] | np.ndarray,
    *,
    event: Event = None,
    stim_channel: str | None = None,
    rate: float | None = None,
    find_events: bool = True,
) -> Recording:
    """Find the good spans and the stimuli of Raw or Epochs, which are left as they are."""
    if isinstance(instance, mne.io.BaseRaw):
        onsets, events = np.zeros(0, int), "nothing"
        if find_events:
            with _reading("the trigger channel"):
                onsets, events = find_onsets(instance, event, stim_channel, rate)
        return Recording(instance, np.asarray(picks), _good_spans(instance), onsets, events)
    if rate is not None or stim_channel is not None:
        raise InputError(
            "epochs already have their stimuli; leave out the rate and trigger channel"
        )
    if not instance.preload:
        instance = instance.copy().drop_bad(verbose="error")
    if not len(instance):
        raise InputError("every epoch has been dropped; loosen the rejection limits")
    names = {code: name for name, code in instance.event_id.items()}
    labels = np.array([names.get(code, str(code)) for code in instance.events[:, 2]])
    if as_labels(event) and not set(as_labels(event)) <= set(labels):
        labels = instance.events[:, 2].astype(str)
    chosen = np.flatnonzero(choose(labels, event, "the set of epochs"))
    starts = len(instance.times) * chosen
    spans = np.column_stack([starts, starts + len(instance.times)])
    onsets = starts - round(instance.times[0] * instance.info["sfreq"])
    events = f"epochs: {', '.join(sorted(set(labels[chosen])))}"
    return Recording(instance, np.asarray(picks), spans, onsets, events)


def _good_spans(raw: mne.io.BaseRaw) -> np.ndarray:
    starts, stops, flaws = annotation_samples(raw)
    spans, position = [], 0
    for start, stop in [*sorted(zip(starts[flaws], stops[flaws], strict=True)), (raw.n_times,) * 2]:
        if min(start, raw.n_times) > position:
            spans.append((position, min(start, raw.n_times)))
        position = max(position, stop)
    if not spans:
        raise InputError("the whole recording is marked bad; remove some of its bad annotations")
    return np.array(spans, int)
