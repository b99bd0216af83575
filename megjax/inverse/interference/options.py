"""The constants that decide what is taken for interference."""

from typing import NamedTuple

CAUSES = ("channels", "overwhelming", "stimulus", "outside", "lines")


class InterferenceOptions(NamedTuple):
    """The constants of `find_interference`. Shares of a pattern are of its power above noise.

    Attributes
    ----------
    keep : tuple of str
        What to leave in: any of ``"channels"``, ``"overwhelming"``, ``"stimulus"``, ``"outside"``
        and, in `analyze`, ``"lines"``.
    noisy : float
        A channel is bad if, in some band, what the others cannot predict of it is so many times the
        median of its kind. Good channels of one kind seldom differ by more than two.
    overwhelming, alone : float
        A pattern overwhelms if its size is so many times ``sensors.typical_noise``, which is 60 pT
        for magnetometers, and `alone` times that of the strongest pattern that could not be
        removed. The brain's stay ten times lower, and from about there a whitener loses its rank.
    early : (float, float)
        Seconds about the stimulus. No cortical response begins within 8 ms, and a zero-phase filter
        spreads a pulse a little backwards.
    onset : float
        A pattern begins at the stimulus if its power there is so many times that before it. A
        steady response, or the end of the one before, does not.
    outside : float
        A pattern looks like an outside field if a small source there leaves less than this share of
        it. In simulations that is under 0.02 for artefacts, and over 0.1 for most responses.
    clearance : float
        Metres from every sensor to such a source. A nearer one could mimic the cortex.
    dipolar : float
        A pattern is the brain's if dipoles leave less than this share of it, as a head without an
        MRI does. That spares a response whose trigger comes late.
    margin : float
        By this factor a pattern's power must exceed the strongest of the noise, and the misfit of
        dipoles must exceed that of an outside source.
    deviations : float
        Outside fields are sought in the atoms whose power exceeds noise by so many deviations.
    most_channels, most_patterns : float, int
        The largest share of the channels that is dropped, and the most patterns that are removed;
        these never exceed a quarter of the channels.
    prominence, most_lines : float, int
        `analyze` removes up to so many lines that are so many times stronger than the spectrum 0.5
        to 1 Hz away. A rhythm that is as narrow as 0.6 Hz reaches about 6.
    false_alarms : float
        The chance that noise at the stimulus stands out from the contrasts of the groups of trials,
        as for `SourceOptions`. It is then a suspect, which dipoles may still explain.
    lasting : float
        Seconds. Once an artefact has shown that the trigger is not late, `early` ends here, still
        before the median nerve's response. The first pattern is a mixture of a pulse and its tail,
        and what it leaves of them shows only later.
    """

    keep: tuple[str, ...] = ()
    noisy: float = 5.0
    overwhelming: float = 3e3
    alone: float = 100.0
    early: tuple[float, float] = (-0.004, 0.008)
    onset: float = 10.0
    outside: float = 0.05
    clearance: float = 0.06
    dipolar: float = 0.1
    margin: float = 2.0
    deviations: float = 6.0
    most_channels: float = 0.25
    most_patterns: int = 16
    prominence: float = 10.0
    most_lines: int = 16
    false_alarms: float = 0.005
    lasting: float = 0.012
