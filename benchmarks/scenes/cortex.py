"""A Vectorview recording in which the whole folded cortex is active, as strongly as in a person.

The background is scaled to the measured covariance of MNE's sample subject. Sources are patches of
the cortex, with the background's spectrum.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import mne
import numpy as np
from scipy import fft, signal, sparse

from benchmarks.scenes import DATA

SFREQ, N_BACKGROUND = 600.0, 500
# The linear part of the sample subject's talairach.xfm, from their MRI to MNI space.
TALAIRACH = np.array(
    [
        [1.022485, -0.008449, -0.036217],
        [0.071071, 0.914866, 0.406098],
        [0.008756, -0.4337, 1.028119],
    ]
)


@dataclass(frozen=True)
class Source:
    """A patch at an MNI place (mm). Its response is a sum of bumps: (latency s, width s, nAm)."""

    place: tuple
    bumps: tuple
    radius: float = 0.006


@dataclass(frozen=True)
class Experiment:
    """A link is (source, target, lag of its peak in s, gain); it rises for 3 ms, as synapses do."""

    sources: tuple
    links: tuple
    rate: float
    n_stimuli: int


EXPERIMENTS = {
    "median": Experiment(
        (
            Source((-40, -24, 52), ((0.020, 0.003, 15), (0.034, 0.006, -25), (0.060, 0.012, -18))),
            Source((-50, -22, 18), ((0.090, 0.014, 25), (0.150, 0.025, -12))),
            Source((52, -22, 18), ((0.105, 0.016, 18), (0.170, 0.025, -9))),
        ),
        ((0, 1, 0.018, 0.6), (1, 2, 0.025, 0.6)),
        2.0,
        400,
    ),
    "tones": Experiment(
        (
            Source(
                (-50, -24, 8), ((0.050, 0.010, -12), (0.100, 0.016, 45), (0.180, 0.030, -20)), 0.009
            ),
            Source(
                (52, -20, 8), ((0.048, 0.010, -12), (0.094, 0.016, 50), (0.175, 0.030, -20)), 0.009
            ),
        ),
        ((1, 0, 0.020, 0.6),),
        1.0,
        200,
    ),
}


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


@cache
def anatomy():
    """Return the helmet, and fsaverage's cortex within the sample subject's skull, with fields."""
    measured = mne.io.read_info(DATA / "vectorview/test-ave.fif.gz")
    info = mne.pick_info(measured, mne.pick_types(measured, meg=True, exclude=[]))
    with info._unlock():
        info.update(sfreq=SFREQ, lowpass=200.0, highpass=0.1, projs=[], bads=[], line_freq=60.0)
    cortex, skull = (
        np.load(DATA / "anatomy/fsaverage5-cortex.npz"),
        mne.read_bem_surfaces(DATA / "anatomy/sample-1280-bem.fif"),
    )
    template = mne.read_bem_surfaces(
        Path(mne.__file__).parent / "data/fsaverage/fsaverage-inner_skull-bem.fif"
    )[0]["rr"]
    mni, triangles, wall = cortex["vertices"].astype(float), cortex["triangles"], skull[0]["rr"]

    def radii(surface, rays):
        weights = np.exp(200 * (rays @ unit(surface - surface.mean(0)).T - 1))
        return weights @ np.linalg.norm(surface - surface.mean(0), axis=1) / weights.sum(1)

    offsets, shell = (
        np.linalg.solve(TALAIRACH, (points - template.mean(0)).T).T
        for points in (mni, template[::8])
    )
    places = (
        wall.mean(0)
        + 0.97 * offsets * (radii(wall, unit(offsets)) / radii(shell, unit(offsets)))[:, None]
    )
    corners, areas = places[triangles], np.zeros_like(places)
    np.add.at(
        areas,
        triangles,
        np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[:, None] / 6,
    )
    trans = mne.read_trans(DATA / "anatomy/sample_audvis_trunc-trans.fif")
    space = mne.setup_volume_source_space(pos={"rr": places, "nn": unit(areas)})
    forward = mne.make_forward_solution(info, trans, space, mne.make_bem_solution(skull), eeg=False)
    inside, to_head = forward["src"][0]["vertno"], mne.transforms.invert_transform(trans)
    areas, fields = (
        mne.transforms.apply_trans(to_head, areas, move=False),
        np.zeros((info["nchan"], len(places))),
    )
    fields[:, inside] = np.einsum(
        "cdk,dk->cd", forward["sol"]["data"].reshape(info["nchan"], -1, 3), areas[inside]
    )
    ends = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    edges = sparse.csr_array((np.linalg.norm(places[ends[0]] - places[ends[1]], axis=1), ends))
    return info, mni, mne.transforms.apply_trans(to_head, places), areas, fields, edges


def patches(centres, radius):
    """Return each patch's field (channel, patch) for a net 1 A m, and its centre of mass."""
    _, _, places, areas, fields, edges = anatomy()
    weights = np.exp(
        -0.5 * (sparse.csgraph.dijkstra(edges, False, centres, limit=2.5 * radius) / radius) ** 2
    )
    masses = weights * np.linalg.norm(areas, axis=1)
    net = np.maximum(np.linalg.norm(weights @ areas, axis=1), 0.5 * masses.sum(1))
    return fields @ weights.T / net, masses @ places / masses.sum(1, keepdims=True)


def activity(rng, mni, n_times):
    """Return 1/f series of unit variance, with occipital alpha and central mu."""
    f = np.fft.rfftfreq(n_times, 1 / SFREQ)
    series = np.empty((len(mni), n_times), np.float32)
    for row, place in zip(series, mni, strict=True):
        back, central = (
            1 / (1 + np.exp((place[1] + 0.055) / 0.01)),
            np.exp(-0.5 * ((place[1] + 0.022) / 0.02) ** 2),
        )
        power = (f > 0.1) / (3 + f ** rng.uniform(0.9, 1.3)) / (1 + (f / 45) ** 2)
        for centre, width, size in (
            (10, 1.0, 0.4 * back + 0.12 * central),
            (20, 3.0, 0.03 * central),
        ):
            power += size * np.exp(-0.5 * ((f - centre * rng.uniform(0.95, 1.05)) / width) ** 2)
        row[:] = np.fft.irfft(np.sqrt(power) * np.fft.rfft(rng.standard_normal(n_times)), n_times)
    return series / series.std(axis=1, keepdims=True)


def background(rng, n_times, connected):
    """Return the whole cortex's field. If connected, four patches nearby drive each one."""
    info, mni, *_ = anatomy()
    centres = rng.choice(len(mni), N_BACKGROUND, replace=False)
    (fields, places), series = patches(centres, 0.006), activity(rng, mni[centres], n_times)
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    for target in rng.permutation(N_BACKGROUND) if connected else ():
        for source in rng.choice(np.argsort(distances[target])[1:25], 4, replace=False):
            series[target] += 0.3 * np.roll(
                series[source], round(SFREQ * (0.005 + distances[target, source] / 3))
            )
    cov, planar = (
        mne.read_cov(DATA / "vectorview/sample_audvis-cov.fif"),
        mne.pick_types(info, meg="grad"),
    )
    wanted = (
        np.median(np.diag(cov.data)[[cov.ch_names.index(info.ch_names[k]) for k in planar]])
        - 40 * 3e-13**2
    )
    field = fields.astype(np.float32) @ series
    scale = np.sqrt(wanted / np.median(field[planar].var(axis=1)))
    return scale * field.astype(float), 1e9 * scale


def synapse(peak, n_lags):
    rise = np.maximum(np.arange(n_lags) / SFREQ - peak + 0.003, 0) / 0.003
    return rise * np.exp(-rise) / (rise * np.exp(-rise)).sum()


def simulate(experiment, seed, fluctuation=8.0, linked=True, connected=False, louder=None):
    """Return an ``mne.io.Raw`` and the truth. `fluctuation` is each source's own, in nAm RMS.

    With `louder`, every other ten stimuli have the code 2, and that factor on the fluctuations.
    """
    rng, (info, mni, *_) = np.random.default_rng(seed), anatomy()
    intervals = SFREQ / experiment.rate * rng.uniform(0.8, 1.2, experiment.n_stimuli)
    onsets = np.round(np.cumsum(intervals)).astype(int)
    n_times = fft.next_fast_len(int(onsets[-1] + SFREQ), real=True)
    wanted = np.array([source.place for source in experiment.sources]) + rng.normal(
        0, 3, (len(experiment.sources), 3)
    )
    centres = np.linalg.norm(1e3 * mni - wanted[:, None], axis=2).argmin(1)
    made = [
        patches([centre], source.radius)
        for centre, source in zip(centres, experiment.sources, strict=True)
    ]

    moments = fluctuation * activity(rng, mni[centres], n_times).astype(float)
    codes = 1 + (np.arange(len(onsets)) // 10 % 2) * (louder is not None)
    if louder is not None:
        moments[:, codes[np.searchsorted(onsets, np.arange(n_times), "right") - 1] == 2] *= louder
    responses = np.zeros((len(centres), len(centres), 60))
    for source, target, peak, gain in experiment.links if linked else ():
        responses[target, source] = gain * synapse(peak, 60)
        moments[target] += signal.lfilter(responses[target, source], [1], moments[source])
    fluctuations, times, impulses = (
        1e-9 * moments,
        np.arange(int(0.4 * SFREQ)) / SFREQ,
        np.zeros(n_times),
    )
    impulses[onsets] = rng.lognormal(0, 0.2, len(onsets))
    for row, source in zip(moments, experiment.sources, strict=True):
        wave = sum(
            size * np.exp(-0.5 * ((times - at) / width) ** 2) for at, width, size in source.bumps
        )
        row += signal.fftconvolve(impulses, wave)[:n_times]

    field, usual = background(rng, n_times, connected)
    field += 1e-9 * np.hstack([pattern for pattern, _ in made]) @ moments
    planar = np.array(info.get_channel_types()) == "grad"
    field += (
        np.where(planar, 3e-13, 3.5e-15)[:, None]
        * np.sqrt(SFREQ / 2)
        * rng.standard_normal(field.shape)
    )
    field = signal.sosfilt(signal.butter(6, info["lowpass"], fs=SFREQ, output="sos"), field)
    trigger = np.zeros((1, n_times))
    trigger[0, onsets[:, None] + np.arange(5)] = codes[:, None]
    raw = mne.io.RawArray(field, info)
    raw.add_channels(
        [mne.io.RawArray(trigger, mne.create_info(["STI101"], SFREQ, "stim"))],
        force_update_info=True,
    )
    return raw, {
        "origin": None,
        "sfreq": SFREQ,
        "positions": np.vstack([place for _, place in made]),
        "impulse_responses": responses,
        "patterns": np.hstack([pattern for pattern, _ in made]),
        "background_patch_nAm": usual,
        "fluctuations": fluctuations,
    }
