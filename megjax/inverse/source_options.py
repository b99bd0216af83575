"""The constants that decide how many sources there are, and which to doubt."""

from typing import NamedTuple


class SourceOptions(NamedTuple):
    """The constants of `find_sources`.

    An atom is a piece of the response that is brief and lies within one frequency band. A dipole's
    *evidence* is the sum, over the atoms, of the chi-squared that it explains beyond `active`.

    Attributes
    ----------
    threshold, threshold_an_atom : float
        A source needs ``threshold + threshold_an_atom * n`` of evidence in n atoms. The first term
        is for the best of all places in the head. The second is for the excess that noise adds up:
        ``2 exp(-5) = 0.013`` an atom at any one place, and about three times that at the best. Both
        are tuned on simulations, and state no false-alarm rate.
    active : (float, float)
        For dipoles with two and with three moments. Noise exceeds each in 0.67% of the atoms.
    disagreeing : float
        An atom in which the groups of trials scatter by more than this many times the noise, as at
        an artefact, counts for less in proportion. With twenty groups, noise does so in about 1%.
    weakest : float
        The share of the first source's evidence that every other needs. An imperfect head model
        leaves less than this behind; it is a judgement from simulations.
    closest : float
        Metres between two sources that the count tells apart: closer dipoles can cancel each other
        and fit almost anything.
    most : int
        The count stops here, or at a sixth of the data's rank, since a dipole has five unknowns.
    n_points : int
        Of the scan's grid. Two thousand lie about 13 mm apart in an adult's helmet.
    n_columns : int
        The atoms are compressed to so many for the fit, so that every fit has one shape. It must
        exceed the number of independent time courses, which is one for a fixed dipole.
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
        The share of a source's whitened field that is wrong along any one pattern. It draws a
        weaker source nearby, or poses as one. It is set, on simulations of patches under a real
        skull, so that most such sources get a radius above `widest`.
    widest : (float, float)
        The largest `confidence_radius` of a reliable source, for MEG and for EEG alone. It is about
        the width of a gyrus, or two.
    """

    threshold: float = 60.0
    threshold_an_atom: float = 0.04
    active: tuple[float, float] = (10.0, 12.2)
    disagreeing: float = 1.5
    weakest: float = 0.02
    closest: float = 0.01
    most: int = 8
    n_points: int = 2000
    n_columns: int = 12
    head_error: float = 0.3
    deepest: float = 0.07
    model_error: tuple[float, float] = (0.01, 0.0125)
    field_error: float = 0.04
    widest: tuple[float, float] = (0.015, 0.025)
