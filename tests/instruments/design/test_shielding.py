"""Active shielding, against least squares and the closed form of a feedback loop."""

import numpy as np
import pytest

import megjax as mj
from megjax.forward import arrays
from megjax.instruments import coil_fields, null_field
from tests.helpers import relative_error


def scene(n_sensors=6):
    """Six coils so near to each other that every sensor sees them all, and a steady field."""
    sensors = arrays.opms(*arrays.helmet_sites(n_sensors, radius=0.09, coverage=0.15))
    places, axes = arrays.helmet_sites(6, radius=0.3, coverage=0.15)
    sensitivity = np.asarray(coil_fields(sensors, places, 0.01 * axes)).T
    field = np.asarray(coil_fields(sensors, [1.0, 2.0, 1.5], [0.3, 0.0, 1.0])).T
    return np.tile(field, 3000), sensitivity


def test_independent_loops_oscillate_where_both_methods_settle():
    field, sensitivity = scene()
    runaway = null_field(field[:, :40], sensitivity, method="independent")
    assert runaway.status == mj.Status.NOT_CONVERGED
    jacobi = np.eye(6) - sensitivity / np.diag(sensitivity)[:, None]
    assert runaway.growth == pytest.approx(np.abs(np.linalg.eigvals(jacobi)).max(), rel=1e-4)
    last, before = np.asarray(runaway.residual)[:, [-1, -2]].T
    assert relative_error(last, -runaway.growth * before) < 1e-3
    for method in "inverse", "sequential":
        found = null_field(field, sensitivity, method=method)
        assert found.status == mj.Status.OK and found.growth < 1
        assert np.linalg.norm(found.residual[:, -1]) < 1e-3 * np.linalg.norm(field[:, 0])


@pytest.mark.parametrize("method", ["inverse", "sequential"])
def test_with_more_sensors_than_coils_the_currents_are_those_of_least_squares(method):
    field, sensitivity = scene(20)
    currents = null_field(field, sensitivity, method=method).currents[:, -1]
    assert relative_error(currents, np.linalg.lstsq(sensitivity, -field[:, 0])[0]) < 1e-3


def test_a_sensitivity_of_the_wrong_size_scales_each_step():
    field, sensitivity = scene()
    found = null_field(field[:, :5], sensitivity, measured=2 * sensitivity, gain=0.5)
    assert relative_error(found.residual, field[:, :5] * 0.75 ** np.arange(5)) < 1e-9
    assert null_field(field[:, :5], sensitivity, measured=-sensitivity).status != mj.Status.OK
    assert null_field(np.nan * field[:, :5], sensitivity).status == mj.Status.NOT_FINITE


@pytest.mark.parametrize(
    ("field", "options", "message"),
    [
        (np.ones(3), {}, "repeat a steady field"),
        (np.ones((3, 9)), {"method": "newton"}, "choose inverse"),
        (np.ones((3, 9)), {"method": "independent"}, "as many of each"),
        (np.ones((3, 9)), {"measured": np.ones((2, 3))}, r"pass \(channel, coil\)"),
    ],
)
def test_bad_input_is_refused(field, options, message):
    with pytest.raises(mj.InputError, match=message):
        null_field(field, np.ones((3, 2)), **options)
