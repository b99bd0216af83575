"""Every public kernel under jit, vmap, differentiation and float32; every kernel for CUDA."""

import pytest

from tests.kernels import forward, instruments, inverse, series
from tests.kernels.case import check_transforms, lowered
from tests.kernels.programs import PROGRAMS
from tests.kernels.sides import LOWERED, all_kernels, lower_calls

pytestmark = pytest.mark.slow

TABLES = forward, instruments, inverse, series
CASES = {
    f"{table.__name__.split('.')[-1]}-{name}": case
    for table in TABLES
    for name, case in table.CASES.items()
}


@pytest.mark.parametrize("name", CASES)
def test_transforms(name):
    check_transforms(CASES[name])


def test_every_kernel_lowers_for_cuda():
    """Private kernels too. Those that no row reaches are caught as the programs call them."""
    for case in CASES.values():
        lowered(case)
    for program in PROGRAMS:
        if set(all_kernels()) - LOWERED:
            lower_calls(program)
    missed = sorted(set(all_kernels()) - LOWERED)
    assert not missed, f"call {missed} from a row, or from tests/kernels/programs.py"
