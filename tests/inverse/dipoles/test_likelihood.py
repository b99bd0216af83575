"""What a fit of one's own needs: a likelihood, a posterior, and batches of people."""

import jax
import mne
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import megjax as mj
from benchmarks.instrument_scenes import HEAD
from megjax import inverse
from tests.kernels.inverse import SENSORS, TRUTH, field

NOISE = 1e-28 * (np.diag(np.arange(1.0, 61)) + 0.5)


@pytest.mark.parametrize("projector", [None, np.eye(60) - 1 / 60])
def test_the_likelihood_is_scipys_gaussian(projector):
    sensors = SENSORS if projector is None else SENSORS.projected(projector)
    kept, data = np.eye(60) if projector is None else projector, field(2, 3)
    moments = 1e-8 * np.random.default_rng(0).standard_normal((2, 3, 3))
    left = kept @ data - np.einsum("cdk,dkt->ct", mj.lead_field(sensors, HEAD, TRUTH), moments)
    law = stats.multivariate_normal(cov=1e28 * kept @ NOISE @ kept, allow_singular=True)
    found = inverse.dipole_likelihood(data, sensors, HEAD, TRUTH, noise_cov=NOISE, moments=moments)
    assert found.freedom == 3 * round(np.trace(kept))
    expected = law.logpdf(1e14 * left.T).sum() + found.freedom * np.log(1e14)
    assert found.log_likelihood == pytest.approx(float(expected), rel=1e-9)


def test_chi_square_has_its_degrees_of_freedom():
    rng = np.random.default_rng(0)
    clean = mj.lead_field(SENSORS, HEAD, TRUTH).reshape(60, 6) @ rng.normal(0, 1e-8, (6, 2000))
    data = clean + np.linalg.cholesky(NOISE) @ rng.standard_normal(clean.shape)
    found = inverse.dipole_likelihood(data, SENSORS, HEAD, TRUTH, noise_cov=NOISE)
    assert found.freedom == 56 * 2000
    assert stats.kstest(np.sum(found.residual**2, axis=0), "chi2", (56,)).pvalue > 0.01


def test_people_with_different_bad_channels_are_one_batch():
    data, good = field(1, 1), np.arange(60) % 7 != np.arange(2)[:, None]
    people = [SENSORS.projected(np.diag(1.0 * x)) for x in good]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *people)
    spoiled = np.where(good[..., None], data, 1e-11)
    fits = jax.vmap(lambda *x: mj.fit_dipoles(*x, HEAD, n_grid=60))(spoiled, batch)
    for rows, positions in zip(good, fits.positions, strict=True):
        fewer = mj.point_sensors(SENSORS.positions[rows], SENSORS.orientations[rows])
        alone = mj.fit_dipoles(data[rows], fewer, HEAD, n_grid=60)
        assert np.abs(positions - alone.positions).max() < 1e-6


def test_the_posterior_of_the_auditory_average_is_centred_on_mnes_fit(shared):
    path = shared / "data/vectorview/left_auditory-ave.fif"
    evoked = mne.read_evokeds(path, 0, baseline=(None, 0))
    sensors = mj.io.sensors_from_info(evoked.info)
    data = evoked.get_data(list(sensors.names))
    pattern = data[:, np.abs(evoked.times - 0.08).argmin()]
    noise = np.full(len(data), data[:, evoked.times < 0].var())

    def energy(millimetres):
        given = pattern, sensors, HEAD, millimetres / 1e3
        return -inverse.dipole_likelihood(*given, noise_cov=noise).log_likelihood

    sampler = MCMC(NUTS(potential_fn=energy), num_warmup=300, num_samples=1000, progress_bar=False)
    sampler.run(jax.random.key(0), init_params=np.array([[45.0, 5, 60]]))
    assert np.linalg.norm(sampler.get_samples().mean(axis=0) - np.array([51.1, 14.1, 68.5])) < 1
