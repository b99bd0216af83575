"""Systems whose every property is known in closed form."""

import numpy as np
from scipy import linalg

# A loop between the first two series, a link from the second to the third, and no other.
CHAIN = np.zeros((3, 3, 3))
CHAIN[0] = np.diag([0.5, 0.3, -0.4])
CHAIN[1, 1, 0], CHAIN[2, 0, 1], CHAIN[1, 2, 1] = 0.6, -0.25, 0.5
CHAIN_NOISE = np.diag([1.0, 0.5, 2.0])


def var_correlations(coefficients, noise, n_lags):
    order, n, _ = coefficients.shape
    companion = np.eye(order * n, k=-n)
    companion[:n] = np.hstack(coefficients)
    state = linalg.solve_discrete_lyapunov(
        companion, linalg.block_diag(noise, np.zeros((n * order - n,) * 2))
    )
    return np.array(
        [(np.linalg.matrix_power(companion, lag) @ state)[:n, :n] for lag in range(n_lags)]
    )


def var_inverse(coefficients, cycles):
    """Return ``I - sum A_m z**-m`` as (frequency, i, j)."""
    phases = np.exp(-2j * np.pi * np.outer(cycles, np.arange(1, len(coefficients) + 1)))
    return np.eye(coefficients.shape[1]) - np.tensordot(phases, coefficients, 1)


def chain_responses(n_lags):
    """Each link is a delayed geometric series, in its target's own pole."""
    responses = np.zeros((3, 3, n_lags))
    for lag, target, source in np.argwhere(CHAIN * (1 - np.eye(3))):
        powers = CHAIN[0, target, target] ** np.arange(n_lags - lag - 1)
        responses[target, source, lag + 1 :] = CHAIN[lag, target, source] * powers
    return responses


def var_series(coefficients, noise, n_times, seed=0):
    drive = np.random.default_rng(seed).standard_normal((len(noise), n_times))
    spectrum = np.fft.rfft(np.linalg.cholesky(noise) @ drive).T[..., None]
    return np.fft.irfft(
        np.linalg.solve(var_inverse(coefficients, np.fft.rfftfreq(n_times)), spectrum)[..., 0].T
    )
