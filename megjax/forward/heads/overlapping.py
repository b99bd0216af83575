"""One sphere for each coil (Huang, Mosher and Leahy, 1999)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics import lapack
from ..head import Gain
from ..sensors import Sensors
from .sphere import sarvas
from .surface import ShapedHead

_N_SAMPLES = 600


class OverlappingSpheres(ShapedHead):
    """A head that each coil sees as the sphere that best fits the surface near that coil.

    Parameters
    ----------
    surface : (point, 3)
        Points of the inner skull or the scalp, in metres in the head frame. Fits search inside the
        smooth surface through them.
    origin : (3,), optional
        A point well inside. By default it is the centre of the sphere that fits the surface.
    """

    def gain(self, sensors: Sensors) -> Gain:
        readings = sarvas(sensors.points, sensors.elements, self._centres(sensors))
        return lambda positions: sensors.combine(readings(positions))

    def _centres(self, sensors: Sensors) -> Float[Array, "tile 3"]:
        """Fit each coil's sphere, weighting the surface by area over squared distance."""
        owners = np.array(sensors.tile_coils)
        weights = jnp.abs(sensors.weights)
        moments = jax.ops.segment_sum(
            jnp.einsum("tp,tpk->tk", weights, sensors.points), owners, owners[-1] + 1
        )
        totals = jax.ops.segment_sum(weights.sum(axis=1, keepdims=True), owners, owners[-1] + 1)
        coils = (moments / totals - self.origin) / self.radius
        points, normals = self.outline.sample(_N_SAMPLES)
        points = (points - self.origin) / self.radius
        nearness = jnp.linalg.norm(normals, axis=1) / jnp.sum(
            (coils[:, None] - points) ** 2, axis=2
        )
        design = jnp.concatenate([2 * points, jnp.ones_like(points[:, :1])], axis=1)
        gram = jnp.einsum("cs,si,sj->cij", nearness, design, design)
        target = jnp.einsum("cs,si,s->ci", nearness, design, jnp.sum(points**2, axis=1))
        return self.origin + self.radius * lapack.solve(gram, target[..., None])[owners, :3, 0]
