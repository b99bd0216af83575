"""The components that Kishida's routes keep, and the map that keeps their part of the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..numerics import InputError, kernel, lapack
from ..numerics.tracing import AnyArray
from ..timeseries.statistics import Summary
from .selection import evoked_components
from .sobi import Separation, distribution_matrix, pattern_similarity


class ComponentOptions(NamedTuple):
    """The constants of the routes that separate components.

    Attributes
    ----------
    deviations, least_share : float
        As for `evoked_components`.
    held : float
        The share of the response, or of an evoked component, that the kept components must hold.
        Remixing less distorts the field, and moves the sources by centimetres.
    robust : float
        The least entry of the distribution matrix, as in Kishida (2009).
    carried : float
        The least entry of the transformation matrix, as in Kishida (2012).
    alike : float
        The least cosine between the field patterns of two such components. The paper judges by eye.
    tolerance : float
        Of the joint diagonalisation. Beyond this, only components of sensor noise go on turning.
    moved : float
        Metres by which the remix may move a source without a caution. It is the model's own error.
    """

    deviations: float = 6.0
    least_share: float = 0.02
    held: float = 0.9
    robust: float = 0.98
    carried: float = 0.6
    alike: float = 0.9
    tolerance: float = 1e-5
    moved: float = 0.01


class Kept(NamedTuple):
    """The scores and the choice. The clearly evoked components hold `held` of the response."""

    score: Float[Array, " component"]
    kept: Bool[Array, " component"]
    held: Float[Array, ""]


@kernel("options")
def keep_evoked(parts: Separation, summary: Summary, options: ComponentOptions) -> Kept:
    """Keep the clearly evoked components or, if they hold too little, all with any response."""
    score, clear = evoked_components(
        parts, summary.parts, deviations=options.deviations, least_share=options.least_share
    )
    power = jnp.sum((parts.unmixing @ summary.parts.mean(axis=0)) ** 2, axis=1)
    evoked = power * (1 - 1 / jnp.where(score > 0, score, 1))
    held = jnp.sum(evoked * clear) / evoked.sum()
    return Kept(score, jnp.where(held < options.held, score > 1, clear), held)


class Counterparts(NamedTuple):
    """For each old component: its largest entry among the new, and that one's pattern's cosine.

    `holders` are the fewest new components that hold most of it: where no single one takes it over,
    it has spread among several alike ones.
    """

    agreement: Float[Array, " old"]
    similarity: Float[Array, " old"]
    holders: Bool[Array, "new old"]


@kernel()
def counterparts(old: Separation, new: Separation, typical: AnyArray, held: float) -> Counterparts:
    spread, scale = jnp.abs(distribution_matrix(old, new)), typical[:, None]
    similarity = pattern_similarity(old.mixing / scale, new.mixing[:, spread.argmax(0)] / scale)
    ranked = jnp.argsort(-spread, axis=0)
    power = jnp.take_along_axis(spread, ranked, axis=0) ** 2
    needed = jnp.cumsum(power, axis=0) - power < held * power.sum(axis=0)
    holders = jnp.zeros_like(needed).at[ranked, jnp.arange(spread.shape[1])].set(needed)
    return Counterparts(spread.max(axis=0), similarity, holders)


class Remix(NamedTuple):
    """The map that keeps some components' part of the data, its rank, and the response after it."""

    matrix: Float[Array, "channel channel"]
    rank: Int[Array, ""]
    response: Float[Array, "channel time"]


@kernel()
def remix_matrix(
    separation: Separation, kept: Bool[ArrayLike, " component"]
) -> Float[Array, "channel channel"]:
    """Return the matrix that keeps some components' part of the data.

    Parameters
    ----------
    separation : Separation
        From `sobi`.
    kept : (component,) booleans
        Such as the `selected` of `evoked_components`.

    Returns
    -------
    (channel, channel)
        Without a unit. Apply it to the data.

    Notes
    -----
    This is eq. 6 of Kishida (2009), and eq. 13 of Kishida (2012).
    """
    kept = jnp.asarray(kept)
    if kept.shape != separation.mixing.shape[1:] or kept.dtype != bool:
        raise InputError(
            f"pass kept as one boolean for each of {len(separation.unmixing)} components"
        )
    return separation.mixing * kept @ separation.unmixing


@kernel()
def remix(parts: Separation, kept: Bool[AnyArray, " component"], summary: Summary) -> Remix:
    matrix = remix_matrix(parts, kept)
    values = lapack.svd(summary.white.matrix @ matrix @ summary.white.inverse, compute_uv=False)
    return Remix(matrix, jnp.sum(values > 1e-6), matrix @ summary.parts.mean(axis=0))
