import re

import jax
import mne
import numpy as np
import pytest

import megjax as mj
from benchmarks import accuracy_instruments as accuracy
from benchmarks import instrument_scenes as scenes
from benchmarks.instrument_scenes import ORIGIN
from megjax.forward import arrays
from megjax.instruments import sss
from tests.helpers import relative_error

SITES = arrays.helmet_sites(120)


@pytest.mark.parametrize("system", ["neuromag", "ctf275"])
def test_unregularised_sss_equals_mnes(system):
    assert accuracy.sss_against_mne([system])[system] < 1e-8


def test_a_real_recording_equals_mnes(shared):
    raw = mne.io.read_raw_fif(shared / "data/vectorview/141027_cropped_90Hz_raw.fif")
    raw = raw.crop(0, 1).pick("meg").load_data().del_proj()
    raw.info["bads"] = []
    raw.fix_mag_coil_types()  # maxwell_filter does this itself, and MNE's forward model does not
    sensors = mj.io.sensors_from_info(raw.info, frame="device")
    theirs = scenes.mne_sss(raw.get_data(), raw.info, origin=(0, 0, 0), coord_frame="meg")
    assert relative_error(sss(raw.get_data(), sensors, (0, 0, 0)), theirs) < 1e-6


@pytest.mark.parametrize("regularize", [False, True])
def test_the_brains_field_stays_and_interference_goes(regularize):
    sensors, source = scenes.make_sensors("neuromag"), ORIGIN + [0.02, 0, 0.03]
    inside = mj.lead_field(sensors, scenes.HEAD, source)[:, 0] @ scenes.tangential(source)
    outside = mj.instruments.coil_fields(sensors, [3, 1, 2], [1, 2, 3])[0]
    outside *= 10 * np.linalg.norm(inside) / np.linalg.norm(outside)
    cleaned = sss(inside + outside, sensors, ORIGIN, 8, 3, regularize)
    assert relative_error(cleaned, inside) < 0.1


@pytest.mark.filterwarnings("ignore:SSS on this array")
def test_a_small_array_weakens_interference_tenfold():
    figures = accuracy.sss_small_array()
    assert min(value for name, value in figures.items() if "weaker" in name) > 10
    # The manual states these changes of the brain's field. Erasing everything would give 1.
    for name, stated in ("places", 0.46), ("harmonics", 0.79):
        assert figures[f"{name}: error of inside fields"] == pytest.approx(stated, abs=0.01)


def test_an_array_that_cannot_support_the_request_says_so():
    small = arrays.axial_gradiometers(*arrays.helmet_sites(76))
    with pytest.raises(mj.InputError, match="76 good channels cannot .* 95.*regularize=True"):
        sss(np.ones(76), small, ORIGIN)
    # Radial sensors on one sphere see internal and external harmonics alike.
    radial, data = arrays.magnetometers(*SITES), np.ones(120)
    with pytest.raises(mj.InputError, match="cannot tell the harmonics apart"):
        sss(data, radial, ORIGIN, 2, 1)
    assert np.isnan(jax.jit(lambda at: sss(data, radial, at, 2, 1))(ORIGIN)).all()
    with pytest.warns(UserWarning, match="multiplies this array's sensor noise"):
        sss(data, radial, ORIGIN + [0, 0, 1e-3], 2, 1)


def test_regularising_radial_opms_warns_of_the_change_and_the_remedy_works():
    sensors = arrays.opms(*arrays.helmet_sites(64, origin=ORIGIN, radius=0.09))
    source = ORIGIN + [0.04, 0.01, 0.05]
    field = mj.lead_field(sensors, scenes.HEAD, source)[:, 0] @ scenes.tangential(source)
    with pytest.warns(UserWarning, match="changes a clean field.*sensors.mapped") as caught:
        matrix = np.asarray(sss(np.eye(64), sensors, ORIGIN, regularize=True))
    stated = int(re.search(r"(\d+)%", str(caught[0].message))[1]) / 100
    assert abs(stated - relative_error(matrix @ field, field)) < 0.1
    room = mj.instruments.coil_fields(sensors, [3, 1, 2], [1, 2, 3])[0]
    cleaned = matrix @ (field + 10 * room * np.linalg.norm(field) / np.linalg.norm(room))
    fit = mj.fit_dipoles(cleaned[:, None], sensors.mapped(matrix), scenes.HEAD)
    assert np.linalg.norm(fit.positions[0] - source) < 1e-3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((5, 120)), ORIGIN), r"pass \(channel, time\)"),
        ((np.ones(120), 1e3 * ORIGIN), "in metres"),
        ((np.ones(120), ORIGIN, 0), "inner at least 1"),
        ((np.ones(120), ORIGIN, 8, 3, 2.0), "small positive share"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(mj.InputError, match=message):
        sss(arguments[0], arrays.magnetometers(*SITES), *arguments[1:])
