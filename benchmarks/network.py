"""Speed of the link model on an atlas of series, and on a batch of experiments."""

import jax
import numpy as np
from statsmodels.tsa.api import VAR

import megjax as mj
from benchmarks.harness import timed
from megjax import dynamics

SECONDS = 200


def atlas(sfreq, n_series=68):
    """Return noisy, mixed series, most of which one earlier series drives, and the true links."""
    rng = np.random.default_rng(2)
    links = [
        mj.simulate.Link(int(rng.integers(target)), target, rng.uniform(0.012, 0.04), 0.004, 0.6)
        for target in range(1, n_series)
        if rng.random() < 0.7
    ]
    size = {"n_series": n_series, "sfreq": sfreq}
    series = mj.simulate.coupled_series(links, n_times=round(SECONDS * sfreq), **size)
    series /= series.std(axis=1, keepdims=True)
    series += 0.03 * rng.standard_normal((n_series, n_series)) @ series
    series += 0.5 * rng.standard_normal(series.shape)
    return series, mj.simulate.link_responses(links, n_lags=64, **size).any(axis=-1)


def network_of(series, sfreq):
    return dynamics.fit_network(dynamics.measure_series(series, sfreq=sfreq))


def many_series():
    right = True
    for sfreq in 250.0, 600.0:
        series, truth = atlas(sfreq)
        first, _ = timed(lambda series=series, sfreq=sfreq: network_of(series, sfreq))
        warm, found = timed(lambda series=series, sfreq=sfreq: network_of(series, sfreq))
        peer, _ = timed(
            lambda series=series, sfreq=sfreq: VAR(series.T).fit(round(0.05 * sfreq)).coefs
        )
        found, false = (int(np.sum(found.significant & x)) for x in (truth, ~truth))
        print(
            f"68 series, {SECONDS} s at {sfreq:g} Hz: {warm:.3g} s, at first {first:.3g} s; "
            f"{found} of {truth.sum()} links and {false} false ones; statsmodels fits one "
            f"autoregression, without any test, in {peer:.3g} s ({peer / warm:.2g}x)",
            flush=True,
        )
        right &= false == 0
    return right


def many_experiments():
    link = mj.simulate.Link(0, 1, 0.03, 0.008, 0.3)
    size = {"n_times": 12_000, "sfreq": 250.0}
    batch = np.stack([mj.simulate.coupled_series([link], seed=x, **size) for x in range(100)])
    verdicts = jax.jit(jax.vmap(lambda series: network_of(series, 250.0).significant))
    first, _ = timed(lambda: verdicts(batch))
    warm, found = timed(lambda: verdicts(batch))
    print(
        f"100 pairs of 48 s under vmap: {warm:.3g} s, at first {first:.3g} s; the link in "
        f"{found[:, 1, 0].sum()}, and a false one in {found[:, 0, 1].sum()}"
    )
    return found[:, 0, 1].sum() <= 5


JOBS = {"network-atlas": many_series, "network-batch": many_experiments}
