"""A sweep of 10,000 cells. As a program: ``OUT.nc [CHECKPOINT [CHUNKS_BEFORE_SIGKILL]]``."""

import os
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np

import megjax as mj

GRID = {"ridge": np.logspace(-3, 1, 50), "size": [3, 5], "width": np.linspace(0.5, 3, 100)}
TARGET = np.array([1.0, -2.0, 0.5, 3.0, 0.1]) / 3


def kernel_ridge(ridge, size, width, target):
    offsets = jnp.arange(size)[:, None] - jnp.arange(size)
    gram = jnp.exp(-((offsets / width) ** 2))
    weights = jnp.linalg.solve(gram + ridge * jnp.eye(size), target[:size])
    return {"weights": weights, "largest": jnp.linalg.eigvalsh(gram)[-1]}


def run(**options):
    inputs = {"target": TARGET}
    return mj.sweep(kernel_ridge, GRID, inputs=inputs, static=["size"], progress=False, **options)


def _die_while_writing(n_chunks):
    """Kill this process when the next chunk is written but not yet moved into place."""
    replace, calls = os.replace, iter(range(n_chunks + 1))

    def replace_or_die(*paths):
        if next(calls, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)
        replace(*paths)

    os.replace = replace_or_die


if __name__ == "__main__":
    from megjax.workflows.sweep import evaluation

    out, checkpoint, n_chunks = [*sys.argv[1:], None, None][:3]
    if n_chunks:
        _die_while_writing(int(n_chunks))
    mj.io.save_result(run(checkpoint=checkpoint), out)
    program = next(iter(evaluation._programs.values()))
    rows = np.arange(program.batch)
    with jax.enable_x64(True):
        outputs = program.run(rows, {"ridge": rows + 1.0, "width": rows + 1.0}, [TARGET])
    print(len({shard.index[0].start for shard in outputs["largest"].addressable_shards}))
