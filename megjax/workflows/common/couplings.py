"""From series to links: the steps that `analyze` and `connect` share."""

from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...dynamics import (
    Assessment,
    Identification,
    Measurement,
    Model,
    Network,
    assess_links,
    control_links,
    fit_network,
    identify_correlations,
    measure_series,
    remove_noise,
    remove_other_tissue,
)
from ...dynamics.links.feedback import has_unstable_link
from ...dynamics.network.groups import ALL_TOGETHER
from ...dynamics.statespace.identification import check_orders
from ...dynamics.statespace.inputs import check_test, resample_count
from ...numerics import InputError, Status
from ...numerics.compiler import much_work
from ...numerics.errors import LIMITS
from ...numerics.padding import FEW_SERIES, doubled_to
from ...numerics.tracing import to_host
from ...timeseries import NoiseShares, Timing
from ..settings import Settings
from .progress import Progress


class Series(NamedTuple):
    """Stationary series (source, time), good within `spans`, with any known `noise`.

    No link of a series that is not `trusted` is significant, nor any before `earliest` seconds;
    `doubt` says why. `evoked` holds the stimuli and the responses that were taken out, and
    `trials` what was found of the single trials, as a result's variables.
    """

    data: np.ndarray
    spans: np.ndarray
    sfreq: float
    names: list[str]
    noise: NoiseShares | None = None
    lowpass: float | None = None
    trusted: np.ndarray | None = None
    earliest: float = 0.0
    doubt: str = "a source is not reliable"
    evoked: tuple[Timing, np.ndarray] | None = None
    trials: dict[str, Any] | None = None


class Couplings(NamedTuple):
    """The series' correlations, the models that were `fitted` to them, and the best one's links."""

    measured: Measurement
    fitted: Identification
    links: Assessment
    gains: tuple[Any, Any] | None = None  # and their errors, as in `dynamics.Control`

    @property
    def model(self) -> Model:
        return Model(*self.fitted[:4])


def check_link_settings(settings: Settings) -> None:
    """Refuse options that no data could make sense of, before any are read."""
    n_blocks = settings.n_blocks or 256
    most_series = max(2, min(LIMITS["series"], LIMITS["Hankel rows"] // n_blocks))
    check_orders(settings.orders, most_series, n_blocks, settings.method)
    check_test(settings.n_resamples, settings.alpha)
    if not abs(settings.seed) < 2**63:
        raise InputError(f"the seed is {settings.seed}; give a whole number below 2**63")


def measure(series: Series, settings: Settings) -> Measurement:
    measured = measure_series(
        series.data,
        sfreq=series.sfreq,
        lowpass=series.lowpass,
        spans=series.spans,
        n_blocks=settings.n_blocks,
        prefilter=settings.method != "var",
        names=series.names,
        options=settings.constants.measure,
    )
    return measured if series.noise is None else remove_noise(measured, series.noise)


def _padded(noise: NoiseShares | None) -> NoiseShares | None:
    """Repeat the last band, so that recordings with other bands share their compiled code."""
    if noise is None:
        return None
    count = np.size(noise.cycles)
    bands = np.minimum(np.arange(doubled_to(count, 16)), count - 1)
    return NoiseShares(*(values[bands] for values in to_host(noise)))


def sized_for(series: Series) -> AbstractContextManager[None]:
    """Have the link model's kernels optimised if the series are many."""
    return much_work(len(series.names) > FEW_SERIES)


def network_of(series: Series, settings: Settings) -> tuple[Measurement, Network]:
    measured = measure(series._replace(noise=_padded(series.noise)), settings)
    return measured, fit_network(
        measured,
        n_resamples=settings.n_resamples,
        alpha=settings.alpha,
        seed=settings.seed,
        trusted=series.trusted,
        earliest=series.earliest,
        options=settings.constants.network,
    )


def _identified(
    measured: Measurement, network: Network, settings: Settings
) -> tuple[Measurement, Identification]:
    """Take other tissue out, unless the series need none and hold a link that is unstable.

    A network has stable links alone, and would put the rest of such a link down to other tissue.
    """
    identify = partial(identify_correlations, orders=settings.orders, method=settings.method)
    if measured.noise is None and len(network.coupled) <= ALL_TOGETHER and np.any(network.coupled):
        plain = to_host(identify(measured))
        if plain.status == Status.OK and has_unstable_link(Model(*plain[:4]), measured.n_samples):
            return measured, plain
    measured = remove_other_tissue(measured, network)
    return measured, to_host(identify(measured))


def find_couplings(
    series: Series, settings: Settings, progress: Progress, network: Network | None = None
) -> Couplings | None:
    """Identify the links between series, whose `network` may be known; one series has none.

    Their bands are only set going, and `finish_couplings` waits for them.
    """
    if len(series.names) < 2:
        return None
    with sized_for(series):
        return _couplings(series, settings, progress, network)


def _couplings(
    series: Series, settings: Settings, progress: Progress, network: Network | None
) -> Couplings:
    progress.step(f"Identifying the links between {len(series.names)} series")
    if network is None:
        measured, network = network_of(series, settings)
    else:
        measured = measure(series, settings)
    measured, fitted = _identified(measured, network, settings)
    if fitted.status != Status.OK:
        raise InputError(
            f"none of the {len(fitted.orders)} orders gives a valid model with {measured.n_blocks} "
            "blocks; "
            + ("use --method canonical, or " if settings.method != "canonical" else "")
            + "try other --blocks and --orders"
        )
    correlations = to_host(replace(measured, series=None, weights=None))
    if count := resample_count(settings.n_resamples, len(series.names), settings.alpha):
        progress.step(f"Giving the links their bands, from {count} resamples")
    links = assess_links(
        measured,
        fitted,
        method=settings.method,
        n_resamples=count,
        alpha=settings.alpha,
        seed=settings.seed,
        network=network,
        options=settings.constants.assess,
    )
    if series.evoked is None or not count:
        return Couplings(correlations, fitted, links)
    control = control_links(
        links, series.data, *series.evoked, options=settings.constants.variation
    )
    return Couplings(correlations, fitted, control.links, control[:2])


def finish_couplings(begun: Couplings, progress: Progress) -> Couplings:
    """Wait for the bands, and say if too many resamples failed."""
    links = to_host(begun.links)
    count = int(links.n_resamples)
    if links.status != Status.OK:
        raise InputError(
            f"only {links.n_valid} of {count} resamples give a valid model; use --method "
            "canonical, fewer --blocks, or --resamples 0 to go without tests"
        )
    if links.n_valid < 0.9 * count:
        progress.caution(
            f"Only {links.n_valid / count:.0%} of the resamples gave a valid model, so the bands "
            "may be too optimistic."
        )
    return begun._replace(links=links, gains=to_host(begun.gains))
