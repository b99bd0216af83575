"""Groups of results whose sources are reordered, turned, moved or missing, as people's are."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import megjax as mj
from tests.helpers import call_command, relative_error
from tests.workflows.experiment import only_cautions

CENTRES = np.array([[-0.045, -0.02, 0.05], [0.045, -0.02, 0.05]])
DELAYS = 0.03 + 0.003 * np.array([0.3, -1.2, 0.8, 1.5, -0.4, -0.9, 0.1, 0.6])
LINK = "target", "source"


def response(delay, gain, sfreq):
    link = mj.simulate.Link(0, 1, delay, gain=gain)
    return mj.simulate.link_responses([link], n_series=2, n_lags=int(sfreq / 10) + 1, sfreq=sfreq)


def someone(number, gains=(0.7,), leeway=1.05):
    """Their head frames differ by centimetres. Several `gains` are those of conditions.

    The noise leaves each gain open by the factor `leeway`.
    """
    rng, sfreq = np.random.default_rng(number), (500.0, 1000.0)[number % 2]
    times, signs = np.arange(int(sfreq / 5)) / sfreq, np.array([1, -1 if number == 2 else 1])
    gains = np.array(gains) * rng.normal(1, 0.1) + rng.normal(0, 0.02, len(gains))
    responses = np.array([response(DELAYS[number], x * signs[1], sfreq) for x in gains])
    mni, has = CENTRES + rng.normal(0, 0.005, (2, 3)), responses.any(axis=-1)
    waves = signs[:, None] * np.exp(-(((times - [[0.02], [0.05]]) / 0.005) ** 2))
    variables = {
        "position": (("source", "xyz"), mni + rng.normal(0, 0.03, 3)),
        "mni_position": (("source", "xyz"), mni),
        "orientation": (("source", "xyz"), rng.standard_normal((2, 3))),
        "source_average": (("source", "time"), waves),
        "reliable": ("source", [True, number != 7]),
        "impulse_response": ((*LINK, "lag"), responses.mean(axis=0)),
        "delay": (LINK, np.full((2, 2), DELAYS[number])),
        "significant": (LINK, has[0]),
    }
    gain = np.abs(responses.sum(axis=-1))
    variables |= {
        f"gain{end}": (LINK, gain.mean(axis=0) * factor)
        for end, factor in (("", 1), ("_low", 1 / leeway), ("_high", leeway))
    }
    coords = {"source": ["S1", "S2"], "time": times, "lag": times[: responses.shape[-1]]}
    if len(gains) > 1:
        axes, coords["condition"] = ("condition", *LINK), ["a", "b"]
        variables["condition_response"] = (*axes, "lag"), responses
        variables["condition_gain"] = axes, gain
        ranges = gain[..., None, None] * np.tile([1 / leeway, leeway], (2, 1))
        variables["condition_gain_range"] = (*axes, "noise_size", "noise_level"), ranges
        variables["condition_significant"] = axes, has
        variables["condition_delay"] = axes, DELAYS[number] + rng.normal(0, 3e-4, has.shape)
    attrs = {"kind": "analyze", "sfreq": sfreq, "alpha": 0.05, "format_version": 2}
    order = [1, 0] if number in (1, 4) else [0, 1]
    return xr.Dataset(variables, coords, attrs).isel(source=order, target=order)


def group(people, **options):
    return only_cautions(mj.group, people, progress=False, **options)


def test_people_are_matched_aligned_and_averaged(tmp_path):
    folders = [tmp_path / f"p{number}" for number in range(8)]
    for number, folder in enumerate(folders):
        mj.io.save_result(someone(number), folder)
    with pytest.warns(UserWarning, match="No reliable source matches S2 in p7"):
        assert call_command("group", *folders, "--out", tmp_path / "out") == 0
    result = mj.io.load_result(tmp_path / "out")
    assert np.abs(result["mni_position"] - CENTRES).max() < 0.005
    assert result["person_sign"][:, 1].values.tolist() == [1, 1, -1, 1, 1, 1, 1, 0]
    assert result["significant"].values.tolist() == [[False, False], [True, False]]
    assert result["link_count"][1, 0] == result["n_people"][1, 0] == 7
    assert result["delay"][1, 0] == pytest.approx(DELAYS[:7].mean())
    gains = result["person_gain"].values[:7, 1, 0]
    expected = np.mean([response(*x, 1000.0) for x in zip(DELAYS, gains, strict=False)], axis=0)
    assert relative_error(result["impulse_response"], expected) < 0.05 and gains.min() > 0.5
    assert "p7" in (tmp_path / "out" / "people_sources.tsv").read_text(encoding="utf-8")


@pytest.mark.parametrize("second", [0.7, 0.5])
def test_conditions_are_paired_and_groups_are_not(second, tmp_path):
    paired = group([someone(number, (0.7, second)) for number in range(8)], out=tmp_path)
    people = {str(x): someone(x, [(0.7, 2 * second - 0.7)[x > 3]]) for x in range(8)}
    apart = group(people, groups=list("aaaabbbb"))
    for result, size in (paired, 1), (apart, 2):
        assert result["different"].values.tolist() == [[False, False], [second != 0.7, False]]
        assert abs(result["gain_difference"][0, 1, 0] - size * (second - 0.7)) < 0.08
        assert result["delay_difference_p_value"][0, 1, 0] > 0.05
    assert "paired t-tests" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_gains_that_the_noise_could_make_unequal_are_not_different():
    paired = group([someone(number, (0.7, 0.4), 2.0) for number in range(8)])
    people = {str(x): someone(x, [(0.7, 0.3)[x > 3]], 2.0) for x in range(8)}
    for result in paired, group(people, groups=list("aaaabbbb")):
        link = result.isel(contrast=0, target=1, source=0)
        assert not link["different"] and link["gain_difference"] < 0 < link["gain_difference_high"]


@pytest.mark.parametrize("kind", ["analyze", "connect"])
def test_results_of_the_first_release_make_a_group(kind, tmp_path):
    old = mj.io.load_result(Path(__file__).parents[1] / "formats" / f"{kind}-1.nc")
    people = [old.assign(impulse_response=old["impulse_response"] * x) for x in (0.9, 1, 1.1)]
    result = group(people, out=tmp_path)
    assert (result["significant"].values == old["significant"].values).all()
    assert result.attrs["format_version"] == 1 and "no gains are" in result.attrs["cautions"]
    assert relative_error(result["impulse_response"], old["impulse_response"]) < 1e-6


@pytest.mark.parametrize(
    ("people", "options", "message"),
    [
        (lambda: someone(0), {}, "no list"),
        (lambda: [someone(0)], {}, "two or more results"),
        (lambda: [someone(0), someone(0)], {}, "the same result"),
        (lambda: [someone(0), "absent"], {}, "absent does not exist"),
        (lambda: [someone(0), someone(1).drop_vars("significant")], {}, "not tested"),
        (lambda: [someone(0), someone(1).drop_vars("position")], {}, "one kind"),
        (lambda: [someone(0), someone(1)], {"groups": ["a"]}, "1 labels"),
        (lambda: [someone(0), someone(1)], {"groups": ["a", "A."]}, "spell them alike"),
        (lambda: [someone(0), someone(1).assign_attrs(format_version=1)], {}, "earlier format"),
        (lambda: [someone(0), someone(1)], {"reach": 30}, "give metres"),
    ],
)
def test_what_is_no_group_is_refused(people, options, message):
    with pytest.raises(mj.InputError, match=message):
        group(people(), **options)
