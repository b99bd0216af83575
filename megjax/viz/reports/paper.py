"""The parts of a report that go into a paper: the network, and a paragraph of methods."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..network import plot_network
from .anatomy import HEADS
from .page import Report

_SENSORS = {"meg": "MEG", "eeg": "EEG", "both": "MEG and EEG"}
_MODELS = {
    "canonical": "a state-space model by canonical variates",
    "hankel": "a state-space model by the Hankel method of Kishida (2009)",
    "var": "a vector autoregression",
}
_SERIES = {
    "beamformer": "by a minimum-variance filter in each frequency band, with nulls on the others",
    "honest": "from the evoked components of the fluctuations (Kishida, 2012)",
    "separate-first": "from the evoked components of the recording (Kishida, 2009)",
    "sensor-pairs": "from the evoked components, at pairs of planar gradiometers (Kishida, 2004)",
}


def add_network(report: Report, result: xr.Dataset, suffix: str = "") -> None:
    if "significant" not in result or result.sizes["source"] < 2:
        return
    figure = Figure((11, 5 if result.sizes["source"] > 2 else 2.5))
    plot_network(result, figure.add_axes((0, 0, 1, 0.88)))
    caption = "Each arrow has its delay. The places on the circle are not those in the head."
    caption += " Dotted: coupled, by a path or in a direction that is open." * ("coupled" in result)
    caption += " Red: the link differs between conditions." * ("different" in result)
    report.add_figure("Network" + suffix, figure, caption)


def add_methods(report: Report, result: xr.Dataset) -> None:
    report.add_text("Methods, for a paper", methods(result))


def methods(result: xr.Dataset) -> str:
    """Describe what was done, from the settings and the variables of a result."""
    used = result.attrs
    sentences = [f"The data were analysed with megjax {used['megjax_version']}."]
    if used["kind"] == "group":
        sentences += _group(result)
    else:
        sentences += [*_cleaning(result), *_sources(result)] if "route" in used else []
        sentences += _links(result) if "model_order" in result else []
        sentences += _conditions(result) if "different" in result else []
    if "options" in used:
        sentences.append(f"These constants differed from their defaults: {used['options']}.")
    return " ".join(sentences)


def _joined(items: Any) -> str:
    items = [str(item) for item in items]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _counted(count: Any, noun: str) -> str:
    return f"{count} {noun}{'s' * int(count != 1)}"


def _cleaning(result: xr.Dataset) -> list[str]:
    used, runs = result.attrs, result.attrs.get("n_runs", 1)
    stimuli = f"with {used['n_stimuli']} stimuli" if used["n_stimuli"] else "at rest"
    sentences = [
        f"They came from {result.sizes['channel']} {_SENSORS[used['modality']]} channels at "
        f"{used['sfreq']:g} Hz, {stimuli}"
        + f", in {runs} runs that each kept their own head position and channels" * (runs > 1)
        + "."
    ]
    if sss := sorted(set(np.ravel(result.get("run_sss", used["sss"])).tolist()) - {"off"}):
        moved = ", with correction of head movement" * (used["movement"] != "off")
        sentences.append(f"Signal space separation ({_joined(sss)}) was applied{moved}.")
    if used["references"]:
        sentences.append("The reference channels were regressed out.")
    counts = {
        "noisy channel": int(np.sum(result.get("channel_noisy", 0))),
        "field pattern": result.sizes.get("interference", 0),
        "narrow line": result.sizes.get("line", 0),
    }
    removed = [_counted(count, noun) for noun, count in counts.items() if count]
    removed += [f"the mains at {used['mains']:.0f} Hz"] * bool(used["mains"])
    if runs > 1:
        sentences.append("Each run was searched for noisy channels and interference on its own.")
    if removed:
        sentences.append(f"We removed {_joined(removed)}.")
    return sentences


def _sources(result: xr.Dataset) -> list[str]:
    used, sentences = result.attrs, []
    if "position" in result:
        given = int(np.sum(result.get("given", 0)))
        head = HEADS.get(used["head_model"], f"a given model ({used['head']})")
        sentences.append(f"The head model was {head}.")
        if given:
            how = (
                "given directions"
                if used["directions"] == "given"
                else "the directions of most power"
            )
            sentences.append(f"We placed {_counted(given, 'dipole')} beforehand, with {how}.")
        if fitted := result.sizes["source"] - given:
            window = (
                ""
                if isinstance(used["window"], str)
                else " and to the evoked response from {:.0f} to {:.0f} ms".format(
                    *1e3 * np.asarray(used["window"])
                )
            )
            what = (
                window.removeprefix(" and")
                if result["evoked"].values[given:].all()
                else f" to lagged cross-spectra{window}"
            )
            sentences.append(f"We fitted {_counted(fitted, 'dipole')}{what}.")
        if others := result.sizes.get("other", 0):
            sentences.append(f"The model also held {_counted(others, 'further linked source')}.")
    sentences.append(f"Each source's series was extracted {_SERIES[used['route']]}.")
    return sentences


def _links(result: xr.Dataset) -> list[str]:
    used, sentences = result.attrs, []
    if "source_average" in result:
        varied = bool(result.get("trials_vary", False))
        varied &= "VariationOptions.remove" not in used.get("options", "")
        sentences.append(
            "The evoked response was subtracted"
            + ", with its variation between trials" * varied
            + "."
        )
    sentences.append(
        f"We fitted {_MODELS[used['method']]} to the fluctuations, of order "
        f"{result['model_order'].item()} and over {1e3 * used['n_blocks'] / used['sfreq']:.0f} ms "
        "of the past. A link is the feedback function from one series to another, and its delay "
        "the lag at which its impulse response is largest."
    )
    if not used["n_resamples"]:
        return [*sentences, "The links were not tested."]
    return [
        *sentences,
        "Links, the sources' own spectra and the activity of other tissue were fitted together to "
        "the series' cross-spectra, and that activity was removed before the model above. Two "
        "series were called coupled by a sign-flip test of their imaginary coherency, and a link "
        "significant if no network without it fitted about as well, each at "
        f"{used['alpha']:g} across all links and lags. Bands came from {used['n_resamples']} "
        "resamples, made from half-samples of the series' segments.",
    ]


def _conditions(result: xr.Dataset) -> list[str]:
    names, counts, seconds = (result[f"condition{x}"].values for x in ("", "_trials", "_duration"))
    each = [
        f"{name} ({f'{count} trials, ' * bool(count)}{time:.0f} s)"
        for name, count, time in zip(names, counts, seconds, strict=True)
    ]
    return [
        f"We compared the conditions {_joined(each)} with the same sources. The network was fitted "
        "again to each, with the sources' power free and the noise as the channels showed it. "
        f"Differences in gain, delay and shape were tested at {result.attrs['alpha']:g}, with "
        "Bonferroni's correction across all of them."
    ]


def _group(result: xr.Dataset) -> list[str]:
    used, left_out = result.attrs, result.sizes["left_out"]
    matched = "by name"
    if used["matched_in"] != "names":
        frame = "MNI305" if used["matched_in"] == "mni" else "head"
        matched = (
            f"within {1e3 * used['reach']:g} mm in {frame} coordinates, and their signs were "
            "aligned by their evoked responses or, without one, their directions"
        )
    sentences = [
        f"Links were found for each of {result.sizes['person']} people, and tested at "
        f"{used['own_alpha']:g} across each person's links"
        + f"; {left_out} more could not be analysed" * bool(left_out)
        + ".",
        f"Sources were matched across people {matched}.",
        "The number of people with each link was tested against a binomial law at that level, with "
        f"Holm's correction across links at {used['alpha']:g}.",
        "Intervals over people are Student's, at 95%.",
    ]
    if used["design"] != "none":
        test = "paired t-tests" if used["design"] == "paired" else "Welch's t-tests"
        sentences.append(
            f"Gains and delays were compared between {_joined(result['condition'].values)} by "
            f"{test}, beyond margins of 5% and 0.5 ms and what the noise could explain, "
            "with Holm's correction."
        )
    return sentences
