"""A sweep of 10,000 cells. As a program: ``OUT.nc [CHECKPOINT [CHUNKS_BEFORE_SIGKILL]]``."""

import os
import signal
import sys
from unittest import mock

import jax.numpy as jnp
import numpy as np

import megjax as mj
from megjax.sweeps.functions import store
from megjax.sweeps.functions.program import Program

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
    """Kill this process when the next chunk's first output is written, and not its second."""
    put, calls = store._put, iter(range(3 * n_chunks + 1))

    def put_or_die(*given):
        if next(calls, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)
        put(*given)

    store._put = put_or_die


if __name__ == "__main__":
    out, checkpoint, n_chunks = [*sys.argv[1:], None, None][:3]
    if n_chunks:
        _die_while_writing(int(n_chunks))
    with mock.patch.object(Program, "run", autospec=True, side_effect=Program.run) as spy:
        mj.io.save_result(run(checkpoint=checkpoint), out)
    counts = [len(call.args[1]["ridge"][0]) for call in spy.call_args_list]
    print(len(spy.call_args.args[-1]), sum(count for count in counts if count > 1))
