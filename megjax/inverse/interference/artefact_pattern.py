"""An artefact's pattern, with each direction taken from the bands in which it is quiet.

A pattern that is read off the average holds the noise of those moments, of which the slow rhythms
are the strongest. Projecting it out then leaves their fields with the artefact's sharp course, in
fast bands where they stand far above the noise and pass for sources.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...numerics import kernel, lapack, magnitude, safe_divide
from ...numerics.batching import each
from ...timeseries import Whitener
from ..evoked.atoms import Atoms
from ..projection import amplitudes

_SWEEPS = 3  # over the patterns; their courses are nearly orthogonal, so few are needed
_WITHIN = 1e-4  # of a pattern's power may lie outside the response's, for it to be their mixture


@kernel()
def sharpened(
    pattern: Float[Array, " channel"],
    response: Float[Array, "channel pattern"],
    strong: Bool[Array, " atom"],
    atoms: Atoms,
    white: Whitener,
) -> Float[Array, " channel"]:
    """Refit the `response`'s patterns to its `strong` atoms by generalised least squares.

    Return the same mixture of them as `pattern` was. One that is no such mixture stays as it is.
    """
    unit = magnitude(white.matrix @ response)
    rows, own = (white.matrix @ response).T / unit, white.matrix @ pattern / unit
    maps = atoms.white @ white.inverse
    size = magnitude(maps)
    maps, values = maps / size, (atoms.mean * strong).T / size
    numbers = jnp.arange(len(values))
    courses = each(lambda band: amplitudes(rows @ band.T, values), maps)[atoms.band, numbers]
    left = values - jnp.einsum("ak,bkd->bad", courses, rows @ maps.mT)[atoms.band, numbers]
    precisions, eye = maps.mT @ maps, jnp.eye(maps.shape[-1], dtype=maps.dtype)

    def refit(left: Array, course: Array) -> tuple[Array, Array]:
        sums, powers = (
            jax.ops.segment_sum(x, atoms.band, len(maps))
            for x in (course[:, None] * left, course**2)
        )
        curvature = jnp.tensordot(powers, precisions, 1)
        level = jnp.diag(curvature).max()
        curvature = safe_divide(curvature, level) + 100 * jnp.finfo(eye.dtype).eps * eye
        slope = safe_divide(jnp.einsum("bd,bde->e", sums, maps), level)
        step = lapack.solve_positive(curvature, slope[:, None])[:, 0]
        return left - course[:, None] * (maps @ step)[atoms.band], step

    steps = lax.scan(refit, left, jnp.tile(courses.T, (_SWEEPS, 1)))[1]
    steps = steps.reshape(_SWEEPS, *rows.shape).sum(axis=0)
    mixture = amplitudes(rows, own[None])[0]
    within = jnp.sum((own - mixture @ rows) ** 2) < _WITHIN * jnp.sum(own**2)
    return pattern + within * unit * (white.inverse @ (mixture @ steps))
