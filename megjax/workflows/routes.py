"""The routes from a prepared recording to the series of its sources."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import fft

from ..dynamics.noise import NoiseShares
from ..forward import lead_field
from ..inverse.filters import BandFilters, band_filters, control_sources, source_filters
from ..numerics import InputError
from ..timeseries.averages import evoked_rank
from . import components, pairs
from .components import Components
from .prepare import Prepared
from .progress import Progress
from .series import Series
from .sources import Sources, check_sources, find_sources, no_response, place_sources, too_deep


class RouteOptions(NamedTuple):
    """The options of `analyze` that shape a route."""

    n_sources: int | None = None
    lags: str | Sequence[int] = "fractional"
    n_lags: int = 7
    components: Sequence[int] | None = None
    pairs: Sequence[str | Sequence[str]] | None = None


class Extraction(NamedTuple):
    """Filters (band, source, channel) that give each series, and what is known of its origin.

    A single filter serves all frequencies. `broadband` (source, channel) is for the average.
    """

    names: list[str]
    unit: str
    filters: np.ndarray
    broadband: np.ndarray
    noise: NoiseShares
    sources: Sources | None = None
    components: Components | None = None
    places: np.ndarray | None = None


def beamformer(prepared: Prepared, options: RouteOptions, progress: Progress) -> Extraction:
    """Fit dipoles to the average, and filter each band for them."""
    progress.step("Fitting the sources")
    sources, _ = find_sources(prepared, options.n_sources)
    return _from_sources(prepared, sources, None, progress)


def separate_first(prepared: Prepared, options: RouteOptions, progress: Progress) -> Extraction:
    """Kishida (2009): separate the recording, remix its evoked components, fit dipoles."""
    return _remixed(prepared, options, progress, components.separate_first)


def honest(prepared: Prepared, options: RouteOptions, progress: Progress) -> Extraction:
    """Kishida (2012): the same, with components separated from the fluctuations alone."""
    return _remixed(prepared, options, progress, components.honest)


def sensor_pairs(prepared: Prepared, options: RouteOptions, progress: Progress) -> Extraction:
    """Kishida (2004): separate, remix, and take the principal component of chosen sensor pairs."""
    sensors = prepared.sensors
    pairs.planar_pairs(sensors)
    chosen = pairs.named_pairs(sensors, options.pairs) if options.pairs else None
    rank = int(evoked_rank(prepared.white.matrix @ prepared.parts))
    if not rank:
        raise no_response(prepared)
    parts = _separate(prepared, options, progress, components.separate_first)
    response = parts.remix @ prepared.response
    if chosen is None:
        chosen = pairs.strongest_pairs(sensors, response, options.n_sources or rank)
        peaks = np.abs(pairs.pair_weights(chosen, response) @ response).argmax(axis=1)
        chosen = chosen[np.argsort(peaks, kind="stable")]
    weights = pairs.pair_weights(chosen, response) @ parts.remix
    return Extraction(
        ["+".join(sensors.names[row] for row in pair) for pair in chosen],
        "T/m",
        weights[None],
        weights,
        _shared_sensor_noise(prepared, weights),
        components=parts,
        places=np.asarray(sensors.positions)[chosen[:, 0]],
    )


ROUTES: dict[str, Callable[[Prepared, RouteOptions, Progress], Extraction]] = {
    "beamformer": beamformer,
    "honest": honest,
    "separate-first": separate_first,
    "sensor-pairs": sensor_pairs,
}


def check_route(route: str, options: RouteOptions) -> None:
    """Refuse an unknown route, and options that the route would silently ignore."""
    if route not in ROUTES:
        raise InputError(f"there is no route {route!r}; choose one of {', '.join(ROUTES)}")
    if options.pairs and route != "sensor-pairs":
        raise InputError("pairs are named, but the route uses none; choose --route sensor-pairs")
    if options.components is not None and route == "beamformer":
        raise InputError("components are named, but the route has none; choose --route honest")
    if options.n_sources is not None and options.n_sources < 1:
        raise InputError(f"n_sources is {options.n_sources}; ask for one or more")


def _separate(
    prepared: Prepared, options: RouteOptions, progress: Progress, step: Any
) -> Components:
    progress.step("Separating the components")
    count = options.n_lags if isinstance(options.lags, str) else len(options.lags)
    return step(prepared, options.lags, count, options.components, progress)


def _remixed(
    prepared: Prepared, options: RouteOptions, progress: Progress, step: Any
) -> Extraction:
    progress.step("Counting the sources")
    counted, atoms = find_sources(prepared, options.n_sources)
    parts, count = _separate(prepared, options, progress, step), len(counted.positions)
    if (
        np.linalg.matrix_rank(prepared.white.matrix @ parts.remix @ prepared.white.inverse, 1e-6)
        < count
    ):
        raise InputError(
            f"the evoked components are too few to tell {count} sources apart; use the beamformer "
            "route, other lags, or name more components with --component"
        )
    sources = place_sources(prepared, parts.remix @ prepared.response, atoms, count)
    moved = (
        np.linalg.norm(sources.positions[:, None] - counted.positions, axis=-1).min(axis=1).max()
    )
    if moved > 0.01:
        progress.caution(
            f"The separation has moved a source {1e3 * moved:.0f} mm from where the whole average "
            "puts it; prefer the beamformer route for this recording."
        )
    return _from_sources(prepared, sources, parts, progress)


def _from_sources(
    prepared: Prepared, sources: Sources, parts: Components | None, progress: Progress
) -> Extraction:
    check_sources(prepared, sources, progress)
    names = [f"S{number + 1}" for number in range(len(sources.positions))]
    weights = np.asarray(source_filters(sources.patterns, prepared.covariance))
    best = _band_filters(prepared, sources)
    filters, output, noise = map(np.asarray, best)
    if parts is not None:
        # Remixing loses part of each pattern; this gives the filters unit gain and nulls again.
        weights = np.linalg.solve(weights @ parts.remix @ sources.patterns, weights @ parts.remix)
        # Whatever another filter passes beyond the best one's output is noise.
        filters, passed = weights[None], weights @ prepared.bands @ weights.T
        output, noise = passed, noise + passed - output
    return Extraction(
        names, "A m", filters, weights, _shares(prepared, noise, output), sources, parts
    )


def _band_filters(prepared: Prepared, sources: Sources) -> BandFilters:
    assert prepared.head is not None
    places, directions = control_sources(sources.positions, np.asarray(prepared.head.origin))
    inside = prepared.head.region(prepared.sensors).clip(jnp.asarray(places.reshape(-1, 3)))
    gain = np.asarray(lead_field(prepared.sensors, prepared.head, np.asarray(inside)))
    controls = np.einsum("cspk,spk->csp", gain.reshape(-1, *places.shape), directions)
    return band_filters(sources.patterns, controls, prepared.bands, prepared.white, prepared.top)


def _shares(prepared: Prepared, noise: np.ndarray, output: np.ndarray) -> NoiseShares:
    amplitude = np.sqrt(np.diagonal(output, axis1=1, axis2=2))
    return NoiseShares(prepared.cycles, noise / amplitude[:, None] / amplitude[:, :, None])


def _shared_sensor_noise(prepared: Prepared, weights: np.ndarray) -> NoiseShares:
    """Without a head model: take what the series share in the top band for sensor noise.

    Its spectrum is that of the quieter half of the sensors' directions.
    """
    scale = prepared.sensors.typical_noise
    values = np.linalg.eigvalsh(prepared.bands / scale / scale[:, None])
    shape = np.median(values[:, -int(prepared.white.rank) :], axis=1)
    output = weights @ prepared.bands @ weights.T
    shared = output[prepared.top] * (1 - np.eye(len(weights)))
    return _shares(prepared, (shape / shape[prepared.top])[:, None, None] * shared, output)


def extract_series(prepared: Prepared, extraction: Extraction) -> Series:
    """Filter the fluctuations, in one more pass over the recording."""
    recording = prepared.stream.recording
    n_bands, n_series, n_channels = extraction.filters.shape
    stacked = extraction.filters.reshape(-1, n_channels)
    evoked = prepared.evoked.filtered(stacked)
    pieces = [
        evoked.subtract(block._replace(data=stacked @ block.data)) for block in prepared.stream
    ]
    outputs = np.concatenate(pieces, axis=1).reshape(n_bands, n_series, -1)
    data = outputs[0, :, : recording.n_times].copy()
    # Every band's filter passes the sources alike, so blending them changes the noise alone.
    for start, stop in recording.spans if n_bands > 1 else ():
        count = fft.next_fast_len(
            2 * (stop - start) if stop - start < 4096 else stop - start + 4096, real=True
        )
        cycles, change = fft.rfftfreq(count), 0
        for band, corners in enumerate(np.eye(n_bands)[1:], 1):
            difference = fft.rfft(outputs[band, :, start:stop] - outputs[0, :, start:stop], count)
            change += difference * np.interp(cycles, prepared.cycles, corners)
        data[:, start:stop] += fft.irfft(change, count)[:, : stop - start]
    lowpass = recording.instance.info["lowpass"]
    deep = {} if extraction.sources is None else too_deep(prepared, extraction.sources)
    return Series(
        data,
        recording.spans,
        recording.sfreq,
        extraction.names,
        extraction.noise,
        lowpass,
        (*deep,),
    )
