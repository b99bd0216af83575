import numpy as np
from scipy.special import sph_harm_y

from megjax.forward import harmonics
from tests.helpers import relative_error

DEGREE = 18
POINTS = np.vstack([np.random.default_rng(0).uniform(-0.8, 0.8, (20, 3)), [0, 0, 0.9]])


def scipy_harmonics(points, regular):
    degrees, orders = harmonics.harmonic_indices(DEGREE)
    x, y, z = points.T[..., None]
    radii = np.linalg.norm(points, axis=1, keepdims=True)
    values = sph_harm_y(degrees, np.abs(orders), np.arctan2(np.hypot(x, y), z), np.arctan2(y, x))
    values *= (-1.0) ** orders * np.where(orders == 0, 1, np.sqrt(2))
    return np.where(orders < 0, values.imag, values.real) * radii ** (
        degrees if regular else -1 - degrees
    )


def test_values_match_scipy():
    for regular, function in enumerate(
        [harmonics.irregular_harmonics, harmonics.regular_harmonics]
    ):
        assert relative_error(function(POINTS, DEGREE), scipy_harmonics(POINTS, regular)) < 1e-12


def test_gradients_match_differences_even_at_the_pole():
    for regular, function in enumerate(
        [harmonics.irregular_gradients, harmonics.regular_gradients]
    ):
        slopes = [
            (scipy_harmonics(POINTS + step, regular) - scipy_harmonics(POINTS - step, regular))
            / 2e-6
            for step in 1e-6 * np.eye(3)
        ]
        gradients = np.asarray(function(POINTS, DEGREE))
        for found, expected in zip(gradients, np.stack(slopes, axis=-1), strict=True):
            assert relative_error(found, expected) < 1e-6
