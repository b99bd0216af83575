"""How well each head model places sources. It needs the public recordings."""

import argparse
import warnings

import jax
import mne
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

import megjax as mj
from benchmarks import head_scenes as scenes
from benchmarks.scoring import score
from megjax.io.anatomy.template import template_layers

NETWORKS = {
    "unlinked": ([], 2),
    "one link": ([mj.simulate.Link(0, 1, 0.03, 0.005)], 2),
    "chain": ([mj.simulate.Link(0, 1, 0.02, 0.004), mj.simulate.Link(1, 2, 0.03, 0.005)], 3),
}


def spread(millimetres):
    return "{:.1f}, {:.1f}, {:.1f}".format(*np.quantile(millimetres, [0.5, 0.9, 1]))


def _position_errors(person, modality, heads, seed):
    rng, sensors = (
        np.random.default_rng(seed),
        mj.io.sensors_from_info(person.info, modality=modality),
    )
    places, moments = scenes.cortical_dipoles(rng, person.skull, 100, tangential=modality == "meg")
    fields = 2e-8 * np.einsum("csk,sk->sc", person.gain(places, modality), moments)

    @jax.jit
    def both_fits(field, sensors, head):
        fit = mj.fit_dipoles(field, sensors, head)
        fitted = mj.lead_field(sensors, head, fit.positions)[:, 0] @ fit.moments[0, :, 0]
        noise = mj.inverse.residual_noise(field - fitted, sensors, head)
        again = mj.fit_dipoles(field, sensors, head, noise_cov=noise, start=fit.positions)
        return fit.positions[0], again.positions[0]

    for name, options in heads.items():
        head = mj.io.head_from_info(person.info, modality=modality, **options).for_sensors(sensors)
        found = jax.vmap(both_fits, (0, None, None))(fields, sensors, head)
        typical, again = 1e3 * np.linalg.norm(np.array(found) - places, axis=-1)
        print(f"  {name:36} {spread(typical):18} {spread(again)}", flush=True)


def meg(seed):
    """MEG without noise: median, 90th percentile and worst mm; typical weights, then refitted."""
    person = scenes.sample(1)
    shaped = ("sphere", "overlapping-spheres", "single-shell")
    heads = {model: {"model": model} for model in ("template", *shaped)}
    heads |= {
        f"{model}, true skull": {"model": model, **person.files} for model in (*shaped, "bem")
    }
    _position_errors(person, "meg", heads, seed)


def eeg(seed):
    """The same for EEG, and then for both together, under three layers."""
    person = scenes.sample(3)
    heads = {model: {"model": model} for model in ("layered-sphere", "template")}
    heads["bem, true surfaces"] = {"model": "bem", **person.files}
    for modality in "eeg", "both":
        _position_errors(person, modality, heads, seed)


def coregistration(seed):
    """Planted poses, in mm: at the head's centre; over the skull; and the least possible there."""
    rng, skull = np.random.default_rng(seed), template_layers()[0].vertices
    for count in 100, 300, 1000, 3000:
        errors = []
        for _ in range(40):
            arguments, planted, stray = scenes.digitised_scalp(rng, count)
            found = mj.instruments.coregister(*arguments).pose
            errors.append(
                [scenes.pose_error(found, planted, x) for x in (skull.mean(0)[None], skull)]
            )
            # One draw from the Cramér-Rao bound of the good points and the markers.
            good, markers = (
                arguments[0][~stray] @ planted.rotation.T + planted.translation,
                arguments[3],
            )
            corners = arguments[1].corners
            a, b, c = corners[KDTree(corners.mean(axis=1)).query(good)[1]].swapaxes(0, 1)
            normals = np.vstack(
                [scenes.unit(np.cross(b - a, c - a)) / 0.002, *[np.eye(3) / 0.003] * 3]
            )
            slopes = np.hstack(
                [np.cross(np.vstack([good, markers.repeat(3, 0)]), normals), normals]
            )
            slip = rng.multivariate_normal(np.zeros(6), np.linalg.inv(slopes.T @ slopes))
            errors[-1].append(np.linalg.norm(np.cross(slip[:3], skull) + slip[3:], axis=1).mean())
        print(f"  {count:4} points:", "; ".join(map(spread, 1e3 * np.transpose(errors))))


def eeg_links(seed):
    """`analyze` on ten simulations of EEG each; the errors are of each run's worst source."""
    person = scenes.sample(3)
    bem = mne.make_bem_solution(person.surfaces)
    heads = {"bem": mj.io.head_from_info(person.info, model="bem", **person.files)}
    heads |= {x: mj.io.head_from_info(person.info, model=x) for x in ("layered-sphere", "template")}
    for title, network in NETWORKS.items():
        runs = {name: [] for name in heads}
        for number in range(10):
            raw, truth = scenes.eeg_recording(person, seed + number, *network, bem=bem)
            for name, head in heads.items():
                result = mj.analyze(raw, head=head, n_resamples=200, progress=False)
                runs[name].append(score(result, truth))
        for name, figures in runs.items():
            counted = sum(one["sources"] == network[1] for one in figures)
            right = sum(one.get("verdicts", False) for one in figures)
            worst = spread([one["mm"] for one in figures])
            print(f"  {title:9} {name:14} count right {counted}, links too {right}; {worst} mm")


def halves(_):
    """EEGLAB's sample recording: all its trials, and the odd and the even ones apart."""
    raw = mne.io.read_raw_eeglab(scenes.DATA / "eeglab" / "eeglab_data.set", preload=True)
    squares = raw.annotations[raw.annotations.description == "square"]
    results = []
    for part in slice(None), slice(0, None, 2), slice(1, None, 2):
        labels = np.full(len(squares), "others")
        labels[part] = "square"
        raw.set_annotations(mne.Annotations(squares.onset, 0, labels))
        results.append(mj.analyze(raw, event="square", progress=False))
        print(results[-1]["gof"].item(), repr(results[-1]), results[-1].attrs["cautions"], sep="\n")
    odd, even = results[1:]
    gaps = 1e3 * np.linalg.norm(odd["position"].values[:, None] - even["position"].values, axis=-1)
    shared = min(odd.sizes["time"], even.sizes["time"])
    averages = [result["average"].values[:, :shared].ravel() for result in (odd, even)]
    print(f"  matched sources are {gaps[linear_sum_assignment(gaps)].round()} mm apart")
    print(f"  the averages correlate by {np.corrcoef(averages)[0, 1]:.2f}")


PARTS = {part.__name__: part for part in (meg, eeg, coregistration, eeg_links, halves)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seed", type=int, default=1000)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    jax.config.update("jax_enable_x64", True)
    mne.set_log_level("ERROR")
    warnings.simplefilter("ignore", UserWarning)
    for name in arguments.parts or PARTS:
        print(PARTS[name].__doc__, flush=True)
        PARTS[name](arguments.seed)
