import jax
import numpy as np
import pytest

import megjax as mj
from benchmarks import source_scenes as scenes
from benchmarks.instrument_scenes import HEAD, ORIGIN
from benchmarks.source_scenes import errors_mm
from megjax.inverse.multipoles import nara
from megjax.inverse.multipoles.nara import gauss_sphere
from tests.helpers import relative_error

SENSORS = scenes.radial_sensors()
N_DRAWS = 8


def solve(fields, **options):
    """Every call has N_DRAWS samples, so that the tests share their compiled code."""
    return mj.explicit_sources(fields, SENSORS, HEAD, **options)


@pytest.mark.parametrize("extent", [0, 0.005])
@pytest.mark.parametrize("count", [1, 2])
def test_noise_free_sources_and_their_types_are_recovered(count, extent):
    fields, truth = scenes.random_multipoles(
        np.random.default_rng(0), SENSORS, count, extent, N_DRAWS
    )
    found = solve(fields, n_sources=count)
    assert errors_mm(found.positions, truth).max() < 1e-6
    assert np.all(found.quadrupolar == bool(extent)) and np.all(found.status == mj.Status.OK)
    gain = mj.forward.quadrupole_lead_field(SENSORS, HEAD, found.positions[0], observable=False)
    field = scenes.dipole_field(SENSORS, found.positions[0], found.moments[0])
    assert (
        relative_error(field + np.einsum("csij,sij->c", gain, found.quadrupoles[0]), fields[:, 0])
        < 1e-9
    )


@pytest.mark.parametrize("case", ["i", "ii", "iii"])
def test_the_chapters_patches_are_counted_and_placed_in_noise(case):
    patches = scenes.chapter_cases()[case]
    fields, truth = scenes.noisy_patches(np.random.default_rng(1), patches, SENSORS, N_DRAWS)
    found = solve(fields, max_sources=2)
    assert np.median(errors_mm(found.positions, truth), axis=0).max() <= 2.5
    assert "quadrupole (nAm mm)" in found._repr_html_()


def test_a_shared_projection_and_a_sample_without_signal_do_no_harm():
    truth = ORIGIN + np.array([[0.03, 0.02, 0.06], [0.03, 0.02, -0.03]])
    field = scenes.dipole_field(SENSORS, truth, 1e-8 * np.array([[1, 0, 0], [0, 1, 0]]))
    found = solve(np.outer(field, [1, -2, 1e-13, 1e13, 3, 4, 0, np.nan]), n_sources=2)
    assert errors_mm(found.positions[:6], truth).max() < 1e-6
    assert found.status[6:].tolist() == [mj.Status.DEGENERATE, mj.Status.NOT_FINITE]


def test_three_dipoles_under_a_ctf_helmet():
    rng, sensors = np.random.default_rng(2), scenes.helmet("ctf151")
    sources = [scenes.random_dipoles(rng, 3) for _ in range(5)]
    fields = np.transpose([scenes.dipole_field(sensors, *source) for source in sources])
    found = mj.explicit_sources(fields, sensors, HEAD, n_sources=3, quadrupoles=False)
    assert errors_mm(found.positions, [source[0] for source in sources]).max() < 1e-6


def test_the_chapters_algebra_alone_is_exact_on_a_gauss_grid():
    directions, areas = gauss_sphere(40)
    sensors = scenes.radial_sensors(directions)
    fields, truth = scenes.random_multipoles(np.random.default_rng(3), sensors, 2, 0.01, 1)
    options = {"method": "pairing", "quadrature": areas}
    found = mj.explicit_sources(fields[:, 0], sensors, HEAD, n_sources=2, **options)
    assert errors_mm(found.positions, truth[0]).max() < 1e-6


@pytest.mark.parametrize("method", ["prony", "elimination", "pairing"])
def test_three_sources_come_back_from_their_closed_form_moments(method):
    rng, m = np.random.default_rng(4), np.arange(12)[:, None]
    s, z = np.array([0.5, -0.3 + 0.4j, -0.1 - 0.6j]), np.array([0.2, -0.4, 0.3])
    mu, nu, tau = (rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3))) * [[1], [0.1], [0.1]]
    nu, tau = np.multiply([nu, tau], method != "prony")
    c = mu * s**m + m * nu * s ** (m - 1)
    d = s**m + m * (mu * z + tau) * s ** (m - 1) + m * (m - 1) * nu * z * s ** (m - 2)
    moments = np.stack([c, d]).sum(axis=2)
    solver = jax.jit(nara.exact_sources, static_argnums=(1, 2))
    positions = solver(np.hstack([moments.real, moments.imag]), 3, method)[0]
    assert errors_mm(positions, np.column_stack([s.real, s.imag, z])).max() < 1e-5


def test_a_surplus_dipole_shows_in_the_moment_ratios_of_case_ii_only():
    rng, options = np.random.default_rng(5), {"n_sources": 2, "quadrature": np.ones(361)}
    ratios = {}
    for case in ("i", "ii"):
        fields = scenes.noisy_patches(rng, scenes.chapter_cases()[case], SENSORS, 9)[0]
        ratios[case] = np.median(
            [mj.inverse.moment_ratios(x, SENSORS, HEAD, **options).mu for x in fields.T]
        )
    assert ratios["ii"] < 0.03 and ratios["i"] > 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_sources": 5}, "at most 4"),
        ({"method": "music"}, "robust, prony"),
        ({"quadrupoles": "some"}, "'all'"),
        ({"quadrature": np.ones(3)}, "one area a channel"),
        ({"quadrature": np.arange(361)}, "whole sphere"),
    ],
)
def test_bad_calls_name_the_cause(options, message):
    with pytest.raises(mj.InputError, match=message):
        solve(np.ones(361), **options)


def test_counting_is_refused_under_jit():
    with pytest.raises(mj.InputError, match="pass n_sources"):
        jax.jit(solve)(np.ones(361))
