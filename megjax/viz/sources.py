"""Sources in three views, their moments over time, and field maps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse
from scipy.interpolate import RBFInterpolator
from scipy.spatial import Delaunay

from ..forward import Sensors
from ..numerics import InputError
from .anatomy import draw_surfaces, surfaces_of
from .axes import UNITS, VIEWS, new_axes, plain, three_views

_MOST_NAMED = 10


def plot_sources(
    sources: Any,
    ax: Sequence[Axes] | None = None,
    *,
    truth: Any = None,
    sensors: Sensors | None = None,
    confidence: Any = None,
    names: Sequence[str] | None = None,
    head: Any = None,
) -> np.ndarray:
    """Draw sources from above, from behind and from the right, in millimetres.

    Parameters
    ----------
    sources : result, fit or (source, 3)
        A workflow's result, anything with ``positions``, or positions in metres. Leading axes, as
        of a moving fit or a bootstrap, are drawn as a cloud of points.
    ax : three Axes, optional
        Where to draw; by default, in a new figure.
    truth : (source, 3), optional
        Known positions in metres, drawn as crosses.
    sensors : Sensors, optional
        Drawn in grey. Without them the views span a head.
    confidence : Confidence, optional
        Its regions are drawn as the ellipses that they project to.
    names : sequence of str, optional
    head : Head or list of (vertices, triangles), optional
        Its surfaces, from the inside out, are drawn behind the sources.

    Returns
    -------
    The three Axes.
    """
    if isinstance(sources, xr.Dataset):
        if "position" not in sources:
            raise InputError("the result has no positions; plot one from analyze or localize")
        names = [str(name) for name in sources["source"].values] if names is None else names
        sources = sources["position"].transpose(..., "source", "xyz").values
    points = _millimetres(getattr(sources, "positions", sources), "sources")
    count = points.shape[1]
    labels = _labels(names, count)
    axes = three_views(ax, 3.6)
    frame = np.array([[-90.0, -90, -30], [90, 90, 150]])
    if sensors is not None:
        frame = 1e3 * np.asarray(sensors.positions)
    known = np.empty((0, 3)) if truth is None else _millimetres(truth, "truth").reshape(-1, 3)
    surfaces = surfaces_of(head)
    shown = np.concatenate([frame, *points, known, *(1e3 * mesh.vertices for mesh in surfaces)])
    lower, upper = np.nanmin(shown, axis=0), np.nanmax(shown, axis=0)
    limits = ((lower + upper) / 2)[:, None] + 0.53 * (upper - lower).max() * np.array([-1, 1])
    style = {"s": 55, "edgecolors": "white"} if len(points) == 1 else {"s": 9, "alpha": 0.6}

    for view, (_, across, up) in zip(axes, VIEWS, strict=True):
        draw_surfaces(view, surfaces, across, up)
        if sensors is not None:
            view.scatter(frame[:, across], frame[:, up], s=3, color="0.7", label="sensors")
        for number, label in enumerate(labels):
            colour, places = f"C{number}", points[:, number, [across, up]]
            label = label if count <= _MOST_NAMED else "_"
            view.scatter(*places.T, color=colour, label=label, zorder=3, **style)
            if confidence is not None:
                semi_axes = 1e3 * np.asarray(confidence.semi_axes)[number, [across, up]]
                view.add_patch(_shadow(places.mean(axis=0), semi_axes, colour))
        if len(known):
            view.plot(known[:, across], known[:, up], "k+", ms=11, label="truth", zorder=4)
        view.set(xlim=limits[across], ylim=limits[up])
        view.grid(color="0.93")
        view.set_axisbelow(True)
    if axes[1].get_legend_handles_labels()[0]:
        axes[1].legend(loc="lower center", fontsize="x-small", ncols=2, columnspacing=0.8)
    return axes


def plot_moments(fit: Any, ax: Axes | None = None, *, times: Any = None) -> Axes:
    """Draw each dipole's moment along its main direction, in nAm.

    Parameters
    ----------
    fit : DipoleFit or a result of ``localize``
    ax : Axes, optional
        Where to draw; by default, in a new figure.
    times : (time,), optional
        Seconds. Without them a fit is drawn against its sample numbers.

    Returns
    -------
    Axes
        Those that were drawn in.
    """
    names: Any = None
    if isinstance(fit, xr.Dataset):
        moments, times, names = (fit[name].values for name in ("moment", "time", "source"))
    else:
        moments = np.asarray(fit.moments, float)
        moments = moments[..., None] if moments.ndim == 2 else moments
        if moments.ndim == 4:
            moments = np.concatenate(list(moments), axis=-1)
    ax = new_axes(1, (6, 3)) if ax is None else ax
    abscissa = np.arange(moments.shape[-1]) if times is None else 1e3 * np.asarray(times)
    for label, moment in zip(
        _labels(names, len(moments)), 1e9 * np.nan_to_num(moments), strict=True
    ):
        series = np.linalg.svd(moment, full_matrices=False)[0][:, 0] @ moment
        series *= np.sign(series[np.abs(series).argmax()])
        ax.plot(abscissa, series, marker="o" * (len(series) == 1), label=label)
    ax.axhline(0, color="0.7", linewidth=0.6)
    ax.set(xlabel="sample" if times is None else "time (ms)", ylabel="moment (nAm)")
    ax.legend(fontsize="small")
    return ax


def plot_scan(scan: Any, positions: Any, ax: Sequence[Axes] | None = None) -> np.ndarray:
    """Draw the least cost of a grid search along each line of sight, under the sources it chose.

    Parameters
    ----------
    scan : Scan
    positions : (point, 3)
        The grid that was searched, in metres.
    ax : three Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    array of Axes
        Those that were drawn in.
    """
    cost = np.atleast_2d(scan.cost).min(axis=0)
    points = _millimetres(positions, "positions")[0]
    if len(points) != len(cost):
        raise InputError(
            f"the scan has {len(cost)} points and positions {len(points)}; pass its grid"
        )
    axes, order = plot_sources(scan, ax), np.argsort(-cost)
    for view, (_, across, up) in zip(axes, VIEWS, strict=True):
        drawn = view.scatter(
            *points[order][:, [across, up]].T, c=cost[order], s=30, marker="s", cmap="gray"
        )
        view.autoscale()
    axes[0].figure.colorbar(drawn, ax=list(axes), shrink=0.7, label="cost")
    return axes


def plot_descent(optimum: Any, ax: Axes | None = None) -> Axes:
    """Draw the loss of each start of an `Optimum` against the step.

    Parameters
    ----------
    optimum : Optimum
        From `inverse.optimize`.
    ax : Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    Axes
        Those that were drawn in.
    """
    history = np.asarray(optimum.history)
    ax = new_axes(1, (6, 3)) if ax is None else ax
    ax.plot(history.T, linewidth=1)
    ax.set(xlabel="step", ylabel="loss", yscale="log" if np.nanmin(history) > 0 else "linear")
    return ax


def plot_field(
    pattern: Any,
    sensors: Sensors,
    ax: Axes | None = None,
    *,
    kind: str | None = None,
    limit: float | None = None,
    colorbar: bool = True,
) -> Axes:
    """Draw a field as a map seen from above, with the nose at the top.

    Parameters
    ----------
    pattern : (channel,)
        T, T/m for planar gradiometers, or V.
    sensors : Sensors
        The channels. Their `names` order the rows.
    ax : Axes, optional
        Where to draw; by default, in a new figure.
    kind : "magnetometer", "axial", "planar" or "eeg", optional
        The channels to draw: by default the commonest kind that has a sign. Channels that share a
        place, such as planar pairs, are drawn as their magnitude.
    limit : float, optional
        The end of the colour scale, in the units of `pattern`.
    colorbar : bool
        Leave it out for patterns in arbitrary units.

    Returns
    -------
    Axes
        Those that were drawn in.
    """
    pattern = np.asarray(pattern, float)
    if pattern.shape != (len(sensors),):
        raise InputError(
            f"pattern has shape {pattern.shape}; pass ({len(sensors)},), one a channel"
        )
    kind = kind or mapped_kind(sensors)
    chosen = np.array(sensors.kinds) == kind
    if not chosen.any():
        raise InputError(
            f"no channel is of kind {kind!r}; choose from {sorted(set(sensors.kinds))}"
        )
    factor, unit = UNITS[kind]
    positions, values = np.asarray(sensors.positions)[chosen], factor * pattern[chosen]
    sites = np.argmax(np.linalg.norm(positions[:, None] - positions, axis=2) < 1e-3, axis=1)
    firsts, site = np.unique(sites, return_inverse=True)
    signed = kind != "planar" and len(firsts) == len(values)
    if not signed:
        values = np.sqrt(np.bincount(site, values**2))
    flat, is_helmet = _flatten(positions[firsts])
    top = (np.abs(values).max() if limit is None else factor * limit) or 1.0
    colours: dict = {"cmap": "RdBu_r" if signed else "Reds", "vmin": -top * signed, "vmax": top}

    ax = new_axes(1, (3.6, 3)) if ax is None else ax
    if len(flat) > 3 and np.linalg.matrix_rank(flat - flat[0], tol=1e-3) == 2:
        edge = np.linspace(-1.02, 1.02, 160)
        pixels = np.stack(np.meshgrid(edge, edge), axis=-1).reshape(-1, 2)
        inside = Delaunay(flat).find_simplex(pixels) >= 0
        image: np.ndarray = np.full(len(pixels), np.nan)
        image[inside] = RBFInterpolator(flat, values, smoothing=1e-6)(pixels[inside])
        image = image.reshape(len(edge), -1)
        drawn: Any = ax.imshow(image, origin="lower", extent=(-1.02, 1.02, -1.02, 1.02), **colours)
        levels = top * np.linspace(-0.9, 0.9, 10)
        ax.contour(edge, edge, image, levels, colors="0.25", linewidths=0.4)
        ax.scatter(flat[:, 0], flat[:, 1], s=2, color="0.2", linewidths=0)
    else:
        drawn = ax.scatter(flat[:, 0], flat[:, 1], c=values, s=120, edgecolors="0.2", **colours)
    if is_helmet:
        front = max(flat[:, 1].max(), 0.5) + 0.04
        ax.plot([-0.09, 0, 0.09], front + np.array([0, 0.11, 0]), color="0.2", linewidth=1)
    ax.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.18), aspect="equal")
    ax.set_axis_off()
    if colorbar:
        ax.figure.colorbar(
            drawn, ax=ax, shrink=0.75, label=unit if signed else f"magnitude ({unit})"
        )
    return ax


def mapped_kind(sensors: Sensors) -> str:
    """Return the kind of channel that `plot_field` draws by default."""
    counts = {kind: sensors.kinds.count(kind) for kind in sorted(set(sensors.kinds))}
    signed = [kind for kind in counts if kind != "planar" and 4 * counts[kind] > len(sensors)]
    return max(signed or counts, key=counts.__getitem__)


def _flatten(positions: np.ndarray) -> tuple[np.ndarray, bool]:
    """Map a helmet by its angles from the top, or a flat array by its plane, into the unit disc."""
    offsets = positions - positions.mean(axis=0)
    _, spreads, directions = np.linalg.svd(offsets, full_matrices=False)
    is_helmet = len(positions) > 4 and spreads[2] > 0.02 * spreads[0]
    if is_helmet:
        design = np.column_stack([2 * offsets, np.ones(len(offsets))])
        x, y, z = (offsets - np.linalg.lstsq(design, (offsets**2).sum(axis=1))[0][:3]).T
        turned = np.arctan2(np.hypot(x, y), z) * np.exp(1j * np.arctan2(y, x))
        flat = np.column_stack([turned.real, turned.imag])
    else:
        flat = np.delete(
            offsets, np.abs(directions[-1]).argmax() if len(offsets) > 2 else 2, axis=1
        )
    return flat / (np.linalg.norm(flat, axis=1).max() or 1.0), bool(is_helmet)


def _shadow(centre: np.ndarray, semi_axes: np.ndarray, colour: str) -> Ellipse:
    directions, lengths, _ = np.linalg.svd(np.nan_to_num(semi_axes, posinf=1e3, neginf=-1e3))
    angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
    return Ellipse(tuple(centre), *(2 * lengths), angle=angle, color=colour, alpha=0.3, zorder=2)


def _millimetres(positions: Any, name: str) -> np.ndarray:
    """Return positions shaped (draw, source, 3)."""
    points = 1e3 * np.atleast_2d(np.asarray(positions, float))
    if points.shape[-1] != 3:
        raise InputError(f"{name} has shape {points.shape}; pass (source, 3) in metres")
    return points.reshape(-1, *points.shape[-2:])


def _labels(names: Sequence[str] | None, count: int) -> list[str]:
    if names is not None and len(names) != count:
        raise InputError(f"there are {len(names)} names for {count} sources; pass one for each")
    texts = map(plain, range(1, count + 1) if names is None else names)
    return [f"source {text}" if text.isdigit() else text for text in texts]
