"""Plots of the links in a result of `analyze` or `connect`.

A link is chosen by `source` and `target`, each a name or a position; by default it is the
strongest significant one.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..dynamics import Identification
from ..io.results.result import series_index
from ..io.results.summary import link_ends, ranked_links
from ..numerics import InputError
from .axes import new_axes, plain

Which = int | str | None
_MEASURES = {
    "granger_spectrum": "Granger (nats)",
    "dtf": "DTF",
    "pdc": "PDC",
    "coherence": "coherence",
}


def _check(result: xr.Dataset, variable: str) -> None:
    if not isinstance(result, xr.Dataset) or variable not in result:
        raise InputError("the result holds no links; plot one from analyze or connect that has")


def chosen_link(
    result: xr.Dataset, source: Which, target: Which, variable: str
) -> tuple[xr.Dataset, dict[str, int]]:
    _check(result, variable)
    given = [None if which is None else series_index(result, which) for which in (target, source)]
    for link in ranked_links(result):
        if all(index in (None, own) for index, own in zip(given, link, strict=True)):
            place = {"target": link[0], "source": link[1]}
            title = " → ".join(link_ends(result)(*link).values())
            return result.isel(place).assign_attrs(link=title), place
    raise InputError("a link joins two different series; choose another source or target")


def link_title(link: xr.Dataset) -> str:
    """Name a link, with its sources' places if it comes from `chosen_link`."""
    return plain(link.attrs.get("link", f"{link['source'].item()} → {link['target'].item()}"))


def _shown_band(result: xr.Dataset) -> np.ndarray:
    """Return which frequencies to draw: above the low-pass, links are not measured."""
    return result["frequency"].values <= result.attrs.get("lowpass", np.inf)


def plot_impulse_response(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    source: Which = None,
    target: Which = None,
    truth: xr.Dataset | None = None,
) -> Axes:
    """Draw a link's impulse response with its 95% band, over those of the neighbouring orders.

    `truth` is a simulation's second result, with its sources in the same order.

    Parameters
    ----------
    result : Result
        From a workflow.
    ax : Axes, optional
        Where to draw; by default, in a new figure.
    source : str or int, optional
        The link's source, by name or number; by default that of the strongest significant link.
    target : str or int, optional
        The link's target, likewise.
    truth : xarray.Dataset, optional
        From `simulate.recording`.

    Returns
    -------
    Axes
        Those that were drawn in.
    """
    link, place = chosen_link(result, source, target, "impulse_response")
    ax = new_axes(1, (5.5, 3.2)) if ax is None else ax
    lags = 1e3 * link["lag"].values
    ax.axhline(0, color="0.7", linewidth=0.6)
    if "impulse_response_low" in link:
        band = link["impulse_response_low"], link["impulse_response_high"]
        label = "95% band" + " of the shape" * bool(link.get("band_is_shape", True))
        ax.fill_between(lags, *band, color="C0", alpha=0.25, linewidth=0, label=label)
    if "neighbour_response" in link:
        lines = ax.plot(lags, link["neighbour_response"].values.T, color="0.55", linewidth=0.5)
        lines[0].set_label("nearby orders")
    ax.plot(lags, link["impulse_response"], color="C0", label="estimate")
    if truth is not None:
        known = truth["impulse_response"].isel(place)
        ax.plot(1e3 * known["lag"], known, "k--", linewidth=1, label="truth")
    verdict = f"delay {1e3 * link['delay'].item():.1f} ms"
    if "significant" in link and not link["significant"]:
        verdict = "only coupled" if link.get("coupled", False) else "not significant"
        if "rejection" in link:
            ax.text(0.02, 0.03, link["rejection"].item(), fontsize="small", transform=ax.transAxes)
    ax.set_title(f"{link_title(link)}: {verdict}", fontsize="medium")
    ax.set(xlabel="lag (ms)", xlim=lags[[0, -1]])
    ax.set_ylabel("response (target / source)")
    ax.legend(fontsize="x-small", loc="upper right")
    return ax


def plot_bode(
    result: xr.Dataset,
    ax: Sequence[Axes] | None = None,
    *,
    source: Which = None,
    target: Which = None,
) -> np.ndarray:
    """Draw a link's gain and phase, with their 95% bands, on two axes.

    Parameters
    ----------
    result : Result
        From a workflow.
    ax : two Axes, optional
        Where to draw; by default, in a new figure.
    source : str or int, optional
        The link's source, by name or number; by default that of the strongest significant link.
    target : str or int, optional
        The link's target, likewise.

    Returns
    -------
    array of Axes
        Those that were drawn in.
    """
    link, _ = chosen_link(result, source, target, "magnitude")
    link = link.isel(frequency=_shown_band(result))
    axes = np.ravel(new_axes(2, (9, 3.2)) if ax is None else np.asarray(ax, object))
    if len(axes) != 2:
        raise InputError(f"ax holds {len(axes)} axes; pass two, for the gain and the phase")
    views: tuple = (
        ("magnitude", "gain (dB)", lambda gain: 20 * np.log10(np.maximum(gain, 1e-300))),
        ("phase", "phase (degrees)", np.degrees),
    )
    hertz = link["frequency"].values
    for view, (name, label, convert) in zip(axes, views, strict=True):
        if f"{name}_low" in link:
            band = (convert(link[f"{name}_{end}"].values) for end in ("low", "high"))
            view.fill_between(hertz, *band, color="C0", alpha=0.25, linewidth=0)
        view.plot(hertz, convert(link[name].values), color="C0")
        view.set_title(link_title(link), fontsize="medium")
        view.set(xlabel="frequency (Hz)", ylabel=label, xlim=hertz[[0, -1]])
    return axes


def plot_measures(
    result: xr.Dataset, ax: Axes | None = None, *, source: Which = None, target: Which = None
) -> Axes:
    """Draw a link's Granger causality, DTF, PDC and coherence against frequency.

    Parameters
    ----------
    result : Result
        From a workflow.
    ax : Axes, optional
        Where to draw; by default, in a new figure.
    source : str or int, optional
        The link's source, by name or number; by default that of the strongest significant link.
    target : str or int, optional
        The link's target, likewise.

    Returns
    -------
    Axes
        Those that were drawn in.
    """
    link, _ = chosen_link(result, source, target, "dtf")
    link = link.isel(frequency=_shown_band(result))
    ax = new_axes(1, (5.5, 3.2)) if ax is None else ax
    for name, label in _MEASURES.items():
        ax.plot(link["frequency"], link[name], label=label, linewidth=1.2)
    ax.set_title(link_title(link), fontsize="medium")
    ax.set(xlabel="frequency (Hz)", ylabel="measure")
    ax.set(xlim=link["frequency"].values[[0, -1]], ylim=(0, max(1, ax.get_ylim()[1])))
    ax.legend(fontsize="x-small", loc="upper right")
    return ax


def draw_gains(result: xr.Dataset, links: Sequence[tuple[int, int]], ax: Axes) -> None:
    """Draw the gain of each (target, source) during the responses and between them."""
    rows, places = tuple(np.transpose(links)), np.arange(len(links))
    for when, shift in ("during", -0.1), ("between", 0.1):
        gains, errors = (result[f"gain_{when}{end}"].values[rows] for end in ("", "_error"))
        ax.errorbar(places + shift, gains, 2 * errors, fmt="o", label=f"{when} the responses")
    ax.axhline(0, color="0.7", linewidth=0.6)
    ax.set_xticks(places, [link_title(result.isel(target=i, source=j)) for i, j in links])
    ax.set(xlim=(-0.7, len(links) - 0.3), ylabel="gain (as fitted = 1)")
    ax.margins(y=0.25)
    ax.legend(fontsize="x-small", ncols=2, loc="lower right")


def plot_links(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw every link's Granger causality as a grid, and mark the significant ones.

    Parameters
    ----------
    result : Result
        From a workflow.
    ax : Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    Axes
        Those that were drawn in.
    """
    _check(result, "granger")
    names = [plain(name) for name in result["source"].values]
    ax = new_axes(1, (5, 4)) if ax is None else ax
    strength = np.where(np.eye(len(names)), np.nan, result["granger"].values)
    image = ax.imshow(strength, cmap="Blues", vmin=0)
    ax.figure.colorbar(image, ax=ax, label="Granger causality (nats)")
    marked = result["significant"].values if "significant" in result else np.isfinite(strength)
    for i, j in np.argwhere(marked):
        text = f"{1e3 * result['delay'].values[i, j]:.0f} ms" if len(names) <= 6 else "•"
        colour = "white" if strength[i, j] > 0.55 * np.nanmax(strength) else "black"
        ax.text(j, i, text, ha="center", va="center", color=colour)
    size = "medium" if len(names) <= 12 else "xx-small"
    slant = 90 * (len(names) * max(map(len, names)) > 30)
    ax.set_xticks(range(len(names)), names, fontsize=size, rotation=slant)
    ax.set_yticks(range(len(names)), names, fontsize=size)
    ax.set(xlabel="from", ylabel="to")
    ax.set_title("Significant links" if "significant" in result else "Links, untested")
    return ax


def plot_orders(result: xr.Dataset | Identification, ax: Axes | None = None) -> Axes:
    """Draw the order sweep: how much worse each order scores than the chosen one.

    Parameters
    ----------
    result : Result or Identification
        From a workflow, or from `identify`.
    ax : Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    Axes
        Those that were drawn in.
    """
    if isinstance(result, Identification):
        sweep: tuple = result.orders, result.valid, result.criterion, result.order
    else:
        _check(result, "order_criterion")
        sweep = (
            result["order"],
            result["order_valid"],
            result["order_criterion"],
            result["model_order"],
        )
    orders, valid, criterion, chosen = map(np.asarray, sweep)
    ax = new_axes(1, (5.5, 3.2)) if ax is None else ax
    excess = np.where(valid, criterion - criterion[valid].min(initial=np.inf), np.nan)
    ax.plot(orders, excess, "o-", markersize=3, label="valid")
    if not valid.all():
        ax.plot(orders[~valid], np.zeros(np.sum(~valid)), "x", color="C3", label="no valid model")
    ax.axvline(int(chosen), color="0.4", linestyle=":", label=f"chosen: {chosen}")
    ax.set_yscale("symlog", linthresh=1e-3)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel="order", ylabel="criterion above the best (nats)", title="Order sweep")
    ax.set_ylim(bottom=-1e-4)
    ax.legend(fontsize="small", loc="upper right")
    return ax


def plot_innovations(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the largest auto- and cross-correlation of the innovations at each lag.

    Parameters
    ----------
    result : Result
        From a workflow.
    ax : Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    Axes
        Those that were drawn in.
    """
    _check(result, "innovation_correlation")
    ax = new_axes(1, (5.5, 3.2)) if ax is None else ax
    sizes, lags = (
        np.abs(result["innovation_correlation"].values),
        1e3 * result["innovation_lag"].values,
    )
    own = np.eye(len(sizes), dtype=bool)
    ax.plot(lags[1:], sizes[own].max(axis=0)[1:], label="with themselves")
    ax.plot(lags, sizes[~own].max(axis=0), label="with each other")
    chance = 3 / np.sqrt(result.attrs["n_samples"])
    ax.axhline(chance, color="0.4", linestyle=":", label="3 standard errors")
    ax.set(xlabel="lag (ms)", ylabel="largest |correlation|", title="Innovations")
    ax.set_ylim(0, 1.45 * ax.get_ylim()[1])
    ax.legend(fontsize="small", loc="upper right")
    return ax
