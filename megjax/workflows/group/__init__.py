"""From the finished results of several people to the links that they share."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from ...dynamics import CompareOptions, Estimate, Features, GroupLinks, compare_people, group_links
from ...dynamics.inference.comparison import contrasts
from ...dynamics.inference.people import FEWEST_PEOPLE, mean_gain, mean_over_people, noise_margins
from ...dynamics.statespace.inputs import check_test
from ...io.files.text import PathLike
from ...io.recordings.study import check_groups
from ...io.results.result import Result, make_result
from ...numerics import InputError, in_float64
from ...numerics.errors import listed
from ...numerics.tracing import to_host
from ..common.condition_variables import condition_variables, estimate_variables
from ..common.link_variables import LINK, Variables
from ..common.outputs import output_folder, write_for_paper
from ..common.progress import Progress
from .matched import Matched, match_people, named_results

REACH = 0.03


class _Side(NamedTuple):
    """A condition's or a group's features for each person, and the gains' `gain_range`."""

    features: Features
    gain_range: np.ndarray


@in_float64
def group(
    results: Any,
    *,
    groups: Any = None,
    reach: float = REACH,
    alpha: float = 0.05,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
    figures: str | None = None,
) -> Result:
    """Match sources across people, and count, average and test their links.

    Parameters
    ----------
    results : list or dict of results, or of their folders
        One of `analyze`, `compare` or `connect` for each person; a dict names them. Those of
        `compare` are also tested for paired differences between their conditions.
    groups : list or dict of str, optional
        Each person's group, in order or by name. Groups are then compared in place of conditions.
    reach : float
        Metres from the others' mean place within which a source counts as the same. Places are in
        MNI305 if every result has those. Series without places are matched by name.
    alpha : float
        The accepted chance of any false link, and that of any false difference.
    out, overwrite, progress, figures
        As in `analyze`.

    Returns
    -------
    Result
        An ``xarray.Dataset`` with the matched sources, each link's count, means and test, and each
        person's own values.

    Examples
    --------
    >>> link = mj.simulate.Link(0, 1, delay=0.03, width=0.008)
    >>> options = {"n_resamples": 200, "progress": False}
    >>> size = {"n_times": 12000, "sfreq": 250}
    >>> people = [mj.simulate.coupled_series([link], **size, seed=x) for x in range(3)]
    >>> results = [mj.connect(series, sfreq=250, **options) for series in people]
    >>> int(mj.group(results, progress=False)["link_count"][1, 0])
    3
    """
    check_test(None, alpha)
    steps = Progress(progress)
    if isinstance(results, Iterator):
        results = list(results)
    with output_folder(out, overwrite, "group", results, figures):
        result = group_result(named_results(results), {}, groups, reach, alpha, steps)
        if out is not None:
            write_group(result, out, figures, steps)
    return result


def write_group(result: Result, out: PathLike, figures: str | None, progress: Progress) -> None:
    from ...viz.reports.group import group_report  # Matplotlib loads only for a report

    write_for_paper(out, result, lambda: group_report(result), figures, progress)


def group_result(
    people: Mapping[str, xr.Dataset],
    failures: Mapping[str, str],
    groups: Any,
    reach: float,
    alpha: float,
    progress: Progress,
) -> Result:
    """Summarise the `people`, and list those without a result with the reasons for that."""
    if len(people) < 2:
        raise InputError(f"a group needs two or more results, and has {len(people)}; give more")
    if not 0 < reach < 0.2:
        raise InputError(f"reach is {reach}; give metres, or millimetres for --match-mm")
    labels = _labels(groups, list(people))
    for name, reason in failures.items():
        progress.caution(f"{name} is left out, because {reason.rstrip('.')}.")
    progress.step(f"Matching the sources of {len(people)} people")
    matched = match_people(people, reach, progress)
    own_alpha = max(float(one.attrs.get("alpha", 0.05)) for one in people.values())
    levels = {"sfreq": matched.sfreq, "alpha": alpha, "own_alpha": own_alpha}
    responses, delays = matched.responses("impulse_response"), matched.delays("")
    found = to_host(group_links(responses, delays, **levels))
    version = next(iter(people.values())).attrs["format_version"]
    if version == 1:
        progress.caution(
            "These results are of format 1, whose gains do not allow for noise, so no gains are "
            "compared; analyse the recordings again."
        )
        gains = Estimate(found.gains, found.gains - np.inf, found.gains + np.inf)
    else:
        gains = Estimate._make(matched.links(f"gain{end}") for end in ("", "_low", "_high"))
        mean = mean_gain(Estimate(*np.where(np.isfinite(delays), gains, np.nan)))
        found = found._replace(means=found.means._replace(gain=to_host(mean)))
    variables = matched.variables | {
        "n_people": (LINK, found.n_people),
        "link_count": (LINK, found.count),
        "p_value": (LINK, found.p_value),
        "significant": (LINK, found.significant),
        "person_significant": (("person", *LINK), np.isfinite(delays)),
        "person_delay": (("person", *LINK), delays, {"units": "s"}),
        "person_gain": (("person", *LINK), gains.value),
        "person_response": (("person", *LINK, "lag"), responses),
        "left_out": ("left_out", np.array(list(failures), str)),
        "left_out_reason": ("left_out", np.array(list(failures.values()), str)),
    }
    names = "gain", "delay", "impulse_response"
    for name, feature, mean in zip(names, Features._fields, found.means, strict=True):
        variables |= estimate_variables(name, feature, mean)
    design, sides = "none", None
    if labels is not None:
        design, sides = "groups", _of_groups(labels, responses, delays, gains)
        variables["person_group"] = ("person", labels)
    elif conditions := _shared_conditions(people, progress):
        design, sides = "paired", _of_conditions(conditions, matched)
    if sides is not None:
        variables |= _differences(sides, found, design, levels, progress)
    settings = levels | matched.settings | {"reach": reach, "design": design}
    settings["format_version"] = version
    return make_result(
        "group", variables, {}, settings | {"cautions": "\n".join(progress.cautions)}
    )


def _labels(groups: Any, people: list[str]) -> list[str] | None:
    if groups is None:
        return None
    if isinstance(groups, Mapping):
        if missing := [name for name in people if name not in groups]:
            raise InputError(f"there is no group for {listed(missing)}; give each person one")
        groups = [groups[name] for name in people]
    labels = [str(label) for label in np.ravel(groups)]
    if len(labels) != len(people):
        raise InputError(f"there are {len(labels)} labels for {len(people)} people; give one each")
    check_groups(labels)
    return labels


def _shared_conditions(people: Mapping[str, xr.Dataset], progress: Progress) -> list[str]:
    each: list[Any] = [
        one["condition"].values.tolist() if "condition_gain" in one else []
        for one in people.values()
    ]
    if len(set(map(frozenset, each))) == 1:
        return each[0]
    progress.caution(
        "The results differ in their conditions, so only the links of all conditions together are "
        "used; to test differences, run compare with the same conditions for everyone."
    )
    return []


def _of_groups(
    labels: list[str], responses: np.ndarray, delays: np.ndarray, gains: Estimate
) -> dict[str, _Side]:
    """Return everyone's features for each group, and NaN for those who are not in it."""

    def side(name: str) -> _Side:
        gain, low, high, delay, response = (
            np.where(np.equal(labels, name), values.T, np.nan).T
            for values in (*gains, delays, responses)
        )
        return _Side(Features(gain, delay, response), np.array([[low, high]]))

    return {name: side(name) for name in dict.fromkeys(labels)}


def _of_conditions(names: list[str], matched: Matched) -> dict[str, _Side]:
    """A person who has a link in no condition has no gain that could differ."""
    some = [
        one.assign(some=one["condition_significant"].any("condition")) for one in matched.people
    ]
    sides, has = {}, matched._replace(people=some).links("some") == 1
    for name in names:
        own = matched._replace(people=[one.sel(condition=name) for one in matched.people])
        gains = np.where(has, own.links("condition_gain"), np.nan)
        features = Features(gains, own.delays("condition_"), own.responses("condition_response"))
        ranges = np.array([[gains - np.inf, gains + np.inf]])
        if "condition_gain_range" in own.people[0]:
            stored = np.moveaxis(own.links("condition_gain_range"), (3, 4), (0, 1))
            ranges = np.where(has, stored, np.nan)
        sides[name] = _Side(features, ranges)
    return sides


def _differences(
    sides: dict[str, _Side],
    whole: GroupLinks,
    design: str,
    levels: dict[str, float],
    progress: Progress,
) -> Variables:
    """Test the gains and the delays of the links that the whole group, or any side, has."""
    own = [side.features for side in sides.values()]
    each = [to_host(group_links(x.response, x.delay, **levels)) for x in own]
    present = np.array([one.significant for one in each])
    gains, delays = np.stack([x.gain for x in own], 1), np.stack([x.delay for x in own], 1)
    values = np.stack([gains, delays], axis=1)  # (person, feature, side, target, source)
    earlier, later = contrasts(len(sides))
    tested = whole.significant | present[earlier] | present[later]
    pair = [np.where(tested, values[:, :, side], np.nan) for side in (earlier, later)]
    paired, options = design == "paired", CompareOptions()
    ranges = np.stack([side.gain_range for side in sides.values()], axis=3)
    first, second = ((gains[:, side], ranges[:, :, :, side]) for side in (earlier, later))
    high, low = np.asarray(noise_margins(first, second, paired))
    rises = np.asarray(compare_people(*pair, paired=paired).estimate.value[0]) > 0
    margin = np.stack([np.where(rises, high, low), np.full(rises.shape, options.delay)])
    share = np.array([options.share, 0])[:, None, None, None]
    change, p_values = to_host(compare_people(*pair, paired=paired, share=share, margin=margin))
    none = np.zeros(rises.shape)  # Noise widens the bands of gains, and not those of delays.
    change = change._replace(low=change.low - [high, none], high=change.high + [low, none])
    if not np.isfinite(p_values).any():
        progress.caution(
            f"No difference could be tested: that takes a significant link, and {FEWEST_PEOPLE} "
            "people on each side who have its sources."
        )

    def features(estimate: Any, response: Any) -> Features:
        gain, delay = (jax.tree.map(lambda x, row=row: x[row], estimate) for row in (0, 1))
        return Features(gain, delay, response)

    responses = jax.tree.map(lambda *x: np.stack(x), *(one.means.response for one in each))
    links = features(to_host(mean_over_people(values)), responses)
    tests = features(change, None), features(p_values, None)
    return condition_variables(list(sides), links, present, *tests) | {
        "different": (LINK, (p_values <= levels["alpha"]).any(axis=(0, 1))),
        "condition_count": (("condition", *LINK), [one.count for one in each]),
        "person_condition_gain": (("person", "condition", *LINK), values[:, 0]),
        "person_condition_delay": (("person", "condition", *LINK), values[:, 1], {"units": "s"}),
    }
