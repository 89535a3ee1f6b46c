import numpy as np
import pytest

from helpers import using_isa
from htrise import _core


@pytest.fixture(params=_core.available_isas())
def isa(request):
    with using_isa(request.param):
        yield request.param


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """The arithmetic of a kernel."""
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)
