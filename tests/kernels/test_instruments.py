import jax
import pytest

from tests.kernels.case import check_transforms
from tests.kernels.instruments import CASES


@pytest.fixture(autouse=True)
def quick_compilation():
    """The cases are tiny, so nearly all their time would go into optimising code."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.mark.parametrize("name", CASES)
def test_transforms(name):
    check_transforms(CASES[name])
