"""What kernels ask about the device they are compiled for."""

import jax


def on_cpu() -> bool:
    """Say whether to take the code that suits a CPU, or else that for an accelerator.

    Both give the same numbers, up to rounding. They differ in how they walk a batch.
    """
    chosen = jax.default_device.value
    return getattr(chosen, "platform", chosen or jax.default_backend()) == "cpu"


def device_memory() -> float:
    """Return the bytes that an accelerator lets this process use, and 0 for a CPU."""
    return 0 if on_cpu() else (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)
