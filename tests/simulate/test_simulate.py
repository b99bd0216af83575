"""Each trouble of the simulator is what it is said to be, and the validation judges fairly."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import megjax as mj
from benchmarks.validation import judge
from megjax.simulate.troubles import EVERYDAY, NAMES
from tests.helpers import relative_error

SMALL = {"n_channels": 40, "sfreq": 700.0, "rate": 4.0, "n_stimuli": 60}


def simulate(troubles=(), **options):
    raw, truth = mj.simulate.recording(troubles=troubles, **SMALL | options)
    return raw.get_data("meg"), truth


@pytest.fixture(scope="module")
def plain():
    return simulate()[0]


def test_mnes_fields_are_megjaxs_and_a_trouble_changes_nothing_else(plain):
    data, truth = simulate("channels")
    names = np.array(mj.simulate.recording(**SMALL)[0].ch_names[:-1])
    bad = np.isin(names, truth["bad_channel"])
    assert bad.sum() == 2 and relative_error(data[~bad], plain[~bad]) < 1e-5
    assert (data[bad].std(axis=1) > 2 * plain[bad].std(axis=1)).all()


@pytest.mark.parametrize("name", [name for name in NAMES if name != "anatomy"])
def test_a_trouble_grows_with_its_size(name, plain):
    small, large = (relative_error(simulate({name: size})[0], plain) for size in (1, 1.5))
    assert 0.01 < small < large / 1.1


def test_everyday_is_its_troubles_and_a_size_overrides_it():
    rest = [name for name in EVERYDAY if name != "shock"]
    assert np.array_equal(simulate({"everyday": 1, "shock": 0})[0], simulate(rest)[0])


def test_lines_are_at_their_frequencies(plain):
    hertz, power = signal.periodogram(simulate("lines", lines=[23.4])[0] - plain, SMALL["sfreq"])
    assert abs(hertz[power.sum(axis=0).argmax()] - 23.4) < 0.05


def test_opms_feel_the_room_in_tesla():
    quiet, loud = (simulate({"room": size}, system="opm")[0] for size in (0, 20))
    assert 0.5e-9 < (loud - quiet).std(axis=1).max() < 4e-9


def test_the_skull_that_is_offered_explains_the_field_but_for_its_coregistration():
    quiet = {"fluctuation": 0.0, "evoked": 1e-3, "positions": [[-0.05, 0.01, 0.09]], "links": []}
    raw, truth = mj.simulate.recording(troubles="anatomy", **SMALL | quiet)
    field = np.linalg.svd(raw.get_data("meg"), full_matrices=False)[0][:, 0]
    given, sensors = mj.simulate.mri(truth), mj.io.sensors_from_info(raw.info)
    position = np.append(truth["position"].values[0], 1)
    assert 0.002 < np.linalg.norm((truth["trans"] - truth["true_trans"]).values @ position) < 0.0045
    given["trans"]["trans"] = truth["true_trans"].values
    errors = []
    for head in mj.io.head_from_info(raw.info, model="bem", **given), mj.Sphere(truth.origin):
        gain = np.asarray(mj.lead_field(sensors, head, truth["position"].values))
        model = gain[:, 0] @ truth["orientation"].values[0]
        errors.append(relative_error(field * (field @ model), model))
    assert errors[0] < 0.01 and errors[1] > 0.03


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"troubles": "hart"}, "no trouble 'hart'; choose from"),
        ({"troubles": {"heart": -1}}, "multiple of the usual size"),
        ({"troubles": "moving", "system": "opm"}, "move with the head"),
        ({"troubles": "mains", "mains": 0}, "give 50 or 60"),
        ({"troubles": "lines", "lines": [400]}, "between 0 and 350 Hz"),
        ({"troubles": "coils", "sfreq": 500}, "sfreq above twice"),
        ({"troubles": "lowpass", "sfreq": 250}, "larger size"),
        ({"troubles": "hidden", "positions": [[0.05, 0, 0.09]], "links": []}, "two positions"),
    ],
)
def test_misuse_names_the_remedy(options, message):
    with pytest.raises(mj.InputError, match=message):
        simulate(**options)


def test_a_sphere_has_no_mri(experiment):
    with pytest.raises(mj.InputError, match="no skull"):
        mj.simulate.mri(experiment[1])


def test_the_validation_counts_false_links_when_the_count_is_wrong(experiment):
    truth = experiment[1]
    first, second = truth["position"].values
    significant = np.zeros((3, 3), bool)
    significant[0, 2] = significant[1, 2] = True
    result = xr.Dataset(
        {
            "position": (("source", "xyz"), [second + [0.004, 0, 0], first - [0, 0.03, 0], first]),
            "significant": (("target", "source"), significant),
            "reliable": ("source", [False, True, True]),
            "confidence_radius": ("source", [0.003] * 3),
        }
    )
    outcome = judge(result, truth)
    assert outcome[:2] == (2, 3) and outcome.worst == pytest.approx(0.004) and not outcome.exact
    assert (outcome.false_links, outcome.reliable, outcome.held) == (1, 1, 1)
    assert judge(result.isel(source=[0, 2], target=[0, 2]), truth).exact
    assert not judge(result.isel(source=[2], target=[2]), truth).exact
    assert judge(result, truth, responds=False).false_links == 2
    assert judge(None, truth, False).exact
