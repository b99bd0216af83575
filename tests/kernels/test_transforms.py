"""Every public kernel under jit, vmap, differentiation, float32 and lowering for CUDA."""

import pytest

from tests.kernels import forward, instruments, inverse, series
from tests.kernels.case import check_transforms

TABLES = forward, instruments, inverse, series
CASES = {
    f"{table.__name__.split('.')[-1]}-{name}": case
    for table in TABLES
    for name, case in table.CASES.items()
}


@pytest.mark.parametrize("name", CASES)
def test_transforms(name):
    check_transforms(CASES[name])
