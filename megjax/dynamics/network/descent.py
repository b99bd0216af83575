"""The best parameters of one network, by Levenberg and Marquardt's method.

The package's shared solver differentiates a residual itself, which takes ten times as long as the
slopes that are written out here.
"""

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from ...numerics import lapack
from ...numerics.least_squares import at_minimum
from .model import (
    Data,
    NetworkOptions,
    Parameters,
    Slots,
    Terms,
    assumed_cost,
    links_of,
    model_terms,
    pair_misfit,
    pairs_of,
    peak_values,
    prior_misfit,
    product,
    residuals,
    tail_filters,
)
from .spectra import frequencies
from .tissue import best_roughness, residue, stacked, waves

SETTLED = 0.1  # the fall of the chi-squared below which a fit ends
_MOST_STEPS = 40
_HOPELESS = 0.05  # of its distance from the cost that it must beat, below which a fit ends too
T = TypeVar("T")


class Linearised(NamedTuple):
    """The cost, with half its downhill gradient and Gauss-Newton matrix, over flat parameters."""

    cost: Float[Array, ""]
    assumed: Float[Array, ""]  # the part of it that `assumed_cost` gives
    downhill: Float[Array, " parameter"]
    gram: Float[Array, "parameter parameter"]
    roughness: Int[Array, " pair"]


def linearise(
    slots: Slots,
    parameters: Parameters,
    data: Data,
    options: NetworkOptions,
    smooth: ArrayLike = False,
) -> Linearised:
    """Other tissue is as rough as is most likely, or in some pairs as `smooth` as it can be."""
    terms = model_terms(slots, parameters, data)
    misfit = pair_misfit(terms, data)
    roughness = jnp.where(smooth, 0, best_roughness(data.tissue, misfit))
    posterior, left, trust, cost = residue(data.tissue, roughness, misfit)

    slopes, drive_slopes = _slopes(slots, parameters, terms, data)
    seen = jnp.einsum("pcv,pav->pca", data.tissue.columns, slopes)
    gram = jnp.tensordot(trust, slopes @ slopes.mT - seen.mT @ posterior @ seen, 1)
    downhill = jnp.einsum("pav,pv->a", slopes, trust[:, None] * left)

    # Those slopes are in gains, delays and widths; the parameters are functions of them.
    flat, unravel = ravel_pytree(parameters)

    def natural(flat: Array) -> Array:
        at = unravel(flat)
        return ravel_pytree(at._replace(peaks=peak_values(slots, at, data)))[0]

    chain = jax.jacfwd(natural)(flat)
    priors, pull = jax.vjp(
        lambda flat, drives: prior_misfit(unravel(flat), drives, data, options), flat, terms.drives
    )
    direct, by_drives = jax.vmap(pull)(jnp.eye(len(priors), dtype=flat.dtype))
    through_drives = jnp.einsum("rsf,asf->ra", by_drives, drive_slopes)
    prior_slopes = direct + through_drives @ chain[: len(drive_slopes)]
    return Linearised(
        cost.sum() + jnp.sum(priors**2),
        assumed_cost(priors, len(data.unit)),
        chain.T @ downhill - prior_slopes.T @ priors,
        chain.T @ gram @ chain + prior_slopes.T @ prior_slopes,
        roughness,
    )


def _slopes(
    slots: Slots, parameters: Parameters, terms: Terms, data: Data
) -> tuple[Float[Array, "pair parameter value"], Float[Array, "parameter source frequency"]]:
    """Return the derivatives of the weighted coherencies, and of the drives.

    A change of one link is of rank one, which makes these ten times cheaper than automatic ones.
    """
    n, count = terms.shares.shape
    later, earlier = pairs_of(n)
    omega = jnp.asarray(frequencies(count), terms.shares.dtype)
    gain, _, width = peak_values(slots, parameters, data)
    scaled = gain[:, None] * terms.peaks
    by_gain = terms.peaks * slots.used[:, None]
    changes = jnp.stack([by_gain, -1j * omega * scaled, -width[:, None] * omega**2 * scaled])

    def tail_change(direction: Array) -> Array:
        filters = partial(tail_filters, omega=frequencies(count))
        value, change = jax.jvp(filters, (parameters.tails,), (direction,))
        return change / value

    tails = jax.vmap(tail_change)(jnp.eye(2, dtype=gain.dtype)[..., None] * np.ones(n))
    into = np.arange(n)[:, None] == slots.target

    def rows(matrix: Array) -> Complex[Array, "parameter source frequency"]:
        """Return the change of the links into each parameter's target, times a matrix."""
        received = jnp.sum((into[..., None] * scaled)[:, :, None] * matrix[slots.source], axis=1)
        both = changes[:, :, None] * matrix[slots.source], tails[:, :, None] * received
        return jnp.concatenate([x.reshape(-1, n, count) for x in both])

    changed = jnp.append(jnp.tile(slots.target, 3), np.tile(np.arange(n), 2))
    reach = product(terms.mixing, terms.paths)
    sent = product(terms.cross, terms.mixing.swapaxes(0, 1))

    # The drives change so that each source keeps its share.
    powers = -2 * (terms.paths[:, changed].swapaxes(0, 1) * rows(terms.cross)).real
    by_share = terms.shares * (1 - terms.shares) * terms.spread
    by_share = by_share.swapaxes(0, 1)[:, None] * waves(parameters.shares.shape[1], count)[:, None]
    by_link = sum(terms.spread[:, k] * powers[:, k, None] for k in range(n))
    drives = jnp.concatenate([by_link, by_share.reshape(-1, n, count)])
    of_drive = reach[later] * reach[earlier].conj()
    slopes = sum(of_drive[:, k, None] * drives[:, k] for k in range(n))
    left, right = reach[:, changed], rows(sent).swapaxes(0, 1)
    direct = left[later] * right[earlier] + (left[earlier] * right[later]).conj()
    slopes += jnp.pad(direct, ((0, 0), (0, len(drives) - len(changed)), (0, 0)))
    targets, sources = links_of(n)
    leaked = data.ratio[targets, sources] * sent[sources].swapaxes(0, 1)
    leaks = (later[:, None] == targets)[..., None] * leaked[earlier]
    leaks += (earlier[:, None] == targets)[..., None] * leaked[later].conj()
    return stacked(data.root[:, None] * jnp.concatenate([slopes, leaks], axis=1)), drives


class Fit(NamedTuple):
    """A network, and the model about its parameters."""

    slots: Slots
    parameters: Parameters
    local: Linearised


class _State(NamedTuple):
    best: Array
    local: Linearised
    trial: Array
    damping: Array
    n_steps: Array
    smooth: Array
    unfinished: Array


def either(condition: Array, first: T, second: T) -> T:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), first, second)


def unfitted(slots: Slots, parameters: Parameters, data: Data) -> Fit:
    """Return a fit of infinite cost, with which a loop can begin."""
    zeros = jnp.zeros_like(ravel_pytree(parameters)[0])
    smooth = jnp.zeros(len(data.root), int)
    local = Linearised(zeros[0] + jnp.inf, zeros[0], zeros, jnp.diag(zeros), smooth)
    return Fit(slots, parameters, local)


def refit(
    slots: Slots,
    start: Parameters,
    data: Data,
    options: NetworkOptions,
    *,
    smooth: ArrayLike = False,
    to_beat: ArrayLike = jnp.inf,
    settled: ArrayLike = SETTLED,
) -> Fit:
    """Descend from `start`. In some pairs other tissue may be held `smooth` until that settles."""
    flat, unravel = ravel_pytree(start)

    def step(state: _State) -> _State:
        found = linearise(slots, unravel(state.trial), data, options, state.smooth)
        better = found.cost < state.local.cost
        best, local = either(better, (state.trial, found), (state.best, state.local))
        damping = jnp.where(better, state.damping / 3, 5 * state.damping + 1e-3)
        damped = local.gram + damping * jnp.diag(jnp.diag(local.gram))
        move = lapack.solve_positive(damped, local.downhill[:, None])[:, 0]
        enough = settled + _HOPELESS * jnp.maximum(0, local.cost - to_beat)
        moving = (move @ local.downhill > enough) & (state.n_steps < _MOST_STEPS)
        trial = best + move / _overreach(slots, unravel(best), unravel(move), data)
        unfinished = moving | state.smooth.any()
        return _State(
            best, local, trial, damping, state.n_steps + 1, state.smooth & moving, unfinished
        )

    first = _State(
        best=flat,
        local=unfitted(slots, start, data).local,
        trial=flat,
        damping=jnp.asarray(1e-3, flat.dtype),
        n_steps=jnp.asarray(0),
        smooth=jnp.broadcast_to(smooth, len(data.root)),
        unfinished=jnp.asarray(True),
    )
    last = lax.while_loop(lambda state: state.unfinished, step, first)
    return Fit(slots, unravel(last.best), last.local)


def _overreach(slots: Slots, parameters: Parameters, move: Parameters, data: Data) -> Array:
    """Return the factor by which a move is too long. A peak that leaps becomes another peak."""
    values, change = jax.jvp(lambda at: peak_values(slots, at, data), (parameters,), (move,))
    leaps = slots.used * change[1] / (values[2] + 0.5)
    lengths = [leaps, move.peaks[2] / 2, move.tails.ravel() * 2, move.shares[:, 0] / 2]
    return jnp.max(jnp.abs(jnp.concatenate(lengths)), initial=1)


def with_gradient(fit: Fit, data: Data, options: NetworkOptions) -> Fit:
    """Give a finished fit's parameters the gradient that a minimum has in the `data`."""
    flat, unravel = ravel_pytree(fit.parameters)

    def misfit(flat: Array) -> Array:
        return residuals(fit.slots, unravel(flat), fit.local.roughness, data, options)

    return fit._replace(parameters=unravel(at_minimum(misfit, flat)))


def covariance(fit: Fit) -> Float[Array, "parameter parameter"]:
    gram = fit.local.gram
    return lapack.solve_positive(gram, jnp.eye(len(gram), dtype=gram.dtype))
