"""The single shell of realistic shape (Nolte, 2003)."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ...numerics import InputError, lapack
from ..gain import in_chunks
from ..harmonics import regular_gradients
from ..head import Gain
from ..sensors import Sensors
from .sphere import Sphere
from .surface import ShapedHead

_HIGHEST_DEGREE = 24
_SAMPLES_PER_TERM = 6


class SingleShell(ShapedHead):
    """A homogeneous conductor of any smooth shape.

    Each channel's lead field is that of a sphere less the gradient of a harmonic function, chosen
    so that the lead field is tangential to the surface.

    Parameters
    ----------
    surface : (point, 3)
        Points of the inner skull or, failing that, the scalp, in metres in the head frame. Fits
        search inside the smooth surface through them.
    origin : (3,), optional
        A point well inside. By default it is the centre of the sphere that fits the surface.
    degree : int
        The highest degree of the harmonic function.
    """

    _static = ("degree",)

    def __init__(
        self, surface: Float[ArrayLike, "point 3"], *, origin: Any = None, degree: int = 10
    ) -> None:
        if degree not in range(1, _HIGHEST_DEGREE + 1):
            raise InputError(f"degree is {degree!r}; pass an integer from 1 to {_HIGHEST_DEGREE}")
        super().__init__(surface, origin=origin)
        self.degree = int(degree)

    def gain(self, sensors: Sensors) -> Gain:
        spherical = Sphere(self.origin).gain(sensors)

        def gradients(points: Array) -> Array:
            return regular_gradients((points - self.origin) / self.radius, self.degree)

        points, normals = self.outline.sample(_SAMPLES_PER_TERM * (self.degree + 1) ** 2)
        design = jnp.einsum("stk,sk->ts", gradients(points), normals)
        lengths = jnp.linalg.norm(design, axis=1, keepdims=True)
        design /= lengths
        leakage = jnp.einsum("csk,sk->sc", in_chunks(spherical, points), normals)
        coefficients = lapack.solve_positive(design @ design.T, design @ leakage) / lengths

        def gain(positions: Array) -> Array:
            correction = jnp.einsum("tc,stk->csk", coefficients, gradients(positions))
            return spherical(positions) - correction

        return gain
