"""Sizes past which a job is refused at once, before it can exhaust the machine."""

from .errors import InputError

LIMITS = {
    "channels": 4096,
    "grid points": 2_000_000,
    "series": 150,
    "model orders": 512,
    "Hankel rows": 8192,
    "sweep cells": 10_000_000,
}


def check_limit(what: str, count: int, n_bytes: float, remedy: str) -> None:
    """Refuse `count` of `what` if it is over the limit; the job would need `n_bytes`."""
    if count > LIMITS[what]:
        raise InputError(
            f"{count:,} {what} are over the limit of {LIMITS[what]:,} and would need about "
            f"{n_bytes / 1e9:{',.1f' if n_bytes < 1e15 else '.0e'}} GB of memory; {remedy}"
        )
