"""The layout that the paper's method chooses from its first batch."""

import math

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits, checked_stream, noise, read, smooth, write
from htrise._codecs.paper import trials
from htrise._codecs.paper.foldings import Foldings, as_layout
from htrise._codecs.paper.planner import candidates
from htrise._model.default_layout import plan_layout
from htrise._model.tree import resolve_tree


def mosaic(seed):
    """Each patch of 2 x 2 pixels and 4 bands is a random multiple of one pattern."""
    return (noise(8, (32, 1, 32, 1, 1), seed) * noise(2, (1, 2, 4))).reshape(8, 64, 64, 4)


def spectra(seed):
    """Each pixel mixes two rough spectra."""
    return noise(10, (8, 8, 2), seed) @ noise(2, (180,))


def ratio(batches, **options):
    return checked_stream(batches, 0.01, quantize=False, **options).element_ratio


@pytest.mark.parametrize(
    ("make", "by_hand"),
    [(mosaic, {"reshape": (32, 2, 32, 2, 4), "tree": (0, 2, (1, 3, 4))}), (spectra, {"tree": "flat"})],
)
def test_structure_that_the_shape_does_not_tell_is_found(make, by_hand):
    batches = [make(seed) for seed in range(3)]
    planned, plain = ratio(batches), plan_layout(batches[0].shape[1:])
    assert planned > 0.9 * ratio(batches, **by_hand)
    assert planned > 1.1 * ratio(batches, reshape=plain.reshape, tree=plain.tree)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize(
    "options",
    [
        {"rtol": 1e-12},
        {"rtol": 0.01, "bound": "batch", "budget": "uniform"},
        {"rtol": 0.01, "field_axis": 2},
        {"rtol": 0.01, "normalize": "maxabs"},
        {"max_error": 0.01},
        {"rtol": 0.01, "tile": (32, 32, 4)},
    ],
    ids=str,
)
def test_under_any_bound_and_at_any_scale(options, scale):
    options = options | ({"max_error": 0.01 * scale} if "max_error" in options else {})
    assert htrise.compress(scale * mosaic(0), quantize=False, **options).reduction_ratio > 15


def test_a_window_is_cut_from_where_there_is_something_to_see():
    batch = np.zeros((8, 256, 256, 4), np.float32)
    batch[:, :96] = np.tile(mosaic(0), (1, 2, 4, 1))[:, :96]
    assert htrise.compress(batch, 0.01, quantize=False).layout != plan_layout(batch.shape[1:])


@pytest.mark.parametrize("batch", [mosaic(0)[:1], 0 * mosaic(0)], ids=["tiny", "blank"])
def test_a_batch_that_tells_nothing_leaves_it_to_the_shape(batch):
    assert checked_stream([batch], 0.01, quantize=False).layout == plan_layout((64, 64, 4))


@pytest.mark.parametrize("at", [(0, 0, 0), (3, 150, 151), (7, 299, 299)])
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_one_odd_value(at, value):
    batch = smooth(8, (300, 300))
    batch[at] = value
    assert htrise.compress(batch, 0.01, quantize=False)[at] == pytest.approx(value, rel=0.01, nan_ok=True)


def test_the_trials_see_a_bounded_part(monkeypatch):
    seen, elements = [], trials.Trials.elements
    monkeypatch.setattr(
        trials.Trials, "elements", lambda self, it: seen.append(self._values.size) or elements(self, it)
    )
    batch = np.broadcast_to(smooth(1, (256, 256, 1)).astype(np.float32), (16, 256, 256, 64))
    htrise.Stream(0.01, quantize=False).append(batch)
    assert 0 < max(seen) <= batch.size / 8


def test_the_plan_repeats_and_stays_on_reopening(path):
    batches = [mosaic(0), noise(1, (64, 64, 4))]
    write(write(path, batches[:1], 0.01, quantize=False), batches[1:], None, "a")
    assert_same_bits(read(path), checked_stream(batches, 0.01, quantize=False))


@pytest.mark.parametrize(
    "shape", [(), (1,), (97,), (1 << 20,), (1, 360, 1), (73, 144, 2), (5, 64, 64, 64), (2,) * 30], ids=str
)
def test_candidates_are_layouts_of_the_shape(shape):
    foldings = Foldings(shape)
    for layout in [plan_layout(shape), *(as_layout(one, foldings.factors) for one in candidates(foldings))]:
        assert math.prod(layout.reshape) == math.prod(shape)
        assert resolve_tree(layout.tree, len(layout.reshape)) == layout.tree


@pytest.mark.parametrize("shape", [(32, 32, 32), (61, 61, 61), (72, 60, 66), (300, 400)])
def test_one_noisy_sample_takes_no_more_than_its_own_bytes(shape):
    sample = smooth(1, shape)
    sample = (sample + 0.02 * np.sqrt(np.mean(sample**2)) * noise(1, shape)).astype("f4")
    stream = checked_stream([sample], 0.01, quantize=False)
    assert stream.stored_bytes <= 1.05 * sample.nbytes
    assert stream.error(sample) <= 0.01


def test_noise_gets_small_cores():
    stream = checked_stream([batch := noise(8, (64, 64, 4))], 0.01, quantize=False)
    assert sum(core.nbytes for core in stream.cores.values()) < batch.nbytes / 100
