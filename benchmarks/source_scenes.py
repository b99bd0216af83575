"""Simulated sources that the source benchmarks and tests share."""

import functools
from importlib.resources import files

import mne
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

import megjax as mj
from benchmarks.instrument_scenes import HEAD, ORIGIN, make_info
from megjax.forward.heads.surface import fit_sphere
from megjax.forward.regions import unit_sphere
from megjax.io.results.convert import gain_from_forward
from megjax.simulate.patches import half_cylinder

FSAVERAGE = files("mne") / "data" / "fsaverage"
ICOSAHEDRA = files("mne") / "data" / "icos.fif.gz"


@functools.cache
def centred_info(system, step=1):
    """Every `step`-th channel of a canonical helmet, with its centre of curvature at ORIGIN."""
    info = make_info(system)
    centre = fit_sphere(np.array([channel["loc"][:3] for channel in info["chs"]]))
    info["dev_head_t"]["trans"][:3, 3] = ORIGIN - centre
    return mne.pick_info(info, range(0, info["nchan"], step))


@functools.cache
def helmet(system, step=1):
    return mj.io.sensors_from_info(centred_info(system, step))


def radial_sensors(directions=None):
    """Nara's array: radial magnetometers all over a sphere of 120 mm."""
    directions = unit_sphere(361) if directions is None else directions
    return mj.point_sensors(ORIGIN + 0.12 * directions, directions)


def chapter_cases():
    """The half-cylinder patches of Nara's three cases."""
    one, two = (
        half_cylinder(ORIGIN + 0.07 * np.array([np.sin(angle), 0, np.cos(angle)]))
        for angle in np.radians([-10, 80])
    )
    return {"i": [one], "ii": [two], "iii": [one, two]}


def noisy_patches(rng, patches, sensors, n_draws):
    """Their field with noise of 5% of its RMS, as (channel, draw), and their centroids."""
    field = sum(np.asarray(patch.field(sensors, HEAD)) for patch in patches)
    noise = 0.05 * np.sqrt(np.mean(field**2)) * rng.standard_normal((len(field), n_draws))
    return field[:, None] + noise, np.array([patch.centroid for patch in patches])


def random_dipoles(rng, count, *, apart=0.03, axes=slice(3), upper=True):
    """Positions 40 to 80 mm from the origin, apart along `axes`, and tangential 20 nAm moments."""
    while True:
        directions = rng.standard_normal((count, 3))
        directions[:, 2] = np.abs(directions[:, 2]) if upper else directions[:, 2]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        offsets = directions * rng.uniform(0.04, 0.08, (count, 1))
        gaps = np.linalg.norm((offsets[:, None] - offsets)[..., axes], axis=2)
        if (gaps + np.eye(count)).min() > apart:
            moments = np.cross(directions, rng.standard_normal((count, 3)))
            return ORIGIN + offsets, 2e-8 * moments / np.linalg.norm(moments, axis=1, keepdims=True)


def dipole_field(sensors, positions, moments, head=HEAD):
    """Moments are (source, 3) or (source, 3, time)."""
    return np.einsum("csk,sk...->c...", mj.lead_field(sensors, head, positions), moments)


def random_multipoles(rng, sensors, count, extent, n_draws):
    """Exact fields (channel, draw) of dipoles with general quadrupoles, and their positions."""
    fields, places = [], []
    for _ in range(n_draws):
        positions, moments = random_dipoles(rng, count, apart=0.02, axes=slice(2), upper=False)
        field = dipole_field(sensors, positions, moments)
        if extent:
            gain = mj.forward.quadrupole_lead_field(sensors, HEAD, positions, observable=False)
            field += np.einsum("csij,sij->c", gain, 1e-8 * extent * rng.normal(size=(count, 3, 3)))
        fields.append(field)
        places.append(positions)
    return np.transpose(fields), np.array(places)


def errors_mm(found, truth, axes=slice(3)):
    """The distance from each true source to the found one that it is paired with, for any batch."""

    def one(found, truth):
        gaps = np.nan_to_num(np.linalg.norm(truth[:, None] - found, axis=2), nan=np.inf)
        return 1e3 * gaps[linear_sum_assignment(np.minimum(gaps, 1e3) ** 2)]

    pair = np.vectorize(one, signature="(n,k),(n,k)->(n)")
    return pair(np.asarray(found, float)[..., axes], np.asarray(truth)[..., axes])


def bem_scene(ico, step=1, n_sources=200):
    """Vectorview sensors about fsaverage: sensors, inner skull, and MNE's one-layer BEM forward."""
    (skull,) = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-inner_skull-bem.fif")
    trans = mne.read_trans(FSAVERAGE / "fsaverage-trans.fif")
    points = mne.transforms.apply_trans(np.linalg.inv(trans["trans"]), skull["rr"])
    info = centred_info("neuromag", step).copy()
    info["dev_head_t"]["trans"][:3, 3] += fit_sphere(points) - ORIGIN
    # The skull is an icosahedral mesh of grade 5, whose vertices include those of coarser grades.
    fine, mesh = (mne.read_bem_surfaces(ICOSAHEDRA, s_id=9000 + grade) for grade in (5, ico))
    kept = KDTree(fine["rr"]).query(mesh["rr"])[1]
    coarse = {key: skull[key] for key in ("id", "coord_frame")} | {"sigma": 0.3}
    coarse |= {key: mesh[key] for key in ("np", "ntri", "tris")} | {"rr": skull["rr"][kept]}
    bem = mne.make_bem_solution([mne.surface.complete_surface_info(coarse)])
    rng, centre = np.random.default_rng(0), fit_sphere(points)
    depths = rng.uniform(0.1, 0.88**3, (n_sources, 1)) ** (1 / 3)
    positions = centre + depths * (rng.choice(points, n_sources) - centre)
    in_mri = mne.transforms.apply_trans(trans, positions)
    space = mne.setup_volume_source_space(
        pos={"rr": in_mri, "nn": np.tile([0.0, 0, 1], (n_sources, 1))}
    )
    forward = mne.make_forward_solution(info, trans, space, bem, eeg=False)
    return mj.io.sensors_from_info(info), points, forward


def median_difference(head, sensors, forward):
    """The median over sources of the relative difference from a forward's weighted lead field."""
    reference, positions = gain_from_forward(forward, sensors)
    weights = 1 / sensors.typical_noise[:, None, None]
    difference = (np.asarray(mj.lead_field(sensors, head, positions)) - reference) * weights
    sizes = [np.sqrt(np.sum(gain**2, axis=(0, 2))) for gain in (difference, reference * weights)]
    return float(np.median(sizes[0] / sizes[1]))


def noisy_dipoles(rng, sensors, count, n_times, n_draws):
    """True positions, and fields (draw, channel, time) with the sensors' typical noise."""
    positions, moments = random_dipoles(rng, count, apart=0.06)
    waves = np.cos(np.arange(n_times) * rng.uniform(0.2, 1, (count, 1)))
    field = dipole_field(sensors, positions, 2 * moments[..., None] * waves[:, None])
    return positions, field + sensors.typical_noise[:, None] * rng.normal(
        size=(n_draws, *field.shape)
    )
