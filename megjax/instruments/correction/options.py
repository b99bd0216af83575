"""The constants of the corrections that `analyze` makes for the instrument."""

from typing import NamedTuple


class CorrectionOptions(NamedTuple):
    """The constants of SSS, of the correction of head movement, and of the reference channels.

    Attributes
    ----------
    inner, outer, correlation
        As in `maxwell_filter`. They are MaxFilter's and MNE's defaults.
    interval : float
        Seconds for which a pose is taken as constant, and in which the head's coils are fitted. It
        is rounded to a power of two of samples. Coils 4 Hz apart can still be told apart in it.
    step : float
        Metres that the cortex must move before the correction is worked out anew. That is about
        the error of a fitted pose, and changes the field of a source by some 2%.
    still : float
        Metres. If the coils show that cortex lies further from its mean place, as a root mean
        square, SSS corrects the movement unasked. Less is below the error of a coregistration.
    spare : float
        SSS is used unasked only with so many times more channels than harmonics, which leaves room
        for a quarter of them to be bad.
    driven : float
        A coil is on if the power at its frequency is so many times the median within 10 Hz. Noise
        alone, summed over the channels, stays under 3.
    lost : float
        The share of the time for which the head may be lost without a caution.
    loud : float
        Tesla. Only combinations of reference channels that vary by more are regressed. A source of
        20 nAm gives about 20 fT at 15 cm, which is 1% of the power of such a combination.
    """

    inner: int = 8
    outer: int = 3
    correlation: float = 0.98
    interval: float = 0.25
    step: float = 5e-4
    still: float = 2e-3
    spare: float = 4 / 3
    driven: float = 10.0
    lost: float = 0.1
    loud: float = 2e-13
