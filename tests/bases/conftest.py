import math

import pytest


@pytest.fixture
def at_any_cost(monkeypatch):
    """Has a given layout use bases wherever they can keep the bound, and cuts small batches into several records."""
    monkeypatch.setattr("htrise._codecs.bases.choice._GIVEN_RATIO", math.inf)
    monkeypatch.setattr("htrise._codecs.bases.fitting._RECORD_VALUES", 1500)
