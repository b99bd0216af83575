"""One process of the check. It keeps what it has compiled, to time it once all others are idle."""

import os
import warnings

import jax
import mne
import numpy as np

from benchmarks.gpu_check.jobs import KERNELS, WORKFLOWS
from benchmarks.harness import best_time, peak_memory, timed

_calls = {}


def start(on_cpu):
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # Several processes share the GPU.
    if on_cpu:
        jax.config.update("jax_platforms", "cpu")
    mne.set_log_level("ERROR")
    warnings.simplefilter("ignore")


def device():
    found = jax.devices()[0]
    return found.platform, found.device_kind


def first_call(name, precision):
    """Return a job's answer, its seconds with compilation, and its bytes of memory."""
    with jax.enable_x64(precision == "float64"):
        if name in WORKFLOWS:
            call = _calls[name, precision] = WORKFLOWS[name]()
            with peak_memory() as peak:
                seconds, answer = timed(call)
            return np.asarray(answer, float), seconds, peak[0]
        function, argument = KERNELS[name].build()
        argument = jax.device_put(argument.astype(precision))
        seconds, program = timed(jax.jit(function).lower(argument).compile)
        call = _calls[name, precision] = lambda: program(argument)
        more, answer = timed(call)
        memory = program.memory_analysis()
        n_bytes = memory.temp_size_in_bytes + memory.output_size_in_bytes
        return np.asarray(answer, float), seconds + more, n_bytes


def warm_call(name, precision):
    with jax.enable_x64(precision == "float64"):
        return best_time(_calls[name, precision], budget=0.1, most=10)[0]
