"""What the link model assumes before it has seen the data."""

from typing import NamedTuple


class NetworkOptions(NamedTuple):
    """The constants of `fit_network`. All but the last are the widths of priors.

    Attributes
    ----------
    shape_error : float
        The share of a link's cross-spectrum that a few bumps may get wrong at each frequency.
        Without it, a long recording would make further links of that error.
    leak : float
        The share of one source that another's series may hold, if the two series are uncorrelated.
        It grows with their correlation. Filters for patches in an approximate head have up to 0.2.
    lagging : float
        The coherency, at each frequency, of series that hold nothing but other tissue. All of a
        brain leads and follows a little, and no length of recording averages that out.
    uneven : float
        The share of its rise and fall over frequency by which other tissue's coherency may have
        any phase. It is set on unlinked places in measured EEG, where muscle makes broad humps.
    alike : float
        The standard deviation, between series, of the logarithm of the source's share of its
        series. It decides between a chain and a fork where the channels cannot.
    own_drive : float
        The chi-squared that it costs to make one source a mere copy of others. A chain can always
        be redrawn as a fork, and a fork as a chain, at about that price.
    blurred : float
        Seconds. A band that blurs delays by more, which is as long as direct links take, tells no
        link from its opposite or from a path.
    """

    shape_error: float = 0.2
    leak: float = 0.1
    lagging: float = 0.025
    uneven: float = 0.4
    alike: float = 0.5
    own_drive: float = 12.0
    blurred: float = 0.05
