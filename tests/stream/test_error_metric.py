"""The measure of errors that the codecs in Python share."""

import math

import numpy as np
import pytest

from helpers import noise
from htrise._codecs.bound import Bound
from htrise._codecs.error_metric import ErrorMetric

BATCH = noise(4, (3, 6, 5)) * np.geomspace(1, 1e4, 12).reshape(4, 3, 1, 1)
DECODED = BATCH * (1 + 0.01 * noise(4, (3, 6, 5), 1))
MISSING = noise(4, (3, 6, 5), 2) > 1


@pytest.mark.parametrize("missing_mask", [None, MISSING, MISSING[:1]])
@pytest.mark.parametrize("field_axis", [None, 0, 2])
@pytest.mark.parametrize("samples", [np.arange(4), np.array([0, 3])])
def test_the_errors_of_boxes_add_up(missing_mask, field_axis, samples):
    metric = ErrorMetric(BATCH, Bound(0.1, True, field_axis, None), 1, missing_mask=missing_mask)
    boxes = [(rows, columns) for rows in (slice(0, 2), slice(2, 3)) for columns in (slice(0, 1), slice(1, 6))]
    parts = [metric.squared_errors(DECODED[(samples, *box)], samples, box) for box in boxes]
    np.testing.assert_allclose(sum(parts), metric.squared_errors(DECODED[samples], samples))


@pytest.mark.parametrize("per_sample", [True, False])
@pytest.mark.parametrize("normalize", [None, "zscore"])
def test_weights_give_shares_of_the_bound(per_sample, normalize):
    metric = ErrorMetric(BATCH, Bound(0.1, per_sample, 0, normalize), 1)
    squared = metric.squared_errors(DECODED, np.arange(4))
    shares = squared * metric.weights()
    expected = (metric.relative_error(squared) / 0.1) ** 2
    assert (shares.max() if per_sample else shares.sum()) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("per_sample", [True, False])
def test_without_rtol_any_squared_error_is_allowed(per_sample):
    metric = ErrorMetric(BATCH * [0, 1, 1, 1, 1], Bound(math.inf, per_sample, 2, None, (0.5,)), 1, rounded=True)
    assert np.isposinf(metric.allowed).all()
    assert not metric.weights().any()
    assert not metric.ratios(np.full((4, 5), np.inf), metric.allowed).any()
