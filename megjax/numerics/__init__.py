"""What every kernel shares: status values, errors, precision, scaling and limits."""

from .batching import on_cpu
from .errors import InputError, check_limit
from .precision import as_float, highest_precision, in_float64, kernel
from .scaling import magnitude, safe_divide, safe_norm, safe_sqrt, symmetrize
from .status import Status

__all__ = [
    "InputError",
    "Status",
    "as_float",
    "check_limit",
    "highest_precision",
    "in_float64",
    "kernel",
    "magnitude",
    "on_cpu",
    "safe_divide",
    "safe_norm",
    "safe_sqrt",
    "symmetrize",
]
