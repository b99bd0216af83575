"""Every public kernel under jit, vmap, differentiation, float32 and lowering for CUDA."""

import jax
import pytest

from tests.kernels import forward, instruments, inverse, series
from tests.kernels.case import check_transforms

TABLES = forward, instruments, inverse, series
CASES = {
    f"{table.__name__.split('.')[-1]}-{name}": case
    for table in TABLES
    for name, case in table.CASES.items()
}


@pytest.fixture(autouse=True)
def quick_compilation():
    """The cases are tiny, so nearly all their time would go into optimising code."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.mark.parametrize("name", CASES)
def test_transforms(name):
    check_transforms(CASES[name])
