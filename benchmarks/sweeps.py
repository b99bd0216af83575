"""What a sweep costs beside JAX's own loop, and a result that is larger than its memory."""

import signal
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import psutil

import megjax as mj
from benchmarks.harness import best_time, timed
from benchmarks.instrument_scenes import HEAD, brain
from benchmarks.source_scenes import helmet

sweep = partial(mj.sweep, progress=False)
N_CELLS, N_VALUES, CAP = 10_000, 100_000, 3e9  # 8 GB


def a_million_cells():
    right, positions = True, brain(1_000_000)
    points = mj.forward.arrays.magnetometers(*mj.forward.arrays.helmet_sites(102))
    for sensors in points, helmet("neuromag"):

        def strength(position, sensors=sensors):
            return jnp.linalg.norm(mj.lead_field(sensors, HEAD, position))

        def with_a_checkpoint():
            with tempfile.TemporaryDirectory() as folder:
                return sweep(strength, {"position": positions}, checkpoint=folder)

        loops = {
            batch: jax.jit(partial(jax.lax.map, strength, batch_size=batch))
            for batch in (4, 16, 32, 64, 128, 256, 1024, 4096)
        }
        trials = {x: best_time(partial(loops[x], positions[:32_768]), most=3)[0] for x in loops}
        batch = min(trials, key=trials.get)
        peer, expected = best_time(partial(loops[batch], positions), budget=10, most=3)
        first, result = timed(partial(sweep, strength, {"position": positions}))
        warm = best_time(partial(sweep, strength, {"position": positions}), budget=10, most=3)[0]
        kept = best_time(with_a_checkpoint, budget=10, most=3)[0]
        print(
            f"a million lead fields of {len(sensors)} channels: lax.map in batches of {batch} "
            f"takes {peer:.3g} s; a sweep {warm / peer:.2f} times that, with a checkpoint "
            f"{kept / peer:.2f}, and at first {first / peer:.2f}",
            flush=True,
        )
        right &= np.allclose(result["value"], expected, rtol=1e-9, atol=0)
    return right


def a_list_of_settings():
    sensors, rng = helmet("neuromag"), np.random.default_rng(0)
    settings = [
        {"height": rng.uniform(0.06, 0.1), "moment": rng.uniform(5, 50)} for _ in range(300)
    ]

    def peak(height, moment):
        gain = mj.lead_field(sensors, HEAD, jnp.array([0.02, 0, height]))
        return moment * jnp.abs(gain[:, 0, 1]).max()

    first, _ = timed(partial(sweep, peak, settings))
    warm, result = best_time(partial(sweep, peak, settings))
    print(f"300 settings in a list: {warm:.2g} s, at first {first:.2g} s")
    return np.allclose(result["value"], [peak(**x) for x in settings], rtol=1e-9, atol=0)


def ramp(start):
    return start + jnp.arange(N_VALUES, dtype=float)


def make_and_read(folder, n_workers):
    """The program that is killed and resumed. It checks every value."""
    with ExitStack() as stack:
        client = None
        if n_workers:
            from distributed import Client

            private = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
            options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": private}
            client = Client(n_workers=n_workers, threads_per_worker=1, **options)
            stack.enter_context(client)
        result = sweep(ramp, {"start": np.arange(float(N_CELLS))}, out=folder, client=client)
    expected = result["start"] + (N_VALUES - 1) / 2
    return bool((result["value"].mean("value_dim0", skipna=False) == expected).all())


def capped(folder, n_workers, until=lambda: False):
    """Run that program, and kill it and its workers `until` or over the cap. Return their peak."""
    process = psutil.Popen([sys.executable, "-m", __name__, str(folder), str(n_workers)])
    peak = 0
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
            if peak > CAP or until():
                for member in family:
                    member.send_signal(signal.SIGKILL)
        time.sleep(0.02)
    return process.returncode, peak


def past_memory():
    right = True
    for n_workers in 0, 2:
        with tempfile.TemporaryDirectory() as folder:

            def half_done(folder=folder):
                return len(list(Path(folder).glob("result.zarr/value/c/*"))) > 500

            killed, before = capped(folder, n_workers, half_done)
            kept = int(mj.io.load_result(folder)["cell_done"].sum())
            seconds, (code, after) = timed(partial(capped, folder, n_workers))
        print(
            f"8 GB on {n_workers or 'no'} workers: killed after {kept:,} of {N_CELLS:,} cells, "
            f"then resumed and read in {seconds:.0f} s; all processes peak at "
            f"{max(before, after) / 1e9:.2f} GB",
            flush=True,
        )
        right &= killed == -signal.SIGKILL and 0 < kept < N_CELLS and code == 0
    return right


JOBS = {
    "sweep-cells": a_million_cells,
    "sweep-settings": a_list_of_settings,
    "sweep-disk": past_memory,
}

if __name__ == "__main__":
    sys.exit(not make_and_read(sys.argv[1], int(sys.argv[2])))
