import pytest

from tests.kernels.case import check_transforms
from tests.kernels.inverse import CASES


@pytest.mark.parametrize("name", CASES)
def test_transforms(name):
    check_transforms(CASES[name])
