"""The quantiser, the entropy coder and the prediction."""

import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import assert_same_bits, using_isa
from htrise import _core

SEEDS = st.integers(0, 2**32 - 1)
TYPES = st.sampled_from([np.float32, np.float64])
NEAREST = [12 * (term in (0, 3, 6, 48)) for term in range(_core.WEIGHTS)]


def plain_coder(shape, cuts=(), weights=NEAREST, prior=None):
    return _core.Coder(shape, [2] * 4, cuts, weights, prior)


@st.composite
def coders(draw):
    """With the shape that it is for."""
    shape = [draw(st.integers(1, most)) for most in (3, 6, 20, 70)]
    periods = [draw(st.integers(1, max(size, 2))) for size in shape]
    cuts = sorted(draw(st.sets(st.integers(1, max(shape[:3])), max_size=3)) - {max(shape[:3])})
    rng = np.random.default_rng(draw(SEEDS))
    weights = rng.integers(33, size=_core.WEIGHTS) * (rng.random(_core.WEIGHTS) < draw(st.sampled_from([0, 0.2, 1])))
    weights[-4:] *= draw(st.booleans())  # those within a row take another path
    loudness = draw(st.sampled_from([None, 0, 0.01, 3, 1e15]))
    prior = None if loudness is None else (loudness * rng.exponential(size=shape)).astype(np.float32)
    return _core.Coder(shape, periods, cuts, weights.tolist(), prior), shape


@st.composite
def latents(draw, shape, dtype):
    """Sparse or dense, with empty rows, and up to the largest size that a level may have."""
    rng, bits = np.random.default_rng(draw(SEEDS)), np.finfo(dtype).nmant
    sizes = 2.0 ** rng.uniform(*sorted(draw(st.sampled_from([-3, 0, 2, 9, bits])) for _ in range(2)), shape)
    shares = [draw(st.sampled_from([1, 1, 0.5, 0.02])) for _ in range(2)]
    kept = (rng.random(shape) < shares[0]) & (rng.random((*shape[:3], 1)) < shares[1])
    return (sizes.clip(max=2.0**bits - 1) * rng.choice([-1, 1], shape) * kept).astype(dtype)


def decoded(coder, chunks, trellis, shape, dtype, threads=1):
    levels = np.full(shape, np.nan, dtype)
    coder.decode(chunks, trellis, levels, threads)
    return levels


def levels_of(coder, latent, trellis, threads=1):
    return coder.quantise(latent, 2.0, threads)[0] if trellis else np.trunc(latent)


@settings(max_examples=250)
@given(coders(), TYPES, st.booleans(), st.data())
def test_levels_come_back_from_the_same_bytes_on_every_instruction_set(drawn, dtype, trellis, data):
    coder, shape = drawn
    latent = data.draw(latents(shape, dtype))
    levels = levels_of(coder, latent, trellis)
    chunks = coder.encode(levels, trellis, 1)
    for isa in _core.available_isas():
        with using_isa(isa):
            assert coder.encode(levels, trellis, 3) == chunks
            np.testing.assert_array_equal(decoded(coder, chunks, trellis, shape, dtype, 3), levels)
            own = levels_of(coder, latent, trellis, 3)
            np.testing.assert_array_equal(decoded(coder, coder.encode(own, trellis, 1), trellis, shape, dtype), own)


@pytest.mark.parametrize("shape", [(1, 1, 700, 20), (1, 1, 70, 1100), (1, 1, 1, 70_000), (9, 9, 9, 1)], ids=str)
def test_more_rows_than_the_trellis_holds_and_runs_of_empty_ones(isa, dtype, rng, shape):
    latent = (9 * rng.standard_normal(shape) * (np.arange(shape[2])[:, None] % 37 % 23 < 9)).astype(dtype)
    coder = plain_coder(shape)
    levels = coder.quantise(latent, 1.0, 1)[0]
    np.testing.assert_array_equal(decoded(coder, coder.encode(levels, True, 1), True, shape, dtype), levels)


@settings(max_examples=80)
@given(coders(), TYPES, st.sampled_from([2.0, 3.7, 1e-20, 1e20]), st.data())
def test_the_quantiser_reports_its_error(drawn, dtype, step, data):
    coder, shape = drawn
    latent = data.draw(latents(shape, dtype)).clip(-500, 500) * dtype(step)
    for isa in _core.available_isas():
        with using_isa(isa):
            levels, error = coder.quantise(latent, step, 2)
            errors = (_core.dequantise(levels, step, 2).astype(np.longdouble) - latent) / dtype(step)
        rounding = 2 * np.finfo(dtype).eps * np.linalg.norm(latent.astype(float).ravel() / step)
        assert math.sqrt(error) == pytest.approx(math.sqrt(np.sum(errors**2)), rel=1e-5, abs=rounding)
        assert np.abs(errors).max() < 3


def test_the_trellis_beats_rounding(rng):
    latent, coder = 30 * rng.standard_normal(shape := (1, 1, 300, 200)), plain_coder((1, 1, 300, 200))
    levels, error = coder.quantise(latent, 1.0, 1)
    rounded = np.rint(latent / math.sqrt(12 * error / math.prod(shape)))
    assert len(coder.encode(levels, True, 1)[0]) < len(coder.encode(rounded, False, 1)[0]) - 0.1 * latent.size / 8


@pytest.mark.parametrize("in_row", [False, True])
def test_fitted_weights_come_near_the_entropy(dtype, rng, in_row):
    shape, spread = (1, 4, 60, 200), 2 ** rng.uniform(2, 9, 200)
    levels = np.rint(spread * rng.standard_normal(shape)).astype(dtype)
    weights = plain_coder(shape).fit(levels, False, in_row, 12_000, 2)
    assert in_row or not any(weights[-4:])
    before, after = (8 * len(plain_coder(shape, (), it).encode(levels, False, 1)[0]) for it in (NEAREST, weights))
    entropy = np.log2(spread * math.sqrt(2 * math.pi * math.e)).mean() * levels.size
    assert entropy < after < min(before, 1.06 * entropy)


def test_zeros_take_next_to_nothing(dtype):
    shape = (1, 30, 100, 100)
    assert len(plain_coder(shape).encode(np.zeros(shape, dtype), True, 1)[0]) < 30


def test_cuts_share_out_the_work(dtype):
    latent = np.zeros(shape := (1, 2, 100, 30), dtype)
    assert plain_coder(shape).cuts(latent, 1.0, 4) == [25, 50, 75]
    latent[:, :, :30] = 9
    assert plain_coder(shape).cuts(latent, 1.0, 2)[0] < 30


@settings(max_examples=250)
@given(coders(), TYPES, st.booleans(), st.sampled_from(["flipped", "cut", "longer", "noise", "ones"]), st.data())
def test_damaged_bytes_are_refused_or_give_whole_numbers(drawn, dtype, trellis, damage, data):
    (coder, shape), rng = drawn, np.random.default_rng(data.draw(SEEDS))
    *chunks, last = coder.encode(levels_of(coder, data.draw(latents(shape, dtype)), trellis), trellis, 1)
    at, size = rng.integers(len(last) + 1), rng.integers(1, 400)
    damaged = {
        "flipped": last[:at] + rng.bytes(1) + last[at + 1 :],
        "cut": last[:at],
        "longer": last + rng.bytes(size),
        "noise": rng.bytes(size),
        "ones": b"\xff" * size,
    }[damage]
    outcomes = set()
    for isa in _core.available_isas():
        outcome = None
        with using_isa(isa), suppress(_core.DamagedError):
            levels = decoded(coder, [*chunks, damaged], trellis, shape, dtype, 2)
            assert (levels % 1 == 0).all()
            outcome = levels.tobytes()
        outcomes.add(outcome)
    assert len(outcomes) == 1


def test_half_of_the_bytes_are_refused(rng):
    coder = plain_coder(shape := (1, 1, 30, 40))
    (chunk,) = coder.encode(np.rint(50 * rng.standard_normal(shape)), False, 1)
    with pytest.raises(_core.DamagedError):
        decoded(coder, [chunk[: len(chunk) // 2]], False, shape, float)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plain_coder((1, 0, 2, 2)), "empty"),
        (lambda: _core.Coder((1, 1, 4, 4), (2, 2, 5, 2), (), NEAREST, None), "period"),
        (lambda: plain_coder((1, 1, 4, 4), (2, 2)), "cuts"),
        (lambda: plain_coder((1, 1, 4, 4), (4,)), "cuts"),
        (lambda: plain_coder((1, 1, 4, 4), prior=np.zeros(15, np.float32)), "size"),
        (lambda: plain_coder((1, 1, 4, 4)).encode(np.zeros(15), False, 1), "size"),
        (lambda: plain_coder((1, 1, 4, 4)).decode([b""], False, np.zeros(15), 1), "size"),
        (lambda: plain_coder((1, 1, 4, 4)).decode([], False, np.zeros(16), 1), "each chunk"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("size", [1, 15, 1000, 300_001])
def test_what_a_reader_computes_has_one_set_of_bits(dtype, rng, size):
    levels, before = (np.rint(2 ** rng.uniform(-3, 9, size) * rng.choice([-1, 1], size)).astype(dtype) for _ in "ab")
    gains, outcomes = rng.integers(-127, 128, _core.GAINS).tolist(), []
    for threads, isa in enumerate(_core.available_isas(), 1):
        with using_isa(isa):
            latent = _core.dequantise(levels, 0.37, threads)
            _core.add_prediction(latent, before, 0.37, gains, 1, threads)
            prior = _core.next_prior(levels, _core.next_prior(before, None, 1, threads), 1 / 3, threads)
            outcomes.append(np.concatenate([latent, prior]))
        assert_same_bits(outcomes[-1], outcomes[0])


def test_a_prediction_removes_what_follows_from_the_latent_before(isa, dtype, rng):
    before = (2 ** rng.uniform(0, 9, 5000) * rng.choice([-1, 1], 5000)).astype(dtype)
    latent = dtype(0.75) * before
    _core.add_prediction(latent, before, 1.0, _core.fit_gains(latent, before, 1.0), -1, 1)
    assert np.linalg.norm(latent) < 1e-3 * np.linalg.norm(before)
