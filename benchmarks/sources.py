"""Speed of lead fields, dipole fits and the pair search, each beside its peer."""

import functools

import jax
import mne
import numpy as np

import megjax as mj
from benchmarks import head_scenes
from benchmarks.harness import Job
from benchmarks.instrument_scenes import HEAD, ORIGIN, brain
from benchmarks.source_scenes import centred_info, dipole_field, errors_mm, helmet, random_dipoles

N_POINTS = 9514
N_FITS = 200


def on_device(dtype, *trees):
    return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf, dtype)), trees)


def lead_field():
    info, sensors, positions = centred_info("neuromag"), helmet("neuromag"), brain(N_POINTS)
    normals = np.tile([0.0, 0, 1], (N_POINTS, 1))
    space = mne.setup_volume_source_space(pos={"rr": positions, "nn": normals})
    sphere = mne.make_sphere_model(ORIGIN, head_radius=None)

    def ours(dtype):
        inputs = on_device(dtype, sensors, HEAD, positions)
        return lambda: mj.lead_field(*inputs)

    def peer():
        return mne.make_forward_solution(info, None, space, sphere, eeg=False)["sol"]["data"]

    def check(gain, theirs):
        error = np.linalg.norm(np.reshape(gain, theirs.shape) - theirs) / np.linalg.norm(theirs)
        return error < (1e-5 if gain.dtype == np.float64 else 1e-4), f"differs by {error:.0e}"

    return Job("lead field, 306 x 9,514", "MNE with numba", 40, ours, peer, check)


def dipole_fits():
    info, sensors, rng = centred_info("neuromag"), helmet("neuromag"), np.random.default_rng(0)
    noise = sensors.typical_noise
    fields = np.transpose([dipole_field(sensors, *random_dipoles(rng, 1)) for _ in range(N_FITS)])
    fields = 2 * fields + noise[:, None] * rng.standard_normal(fields.shape)
    # A full covariance, as a recording has: a diagonal one would spare us a product in each step.
    samples = noise[:, None] * rng.standard_normal((len(noise), 20_000))
    covariance = mne.Covariance(np.cov(samples), list(sensors.names), [], [], samples.shape[1])
    evoked, sphere = mne.EvokedArray(fields, info), mne.make_sphere_model(ORIGIN, head_radius=None)

    def ours(dtype):
        inputs = on_device(dtype, fields, sensors, HEAD)
        return lambda: mj.inverse.fit_moving_dipoles(*inputs, noise_cov=covariance)

    def peer():
        """With the coil integration that we use; by default MNE's fits take fewer points."""
        return mne.fit_dipole(evoked, covariance, sphere, accuracy="accurate")[0]

    def check(fit, theirs):
        gap = np.median(errors_mm(fit.positions, theirs.pos[:, None]))
        shortfall = np.max(theirs.gof / 100 - np.asarray(fit.gof))
        return (
            gap < 0.1 and shortfall < 1e-4,
            f"median {gap:.3f} mm apart; gof at most {shortfall:.0e} below MNE's",
        )

    def usual():
        return mne.fit_dipole(evoked, covariance, sphere)[0]

    name = "200 single-dipole fits, 306 channels"
    return Job(name, "mne.fit_dipole", 50, ours, peer, check, usual=usual)


def real_head(layers, modality):
    """MNE's sample subject, with both programs' heads solved beforehand."""
    person = head_scenes.sample(layers)
    kinds = {"meg": modality == "meg", "eeg": modality == "eeg"}
    person = person._replace(info=mne.pick_info(person.info, mne.pick_types(person.info, **kinds)))
    head = mj.io.head_from_info(person.info, model="bem", **person.files)
    return (
        person,
        mj.io.sensors_from_info(person.info),
        head,
        mne.make_bem_solution(person.surfaces),
    )


def bem_lead_field(layers, modality):
    person, sensors, head, bem = real_head(layers, modality)
    positions = head_scenes.filled(person.skull, N_POINTS, np.random.default_rng(0))
    space = person.space(positions)

    def ours(dtype):
        inputs = on_device(dtype, sensors, head, positions)
        return lambda: mj.lead_field(*inputs)

    def peer():
        return mne.make_forward_solution(person.info, person.trans, space, bem)

    def check(gain, forward):
        theirs = mj.io.gain_from_forward(forward, sensors)[0]
        error = np.linalg.norm(gain - theirs) / np.linalg.norm(theirs)
        return error < 1e-3, f"differs by {error:.0e}"

    name = f"lead field in {layers} layer(s), {len(sensors)} x 9,514"
    return Job(name, "MNE with numba", 10, ours, peer, check)


def bem_fits(layers, modality, count=N_FITS):
    person, sensors, head, bem = real_head(layers, modality)
    rng, noise = np.random.default_rng(0), sensors.typical_noise
    places, moments = head_scenes.cortical_dipoles(rng, person.skull, count, (0.012, 0.035))
    fields = 1e-7 * np.einsum("csk,sk->cs", person.gain(places, modality, bem), moments)
    fields += noise[:, None] * rng.standard_normal(fields.shape)
    samples = noise[:, None] * rng.standard_normal((len(noise), 20_000))
    covariance = mne.Covariance(np.cov(samples), list(sensors.names), [], [], samples.shape[1])
    evoked = mne.EvokedArray(fields, person.info)
    if modality == "eeg":
        evoked.set_eeg_reference(projection=True)

    def ours(dtype):
        field, array, model = on_device(dtype, fields, sensors, head)
        return lambda: mj.inverse.fit_moving_dipoles(
            field, array, model.for_sensors(array), noise_cov=covariance
        )

    def peer():
        return mne.fit_dipole(evoked, covariance, bem, person.trans, accuracy="accurate")[0]

    def check(fit, theirs):
        gap = np.median(errors_mm(fit.positions, theirs.pos[:, None]))
        return gap < 0.5, f"median {gap:.3f} mm apart"

    name = f"{count} single-dipole fits in {layers} layer(s), {len(sensors)} channels"
    usual = functools.partial(mne.fit_dipole, evoked, covariance, bem, person.trans)
    return Job(name, "mne.fit_dipole", 20, ours, peer, check, usual=usual)


def pair_scene():
    """Two synchronous sources on a grid: the field, the gain, the grid and their indices."""
    sensors, grid, indices = helmet("neuromag"), brain(N_POINTS), np.array([1500, 8000])
    gain = np.asarray(mj.lead_field(sensors, HEAD, grid))
    moments = 1e-6 * np.cross(grid[indices] - ORIGIN, [0.2, 1.0, 0.1])
    return np.einsum("csk,sk->c", gain[:, indices], moments), gain, grid, indices


def pair_search():
    field, gain, grid, indices = pair_scene()
    columns = np.ascontiguousarray(gain[:, :, :2].reshape(len(gain), -1).T)

    def ours(dtype):
        inputs = on_device(dtype, field, gain, grid)
        return lambda: mj.inverse.scan_pairs(*inputs, sensors=helmet("neuromag"))

    def peer():
        """The upper half of the Gram matrix of two columns a point, in strips that are dropped."""
        starts = range(0, len(columns), 1024)
        return sum((columns[at : at + 1024] @ columns[at:].T)[0, 0] for at in starts)

    def check(scan, _):
        return np.array_equal(scan.indices, indices), f"found points {np.asarray(scan.indices)}"

    flops = len(columns) ** 2 * len(gain)
    name, note = "all pairs of 9,514 points", "the peer makes the products, and searches no pair"
    return Job(name, "NumPy's Gram matrix", 0.1, ours, peer, check, flops, note=note)


JOBS = {"lead-field": lead_field, "dipole-fits": dipole_fits, "pair-search": pair_search}
if head_scenes.DATA.is_dir():
    JOBS |= {
        f"{job.__name__.replace('_', '-')}-{modality}-{layers}": functools.partial(
            job, layers, modality
        )
        for job in (bem_lead_field, bem_fits)
        for layers, modality in ((1, "meg"), (3, "meg"), (3, "eeg"))
    }
