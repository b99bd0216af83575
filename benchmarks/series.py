"""Speed of correlations, joint diagonalisation and identification, each beside its peer."""

import functools
import warnings

import jax
import numpy as np
from pyriemann.geometry.ajd import rjd, uwedge
from statsmodels.tsa.api import VAR

import megjax as mj
from benchmarks.harness import Job

N_TIMES = 125_000


@functools.cache
def recording(n_channels):
    """Return 100 s at 1250 Hz, with more background sources than channels."""
    system = "ctf151" if n_channels == 64 else "neuromag"
    raw, _ = mj.simulate.recording(
        system=system, n_channels=64 if n_channels == 64 else None, n_background=200
    )
    return raw.get_data("meg" if n_channels == 64 else "grad")[:, :N_TIMES].copy()


def products(data, lags):
    centred = data - data.mean(axis=1, keepdims=True)
    return np.array([centred[:, lag:] @ centred[:, : N_TIMES - lag].T for lag in lags]) / N_TIMES


def correlations(name, lags, reach):
    data = recording(64)

    def ours(dtype):
        on_device = jax.device_put(data.astype(dtype))
        return lambda: mj.correlations(on_device, lags)

    def check(tensor, theirs):
        error = np.linalg.norm(np.asarray(tensor, float) - theirs) / np.linalg.norm(theirs)
        return error < (1e-12 if tensor.dtype == float else 1e-4), f"differs by {error:.0e}"

    return Job(name, "a NumPy product a lag", reach, ours, lambda: products(data, lags), check)


def diagonalization(n_channels, n_lags, peer, reach=None):
    tensor = products(recording(n_channels), [0, *mj.fractional_lags(250, n_lags)])
    values, vectors = np.linalg.eigh(tensor[0])
    white = vectors.T / np.sqrt(values)[:, None]
    matrices = white @ (tensor[1:] + tensor[1:].mT) @ white.T / 2

    def cost(rows):
        rows = np.asarray(rows, float)
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        return np.sum((rows @ matrices @ rows.T * (1 - np.eye(len(rows)))) ** 2)

    def ours(dtype):
        on_device = jax.device_put(matrices.astype(dtype))
        return lambda: mj.joint_diagonalize(on_device).rotation

    def theirs():
        with warnings.catch_warnings(action="ignore"):
            if peer is rjd:
                return rjd(matrices)[0].T
            return uwedge(np.concatenate([np.eye(n_channels)[None], matrices]))[0]

    def check(rotation, rows):
        """uwedge is not held to rotations, so its cost is shown and not matched."""
        excess = cost(rotation) / cost(rows) - 1
        return excess < 1e-3 or peer is uwedge, f"cost {excess:+.3%} from the peer's"

    name = f"joint diagonalisation, {n_channels} x {n_lags}"
    note = "the peer is not held to rotations, and stops after 100 steps" * (peer is uwedge)
    return Job(name, f"pyRiemann {peer.__name__}", reach, ours, theirs, check, note=note)


def order_sweep():
    links = [mj.simulate.Link(0, 1, 0.030), mj.simulate.Link(1, 0, 0.005, 0.0015, -0.3)]
    series = mj.simulate.coupled_series(links, n_times=N_TIMES, sfreq=1250)
    truth = mj.simulate.link_responses(links, n_series=2, n_lags=125, sfreq=1250)[1, 0]

    def ours(dtype):
        on_device = jax.device_put(series.astype(dtype))
        return lambda: mj.identify(on_device, n_blocks=60, orders=range(2, 31))

    def check(model, fitted):
        theirs = mj.dynamics.var_model(fitted.coefs, fitted.sigma_u)
        errors = [
            np.linalg.norm(mj.impulse_responses(one, 125)[1, 0] - truth) for one in (model, theirs)
        ]
        errors = np.array(errors) / np.linalg.norm(truth)
        return errors[0] <= errors[1], "response error {:.2f}, the peer's {:.2f}".format(*errors)

    def peer():
        return VAR(series.T).fit(maxlags=60, ic="aic")

    return Job(
        *("orders 2 to 30, 2 x 125,000", "statsmodels' VAR search", 100, ours, peer, check),
        usual=lambda: VAR(series.T).fit(ic="aic"),
        note="the peer fits autoregressions by least squares, and we fit state-space models",
    )


JOBS = {
    "consecutive-lags": lambda: correlations("correlations, lags 1 to 100", range(1, 101), 5),
    "fractional-lags": lambda: correlations(
        "correlations, 30 T/k lags", mj.fractional_lags(250, 30), 3
    ),
    "rjd": lambda: diagonalization(64, 30, rjd, 30),
    "uwedge": lambda: diagonalization(64, 30, uwedge),
    "rjd-204": lambda: diagonalization(204, 8, rjd),
    "uwedge-204": lambda: diagonalization(204, 8, uwedge, 1),
    "orders": order_sweep,
}
