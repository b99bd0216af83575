"""A real head and MNE's fields in it, which the head benchmarks and tests share."""

import functools
import os
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from scipy import signal
from scipy.spatial.transform import Rotation

import megjax as mj
from megjax.forward.heads.surface import fit_sphere
from megjax.io.anatomy.surfaces import place_surfaces
from megjax.io.anatomy.template import template_surface

DATA = Path(os.environ.get("MEGJAX_SHARED", Path(__file__).parents[2] / "shared")) / "data"


class Person(NamedTuple):
    """A recording's info, the surfaces of an MRI as MNE reads them, and their coregistration."""

    info: mne.Info
    surfaces: list
    trans: mne.Transform

    @property
    def files(self):
        return {"surface": self.surfaces, "trans": self.trans}

    @property
    def skull(self):
        return place_surfaces(self.info, self.surfaces, self.trans).meshes[0]

    def space(self, positions):
        places = mne.transforms.apply_trans(self.trans, positions)
        upward = np.tile([0.0, 0, 1], (len(places), 1))
        return mne.setup_volume_source_space(pos={"rr": places, "nn": upward})

    def gain(self, positions, modality, bem=None):
        """MNE's lead field (channel, source, 3), in the order of the info's channels."""
        forward = mne.make_forward_solution(
            self.info,
            self.trans,
            self.space(positions),
            bem or mne.make_bem_solution(self.surfaces),
            meg=modality != "eeg",
            eeg=modality != "meg",
        )
        return forward["sol"]["data"].reshape(-1, len(positions), 3)


@functools.cache
def sample(layers):
    """MNE's sample subject, with 306 MEG channels and 60 electrodes, all good and unprojected."""
    if not DATA.is_dir():
        raise SystemExit("this needs the public recordings; set MEGJAX_SHARED to their folder")
    measured = mne.io.read_info(DATA / "vectorview" / "test-ave.fif.gz")
    measured = mne.pick_info(measured, mne.pick_types(measured, meg=True, eeg=True, exclude=()))
    info = mne.create_info(measured.ch_names, 500.0, measured.get_channel_types())
    info.set_montage(measured.get_montage())["dev_head_t"] = measured["dev_head_t"]
    for channel, original in zip(info["chs"], measured["chs"], strict=True):
        channel.update(loc=original["loc"], coil_type=original["coil_type"])
    surfaces = mne.read_bem_surfaces(DATA / "anatomy" / f"sample{'-1280' * layers}-bem.fif")
    return Person(
        info, surfaces, mne.read_trans(DATA / "anatomy" / "sample_audvis_trunc-trans.fif")
    )


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def cortical_dipoles(rng, skull, count, depths=(0.008, 0.035), tangential=True):
    """Positions below the upper skull, down to 9 degrees under its centre, and unit moments."""
    centre, rays = fit_sphere(skull.vertices), unit(rng.normal(size=(4 * count + 20, 3)))
    rays = rays[rays[:, 2] > -0.15][:count]
    reach = skull.reach(centre, rays) - rng.uniform(*depths, count)
    moments = rng.normal(size=rays.shape)
    return centre + rays * reach[:, None], unit(np.cross(rays, moments) if tangential else moments)


def filled(skull, count, rng):
    """Points throughout the skull, out to nine tenths of the way from its centre."""
    centre, rays = fit_sphere(skull.vertices), unit(rng.normal(size=(count, 3)))
    return centre + rays * (0.9 * skull.reach(centre, rays) * rng.random(count) ** (1 / 3))[:, None]


def eeg_recording(person, seed, links, n_sources=2, n_stimuli=400, bem=None):
    """Return EEG from MNE's three-layer model, referred to its first electrode, and the truth.

    The sources lie 40 mm or more apart and point anywhere. Thirty other dipoles are together as
    strong as one of them, and each electrode has 0.5 microvolts of noise.
    """
    rng, sfreq, period, skull = np.random.default_rng(seed), 500.0, 200, person.skull
    while True:
        places, moments = cortical_dipoles(rng, skull, n_sources + 30, (0.012, 0.03), False)
        gaps = np.linalg.norm(places[:n_sources, None] - places[:n_sources], axis=-1)
        if np.sum(gaps < 0.04) == n_sources:
            break
    patterns = np.einsum("csk,sk->cs", person.gain(places, "eeg", bem), moments)
    n_times, times = (n_stimuli + 1) * period, np.arange(period) / sfreq
    options = {"n_series": n_sources, "sfreq": sfreq}
    series = 18e-9 * mj.simulate.coupled_series(links, n_times=n_times, seed=seed, **options)
    cycles = np.maximum(0, times - 0.02 - 0.03 * np.arange(n_sources)[:, None]) / 0.04
    waves = np.sin(2 * np.pi * cycles) * cycles * np.exp(-4 * cycles)
    series += np.tile(30e-9 * waves / waves.max(), n_stimuli + 1)
    others = signal.lfilter([1], [1, -0.9], rng.normal(size=(30, n_times)))
    data = patterns @ np.vstack([series, 20e-9 / np.sqrt(30) * others / others.std()])
    data += 5e-7 * rng.normal(size=data.shape)
    info = mne.pick_info(person.info, mne.pick_types(person.info, eeg=True))
    raw = mne.io.RawArray(data - data[0], info).filter(None, 125, method="iir", phase="forward")
    raw.set_annotations(mne.Annotations(np.arange(n_stimuli) * period / sfreq, 0, "touch"))
    responses = mj.simulate.link_responses(links, n_lags=51, **options)
    return raw, {"positions": places[:n_sources], "impulse_responses": responses, "sfreq": sfreq}


def digitised_scalp(rng, count=300, noise=0.002, stray_share=0.05):
    """Return `coregister`'s arguments for fsaverage's scalp, the planted pose, and the strays.

    The points cover the scalp, the brow and the nose. Strays lie 10 to 60 mm off in any direction,
    and markers 3 mm off in each coordinate.
    """
    scalp = template_surface("head")
    centres = scalp.corners.mean(axis=1)
    upper = np.flatnonzero(centres[:, 2] + 0.3 * centres[:, 1] > -0.03)
    corners = scalp.corners[rng.choice(upper, count)]
    points = np.einsum("pc,pck->pk", rng.dirichlet(np.ones(3), count), corners)
    points += noise * rng.normal(size=points.shape)
    stray = np.arange(count) < stray_share * count
    points += (
        stray[:, None] * unit(rng.normal(size=points.shape)) * rng.uniform(0.01, 0.06, (count, 1))
    )
    landmarks = np.array(
        [[-0.081, -0.029, -0.041], [0.001, 0.085, -0.035], [0.084, -0.029, -0.041]]
    )
    markers = landmarks + 0.003 * rng.normal(size=(3, 3))
    rotation, shift = Rotation.random(random_state=rng).as_matrix(), rng.uniform(-0.1, 0.1, 3)
    arguments = (points - shift) @ rotation, scalp, (markers - shift) @ rotation, landmarks
    return arguments, mj.instruments.Pose(rotation, shift), stray


def pose_error(found, planted, places=None):
    """The mean distance in metres by which places, or the inner skull's vertices, are moved."""
    places = template_surface("inner_skull-bem").vertices[:642] if places is None else places
    seen = (places - planted.translation) @ planted.rotation
    moved = seen @ np.asarray(found.rotation).T + np.asarray(found.translation)
    return float(np.linalg.norm(moved - places, axis=1).mean())
