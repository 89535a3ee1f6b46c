"""The bound holds, and a stored value has one set of bits, for any stream. A run repeats."""

import json
import math
import pickle
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import htrise
from helpers import (
    BOUNDS,
    BUDGETS,
    DTYPES,
    NORMALISATIONS,
    assert_orthonormal,
    assert_same_bits,
    assert_within,
    bound_of,
    cast,
    checked_stream,
    noise,
    read,
    run_python,
    smooth,
    under,
    using_isa,
    write,
)
from htrise import _core

pytestmark = pytest.mark.usefixtures("either_size")

RTOLS = [0.9, 0.3, 0.05, 1e-2, 1e-3, 1e-4, 1e-6, 1e-7, 1e-9, 1e-12, 1e-14]


class Case(NamedTuple):
    batches: list
    rtol: float
    options: dict


@st.composite
def trees(draw, modes):
    nodes = list(draw(st.permutations(range(modes))))
    while len(nodes) > 2 and draw(st.booleans()):
        at = draw(st.integers(0, len(nodes) - 2))
        nodes[at : at + 2] = [tuple(nodes[at : at + 2])]
    return tuple(nodes)


@st.composite
def batches(draw, shape, dtype, field_axis):
    count, seed = draw(st.integers(1, 6)), draw(st.integers(0, 99))
    values = smooth(count, shape, seed) * draw(st.sampled_from([1, 1, 1, 0])) + draw(st.sampled_from([0, 0, 0, 1e3]))
    values += draw(st.sampled_from([0, 0, 1e-6, 1e-2, 1])) * noise(count, shape, seed)
    if dtype in ("f4", "f8"):
        most = 15 if dtype == "f4" else 150
        for axis in [0] if field_axis is None else [0, 1 + field_axis]:
            spread, scales = draw(st.sampled_from([0, 0, 2, most])), np.random.default_rng(seed + axis)
            np.moveaxis(values, axis, -1)[...] *= 10 ** scales.uniform(-spread, spread, values.shape[axis])
    # Past 53 bits, float64 cannot meet every bound, and the batch is refused.
    return cast(values, dtype) >> 12 if dtype in ("i8", "u8") else cast(values, dtype)


@st.composite
def cases(draw):
    sizes = st.sampled_from([6, 1, 2, 3, 4, 7, 12, 40, 67])
    shape = tuple(draw(st.lists(sizes, min_size=1, max_size=4).filter(lambda shape: math.prod(shape) <= 4000)))
    options = {
        "bound": draw(st.sampled_from(BOUNDS)),
        "budget": draw(st.sampled_from(BUDGETS[::-1])),
        "normalize": draw(st.none() | st.sampled_from(NORMALISATIONS)),
        "field_axis": draw(st.none() | st.integers(0, len(shape) - 1)),
        "reshape": draw(st.none() | st.permutations(shape).map(tuple)),
        "tree": draw(st.none() | trees(len(shape))),
    }
    dtype = draw(st.sampled_from(["f4", "f8"]) | st.sampled_from(DTYPES))
    drawn = draw(st.lists(batches(shape, dtype, options["field_axis"]), min_size=2, max_size=4))
    return Case(drawn, draw(st.sampled_from([*RTOLS, 1e-16, 0])), options)


@settings(max_examples=400)
@given(cases())
def test_the_bound_holds_and_is_reported(codec, case):
    stream = htrise.Stream(case.rtol, **under(codec, case.options))
    for batch in case.batches:
        report, decoded = stream.append(batch), stream[-len(batch) :]
        error = assert_within(batch, decoded, case.rtol, **bound_of(case.options))
        assert report.error <= case.rtol
        assert report.error == pytest.approx(error, abs=case.rtol / 4)
        assert not decoded[~batch.reshape(len(batch), -1).any(axis=1)].any()
    if not codec["quantize"]:
        assert_orthonormal(stream.cores)


@settings(max_examples=200)
@given(
    arrays.arrays(
        st.sampled_from([np.float32, np.float64]),
        arrays.array_shapes(min_dims=2, max_dims=4, max_side=6),
        elements={"allow_nan": False, "allow_infinity": False},
    ),
    st.sampled_from(RTOLS),
    st.sampled_from(BOUNDS),
    st.sampled_from([None, 0]),
    st.none() | st.sampled_from(NORMALISATIONS),
)
def test_the_bound_holds_for_any_finite_values(codec, array, rtol, bound, field_axis, normalize):
    checked_stream([array[:1], array], rtol, bound=bound, field_axis=field_axis, normalize=normalize, **codec)


@settings(max_examples=120)
@given(case=cases(), data=st.data())
def test_a_stored_value_has_one_set_of_bits(codec, tmp_path_factory, case, data):
    stream, parts = htrise.Stream(case.rtol, **under(codec, case.options)), []
    for batch in case.batches:
        stream.append(batch)
        parts.append(stream[-len(batch) :])
    expected, path = np.concatenate(parts), tmp_path_factory.getbasetemp() / "bits.htr"
    assert_same_bits(stream, expected)
    assert_same_bits(pickle.loads(pickle.dumps(stream)), expected)
    stream.save(path)
    for threads, isa in enumerate(_core.available_isas(), 1):
        key = data.draw(arrays.basic_indices(expected.shape))
        with using_isa(isa), htrise.open(path, threads=threads) as reopened:
            assert_same_bits(reopened, expected)
            assert_same_bits(reopened[key], expected[key])


@pytest.mark.parametrize(("dtype", "rtol"), [("f4", 0.02), ("f8", 1e-7)])
def test_bits_of_a_stream_large_enough_for_threads(codec, path, dtype, rtol):
    given = [smooth(4, (48, 40, 36), seed).astype(dtype) for seed in range(2)]
    expected = read(write(path, given, rtol, threads=3, **codec))
    assert_within(np.concatenate(given), expected, rtol)
    for threads, isa in enumerate(reversed(_core.available_isas()), 1):
        with using_isa(isa), htrise.open(path, threads=2 * threads - 1) as stream:
            assert_same_bits(stream, expected)
            assert_same_bits(stream[3:, 5:40, :, ::7], expected[3:, 5:40, :, ::7])


@settings(max_examples=40)
@given(case=cases(), threads=st.integers(1, 4))
def test_a_run_repeats(codec, case, threads):
    first, second = (
        checked_stream(case.batches, case.rtol, threads=threads, **under(codec, case.options)) for _ in range(2)
    )
    assert pickle.dumps(first) == pickle.dumps(second)


def test_a_threaded_run_repeats_in_another_process(codec, tmp_path):
    code = """if True:
        import json, sys
        from helpers import noise, smooth, write
        batches = [smooth(6, (48, 40, 36), seed) + 1e-3 * noise(6, (48, 40, 36), seed) for seed in range(3)]
        write(sys.argv[1], batches, 0.01, threads=3, **json.loads(sys.argv[2]))
    """
    for name in "12":
        assert run_python(code, tmp_path / name, json.dumps(codec), PYTHONHASHSEED=name).stderr == ""
    assert (tmp_path / "1").read_bytes() == (tmp_path / "2").read_bytes()
