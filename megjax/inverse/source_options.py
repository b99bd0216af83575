"""The constants that decide how many sources there are, and which to doubt."""

from typing import NamedTuple

from ..forward import Sensors


class SourceOptions(NamedTuple):
    """The constants of `find_sources`.

    An atom is a piece of the response that is brief and lies within one frequency band. A dipole's
    *evidence* is the sum, over the atoms, of the chi-squared that it explains beyond noise.

    Attributes
    ----------
    false_alarms : float
        The chance that noise alone adds a source, anywhere in the head. The scan is repeated on
        contrasts of the groups of trials, in which the response cancels, and a source must exceed
        what Gumbel's law makes of their best points.
    loading : float
        The model's error over the noise, in power, for which the scan's filters allow. Without it
        they cancel a source whose field is a little wrong. It is set on simulations of patches.
    weakest : float
        The share of the first source's evidence that every other needs, so that no number of trials
        makes a source of the model's error. It is a judgement from simulations.
    closest : float
        Metres between two sources that the count tells apart: closer dipoles can cancel each other
        and fit almost anything.
    most : int
        The count stops here, or at a sixth of the data's rank, since a dipole has five unknowns.
    n_points : int
        Of the scan's grid. Two thousand lie about 13 mm apart in an adult's helmet.
    head_error : float
        The largest share of a source's field that is put down to the head model, and not to another
        source. It is the most that a head without an MRI gets wrong. With 0 the model is exact.
    deepest : float
        Metres from the nearest electrode, beyond which EEG alone cannot tell a dipole from
        widespread activity. Nearly all of the cortex is closer; it is a judgement.
    model_error : (float, float)
        Metres of error that the data cannot show, for MEG and for EEG alone: of the head, of the
        coregistration, and of a point for a patch. In simulations under a real skull and without
        an MRI, about nine in ten strong sources are within so much.
    field_error : float
        The share of a source's field that the model usually gets wrong. The fit and the radius
        count it as noise that rises and falls with that source, so that it does not draw a weaker
        one. Patches of 24 mm under a real skull have about so much. The last fit allows for less,
        down to an eighth, if the residual shows less.
    widest : (float, float)
        The most that a reliable source's scatter and `model_error` come to, added as squares, for
        MEG and for EEG alone. It is about the width of a gyrus, or two.
    fringe : float
        Metres. Activity that crosses a patch leaves a faint dipole beside it. One that is so near a
        source, follows its course or its slope, and is under `head_error` of it, is part of it.
    sure : float
        A reliable source has so many times the evidence that it needs. Under Gumbel's law about a
        tenth of the false alarms do.
    leeway : (float, float)
        How freely a pattern moves towards the strong directions of the fluctuations, for MEG and
        for EEG alone. Potentials overlap more than fields, and too much freedom mixes them. Both
        are set on simulations under a real skull.
    crossing : float
        Seconds. Activity crosses a patch in about so long, and a filter for another source that
        lets its leading edge through seems to drive it. So no shorter lag makes a link.
    linked : bool
        With False, `add_linked_sources` leaves the sources as the response alone gives them.
    rhythm : (float, float)
        Evidence takes a band's atoms to be independent, but a rhythm near a harmonic of the
        stimulus rate moves them together. It shows as contrasts that scatter more along a source's
        own course. Beyond the first factor, which chance passes once in 170 with 20 groups, the
        evidence is divided by the excess. The second bounds that, since a response that fades
        during the recording scatters along its course too.
    real_move : float
        The share of the move under `leeway` that the response shows where the model is wrong.
        Simulated patches have 0.2 to 1, and points in an exact head 0 ± 0.1. With 0 it is always
        made, and in measured EEG the background then pulls a weak source's pattern away.
    reach : float
        Metres from a given position within which its source is sought. It is about the error of a
        coregistration and a template together.
    quiet : float
        A given source is reliable if less than this share of its series is put down to noise and
        the activity around it, as a geometric mean over the lower half of the bands. At a half, the
        source is the larger part.
    flank : float
        Nor is it reliable if the activity rises by this factor towards a place further than
        `widest`. Its series is then that of a source there. It is a judgement from simulations.
    left_over : float
        The share of the known sources' lagged evidence that a further source needs. Patches in an
        approximate head left up to 0.07 in simulations, and hidden drivers had 0.5 or more.
    clear : float
        A source that shows only by its links needs so many times the evidence of chance, which
        chance all but never reaches.
    stands_out : float
        A source without a response needs so many times the lagged evidence of the best place that
        is left. Places in a brain's own background follow each other within a factor of 3.
    least_gof : float
        No source of a fit that explains less is reliable. Below a half, what is left out is
        stronger than what is fitted.
    clear_peak : float
        A given source is evoked if its peak has so many standard errors. Noise reaches 5 once in a
        million samples.
    strongest : float
        A m. No stronger source is reliable: cortex gives about 1 nAm a square millimetre, and
        50 cm² of it are no dipole. Such data have another unit, as a surface Laplacian has.
    """

    false_alarms: float = 0.02
    loading: float = 10.0
    weakest: float = 0.005
    closest: float = 0.01
    most: int = 8
    n_points: int = 2000
    head_error: float = 0.3
    deepest: float = 0.07
    model_error: tuple[float, float] = (0.01, 0.0125)
    field_error: float = 0.15
    widest: tuple[float, float] = (0.015, 0.025)
    fringe: float = 0.03
    sure: float = 1.25
    leeway: tuple[float, float] = (2.0, 0.5)
    crossing: float = 0.003
    linked: bool = True
    rhythm: tuple[float, float] = (2.0, 8.0)
    real_move: float = 0.4
    reach: float = 0.008
    quiet: float = 0.5
    flank: float = 1.3
    left_over: float = 0.1
    clear: float = 2.0
    stands_out: float = 4.0
    least_gof: float = 0.5
    clear_peak: float = 5.0
    strongest: float = 5e-6


def eeg_alone(sensors: Sensors) -> bool:
    """Say whether the second of each pair of `SourceOptions` applies."""
    return set(sensors.kinds) == {"eeg"}
