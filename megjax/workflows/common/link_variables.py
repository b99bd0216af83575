"""Everything that a result says about the links: its labelled arrays, and its cautions."""

from typing import Any

import numpy as np

from ...dynamics import (
    Model,
    Network,
    Rejection,
    granger_causality,
    impulse_responses,
    predict_waveforms,
    reduce_link,
    spectral_measures,
)
from ...dynamics.links.diagnostics import disagreement, whiteness
from ...dynamics.links.feedback import some_links
from ...dynamics.statespace.model import rescale
from ...io.results.lti import poles_and_zeros
from ...numerics.errors import listed
from ...numerics.tracing import AnyArray, to_host
from ..settings import Settings
from .couplings import Couplings, Series, finish_couplings
from .progress import Progress

LINK = ("target", "source")
Variables = dict[str, Any]
_MOST_REDUCED = 64
_MOST_ENTRIES = 2**27  # of all links' transitions, which are padded to the highest order: 1 GB
_MOST_NETWORKS = 20
_N_NEIGHBOURS = 7
REASONS = {
    Rejection.NONE: "",
    Rejection.CHANCE: "chance explains it",
    Rejection.MIXING: "other tissue explains it",
    Rejection.OPPOSITE: "the opposite link explains it",
    Rejection.THIRD: "a third source explains it",
    Rejection.TOO_EARLY: "too early for a link",
    Rejection.FADES: "it holds only during the responses",
    Rejection.NARROW: "the band is too narrow to tell",
}


def link_variables(
    series: Series, begun: Couplings, settings: Settings, progress: Progress
) -> tuple[Variables, dict[str, Any]]:
    """Return the links' variables with their axes, and the settings that the data decided."""
    n_lags, n_frequencies = begun.links.responses.shape[-1], begun.links.transfer.shape[-1]
    # What follows from the model alone comes first, while the device works on the bands.
    of_model = _model(begun, series, settings.method) | _measures(begun, n_frequencies)
    found = finish_couplings(begun, progress)
    variables: Variables = {
        "source": ("source", series.names),
        "target": ("target", series.names),
        "lag": ("lag", np.arange(n_lags) / series.sfreq, {"units": "s"}),
        "frequency": (
            "frequency",
            np.linspace(0, series.sfreq / 2, n_frequencies),
            {"units": "Hz"},
        ),
        "order": ("order", found.fitted.orders),
        "impulse_response": ((*LINK, "lag"), found.links.responses),
        "delay": (LINK, found.links.delay, {"units": "s"}),
        "magnitude": ((*LINK, "frequency"), np.abs(found.links.transfer)),
        "phase": (
            (*LINK, "frequency"),
            np.unwrap(np.angle(found.links.transfer)),
            {"units": "rad"},
        ),
    }
    variables |= _tests(found, series) | of_model | _orders(found)
    variables |= _reductions(found, variables["granger"][1])
    _caution_about_links(series, found, variables, progress)
    used = {
        "sfreq": series.sfreq,
        "n_samples": int(found.measured.n_samples),
        "n_blocks": found.measured.n_blocks,
        "orders": found.fitted.orders,
        "loading": float(found.measured.loading),
        "lowpass": series.lowpass or series.sfreq / 2,
        "n_resamples": int(found.links.n_resamples),
    }
    return variables, used


def no_link_variables(series: Series) -> Variables:
    """Return the link variables that every result has, for a single source."""
    lags = np.arange(np.ceil(0.1 * series.sfreq) + 1) / series.sfreq
    unknown = "p_value", "strength", "gain", "gain_low", "gain_high"
    return {
        "source": ("source", series.names),
        "target": ("target", series.names),
        "lag": ("lag", lags, {"units": "s"}),
        "impulse_response": ((*LINK, "lag"), np.zeros((1, 1, len(lags)))),
        "delay": (LINK, [[np.nan]], {"units": "s"}),
        "significant": (LINK, [[False]]),
        "coupled": (LINK, [[False]]),
        **{name: (LINK, [[np.nan]]) for name in unknown},
    }


def prediction_variables(found: Couplings, waveforms: np.ndarray) -> Variables:
    """Return each averaged waveform as every other predicts it, and the normalised errors."""
    predicted, error = map(np.asarray, predict_waveforms(found.model, waveforms))
    return {"predicted_average": ((*LINK, "time"), predicted), "prediction_error": (LINK, error)}


def _tests(found: Couplings, series: Series) -> Variables:
    verdict, spread = found.links, found.links.intervals
    if spread is None:
        return {}
    names = "p_value", "significant", "chance_p_value"
    variables: Variables = {name: (LINK, getattr(verdict, name)) for name in names}
    reasons = REASONS | {Rejection.UNTRUSTED: series.doubt}
    variables["rejection"] = LINK, np.array([reasons[x] for x in Rejection])[verdict.rejection]
    assert verdict.network is not None
    variables |= _sizes(verdict.network) | _networks(verdict.network, series.names)
    variables["band_is_shape"] = LINK, verdict.shape_only
    if found.gains is not None:
        for when, gain, error in zip(("during", "between"), *found.gains, strict=True):
            variables |= {f"gain_{when}": (LINK, gain), f"gain_{when}_error": (LINK, error)}
    for name, axes, ends, attrs in (
        ("impulse_response", ("lag",), spread.responses, {}),
        ("magnitude", ("frequency",), spread.magnitude, {}),
        ("phase", ("frequency",), spread.phase, {"units": "rad"}),
        ("delay", (), spread.delay, {"units": "s"}),
    ):
        for end, values in zip(("low", "high"), ends, strict=True):
            variables[f"{name}_{end}"] = ((*LINK, *axes), values, attrs)
    return variables


def _sizes(network: Network) -> Variables:
    names = "coupled", "strength", "gain", "gain_low", "gain_high", "gain_open"
    variables: Variables = {name: (LINK, getattr(network, name)) for name in names}
    peak, seconds = (*LINK, "peak"), {"units": "s"}
    return variables | {
        "detectable_strength": (LINK, network.detectable),
        "peak_delay": (peak, network.peaks.delay, seconds),
        "peak_width": (peak, network.peaks.width, seconds),
        "peak_gain": (peak, network.peaks.gain),
    }


def _networks(network: Network, names: list[str]) -> Variables:
    """Name the best network, and those that fit about as well."""

    def named(links: Any) -> str:
        return ", ".join(f"{names[j]} → {names[i]}" for j, i in sorted(x[::-1] for x in links))

    best = {*map(tuple, np.argwhere((network.gain > 0) & network.coupled).tolist())}
    doubted = (Rejection.MIXING, Rejection.OPPOSITE, Rejection.THIRD)
    rivals, networks = np.full(network.gain.shape, "", object), [named(best)]
    for link in sorted(best):
        if network.rejection[link] in doubted:
            added = {(i, j) for i, j in network.rival[link].tolist() if i >= 0}
            rivals[link] = named(added) or "no link"
            networks.append(named(best - {link} | added))
    networks = list(dict.fromkeys(x or "no link" for x in networks))[:_MOST_NETWORKS]
    return {"rival": (LINK, rivals.astype(str)), "network": ("network", networks)}


def _measures(found: Couplings, n_frequencies: int) -> Variables:
    """DTF and PDC depend on units, so they are those of series of unit variance."""
    standard = rescale(found.fitted, np.diag(found.measured.correlations[0]) ** -0.5)
    spectra = to_host(spectral_measures(standard, np.linspace(0, 0.5, n_frequencies)))
    named = zip(("granger_spectrum", "dtf", "pdc", "coherence"), spectra, strict=True)
    variables = {name: ((*LINK, "frequency"), values) for name, values in named}
    return {"granger": (LINK, np.asarray(granger_causality(standard))), **variables}


def _model(found: Couplings, series: Series, method: str) -> Variables:
    """The model's matrices, and Hosking's portmanteau test of its innovations."""
    model, n_series = found.model, len(series.names)
    n_states = int(found.fitted.order) * (n_series if method == "var" else 1)
    n_parameters = n_series * n_states * (1 if method == "var" else 2)
    tensor, p_value = to_host(whiteness(model, found.measured, n_parameters))
    return {
        "model_order": ((), found.fitted.order),
        "model_transition": (("next_state", "state"), model.transition[:n_states, :n_states]),
        "model_gain": (("next_state", "source"), model.gain[:n_states]),
        "model_output": (("target", "state"), model.output[:, :n_states]),
        "innovation_cov": (LINK, model.innovation_cov),
        "innovation_correlation": ((*LINK, "innovation_lag"), np.moveaxis(tensor, 0, -1)),
        "innovation_lag": ("innovation_lag", np.arange(len(tensor)) / series.sfreq, {"units": "s"}),
        "whiteness_p_value": ((), p_value),
    }


def _orders(found: Couplings) -> Variables:
    """The sweep, and the responses of the valid orders nearest to the chosen one."""
    fitted, n_lags = found.fitted, found.links.responses.shape[-1]
    distance = np.where(fitted.valid, np.abs(fitted.orders - fitted.order), np.inf)
    nearest = np.argsort(distance, kind="stable")[: min(_N_NEIGHBOURS, fitted.valid.sum())]
    nearest = nearest[np.argsort(fitted.orders[nearest])]
    models = [Model(*(matrices[k] for matrices in fitted.candidates)) for k in nearest]
    responses = np.array([impulse_responses(model, n_lags) for model in models])
    others = responses[fitted.orders[nearest] != fitted.order]
    return {
        "order_valid": ("order", fitted.valid),
        "order_criterion": ("order", np.where(fitted.valid, fitted.criterion, np.nan)),
        "neighbour_order": ("neighbour", fitted.orders[nearest]),
        "neighbour_response": (("neighbour", *LINK, "lag"), responses),
        "order_disagreement": (LINK, np.asarray(disagreement(found.links.responses, others))),
    }


def _reductions(found: Couplings, strength: np.ndarray) -> Variables:
    """Reduce every link, or the 64 strongest; the others get order -1."""
    n = len(strength)
    ranked = sorted(
        map(tuple, np.argwhere(~np.eye(n, dtype=bool))), key=lambda link: -strength[link]
    )[:_MOST_REDUCED]
    stable, *systems = to_host(some_links(found.model, *np.transpose(ranked)))
    reduced = {
        link: to_host(reduce_link(*system))
        for link, *system in zip(ranked, *systems, strict=True)
        if stable[link]
    }
    reduced = {link: x for link, x in reduced.items() if (n * int(x.order)) ** 2 <= _MOST_ENTRIES}
    size = max([1, *(int(link.order) for link in reduced.values())])
    order, bound = np.full((n, n), -1), np.full((n, n), np.nan)
    a, (b, c) = np.zeros((n, n, size, size)), np.zeros((2, n, n, size))
    roots = np.full((2, n, n, size), complex(np.nan, np.nan))
    for link, small in reduced.items():
        order[link], bound[link], used = small.order, small.error_bound, slice(int(small.order))
        a[link], b[link], c[link] = (
            small.transition[:size, :size],
            small.input[:size],
            small.output[:size],
        )
        for row, values in zip(
            roots, poles_and_zeros(a[link][used, used], b[link][used], c[link][used]), strict=True
        ):
            row[link][: len(values)] = values
    return {
        "stable": (LINK, stable),
        "link_order": (LINK, order),
        "link_error_bound": (LINK, bound),
        "link_transition": ((*LINK, "next_link_state", "link_state"), a),
        "link_input": ((*LINK, "next_link_state"), b),
        "link_output": ((*LINK, "link_state"), c),
        "pole_real": ((*LINK, "root"), roots[0].real),
        "pole_imag": ((*LINK, "root"), roots[0].imag),
        "zero_real": ((*LINK, "root"), roots[1].real),
        "zero_imag": ((*LINK, "root"), roots[1].imag),
    }


def _caution_about_links(
    series: Series, found: Couplings, variables: Variables, progress: Progress
) -> None:
    """Warn of what makes delays, verdicts and the model doubtful."""

    def about(which: AnyArray, text: str) -> None:
        if pairs := [f"{series.names[j]} to {series.names[i]}" for i, j in np.argwhere(which)]:
            progress.caution(text.format(listed(pairs, 4)))

    links, reach = found.links, found.measured.n_blocks / series.sfreq
    real = ~np.eye(len(links.delay), dtype=bool) if links.intervals is None else links.significant
    if blur := float(np.asarray(found.measured.blur)):
        progress.caution(
            f"The series fill a band of only {1 / blur:.3g} Hz, which blurs every delay by "
            f"{1e3 * blur:.0f} ms, as their intervals show, and can hide a link; analyse "
            "unfiltered data, and read the band from the link's spectrum."
        )
    about(
        links.rejection == Rejection.FADES,
        "Found during the responses and not between them, so not significant: {}. Responses that "
        "change between trials do that, and so would a link that the stimulus switches on.",
    )
    about(
        real & (links.delay > 0.8 * reach),
        f"The delay lies near the longest lag that the model can see, {1e3 * reach:.0f} ms, for "
        "{}; raise --blocks (n_blocks= in Python).",
    )
    about(
        ~variables["stable"][1] & np.isnan(links.delay),
        "Unstable although the whole model is stable, so that the impulse response grows and has "
        "no delay: {}.",
    )
    about(
        real & (variables["order_disagreement"][1] > 0.5),
        "Neighbouring orders disagree about {}; do not rely on the shape of the response.",
    )
    correlated = np.abs(variables["innovation_correlation"][1][..., 1:]).max() > 0.05
    if variables["whiteness_p_value"][1] < 0.001 and correlated:
        progress.caution(
            "The innovations are not white, so the model misses some of the dynamics; try more "
            "--blocks or higher --orders."
        )
