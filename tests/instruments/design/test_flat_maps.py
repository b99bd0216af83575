import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

import megjax as mj
from benchmarks import accuracy_instruments as accuracy
from megjax.forward import arrays
from megjax.instruments import field_map
from tests.helpers import relative_error


def test_the_map_and_its_arrows_equal_scipys_spline():
    positions, normals = arrays.flat_sites((4, 5))
    field = 1e-11 * np.random.default_rng(0).standard_normal((20, 2))
    found = field_map(field, arrays.magnetometers(positions, -normals), shape=(7, 9))
    spline = RBFInterpolator(positions[:, :2], -field, kernel="cubic")
    pixels = np.stack(np.meshgrid(found.x, found.y), axis=-1).reshape(-1, 2)
    along_x, along_y = ((spline(pixels + h) - spline(pixels - h)) / 2e-6 for h in 1e-6 * np.eye(2))
    assert relative_error(found.field.reshape(-1, 2), spline(pixels)) < 1e-9
    assert relative_error(found.arrows.reshape(-1, 2, 2), np.stack([along_y, -along_x], 1)) < 1e-6


def test_the_longest_arrow_lies_over_a_dipole_and_points_along_it():
    figures = accuracy.heart_arrows()
    assert figures["worst miss (mm)"] < 10 and figures["worst direction (degrees)"] < 10


def test_a_helmet_or_a_line_is_refused():
    with pytest.raises(mj.InputError, match="level plane"):
        field_map(np.ones(20), arrays.magnetometers(*arrays.helmet_sites(20)))
    with pytest.raises(mj.InputError, match="needs an area"):
        field_map(np.ones(5), arrays.magnetometers(*arrays.flat_sites((1, 5))))
