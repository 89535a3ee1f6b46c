import zlib

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("helpers")

from helpers import CODECS, PAPER, SMALL  # noqa: E402

settings.register_profile(
    "repeatable", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")


def pytest_collection_modifyitems(config, items):
    """The default codec gets every case of every grid. Only the slow effort="small" is thinned out."""
    kept, dropped = [], []
    for item in items:
        given = item.callspec.params if hasattr(item, "callspec") else {}
        thins = item.get_closest_marker("thinned") and given["codec"] == SMALL and zlib.crc32(item.name.encode()) % 3
        # `either_size` changes the paper's codec alone, so for the others its second case repeats the first.
        repeats = given.get("either_size") == "large" and given.get("codec", PAPER) != PAPER
        (dropped if thins or repeats else kept).append(item)
    config.hook.pytest_deselected(items=dropped)
    items[:] = kept


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.htr"


@pytest.fixture(scope="session", params=CODECS, ids=str)
def codec(request):
    """Options for a test of what all codecs promise."""
    return request.param


@pytest.fixture(scope="module", params=["small", "large"])
def either_size(request):
    """In the paper's codec large batches skip the first projection while the bases grow; this has small ones do so."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "large":
            patch.setattr("htrise._codecs.paper.writing.SMALL_BATCH", 0)
        yield
