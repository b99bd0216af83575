"""One meaning for `n_sources`, `seed`, `sfreq` and `noise_cov`, and a `Status` for every failure.

Each test walks the public signatures, so a new function is held to them too.
"""

import functools
import importlib
import inspect
import re

import jax
import mne
import numpy as np
import pytest

import megjax as mj
from benchmarks.instrument_scenes import HEAD, ORIGIN
from megjax import dynamics, instruments, inverse, timeseries
from megjax.inverse import images
from tests.dynamics.systems import CHAIN, CHAIN_NOISE
from tests.helpers import relative_error
from tests.kernels.inverse import GRID, SENSORS, TRUTH, field, given_fit
from tests.kernels.series import SERIES
from tests.test_package import HOST, KERNEL_MODULES, public


def functions(*modules):
    return {
        name: value
        for module in modules
        for name, value in public(importlib.import_module(f"megjax{module}")).items()
        if callable(value) and not inspect.isclass(value)
    }


KERNELS = functions(*(f".{module}" for module in KERNEL_MODULES))
EVERYTHING = KERNELS | functions("", ".io", ".viz", ".forward.arrays", ".simulate")
PARAMETERS = {name: inspect.signature(value).parameters for name, value in EVERYTHING.items()}
SYNONYMS = {
    "n_sources": r"n_dipoles|n_src|num_sources",
    "max_sources": r"max_dipoles",
    "seed": r"key|rng|random_state",
    "sfreq": r"fs|dt|srate|sampl\w+_(rate|freq\w*)",
    "noise_cov": r"cov|noise_covariance",
}


def taking(parameter):
    return [name for name, parameters in PARAMETERS.items() if parameter in parameters]


@pytest.mark.parametrize("word", SYNONYMS)
def test_another_word_for_an_option_comes_only_beside_the_usual_one(word):
    assert taking(word)
    for name, parameters in PARAMETERS.items():
        if any(re.fullmatch(SYNONYMS[word], parameter) for parameter in parameters):
            assert word in parameters, name


def test_counts_and_seeds_are_keywords_and_every_seed_is_zero_by_default():
    for word in "n_sources", "seed":
        assert {PARAMETERS[name][word].kind.name for name in taking(word)} == {"KEYWORD_ONLY"}
    assert {PARAMETERS[name]["seed"].default for name in taking("seed")} == {0}


def test_n_sources_is_n_dipoles():
    def count(**options):
        fit = functools.partial(mj.fit_dipoles, field(2, 2), SENSORS, HEAD, n_grid=60, **options)
        return len(jax.eval_shape(fit).positions)

    assert count() == count(n_sources=1) == 1
    assert count(n_sources=2) == count(n_dipoles=2) == count(n_sources=2, n_dipoles=2) == 2
    with pytest.raises(mj.InputError, match="n_dipoles is 2 but n_sources is 1; .* only one"):
        count(n_sources=1, n_dipoles=2)
    with pytest.raises(mj.InputError, match="n_sources is None; pass a positive integer"):
        count(n_sources=None)


def test_a_seed_is_its_key():
    def draw(*key, **seed):
        models = dynamics.bootstrap(SERIES, *key, order=6, n_blocks=5, n_resamples=50, **seed)
        return np.asarray(models.innovation_cov)

    assert np.array_equal(draw(seed=3), draw(jax.random.key(3)))
    assert np.array_equal(draw(), draw(jax.random.key(0))) and (draw() != draw(seed=3)).all()
    with pytest.raises(mj.InputError, match="only one"):
        draw(jax.random.key(3), seed=0)


def test_sfreq_is_in_hertz_and_never_guessed():
    """It is required, or read from the input, or 1 for samples as the unit. Simulators choose."""
    chosen = {"recording", "coupled_series"}
    defaults = {PARAMETERS[name]["sfreq"].default for name in set(taking("sfreq")) - chosen}
    assert defaults == {inspect.Parameter.empty, None, 1.0}
    model = dynamics.var_model(CHAIN, CHAIN_NOISE)
    cycles, hertz = (
        dynamics.frequency_responses(model, np.array([0.1]) * sfreq, sfreq=sfreq)
        for sfreq in (1.0, 250.0)
    )
    assert relative_error(hertz, cycles) < 1e-12
    assert dynamics.delays(np.eye(9)[5], sfreq=250.0) == pytest.approx(0.02)


FIELD, GAIN = field(2, 5), np.random.default_rng(0).normal(size=(60, 30, 3)) * 1e-6
TRIALS, FIT = np.stack([FIELD, FIELD[:, ::-1]]), (FIELD, SENSORS, HEAD)
ROWS = {"sensors": SENSORS}
WINDOWS = {"sfreq": 1, "active": (0, 2), "control": (2, 5)}
NOISE_CALLS = {
    "fit_dipoles": (FIT, {}),
    "select_dipoles": (FIT, {"max_dipoles": 1}),
    "dipole_confidence": ((given_fit(), *FIT), {}),
    "bootstrap_dipoles": ((given_fit(), TRIALS, SENSORS, HEAD), {}),
    "dipole_misfit": ((*FIT, TRUTH), {}),
    "explicit_sources": (FIT, {"n_sources": 1}),
    "moment_ratios": ((FIELD[:, 0], SENSORS, HEAD), {"n_sources": 2}),
    "scan_pairs": ((FIELD, GAIN, GRID), ROWS),
    "rap_music": ((FIELD, GAIN, GRID), ROWS | {"n_sources": 1}),
    "scan_dipoles": ((FIELD, GAIN, GRID), ROWS | {"n_sources": 1}),
    "dipole_likelihood": ((*FIT, TRUTH), {}),
    "minimum_norm": ((FIELD, SENSORS, GAIN), {}),
    "regional_sources": ((FIELD, SENSORS, GAIN[:, :2]), {}),
    "sam": ((TRIALS, SENSORS, GAIN), WINDOWS),
    "event_related_sam": ((TRIALS, SENSORS, GAIN), {}),
    "eigenspace_beamformer": ((TRIALS, SENSORS, GAIN), {"n_signals": 2}),
    "total_information": ((GAIN,), ROWS | {"moment": 1e-8}),
    "resolving_power": ((GAIN,), ROWS | {"moment": 1e-8, "region": np.eye(30)[0]}),
    "lead_field_angles": ((GAIN[..., 0],), ROWS),
}
NOISE = 1e-28 * (np.diag(np.arange(1.0, 61)) + 0.5)


def covariance(rows):
    return mne.Covariance(NOISE[np.ix_(rows, rows)], [SENSORS.names[x] for x in rows], [], [], 99)


@pytest.mark.parametrize("name", [name for name in taking("noise_cov") if name in KERNELS])
def test_every_noise_cov_is_matched_to_the_sensors_by_name(name):
    args, options = NOISE_CALLS[name]
    with pytest.raises(mj.InputError, match="noise_cov lacks 1 of .* such as MEG 001"):
        KERNELS[name](*args, noise_cov=covariance(range(59, 0, -1)), **options)


@pytest.mark.parametrize("name", ["total_information", "minimum_norm", "rap_music"])
def test_an_mne_covariance_in_any_order_is_its_array(name):
    """These stand for the three ways in which a covariance is taken in."""
    args, options = NOISE_CALLS[name]

    def values(noise, **changes):
        result = KERNELS[name](*args, noise_cov=noise, **options | changes)
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result)])

    expected = values(NOISE)
    assert np.array_equal(values(covariance(np.random.default_rng(0).permutation(60))), expected)
    if "sensors" in options:
        assert np.array_equal(values(covariance(range(60)), sensors=None), expected)
        with pytest.raises(mj.InputError, match="59 channels but .* pass sensors too"):
            values(covariance(range(59)), sensors=None)


def test_the_sensors_projector_is_applied_to_the_noise():
    projector = np.eye(60) - 1 / 60
    bits = functools.partial(instruments.total_information, np.tensordot(projector, GAIN, 1))
    given = bits(NOISE, moment=1e-8, sensors=SENSORS.projected(projector))
    assert given == pytest.approx(float(bits(projector @ NOISE @ projector, moment=1e-8)))
    assert given != pytest.approx(float(bits(NOISE, moment=1e-8)))


CANNOT_FAIL = {
    # Sums, products and filters, or solutions with a ridge: finite input gives a finite answer.
    *("distribution_matrix", "quadrupole_axes", "remove_evoked", "remove_mains", "spectral_power"),
    *("synchronization_index", "phase_latency", "predict_waveforms", "evoked_components"),
    *("clean", "correlations", "evoked_statistics", "evoked_sums", "find_mains", "fluctuations"),
    *("point_sensors", "lag_sums", "remove_noise", "source_correlations", "source_series"),
    *("source_responses", "remove_conditions", "remove_periodic", "white_noise", "pool_runs"),
    *("pseudo_correlations", "remix_matrix"),
    # These mark what they leave out, by NaN for an absent link or by `valid`.
    *("compare_people", "delays", "erd_ers", "group_links"),
}


@pytest.mark.parametrize("name", sorted(set(KERNELS) - HOST - CANNOT_FAIL))
def test_every_kernel_that_can_fail_can_report_a_status(name):
    result = inspect.signature(KERNELS[name], eval_str=True).return_annotation
    assert "return_status" in PARAMETERS[name] or hasattr(result, "status")


def test_a_status_beside_an_array_tells_bad_input_from_an_undetermined_answer():
    """Radial sensors on one sphere cannot tell the harmonics about its centre apart."""
    radial = mj.forward.arrays.magnetometers(*mj.forward.arrays.helmet_sites(120))
    clean = functools.partial(instruments.sss, inner=2, outer=1, return_status=True)
    data = np.ones((3, 120)) * [[1], [1], [np.nan]]
    origins = ORIGIN + np.outer([0, 1, 1], [0, 0, 0.02])
    cleaned, status = jax.jit(jax.vmap(clean, (0, None, 0)))(data, radial, origins)
    assert [mj.Status(int(x)).name for x in status] == ["DEGENERATE", "OK", "NOT_FINITE"]
    assert np.isfinite(cleaned).all(axis=1).tolist() == [False, True, False]

    model = dynamics.var_model(CHAIN, CHAIN_NOISE)
    responses, status = mj.impulse_responses(model, 8, return_status=True)
    assert status == mj.Status.OK and np.array_equal(responses, mj.impulse_responses(model, 8))


@pytest.mark.parametrize(
    ("kind", "shapes", "failure"),
    [
        (dynamics.Model, [(4, 4), (4, 2), (2, 4), (2, 2)], "NO_VALID_MODEL"),
        (dynamics.Links, [(2, 2, 4, 4), (2, 2, 4), (2, 2, 4), (2, 2)], "NO_VALID_MODEL"),
        (lambda x: dynamics.Measurement(x, 9, 0, None, None, 1.0), [(6, 2, 2)], "NOT_FINITE"),
        (
            lambda x, y: inverse.BandFilters(x, None, None, timeseries.NoiseShares(None, y)),
            [(3, 2, 5), (3, 2, 2)],
            "DEGENERATE",
        ),
        (dynamics.Variation, [(2, 9), (2, 3), (2, 3), (2,), (2,), ()], "NOT_FINITE"),
        (dynamics.SpectralMeasures, [(2, 2, 4)] * 4, "NOT_FINITE"),
        (inverse.Confidence, [(2, 3), (2, 3, 3), (2, 3, 3), (2,)], "DEGENERATE"),
        (inverse.multipoles.explicit.MomentRatios, [(2,), (2,)], "NOT_FINITE"),
        (images.SamImage, [(4,), (4, 3)], "NOT_FINITE"),
        (images.BeamformerImage, [(4, 2), (4, 2), (4, 3)], "NOT_FINITE"),
        (images.MinimumNorm, [(4, 3, 2), (4, 2), (4, 2), ()], "NOT_FINITE"),
        (images.RegionalSources, [(4, 3, 2), (4, 2), (4,), (4,)], "NOT_FINITE"),
        (instruments.Cancellation, [(2, 4), ()], "DEGENERATE"),
        (instruments.Corrected, [(2, 4), ()], "NOT_FINITE"),
        (instruments.RegionalPower, [(), (4, 4), ()], "NOT_FINITE"),
        (instruments.FieldMap, [(4,), (3,), (3, 4, 5), (3, 4, 2, 5)], "NOT_FINITE"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_status_property_judges_each_of_a_batch_under_jit(kind, shapes, failure):
    batch = kind(*(np.stack([np.ones(shape), np.full(shape, np.nan)]) for shape in shapes))
    status = jax.jit(lambda result: result.status)(batch)
    assert status.tolist() == [mj.Status.OK, mj.Status[failure]]
