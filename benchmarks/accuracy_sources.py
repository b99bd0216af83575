"""Accuracy of source fitting. Run ``python -m benchmarks.accuracy_sources [PART ...]``."""

import argparse

import jax
import mne
import numpy as np
import psutil

import megjax as mj
from benchmarks import source_scenes as scenes
from benchmarks.harness import peak_memory
from benchmarks.instrument_scenes import HEAD, ORIGIN, make_sensors
from benchmarks.source_scenes import errors_mm
from benchmarks.sources import pair_scene
from megjax.inverse.multipoles.nara import gauss_sphere

# Nara (2011), Table 1: dipoles and pairing in the xy plane, then the same in three dimensions.
CHAPTER = {
    "i": [[30, 0.31, 30, 1.4]],
    "ii": [[0.89, 6.5, 1.7, 6.6]],
    "iii": [[110, 7.6, 110, 57], [8.3, 6.3, 8.9, 6.3]],
}
DIFFERENCES = """\
* marks a figure of the chapter's outside our 10th to 90th percentiles. Why they can differ:
- Each is one mean of ten noisy runs, and in case iii such means spread over an order of magnitude.
- The chapter's angles contradict its geometry. Its second source is at 80 degrees here, not 70.
- Heights come from a linear system here and from a quadratic equation there. Either amplifies the
  error of a wrong projection, so the 3D figures of case iii differ most.
- Errors here are from each patch's centroid, on Fibonacci points in place of a spherical design."""


def spread(errors, style=".2f"):
    return "/".join(format(value, style) for value in np.percentile(errors, [50, 90]))


def exact(n_draws):
    """Without noise: worst error (mm) of the default on 361 points, and of the algebra alone."""
    rng, (directions, areas) = np.random.default_rng(0), gauss_sphere(40)
    few, many = scenes.radial_sensors(), scenes.radial_sensors(directions)
    for count in (1, 2, 3):
        for extent, name, method in (
            (0, "dipoles", "prony"),
            (0.005, "quadrupoles", "elimination"),
        ):
            fields, truth = scenes.random_multipoles(rng, few, count, extent, n_draws)
            found = mj.explicit_sources(fields, few, HEAD, n_sources=count)
            fields, places = scenes.random_multipoles(rng, many, count, extent, n_draws)
            algebra = mj.explicit_sources(
                fields, many, HEAD, n_sources=count, method=method, quadrature=areas
            )
            errors = (
                errors_mm(found.positions, truth).max(),
                errors_mm(algebra.positions, places).max(),
            )
            print(f"  {count} with {name:12} default {errors[0]:.0e}   {method} {errors[1]:.0e}")


def table(n_draws):
    """Table 1: error (mm) of the mean of ten runs, as median [10th, 90th percentile] (chapter)."""
    rng, sensors = np.random.default_rng(1), scenes.radial_sensors()
    titles = ("dipoles 2D", "pairing 2D", "dipoles 3D", "pairing 3D")
    print(" " * 8 + "".join(f"{title:32}" for title in titles))
    for case, patches in scenes.chapter_cases().items():
        fields, truth = scenes.noisy_patches(rng, patches, sensors, 10 * n_draws)
        means = []
        for method in ("prony", "pairing"):
            options = {
                "n_sources": len(truth),
                "method": method,
                "quadrature": np.ones(len(sensors)),
            }
            found = np.asarray(mj.explicit_sources(fields, sensors, HEAD, **options).positions)
            # The closest match of an estimate and a source decides which is which.
            gaps = [
                np.sum((x - truth)[..., :2] ** 2, axis=2).min(axis=1)
                for x in (found, found[:, ::-1])
            ]
            found = np.where((gaps[0] <= gaps[1])[:, None, None], found, found[:, ::-1])
            means.append(found.reshape(n_draws, 10, -1, 3).mean(axis=1) - truth)
        errors = 1e3 * np.array([np.linalg.norm(m[..., :k], axis=2) for k in (2, 3) for m in means])
        for source, printed in enumerate(CHAPTER[case]):
            cells = [
                f"{middle:.1f} [{low:.1f}, {high:.1f}] ({theirs})"
                + "*" * (not low <= theirs <= high)
                for (low, middle, high), theirs in zip(
                    np.percentile(errors[..., source], [10, 50, 90], axis=1).T, printed, strict=True
                )
            ]
            print(f"  {case:4}{source + 1} " + "".join(f"{cell:32}" for cell in cells))
    print(DIFFERENCES)


def patches(n_draws):
    """The default on single runs of the chapter's cases: median/90th percentile (mm)."""
    rng, sensors = np.random.default_rng(2), scenes.radial_sensors()
    for case, sources in scenes.chapter_cases().items():
        fields, truth = scenes.noisy_patches(rng, sources, sensors, n_draws)
        found = mj.explicit_sources(fields, sensors, HEAD, n_sources=len(truth))
        criteria = [
            mj.explicit_sources(fields, sensors, HEAD, n_sources=n).bic
            for n in (1, 2, 3)[: len(truth) + 1]
        ]
        counted = np.mean(np.argmin(criteria, axis=0) + 1 == len(truth))
        cells = "  ".join(spread(errors) for errors in errors_mm(found.positions, truth).T)
        print(f"  {case:4} {cells}   right count {counted:.0%}")


def helmets(n_draws):
    """Dipoles under a helmet: worst source's error (mm), median/90th percentile, by noise level."""
    rng, levels = np.random.default_rng(3), (0, 0.01, 0.05)
    shift = ORIGIN - [0, 0.015, -0.011]
    arrays = {"Vectorview": make_sensors("neuromag", "device").moved(translation=shift)}
    arrays["CTF 275"] = scenes.helmet("ctf275")
    for name, sensors in arrays.items():
        kinds = np.array(sensors.kinds)
        same_kind = (kinds[:, None] == kinds) / np.sum(
            kinds[:, None] == kinds, axis=1, keepdims=True
        )
        for count in (1, 2, 3):
            sources = [scenes.random_dipoles(rng, count) for _ in range(n_draws)]
            clean = np.transpose([scenes.dipole_field(sensors, *source) for source in sources])
            deviations = np.sqrt(same_kind @ clean**2)
            fields = np.hstack(
                [clean + level * deviations * rng.normal(size=clean.shape) for level in levels]
            )
            options = {
                "n_sources": count,
                "quadrupoles": False,
                "noise_cov": deviations.mean(axis=1) ** 2,
            }
            errors = []
            for polish in (False, True):
                found = mj.explicit_sources(fields, sensors, HEAD, polish=polish, **options)
                places = np.reshape(found.positions, (len(levels), n_draws, count, 3))
                errors.append(errors_mm(places, [source[0] for source in sources]).max(axis=2))
            cells = [
                f"{level:.0%}: {spread(raw, '.2g')} -> {spread(polished, '.2g')}"
                for level, raw, polished in zip(levels, *errors, strict=True)
            ]
            within = f"within 5 mm {np.mean(errors[1][-1] < 5):.0%}"
            print(f"  {name} {count}", *cells, within, sep="   ", flush=True)


def search(n_draws):
    """Synchronous dipoles at 1% noise, 153 channels: how often all are found within 5 mm."""
    rng, sensors = np.random.default_rng(4), scenes.helmet("neuromag", 2)
    for count in (2, 3, 4):
        errors = []
        for _ in range(n_draws):
            truth, moments = scenes.random_dipoles(rng, count)
            field = scenes.dipole_field(sensors, truth, moments) / sensors.typical_noise
            field = (
                field + 0.01 * field.std() * rng.normal(size=len(field))
            ) * sensors.typical_noise
            fit = mj.fit_dipoles(field, sensors, HEAD, n_dipoles=count)
            errors.append(errors_mm(fit.positions, truth).max())
        print(f"  {count} dipoles: {np.mean(np.array(errors) < 5):.0%}")


def coverage(n_draws):
    """How often 95% regions hold the true position."""
    rng, sensors = np.random.default_rng(5), scenes.helmet("neuromag", 2)
    for count, n_times in ((1, 1), (2, 10)):
        truth, fields = scenes.noisy_dipoles(rng, sensors, count, n_times, 2 * n_draws)
        held = []
        for field in fields:
            fit = mj.fit_dipoles(field, sensors, HEAD, n_dipoles=count, start=truth)
            order = np.linalg.norm(np.asarray(fit.positions)[:, None] - truth, axis=2).argmin(
                axis=1
            )
            held.append(
                mj.inverse.dipole_confidence(fit, field, sensors, HEAD).contains(truth[order])
            )
        print(
            f"  linear, {count} dipoles x {n_times} samples, {len(held)} fits: {np.mean(held):.1%}"
        )
    held = []
    for seed in range(2 * n_draws):
        truth, trials = scenes.noisy_dipoles(rng, sensors, 1, 1, 60)
        fit = mj.fit_dipoles(trials.mean(axis=0), sensors, HEAD)
        held.append(
            mj.inverse.bootstrap_dipoles(fit, trials, sensors, HEAD, seed=seed).contains(truth)
        )
    print(f"  bootstrap over 60 trials, {len(held)} fits: {np.mean(held):.1%}")


def heads(_):
    """Median relative difference from MNE's one-layer BEM of fsaverage, with 2,562 vertices."""
    sensors, skull, forward = scenes.bem_scene(ico=4)
    shell = mj.SingleShell(skull)
    for head in (mj.Sphere(shell.origin), mj.OverlappingSpheres(skull), shell):
        print(f"  {type(head).__name__:20} {scenes.median_difference(head, sensors, forward):.1%}")


def pairs(_):
    """Memory of the search over all pairs of 9,514 points."""
    field, gain, grid, indices = pair_scene()
    before = psutil.Process().memory_info().rss
    with peak_memory() as peak:
        scan = mj.inverse.scan_pairs(field, gain, grid, sensors=scenes.helmet("neuromag"))
        right = np.array_equal(scan.indices, indices)
    print(f"  {peak[0] / 1e9:.2f} GB beyond the process's {before / 1e9:.2f}; right pair: {right}")


PARTS = {
    part.__name__: part for part in (pairs, heads, exact, table, patches, helmets, search, coverage)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--draws", type=int, default=100, help="random draws for each figure")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    jax.config.update("jax_enable_x64", True)
    mne.set_log_level("ERROR")
    for name in arguments.parts or PARTS:
        print(PARTS[name].__doc__, flush=True)
        PARTS[name](arguments.draws)
