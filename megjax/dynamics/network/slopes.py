"""The cost of a network, with its gradient and its curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Complex, Float, Int

from .model import (
    Data,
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
    tail_filters,
)
from .options import NetworkOptions
from .spectra import frequencies
from .tissue import best_roughness, residue, stacked, waves


class Linearised(NamedTuple):
    """The cost, with half its downhill gradient and Gauss-Newton matrix, over flat parameters."""

    cost: Float[Array, ""]
    assumed: Float[Array, ""]  # the part of it that `assumed_cost` gives
    downhill: Float[Array, " parameter"]
    gram: Float[Array, "parameter parameter"]
    roughness: Int[Array, " pair"]


def linearise(
    slots: Slots, parameters: Parameters, data: Data, options: NetworkOptions, smooth: Any = False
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
        return ravel_pytree(unravel(flat)._replace(peaks=peak_values(slots, unravel(flat), data)))[
            0
        ]

    chain = jax.jacfwd(natural)(flat)
    priors, pull = jax.vjp(
        lambda flat, drives: prior_misfit(unravel(flat), drives, data, options), flat, terms.drives
    )
    direct, by_drives = jax.vmap(pull)(jnp.eye(len(priors), dtype=flat.dtype))
    prior_slopes = (
        direct + jnp.einsum("rsf,asf->ra", by_drives, drive_slopes) @ chain[: len(drive_slopes)]
    )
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
    changes = jnp.stack(
        [
            terms.peaks * slots.used[:, None],
            -1j * omega * scaled,
            -width[:, None] * omega**2 * scaled,
        ]
    )

    def tail_change(direction: Array) -> Array:
        value, change = jax.jvp(
            lambda x: tail_filters(x, frequencies(count)), (parameters.tails,), (direction,)
        )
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
