"""Inputs that break a naive implementation. `checked_stream` measures the decoded error of each."""

import numpy as np
import pytest

import htrise
from helpers import (
    BUDGETS,
    DTYPES,
    NORMALISATIONS,
    STRIDES,
    assert_holds,
    assert_orthonormal,
    assert_same_bits,
    assert_within,
    cast,
    checked_stream,
    noise,
    read,
    restrided,
    smooth,
    summary,
    under,
    write,
)

SHAPE = (3, 12, 10, 8)
BATCHES = [smooth(6, SHAPE, seed) for seed in range(3)]


@pytest.fixture(
    params=[
        {},
        {"bound": "batch", "budget": "adaptive"},
        {"field_axis": 0},
        {"normalize": "maxabs", "bound": "batch"},
        {"normalize": "zscore", "field_axis": 0},
    ],
    ids=lambda options: "-".join(map(str, options.values())) or "default",
)
def options(request):
    return request.param


@pytest.mark.parametrize("rtol", [0.5, 1e-10, 0])
def test_zeros_first_later_and_among_others(codec, options, rtol):
    zeros, mixed = np.zeros((2, *SHAPE)), BATCHES[0].copy()
    mixed[1] = mixed[3, 1] = 0
    stream = checked_stream([zeros, mixed, zeros], rtol, **under(codec, options))
    assert not stream[[0, 1, 3, 8, 9]].any()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("rtol", [0.1, 1e-6, 1e-14])
def test_a_constant(codec, options, rtol, dtype):
    stream = checked_stream(
        [np.full((5, *SHAPE), value, dtype) for value in (0.1, -3e7)], rtol, **under(codec, options)
    )
    assert stream.compression_ratio > 10


@pytest.mark.parametrize("faintness", [1e-4, 1e-12, 1e-30, 1e-300])
def test_one_faint_sample_among_strong_ones(codec, options, faintness):
    batch = BATCHES[0].copy()
    batch[2] = faintness * np.sin(5 * batch[2])
    assert checked_stream([BATCHES[1], batch], 0.01, **under(codec, options)).compression_ratio > 10


@pytest.mark.parametrize("rtol", [0.01, 1e-5])
@pytest.mark.parametrize(("dtype", "scale"), [("f8", 1e-200), ("f8", 1e200), ("f4", 1e30), ("f4", 1e-30)])
def test_extreme_scales_cost_no_more_than_ordinary_ones(codec, options, dtype, scale, rtol):
    ordinary, extreme = ([(factor * batch).astype(dtype) for batch in BATCHES] for factor in (1, scale))
    sizes = [checked_stream(batches, rtol, **under(codec, options)).stored_bytes for batches in (ordinary, extreme)]
    assert sizes[1] < 1.3 * sizes[0]


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_the_ends_of_a_types_range(codec, options, dtype):
    limits, unit = np.finfo(dtype), BATCHES[0] / BATCHES[0].max()
    largest = (np.sign(noise(6, SHAPE)) * unit * float(limits.max)).astype(dtype)
    subnormal = (np.round(50 * unit) * float(limits.smallest_subnormal)).astype(dtype)
    checked_stream([largest, subnormal, np.concatenate([subnormal[:1], largest[:1]])], 0.01, **under(codec, options))


def test_fields_that_drift_apart_vanish_and_appear(codec):
    gains = [(1, 0, 1e5), (1e-3, 1, 1e5), (1e-150, 1e150, 0), (1, 1, 1)]
    batches = [smooth(6, SHAPE, seed) * np.reshape(gain, (3, 1, 1, 1)) for seed, gain in enumerate(gains)]
    assert checked_stream(batches, 0.01, field_axis=0, **codec).compression_ratio > 20


@pytest.mark.parametrize(("dtype", "offset"), [("f8", 1e9), ("f4", 1e3)])
def test_a_large_offset_with_a_tiny_signal(codec, options, dtype, offset):
    batches = [(offset + batch).astype(dtype) for batch in BATCHES]
    rtol = 0.01 if options.get("normalize") == "zscore" else 0.01 / offset
    stream = checked_stream(batches, rtol, **under(codec, options))
    assert_within(np.concatenate(batches) - offset, stream[...] - offset, 0.1)
    assert stream.compression_ratio > 10


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("rtol", [0.9, 0.1, 1e-3, 1e-5, 1e-7, 1e-8, 1e-10, 1e-12, 1e-14, 1e-16, 1e-200, 0])
def test_every_tolerance(codec, options, rtol, dtype):
    checked_stream([batch[:3].astype(dtype) for batch in BATCHES], rtol, **under(codec, options))


@pytest.mark.parametrize(("dtype", "rtol"), [("f4", 1e-6), ("f4", 1e-9), ("f8", 1e-16)])
def test_a_batch_never_takes_more_than_its_values_and_new_bases(options, dtype, rtol):
    batch = noise(40, (3, 4, 5)).astype(dtype)
    stream = checked_stream([batch], rtol, quantize=False, **options)
    assert stream.stored_bytes < batch.nbytes + sum(core.nbytes for core in stream.cores.values()) + 600


@pytest.mark.parametrize("budget", BUDGETS)
def test_500_updates_leave_the_bases_orthonormal(budget):
    batches = [smooth(1, (6, 6, 6, 6), seed) for seed in range(500)]
    stream = checked_stream(batches, 1e-8, quantize=False, tree="balanced", budget=budget)
    assert_orthonormal(stream.cores)
    assert stream.error(np.concatenate(batches)).max() <= 1e-8


@pytest.mark.parametrize("tree", [None, "balanced", "flat", "train"])
@pytest.mark.parametrize("axes", range(21))
@pytest.mark.thinned
def test_samples_of_0_to_20_axes(codec, axes, tree):
    shape = tuple(2 if axis % 2 == 0 else 1 for axis in range(axes))
    checked_stream([smooth(3, shape), noise(2, shape)], 0.01, **under(codec, {"tree": tree}))


def test_20_axes_of_size_2(codec):
    assert checked_stream([smooth(1, (2,) * 20)], 0.01, **codec).compression_ratio > 100


@pytest.mark.parametrize("shape", [(1,), (1, 1, 1), (1, 40, 1), (13, 17, 19), (211, 2), (10007,), (1 << 17,)], ids=str)
@pytest.mark.parametrize("rtol", [0.01, 1e-9])
def test_awkward_shapes(codec, shape, rtol):
    checked_stream([smooth(count, shape, count) for count in (3, 1, 2)], rtol, **codec)


@pytest.mark.parametrize("rtol", [0.9, 0.3, 1e-3, 1e-12])
def test_pure_noise(codec, options, rtol):
    checked_stream([noise(4, (3, 7, 6), seed) for seed in range(3)], rtol, **under(codec, options))


def test_batches_of_one_smaller_and_empty(codec, options):
    stream, empty = htrise.Stream(0.01, **under(codec, options)), np.empty((0, *SHAPE))
    batches = [BATCHES[0][:1], BATCHES[1], BATCHES[2][:2]]
    for batch in batches:
        before = summary(stream)
        for nothing in [empty, empty.astype(np.int8), []]:
            report = stream.append(nothing)
            assert (report.error, report.grew) == (0, False)
        assert summary(stream) == before
        stream.append(batch)
    assert_holds(stream, batches, 0.01, **options)


def test_more_than_2_to_the_31_values(path):
    sample = (100 * smooth(1, (512, 512))).astype(np.uint8)
    batch = np.broadcast_to(sample, (2049, 512, 512))
    with htrise.open(write(path, [batch] * 4 + [255 - sample], 0.3, quantize=False)) as stream:
        assert stream.nbytes // 4 > 2**31
        assert stream.compression_ratio == stream.nbytes / 4 / path.stat().st_size
        assert_within(np.concatenate([sample, 255 - sample]), stream[-2:], 0.3)
        assert stream[8196, 511, 511] == stream[-1][511, 511]


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", [*DTYPES, "g"])
def test_every_type_in_both_byte_orders(codec, path, dtype, order):
    source = np.dtype(dtype).newbyteorder(order)
    batch = cast(BATCHES[0] - 0.5, dtype).astype(source)
    for rtol in [0.05, 1e-9]:
        stream = checked_stream([batch], rtol, **codec)
        assert stream.dtype == (np.float64 if dtype in ("f8", "g", "i4", "u4", "i8", "u8") else np.float32)
        assert stream.compression_ratio == batch.nbytes / stream.stored_bytes
    exact = read(write(path, [batch], 0))
    assert exact.dtype == source
    np.testing.assert_array_equal(exact, batch)


@pytest.mark.parametrize(
    "values",
    [
        np.array([2**63 - 1, -(2**63), 2**53 + 1]),
        np.array([2**64 - 1], np.uint64),
        np.array([-0.0, 5e-324]),
        np.array(["2020-02-29T01:02:03.000000004", "NaT"], "M8[ns]"),
        np.array([3, -4], "m8[h]"),
    ],
    ids=lambda values: str(values.dtype),
)
def test_lossless_keeps_every_bit(path, values):
    assert_same_bits(read(write(path, [values], 0)), values)


@pytest.mark.parametrize("rtol", [0.01, 1e-6])
@pytest.mark.parametrize("first", ["f4", "f8"])
def test_types_may_change_between_appends(codec, options, first, rtol):
    batches = [cast(BATCHES[0][:2], dtype) for dtype in [first, "f8", "i2", "u8", "f2", "i4"]]
    stream = checked_stream(batches, rtol, **under(codec, options))
    assert stream.dtype == first
    assert stream.compression_ratio == sum(batch.nbytes for batch in batches) / stream.stored_bytes


@pytest.mark.parametrize("normalize", NORMALISATIONS)
def test_a_constant_that_the_streams_type_cannot_hold_counts_as_error(codec, normalize):
    stream = checked_stream([BATCHES[0].astype(np.float32)], 0.01, normalize=normalize, bound="batch", **codec)
    batch = BATCHES[1].copy()
    batch[0] = 0.1
    stream.append(batch)
    assert_within(batch, stream[6:], 0.01, normalize=normalize, bound="batch")
    batch[0] = 1e200
    with pytest.raises(ValueError, match="decode to float32, which cannot hold them"):
        stream.append(batch)


@pytest.mark.parametrize("strides", STRIDES)
def test_any_strides_and_the_input_is_never_written(codec, options, strides):
    batch = restrided(BATCHES[0], strides)
    for rtol in [0.01, 1e-12, 0]:
        checked_stream([batch, batch[::-2]], rtol, **under(codec, options | {"reshape": (9, 8, 5, 8)}))
    assert_same_bits(batch, BATCHES[0])


def test_zero_strides_read_only_memory_maps_and_lists(codec, tmp_path, options):
    np.save(tmp_path / "batch.npy", BATCHES[0])
    mapped = np.load(tmp_path / "batch.npy", mmap_mode="r")
    repeated = np.broadcast_to(BATCHES[1][:1, :, :1], BATCHES[1].shape)
    checked_stream([mapped, repeated, BATCHES[2][:2].tolist(), list(BATCHES[2])], 0.01, **under(codec, options))


@pytest.mark.parametrize("rtol", [0.01, 0])
def test_the_input_may_be_reused_after_an_append(codec, rtol):
    buffer = BATCHES[0].copy()
    stream = checked_stream([buffer], rtol, **codec)
    buffer[...] = 0
    assert_holds(stream, BATCHES[:1], rtol)


def test_python_numbers_as_samples(codec):
    stream = htrise.Stream(1e-3, **codec)
    for value in [1.5, 2, True, np.float32(-4)]:
        stream.append_sample(value)
    assert_within(np.array([1.5, 2, 1, -4]), stream[...], 1e-3)


@pytest.mark.parametrize("rtol", [4e-16, 1e-16])
def test_corrections_across_the_records_of_a_long_batch(path, rtol):
    batch = np.ones((400, 15, 14)) * smooth(400, (1, 1))
    with htrise.open(write(path, [batch], rtol, quantize=False)) as stream:
        assert_holds(stream, [batch], rtol)
        assert stream.compression_ratio > 1
        assert_same_bits(stream[::-7, 3:9], stream[...][::-7, 3:9])


def test_a_residual_whose_squares_are_subnormal(codec):
    rng = np.random.default_rng(0)
    first = np.zeros((3, 101, 4))
    first[:, 0, 0] = 1
    second = 1e-158 * rng.standard_normal(first.shape)
    second[:, 0] = rng.standard_normal((3, 4))
    stream = htrise.Stream(0.01, **codec)
    stream.append(first)
    stream.append(second)
    assert (np.linalg.norm(stream[3:] - second, axis=(1, 2)) <= 0.01 * np.linalg.norm(second, axis=(1, 2))).all()
