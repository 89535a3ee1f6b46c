"""Each process brings its part of the same samples."""

import os

import numpy as np
import pytest

import htrise
from helpers import (
    assert_holds,
    assert_kept_by_field,
    assert_same_bits,
    assert_within,
    bound_of,
    noise,
    read,
    smooth,
    write,
)
from htrise._api import inspection
from htrise._cli import main

SHAPE = (2, 23, 20)
# Uneven, and no grid.
THREE = [np.s_[0:2, 0:12, 0:20], np.s_[0:2, 12:23, 0:7], np.s_[0:2, 12:23, 7:20]]
FOUR = [np.s_[0:2, 0:23, 0:3], None, np.s_[0:2, 0:23, 3:5], np.s_[0:2, 0:23, 5:20]]
BATCHES = [smooth(count, SHAPE, seed) for seed, count in enumerate((1, 1, 5, 1))]


def written(mpi_job, path, batches, boxes, rtol, mode="w", **options):
    def job(comm):
        box, shape = boxes[comm.rank], batches[0].shape[1:]
        offset = box and [side.start for side in box]
        with htrise.open(path, mode, rtol, sample_shape=shape, comm=comm, **options) as stream:
            errors = [stream.append(box and batch[(slice(None), *box)], offset=offset).error for batch in batches]
            return errors, stream.layout, stream.ranks, np.asarray(stream[-1]).tobytes()

    first, *others = mpi_job(len(boxes), job)
    assert all(other == first for other in others)
    with htrise.open(path) as stream:
        assert first[1:] == (stream.layout, stream.ranks, np.asarray(stream[-1]).tobytes())
        assert inspection.readable(stream) == [range(len(stream))]
    return first[0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bound": "batch"},
        {"field_axis": 0},
        {"normalize": "zscore", "field_axis": 0},
        {"normalize": "unitvec", "bound": "batch"},
        {"tile": (2, 4, 8), "reshape": (2, 4, 2, 4)},
        {"tree": "train"},
        {"max_error": (1e-3, 1e-4), "field_axis": 0},
        {"rtol": 1e-11},
        {"rtol": 0},
    ],
    ids=str,
)
def test_the_bound_holds_for_whole_samples(mpi_job, path, codec, options):
    rtol = (options := {"rtol": 0.003, **options, **codec}).pop("rtol")
    errors = written(mpi_job, path, BATCHES, THREE, rtol, **options)
    for batch, decoded, error in zip(BATCHES, np.split(read(path), [1, 2, 7]), errors, strict=True):
        assert assert_within(batch, decoded, rtol, **bound_of(options)) <= 1.01 * error <= 1.01 * rtol
        assert (np.abs(batch - decoded) <= np.reshape(options.get("max_error", 1), (-1, 1, 1))).all()


@pytest.mark.parametrize("options", [{}, {"bound": "batch"}, {"normalize": "zscore"}, {"normalize": "maxabs"}], ids=str)
def test_subdomains_may_be_unlike(mpi_job, path, codec, options):
    batches = []
    for factors in [(0, 0, 0), (1, 1e-30, 0), (0, 1e200, 1), (1e-200, 1e-200, 1e-203), (1, 0, 1)]:
        batches.append(batch := smooth(2, SHAPE) + 0.01 * noise(2, SHAPE))
        for box, factor in zip(THREE, factors, strict=True):
            batch[(slice(None), *box)] *= factor
    batches[-1] += 1e6
    written(mpi_job, path, batches, THREE, 0.01, **options, **codec)
    assert_holds(read(path), batches, 0.01, **options)


def test_missing_values_come_back(mpi_job, path, codec):
    batches = [batch.copy() for batch in BATCHES]
    batches[0][:, :, 10:14], batches[1][:, :, 10:14], batches[2][3, :, 12:] = np.nan, np.nan, np.inf
    written(mpi_job, path, batches, THREE, 0.01, **codec)
    found, given = read(path), np.concatenate(batches)
    assert_same_bits(found[~np.isfinite(given)], given[~np.isfinite(given)])
    assert_within(*(np.where(np.isfinite(given), it, 0) for it in (given, found)), 0.01)


def drifting(count, size):
    spectrum = np.fft.fft2(noise(2, (size, size))) / (0.02 + np.hypot(*np.ix_(*[np.fft.fftfreq(size)] * 2))) ** 2
    one, other = np.fft.ifft2(spectrum).real
    return np.stack([np.cos(0.05 * step) * one + np.sin(0.05 * step) * other for step in range(count)])


def test_a_value_has_one_set_of_bits_however_it_is_read(mpi_job, path, codec):
    data = drifting(12, 48)
    written(mpi_job, path, np.split(data, 12), [np.s_[0:25, 0:48], np.s_[25:48, 0:48]], 0.01, **codec)
    whole = read(path)
    assert_within(data, whole, 0.01)
    with htrise.open(path) as stream:
        for key in (9, 3, np.s_[::-2, 24:26], np.s_[4:7, 30, 5], np.s_[[8, 1], :, [3, 40]], np.s_[:, 3:3]):
            assert_same_bits(stream[key], whole[key])
        assert_same_bits(list(stream), whole)
        assert_same_bits(stream.to_dask((5, 20, -1)).compute(scheduler="threads"), whole)
        np.testing.assert_allclose(stream.mean(), whole.mean(axis=0), atol=1e-9)
        if not codec["quantize"]:
            assert_within(data, stream.decode(stream.latents()), 0.02)


def test_the_commands_read_such_a_file(mpi_job, path, tmp_path, codec, monkeypatch):
    written(mpi_job, path, BATCHES, THREE, 0.001, **codec)
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.concatenate(BATCHES))
    commands = ["info", "verify --against a.npy", "report -o a.html", "decompress -o b.npy"]
    for name, *more in map(str.split, [*commands, "recompress -o b.htr --rtol 0.1"]):
        assert main([name, str(path), *more]) == 0
    assert_same_bits(np.load("b.npy"), read(path))
    assert_holds(read("b.htr"), BATCHES, 0.1)


@pytest.mark.parametrize("top", ["alike", "faint", "smooth"])
def test_a_file_is_about_as_small_as_one_process_makes_it(mpi_job, path, tmp_path, top):
    data = drifting(10, 512)
    data[:, :256] = {"alike": data[:, :256], "faint": 1e-20 * data[:, :256], "smooth": data.std()}[top]
    boxes = [np.s_[y : y + 256, x : x + 256] for y in (0, 256) for x in (0, 256)]
    written(mpi_job, path, np.split(data, 10), boxes, 0.003)
    assert_within(data, read(path), 0.003)
    alone = write(tmp_path / "one.htr", np.split(data, 10), 0.003, tile=(256, 256))
    assert path.stat().st_size <= 1.03 * alone.stat().st_size


@pytest.mark.parametrize("options", [{}, {"field_axis": 0, "tile": (1, 8, 4)}], ids=str)
def test_any_job_carries_on(mpi_job, path, codec, options):
    written(mpi_job, path, BATCHES, THREE, 0.01, **options, **codec)
    before = read(path)
    with htrise.open(path, "a") as stream:
        stream.rewind(4)
        stream.append(BATCHES[0])
        stream.append(BATCHES[1], offset=(0, 0, 0))
    written(mpi_job, path, BATCHES, FOUR, None, "a")
    assert_same_bits(read(path)[:4], before[:4])
    assert_holds(read(path)[4:], BATCHES[:2] + BATCHES, 0.01)


@pytest.mark.parametrize(
    ("offset", "shape", "words"),
    [
        ((0, 11, 0), (1, 2, 12, 20), "overlap"),
        ((0, 13, 0), (1, 2, 10, 20), "leave out 40 values"),
        ((0, 13, 0), (1, 2, 11, 20), "does not lie in a sample"),
        ((12, 0), (1, 2, 11, 20), "does not lie in a sample"),
        ((0, -11, 0), (1, 2, 11, 20), "at least 0"),
        ((0, 12, 0), (2, 2, 11, 20), "blocks of the same samples"),
        ((0, 12, 0), (1, 1, 11, 20), "lacks some fields"),
    ],
)
def test_blocks_that_do_not_make_samples_are_refused_on_all(mpi_job, offset, shape, words):
    def job(comm):
        stream = htrise.Stream(0.01, sample_shape=SHAPE, field_axis=0, comm=comm)
        with pytest.raises(ValueError, match=words) as caught:
            stream.append(np.ones(shape if comm.rank else (1, 2, 12, 20)), offset=offset if comm.rank else (0, 0, 0))
        return str(caught.value), len(stream)

    first, second = mpi_job(2, job)
    assert first == second == (first[0], 0)


def test_streams_that_cannot_take_subdomains_say_why():
    with pytest.raises(ValueError, match="give sample_shape="):
        htrise.Stream(0.01).append(BATCHES[0], offset=(0, 0, 0))
    with pytest.raises(ValueError, match="start one with tile="):
        htrise.compress(BATCHES[0], 0.01, quantize=False).append(BATCHES[0], offset=(0, 0, 0))


@pytest.mark.parametrize("options", [{}, {"bound": "batch"}, {"normalize": "zscore"}], ids=str)
def test_doubles_are_rounded_into_a_stream_of_floats(mpi_job, path, codec, options):
    batches = [BATCHES[0].astype("f4"), BATCHES[2].copy()]
    if "normalize" not in options:  # under which a subdomain's share of the error follows its deviation alone
        batches[1][(slice(None), *THREE[1])] *= 1e-60  # which no float32 holds, and the bound does not need
    written(mpi_job, path, batches, THREE, 1e-6, **options, **codec)
    assert_holds(read(path), batches, 1e-6, **options)


@pytest.mark.parametrize("rtol", [0, 0.01])
def test_masked_values_come_back_in_a_file_and_in_memory(mpi_job, path, codec, rtol):
    batch = np.ma.masked_greater(BATCHES[2], 1e9)
    batch[1:3, 0, 14:, 3:9] = np.ma.masked
    written(mpi_job, path, [batch], THREE, rtol, **codec)

    def job(comm):
        stream, box = htrise.Stream(rtol, sample_shape=SHAPE, comm=comm, **codec), THREE[comm.rank]
        stream.append(batch[(slice(None), *box)], offset=[side.start for side in box])
        return stream[...], stream[1:, :, 13:16, 5]

    for whole, part in mpi_job(3, job):
        assert_same_bits(whole.mask, batch.mask)
        assert_same_bits(part.mask, batch.mask[1:, :, 13:16, 5])
        assert_same_bits(whole.filled(0), read(path).filled(0))
        assert_within(batch.filled(0), whole.filled(0), rtol)


def test_a_read_fetches_only_what_it_needs(mpi_job, path, codec, monkeypatch):
    data, boxes = noise(2, (1024, 1024)).astype("f4"), [np.s_[0:1024, 0:512], np.s_[0:1024, 512:1024]]
    written(mpi_job, path, [data], boxes, 0.01 * codec["quantize"], **codec)
    fetched, pread = [], os.pread
    with htrise.open(path) as stream:
        whole = stream[...]
    with htrise.open(path) as stream:
        monkeypatch.setattr(os, "pread", lambda *given: fetched.append(given[1]) or pread(*given))
        assert_same_bits(stream[1, :9, 600:609], whole[1, :9, 600:609])
    assert sum(fetched) < 0.26 * path.stat().st_size


def test_damage_in_one_subdomain_loses_only_what_needs_it(mpi_job, path, codec):
    data, boxes = noise(40, (64, 64)), [np.s_[0:32, 0:64], np.s_[32:64, 0:64]]
    written(mpi_job, path, [data], boxes, 0.01 * codec["quantize"], **codec)
    whole, content = read(path), bytearray(path.read_bytes())
    content[-2000] ^= 1
    path.write_bytes(content)
    with htrise.open(path) as stream:
        assert inspection.readable(stream) == [range(32)]
        assert_same_bits(stream[:32], whole[:32])
        assert_same_bits(stream[:, :32], whole[:, :32])
        with pytest.raises(htrise.FormatError, match="is damaged at byte"):
            stream[39]


@pytest.mark.parametrize("method", [{}, {"tile": (2, 4, 8), "tree": "flat"}], ids=str)
@pytest.mark.parametrize(
    "bounds",
    [{"range_error": (0.01, 0.002)}, {"pointwise_rtol": 0.01}, {"max_error": 0.02, "keep_sign": True}],
    ids=str,
)
def test_the_bounds_on_values_hold_for_whole_samples(mpi_job, path, bounds, method):
    values = (smooth(4, SHAPE) - 0.5) * np.linspace(0.01, 1, 23)[:, None]
    batches = [values[:2].astype(np.float32), values[2:]]
    written(mpi_job, path, batches, THREE, None, field_axis=0, **bounds, **method)
    assert_kept_by_field(np.concatenate(batches), read(path), **bounds)


def test_range_error_is_a_share_of_the_whole_range(mpi_job, path):
    values = noise(2, SHAPE) * np.where(np.arange(23) < 12, 1e-3, 1)[:, None]
    written(mpi_job, path, [values], THREE, None, range_error=0.01)
    assert abs(read(path) - values)[:, :, :12].max() > 0.1 * np.ptp(values[:, :, :12])
