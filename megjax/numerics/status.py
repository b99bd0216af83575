"""How a kernel reports failure under ``jit``, where it cannot raise."""

from enum import IntEnum


class Status(IntEnum):
    """The outcome of a kernel. Results hold it as an integer array: ``fit.status == Status.OK``."""

    OK = 0
    NOT_CONVERGED = 1
    """The iteration stopped at its step limit, or never moved."""
    NOT_FINITE = 2
    """The input, or the answer, holds NaN or infinity; or a plain call would refuse a value."""
    DEGENERATE = 3
    """The data do not determine the answer: no signal, or sources that coincide."""
    OUT_OF_BOUNDS = 4
    """A source ended on the edge of the searched region; or a plain call would refuse a place."""
    NO_VALID_MODEL = 5
    """No stable, minimum-phase model was found."""
    NO_RESPONSE = 6
    """The average shows no evoked response above its noise."""
    IMPRECISE = 7
    """Rounding decides the answer. Use float64: ``jax.config.update("jax_enable_x64", True)``."""
