"""The encoder's choices that save many bytes."""

import numpy as np
import pytest

import htrise
from htrise import _core


def rough(shape, seed=0):
    """A random walk along both of the last axes, with a mean square of 1 in each plane."""
    walk = np.random.default_rng(seed).normal(size=shape).cumsum(-1).cumsum(-2)
    return walk / np.sqrt(np.square(walk).mean((-2, -1), keepdims=True))


def test_each_sample_of_a_tile_uses_most_of_its_own_bound():
    noise = np.random.default_rng(1).normal(size=(8, 96, 96))
    batch = rough((8, 96, 96)) + noise * np.array([0.3, 0] * 4)[:, None, None]
    stream = htrise.compress(batch, 0.05, batch_size=8)
    errors = np.linalg.norm(stream[...] - batch, axis=(1, 2)) / np.linalg.norm(batch, axis=(1, 2))
    assert errors.max() <= 0.05
    assert errors.min() > 0.75 * 0.05


@pytest.mark.parametrize("seed", range(4))
def test_small_effort_spends_its_rtol_where_the_error_hardly_follows_the_step(seed):
    """Noise in a few frames is just over the bound, and once it is dropped, little else is left to drop."""
    noise = np.random.default_rng(seed).normal(size=(10, 128, 128, 3)) * (np.arange(10) % 4 == 0)[:, None, None, None]
    frames = (5 + rough((128, 128), seed))[None, :, :, None] * [1, 0.9, 0.8] + 0.1 * noise
    rtol = 0.97 * np.linalg.norm(0.1 * noise) / np.linalg.norm(frames)
    error = np.linalg.norm(htrise.unpack(htrise.pack(frames, rtol, effort="small")) - frames) / np.linalg.norm(frames)
    assert 0.98 * rtol < error <= rtol


def test_a_loose_rtol_costs_nothing_beside_a_tight_max_error():
    field = rough((300, 400))
    assert len(htrise.pack(field, 0.5, max_error=1e-3)) < 1.05 * len(htrise.pack(field, max_error=1e-3))


def test_an_ensemble_of_low_rank_takes_far_less_than_its_runs_apart():
    rng = np.random.default_rng(0)
    runs = np.tensordot(rng.normal(size=(16, 3)), rng.normal(size=(3, 100, 100)), 1)
    apart = sum(len(htrise.pack(run, max_error=1e-3)) for run in runs)
    assert len(htrise.pack(runs, max_error=1e-3)) < 0.4 * apart


@pytest.mark.parametrize("bound", [{"rtol": 0.01}, {"max_error": 0.03}], ids=str)
@pytest.mark.parametrize("rank", [2, 5, 11])
def test_mixtures_of_equally_strong_spectra_take_about_the_bytes_of_their_amounts(rank, bound):
    rng = np.random.default_rng(rank)
    amounts, spectra = rng.normal(size=(128, 128, rank)), rng.normal(size=(rank, 90))
    assert len(htrise.pack(np.float32(amounts @ spectra), **bound)) < 2 * amounts.size


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_negative_zeros_among_whole_numbers_cost_little(dtype):
    counts = np.rint(100 * rough((200, 200))).astype(dtype)
    assert np.signbit(counts[counts == 0]).any()
    data = htrise.pack(counts, 0)
    assert htrise.unpack(data).tobytes() == counts.tobytes()
    assert len(data) < 1.1 * len(htrise.pack(counts + 0, 0))


def test_categories_with_strays_take_under_a_bit_for_each_value():
    rng = np.random.default_rng(0)
    labels = rng.normal(size=6).astype("f4")[np.repeat(rng.integers(0, 6, 4000), 60)].reshape(400, 600)
    strays = rng.random(labels.shape) < 0.004
    labels[strays] = rng.normal(size=strays.sum())
    assert 8 * len(htrise.pack(labels, 0)) < 0.6 * labels.size


@pytest.mark.parametrize("rtol", [0.05, 2e-3])
def test_a_chunk_of_many_tiles_spends_its_rtol_and_no_more(rtol):
    """Its tiles' errors come from their coefficients."""
    field = np.tile(rough((1100, 1100)).astype("f4"), (2, 2))
    error = np.linalg.norm(htrise.unpack(htrise.pack(field, rtol)) - field.astype(float)) / np.linalg.norm(
        field.astype(float)
    )
    assert 0.88 * rtol < error <= rtol


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("stray", [None, -0.0, np.inf, 0.123456, -np.nan])
@pytest.mark.parametrize("packing", [(0.37, -5.1), (0.0, 1.0), (np.nan, 0.0), (1e-300, 1e300)])
def test_a_packing_never_changes_a_bit(dtype, stray, packing):
    values = np.random.default_rng(0).integers(-999, 999, (40, 50)).astype(dtype) * np.array(0.37, dtype) + np.array(
        -5.1, dtype
    )
    values[:9, 3], values[7, 7] = np.nan, values[7, 7] if stray is None else stray
    data = _core.pack(values, values.dtype, 0, (), "balanced", 1, packings=[packing])[0]
    assert htrise.unpack(data).tobytes() == values.tobytes()
    assert (len(data) < 1.6 * values.size) == (stray is None and packing[0] == 0.37)
