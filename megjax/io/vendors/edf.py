"""EDF and BDF, whose pauses MNE joins without a word."""

from pathlib import Path

import mne
import numpy as np

from ...numerics import InputError

_RESUMED = 2**16  # the bit of BioSemi's Status that goes high when the recording starts or resumes


def read_edf(path: Path) -> mne.io.BaseRaw:
    """Read EDF or BDF. A pause is a break in BioSemi's files, and refused in EDF+D."""
    is_bdf = path.suffix.lower() == ".bdf"
    reader = mne.io.read_raw_bdf if is_bdf else mne.io.read_raw_edf
    try:
        raw = reader(path)
    except Exception as error:
        if "latin1" not in str(error):
            raise
        raw = reader(path, encoding="latin1")
    n_rates, pause = _layout(path, 3 if is_bdf else 2)
    if pause > 1 / raw.info["sfreq"]:
        raise InputError(
            f"{path.name} was paused for {pause:.3g} s in all, and MNE would misplace the events "
            "after a pause; split it into continuous files, as EDFbrowser does"
        )
    if n_rates > 1:  # Each block of a slower channel would be resampled alone, and ring.
        raw.load_data()
    if is_bdf and "Status" in raw.ch_names:
        resumed = raw.get_data(["Status"])[0].astype(np.int64) & _RESUMED
        starts = np.flatnonzero(np.diff(resumed) > 0) + 1
        raw.annotations.append(starts / raw.info["sfreq"], 0, "EDGE boundary")
    return raw


def _layout(path: Path, width: int) -> tuple[int, float]:
    """Return how many sampling rates the signals have, and the seconds between the records."""
    with path.open("rb") as file:
        head = file.read(256)
        count = int(head[252:].strip(b"\0"))
        signals = file.read(256 * count)
        is_text = np.array([b"DF Annotations" in signals[16 * k :][:16] for k in range(count)])
        fields = (signals[216 * count + 8 * k :][:8].strip(b"\0") for k in range(count))
        sizes = width * np.array([int(field) for field in fields])
        n_rates, start = len(set(sizes[~is_text])), file.tell()
        if head[195:197] != b"+D" or not is_text.any():
            return n_rates, 0.0
        last, stamps = (path.stat().st_size - start) // sizes.sum() - 1, []
        for record in 0, last:  # Each record's text begins with its time.
            file.seek(start + record * sizes.sum() + sizes[: is_text.argmax()].sum())
            stamps.append(float(file.read(32).partition(b"\x14")[0]))
    return n_rates, stamps[1] - stamps[0] - last * float(head[244:252])
