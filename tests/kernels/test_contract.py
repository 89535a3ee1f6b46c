"""Chain.apply and Chain.measure."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reference
from helpers import DTYPES, STRIDES, assert_same_bits, cast, restrided, using_isa
from htrise import _core


def random_steps(rng, shape, spans):
    steps, shape = [], list(shape)
    for first, last, new in spans:
        steps.append((first, last, new, rng.standard_normal((math.prod(new), math.prod(shape[first:last])))))
        shape[first:last] = new
    return steps


def apply(array, steps, dtype, threads=1, picks=None, strides="contiguous", out_dtype=None):
    shape = list(array.shape[1:])
    for first, last, new, _ in steps:
        shape[first:last] = new
    out = restrided(np.full((len(array if picks is None else picks), *shape), np.nan, out_dtype or dtype), strides)
    _core.Chain(array.shape[1:], steps, dtype == np.float32).apply(array, out, threads, picks)
    return out


def assert_near_reference(found, array, steps, dtype):
    # A dot product of n terms is off by at most n roundoffs of the sum of its terms' magnitudes. An
    # epsilon is two roundoffs, one for each side; conversions of the array and the matrices add theirs.
    roundings = 1 + sum(1 + matrix.shape[1] for *_, matrix in steps)
    magnitudes = reference.contract(np.abs(array.astype(float)), [(*step[:3], np.abs(step[3])) for step in steps])
    assert found.shape == magnitudes.shape
    assert (np.abs(found - reference.contract(array, steps)) <= roundings * np.finfo(dtype).eps * magnitudes).all()


@pytest.mark.parametrize("rows", [0, 1, 2, 3, 7, 8, 17, _core.RUN, _core.RUN + 1, 130, 300])
def test_one_step_for_any_row_count(isa, dtype, rng, rows):
    for outputs in [0, 1, 2, 3, 4, 5, 6, 7, 13, 29]:
        for before, after in [(1, 1), (5, 1), (2, 3), (1, 67)]:
            array = rng.standard_normal((2, before, rows, after)).astype(dtype)
            steps = random_steps(rng, array.shape[1:], [(1, 2, (outputs,))])
            assert_near_reference(apply(array, steps, dtype), array, steps, dtype)


@pytest.mark.parametrize("source", DTYPES)
def test_every_source_type_in_any_strides(isa, dtype, rng, source):
    array = cast(rng.standard_normal((3, 18, 5, 19)), source)
    for spans in [[], [(0, 1, (4,))], [(2, 3, (4,))], [(1, 3, (2, 3)), (0, 2, (5,))]]:
        steps = random_steps(rng, array.shape[1:], spans)
        expected = apply(array.astype(dtype), steps, dtype)
        assert_near_reference(expected, array, steps, dtype)
        for strides in STRIDES:
            assert_same_bits(apply(restrided(array, strides), steps, dtype), expected)


def test_every_finite_float16_converts_exactly(isa, dtype):
    values = np.arange(1 << 16, dtype=np.uint16).view(np.float16)
    values = values[np.isfinite(values)][None]
    assert_same_bits(apply(values, [], dtype), values.astype(dtype))


def test_zero_strides(isa, dtype, rng):
    array = np.broadcast_to(rng.standard_normal((1, 9, 1)), (4, 9, 21))
    for span in [(0, 1, (3,)), (1, 2, (3,)), (0, 2, (3,))]:
        steps = random_steps(rng, array.shape[1:], [span])
        assert_same_bits(apply(array, steps, dtype), apply(array.copy(), steps, dtype))


@pytest.mark.parametrize(
    ("shape", "spans"),
    [
        ((1, 3), [(0, 1, (2,))]),
        ((2, _core.RUN), [(0, 1, (7,))]),
        ((1, _core.RUN + 1, 3), [(0, 1, (2,))]),
        ((2, 3 * _core.RUN + 5), [(0, 1, (3,))]),
        ((2, 9, 11, 2), [(0, 2, (3,)), (1, 2, (2, 2)), (0, 3, (5,))]),
    ],
)
def test_bits_follow_the_defined_order(dtype, rng, shape, spans):
    array, steps = rng.standard_normal(shape), random_steps(rng, shape[1:], spans)
    expected = reference.contract_to_the_bit(array, steps, dtype, _core.RUN)
    for isa in _core.available_isas():
        with using_isa(isa):
            assert_same_bits(apply(array, steps, dtype), expected)


def test_a_multiply_add_rounds_once(isa):
    # The product is just over half a spacing of 1, by less than float64 keeps: rounding twice gives a tie.
    array = np.array([[1, 641 * 2.0**-33]], np.float32)
    steps = [(0, 1, (1,), np.array([[1, 6700417 * 2.0**-23]]))]
    assert apply(array, steps, np.float32).item() == 1 + 2.0**-23


@st.composite
def chains(draw):
    sizes = st.sampled_from([1, 2, 3, 5, 8, 16, 21])
    shape = draw(st.lists(sizes, max_size=4).filter(lambda shape: math.prod(shape) <= 3000))
    spans, now = [], list(shape)
    for _ in range(draw(st.integers(0, 4))):
        first = draw(st.integers(0, len(now)))
        last = draw(st.integers(first, min(first + 2, len(now))))
        new = tuple(draw(st.lists(st.integers(1, 7), max_size=2)))
        if math.prod([*now[:first], *new, *now[last:]]) <= 3000:
            spans.append((first, last, new))
            now[first:last] = new
    return (draw(st.integers(1, 9)), *shape), spans


@settings(max_examples=150)
@given(chains(), st.sampled_from([np.float32, np.float64]), st.data())
def test_bits_depend_on_nothing_but_the_steps(chain, dtype, data):
    (shape, spans), rng = chain, np.random.default_rng(0)
    array, steps = rng.standard_normal(shape), random_steps(rng, shape[1:], spans)
    expected = array.astype(dtype)
    for step in steps:  # one at a time, so that nothing is fused
        expected = apply(expected, [step], dtype)
    assert_near_reference(expected, array, steps, dtype)

    picks = data.draw(st.none() | st.lists(st.integers(0, len(array) - 1), max_size=6).map(lambda it: np.int64(it)))
    source, target = data.draw(st.sampled_from(STRIDES)), data.draw(st.sampled_from(STRIDES))
    threads, out_dtype = data.draw(st.integers(1, 5)), data.draw(st.sampled_from([np.float32, np.float64]))
    for isa in _core.available_isas():
        with using_isa(isa):
            found = apply(restrided(array, source), steps, dtype, threads, picks, target, out_dtype)
        assert_same_bits(found, (expected if picks is None else expected[picks]).astype(out_dtype))


def test_large_arrays_over_threads_and_passes(dtype, rng):
    array = rng.standard_normal((11, 40, 37, 43)).astype(dtype)
    steps = random_steps(rng, array.shape[1:], [(2, 3, (41,)), (0, 1, (6,)), (1, 3, (5,)), (0, 1, (3, 9))])
    expected, picks = apply(array, steps, dtype), np.array([10, 0, 3, 3, 7, 8, 1])
    assert_near_reference(expected, array, steps, dtype)
    for threads in [2, 3, 8]:
        assert_same_bits(apply(array, steps, dtype, threads), expected)
        assert_same_bits(apply(array, steps, dtype, threads, picks, "fortran"), expected[picks])
    for isa in _core.available_isas():
        with using_isa(isa):
            assert_same_bits(apply(array[:2], steps, dtype, 2), expected[:2])


def test_nothing_is_written_beside_the_result(isa, dtype, rng):
    array = rng.standard_normal((3, 7, 19))
    for span, shape in [((0, 1, (5,)), (5, 19)), ((1, 2, (5,)), (7, 5))]:
        room = np.full(np.add((3, *shape), 2), 7, dtype)
        _core.Chain((7, 19), random_steps(rng, (7, 19), [span]), dtype == np.float32).apply(
            array, room[1:-1, 1:-1, 1:-1], 2
        )
        room[1:-1, 1:-1, 1:-1] = 7
        assert (room == 7).all()


@pytest.mark.parametrize("rows", [2, 3, 5, 9, 15, 17])
def test_short_lines_spill_over_no_neighbour(isa, dtype, rng, rows):
    array = rng.standard_normal((40, 301, rows))
    steps = [(1, 2, (rows,), np.eye(rows)[::-1])]
    for out_dtype in [np.float32, np.float64]:
        room = np.full((40, 302, rows), 7, out_dtype)
        _core.Chain(array.shape[1:], steps, dtype == np.float32).apply(array, room[:, :-1], 3)
        assert_same_bits(room[:, :-1], array[..., ::-1].astype(dtype).astype(out_dtype))
        assert (room[:, -1] == 7).all()


@pytest.mark.parametrize("run", [17, 23, 50, 63])
def test_panels_cut_at_runs_that_are_no_whole_vectors(isa, dtype, rng, run):
    array = rng.standard_normal((7, 31, 6, run)).astype(dtype)
    chain, out = (
        _core.Chain(array.shape[1:], [(1, 2, (6,), np.eye(6)[::-1])], dtype == np.float32),
        np.empty_like(array),
    )
    energies = chain.measure(array, out, 3)
    assert_same_bits(out, array[:, :, ::-1])
    expected = np.sum(array.astype(float) ** 2, axis=(1, 2, 3))
    np.testing.assert_allclose(energies, [expected] * 2, rtol=_core.RUN * np.finfo(dtype).eps)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("shape", [(0, 4, 5), (1, 1, 1), (37, 3, 2), (5, 70, 33), (3, 300, 130)])
def test_measure(isa, dtype, rng, shape, threads):
    array = rng.standard_normal(shape).astype(dtype)
    for spans, picks in [([], None), ([(0, 1, (3,))], None), ([(1, 2, (4,)), (0, 1, (2,))], np.arange(shape[0])[::-2])]:
        steps = random_steps(rng, shape[1:], spans)
        chain, expected = _core.Chain(shape[1:], steps, dtype == np.float32), apply(array, steps, dtype, picks=picks)
        out = np.empty_like(expected)
        for energies in [chain.measure(array, target, threads, picks) for target in (out, None)]:
            for found, values in zip(energies, [array if picks is None else array[picks], expected], strict=True):
                # Long sums are kept in float64, so only a run's worth of terms round in float32.
                rtol = _core.RUN * np.finfo(dtype).eps + math.prod(shape[1:]) * np.finfo(float).eps
                np.testing.assert_allclose(found, np.sum(values.astype(float) ** 2, axis=(1, 2)), rtol=rtol)
        assert_same_bits(out, expected)


def test_a_long_sum_of_equal_squares_does_not_drift(isa):
    array = np.broadcast_to(np.float32(0.1), (1, 1 << 20))
    found = _core.Chain(array.shape[1:], [], True).measure(array, None, 1)
    np.testing.assert_allclose(found, array.size * float(array[0, 0]) ** 2, rtol=_core.RUN * np.finfo(np.float32).eps)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_value_shows_in_its_own_sample_only(isa, dtype, rng, bad):
    array = rng.standard_normal((9, 3, 5))
    array[4, 2, 4] = bad
    chain = _core.Chain((3, 5), random_steps(rng, (3, 5), [(0, 1, (2,))]), dtype == np.float32)
    assert np.isfinite(chain.measure(array, None, 1)).tolist() == [[sample != 4 for sample in range(9)]] * 2


def test_flops(rng):
    steps = random_steps(rng, (4, 5, 6), [(0, 2, (3,)), (1, 2, (2,))])
    assert _core.Chain((4, 5, 6), steps, True).flops == 2 * (20 * 3 * 6 + 6 * 2 * 3)


def test_operands_that_do_not_fit_are_refused():
    chain, array, out = _core.Chain((4,), [(0, 1, (2,), np.ones((2, 4)))], False), np.ones((3, 4)), np.ones((3, 2))
    with pytest.raises(ValueError, match="does not fit"):
        _core.Chain((4,), [(0, 1, (2,), np.ones((2, 5)))], False)
    with pytest.raises(ValueError, match="outside"):
        _core.Chain((4,), [(1, 2, (2,), np.ones((2, 4)))], False)
    for operands in [(array[:, :3], out), (array, out[:2]), (array, array)]:
        with pytest.raises(ValueError, match="does not fit"):
            chain.apply(*operands, 1)
    for pick in [-1, 3]:
        with pytest.raises(IndexError, match="outside"):
            chain.apply(array, out[:1], 1, np.array([pick]))
    for unreadable in [array.astype(complex), array.astype(array.dtype.newbyteorder())]:
        with pytest.raises(TypeError, match="cannot read"):
            chain.apply(unreadable, out, 1)
    with pytest.raises(ValueError, match="read-only"):
        chain.apply(array, np.broadcast_to(out, out.shape), 1)


def test_measure_sees_the_values_before_they_are_rounded_for_the_result(isa, rng):
    array = rng.standard_normal((20, 3))
    energies = _core.Chain((3,), [(0, 1, (3,), np.eye(3))], False).measure(array, np.empty((20, 3), np.float32), 1)
    np.testing.assert_allclose(energies[1], np.sum(array**2, axis=1), rtol=4 * np.finfo(float).eps)
