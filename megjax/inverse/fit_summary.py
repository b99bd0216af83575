"""What a fit of dipoles comes to: its field, its share at each sample, its sizes and its trust."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..forward import Head, Sensors, lead_field
from ..numerics import kernel, magnitude, safe_divide, safe_norm
from ..numerics.tracing import AnyArray
from .dipoles.confidence import Confidence
from .dipoles.fit import DipoleFit
from .evoked.uncertainty import Trust, judge_places
from .source_options import SourceOptions


class FitSummary(NamedTuple):
    """The `fitted` field, the whitened share that it explains, and each moment's length."""

    fitted: Float[Array, "channel time"]
    gof: Float[Array, ""]
    sample_gof: Float[Array, " time"]
    sizes: Float[Array, "dipole time"]


@kernel()
def summarize_fit(
    fit: DipoleFit, field: Any, sensors: Sensors, head: Head, white: AnyArray
) -> FitSummary:
    fitted = jnp.einsum("cdk,dkt->ct", lead_field(sensors, head, fit.positions), fit.moments)
    unit, size = magnitude(field), magnitude(fit.moments)
    total, left = (jnp.sum((white @ (x / unit)) ** 2, axis=0) for x in (field, field - fitted))
    return FitSummary(
        fitted,
        1 - left.sum() / total.sum(),
        safe_divide(total - left, total),
        size * safe_norm(fit.moments.mT / size),
    )


@kernel("options")
def judge_fit(
    confidence: Confidence,
    summary: FitSummary,
    sensors: Sensors,
    head: Head,
    options: SourceOptions,
) -> Trust:
    """Judge dipoles as `find_sources` does."""
    longest = jnp.linalg.norm(confidence.semi_axes[..., 0], axis=1)
    return judge_places(
        confidence.positions,
        longest,
        summary.gof,
        summary.sizes.max(axis=1),
        sensors,
        head,
        options,
    )
