"""Everything that a result says about the links, as labelled arrays."""

from typing import Any

import numpy as np

from ...dynamics import Network, Rejection, predict_waveforms, reduce_link
from ...dynamics.links.diagnostics import disagreement
from ...dynamics.links.feedback import some_links
from ...io.results.lti import poles_and_zeros
from ...numerics.tracing import to_host
from .couplings import Couplings, LinkOptions, Series, finish_couplings
from .link_cautions import caution_about_links
from .model_measures import ModelMeasures, model_measures
from .progress import Progress

LINK = ("target", "source")
Variables = dict[str, Any]
_MOST_REDUCED = 64
_MOST_ENTRIES = 2**27  # of all links' transitions, which are padded to the highest order: 1 GB
_MOST_NETWORKS = 20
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
    series: Series, begun: Couplings, options: LinkOptions, progress: Progress
) -> tuple[Variables, Variables, Variables]:
    """Return the variables, the coordinates and the settings of the links."""
    sizes = begun.links.responses.shape[-1], begun.links.transfer.shape[-1]
    measures = model_measures(begun.measured, begun.fitted, options.method, *sizes)
    found, measures = finish_couplings(begun, progress), to_host(measures)
    frequencies = np.linspace(0, series.sfreq / 2, found.links.transfer.shape[-1])
    coords = {
        "source": series.names,
        "target": series.names,
        "lag": ("lag", np.arange(found.links.responses.shape[-1]) / series.sfreq, {"units": "s"}),
        "frequency": ("frequency", frequencies, {"units": "Hz"}),
        "order": found.fitted.orders,
    }
    variables: Variables = {
        "impulse_response": ((*LINK, "lag"), found.links.responses),
        "delay": (LINK, found.links.delay, {"units": "s"}),
        "magnitude": ((*LINK, "frequency"), np.abs(found.links.transfer)),
        "phase": (
            (*LINK, "frequency"),
            np.unwrap(np.angle(found.links.transfer)),
            {"units": "rad"},
        ),
    }
    variables |= _tests(found, series) | _measures(measures) | _model(found, int(measures.n_states))
    variables |= _orders(found, measures) | _innovations(measures, series)
    variables |= _reductions(found, variables["granger"][1])
    caution_about_links(series, found, variables, progress)
    settings = options._asdict() | {
        "sfreq": series.sfreq,
        "n_samples": int(found.measured.n_samples),
        "n_blocks": found.measured.n_blocks,
        "orders": found.fitted.orders,
        "loading": float(found.measured.loading),
        "lowpass": series.lowpass or series.sfreq / 2,
        "n_resamples": int(found.links.n_resamples),
    }
    return variables, coords, settings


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


def _measures(measures: ModelMeasures) -> Variables:
    names = ("granger_spectrum", "dtf", "pdc", "coherence")
    spectra = zip(names, measures.spectra, strict=True)
    variables = {name: ((*LINK, "frequency"), values) for name, values in spectra}
    return {"granger": (LINK, measures.granger), **variables}


def _model(found: Couplings, n_states: int) -> Variables:
    model, used = found.model, slice(n_states)
    return {
        "model_order": ((), found.fitted.order),
        "model_transition": (("next_state", "state"), model.transition[used, used]),
        "model_gain": (("next_state", "source"), model.gain[used]),
        "model_output": (("target", "state"), model.output[:, used]),
        "innovation_cov": (LINK, model.innovation_cov),
    }


def _orders(found: Couplings, measures: ModelMeasures) -> Variables:
    """The sweep, and the responses of the valid orders nearest to the chosen one."""
    fitted, nearest = found.fitted, measures.nearest
    responses = np.array(measures.responses)
    others = responses[fitted.orders[nearest] != fitted.order]
    spread = np.asarray(disagreement(found.links.responses, others))
    return {
        "order_valid": ("order", fitted.valid),
        "order_criterion": ("order", np.where(fitted.valid, fitted.criterion, np.nan)),
        "neighbour_order": ("neighbour", fitted.orders[nearest]),
        "neighbour_response": (("neighbour", *LINK, "lag"), responses),
        "order_disagreement": (LINK, spread),
    }


def _innovations(measures: ModelMeasures, series: Series) -> Variables:
    tensor, p_value = measures.whiteness
    lags = np.arange(len(tensor)) / series.sfreq
    return {
        "innovation_correlation": ((*LINK, "innovation_lag"), np.moveaxis(tensor, 0, -1)),
        "innovation_lag": ("innovation_lag", lags, {"units": "s"}),
        "whiteness_p_value": ((), p_value),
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
