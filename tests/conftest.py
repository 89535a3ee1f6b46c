import zlib

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("helpers")

from helpers import CODECS, SMALL  # noqa: E402

settings.register_profile(
    "repeatable", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")


def pytest_collection_modifyitems(config, items):
    kept, dropped = [], []
    for item in items:
        thins = item.get_closest_marker("thinned") and item.callspec.params["codec"] == SMALL
        (dropped if thins and zlib.crc32(item.name.encode()) % 3 else kept).append(item)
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
    """Large batches skip the first projection while the bases grow; this has small ones do so too."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "large":
            patch.setattr("htrise._stream.paper_writing.SMALL_BATCH", 0)
        yield


@pytest.fixture
def small_blocks(monkeypatch):
    """Has the quantised writer code small tiles apart, and a few samples in several records, as with large ones."""
    monkeypatch.setattr("htrise._codec.quantised.blocks._LEAST_BLOCK_VALUES", 32)
    monkeypatch.setattr("htrise._codec.quantised.blocks._RECORD_SAMPLES", 4)
