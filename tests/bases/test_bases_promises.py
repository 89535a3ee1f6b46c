"""A stream's promises, where its samples lie in quantised growing bases."""

import ctypes
import platform
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import htrise
import reference
from bases.ensembles import ensemble, in_bases
from helpers import (
    BOUNDS,
    BUDGETS,
    NORMALISATIONS,
    STRIDES,
    assert_holds,
    assert_orthonormal,
    assert_same_bits,
    assert_within,
    bound_of,
    cast,
    checked_stream,
    drifting,
    noise,
    read,
    restrided,
    smooth,
    using_isa,
    write,
)
from htrise import _core

SHAPE = (2, 21, 26)
LAYOUTS = [
    {"tree": "balanced"},
    {"tree": "train", "tile": (2, 8, 11), "bound": "batch"},
    {"reshape": (2, 3, 7, 26), "tree": ((3, 1), (0, 2)), "field_axis": 0, "normalize": "zscore"},
    {"tree": "flat", "tile": (1, 16, 11), "field_axis": 0, "max_error": 1e-3},
]
CHANGES = {
    "none": lambda batch: batch,
    "noise": lambda batch: noise(len(batch), batch.shape[1:]) / 3,
    "constant": lambda batch: np.full(batch.shape, 0.7),
    "blank samples": lambda batch: (batch.T * (np.arange(len(batch)) % 2)).T,
    "blank fields": lambda batch: batch * (np.arange(batch.shape[-1]) % 2),
    "constant fields": lambda batch: np.where(np.arange(batch.size).reshape(batch.shape) % 3, batch, 0.3),
    "faint samples": lambda batch: (batch.T * 1e-9 ** (np.arange(len(batch)) % 3)).T,
    "faint fields": lambda batch: batch * 1e-5 ** (np.arange(batch.shape[-1]) % 3),
    "spikes": lambda batch: batch * (noise(len(batch), batch.shape[1:]) > 2),
    "offset": lambda batch: 1 + 1e-6 * batch,
    "negative": lambda batch: -0.5 - batch / 20,
}
SCALES = {"f4": [1, 1, 1e-42, 1e38], "f8": [1, 1, 1e-315, 1e-285, 1e290, 1e307], ">f4": [1], "f2": [1], "i4": [1]}


def random_case(rng):
    """Batches, rtol and other options."""

    def pick(choices):
        return list(choices)[rng.integers(len(choices))]

    shape, dtype = pick([(), (1,), (150,), (19, 2), (1, 9, 1), (2, 3, 2, 3, 2, 3), (9, 14, 3)]), pick(SCALES)
    options = {"bound": pick(BOUNDS), "tree": pick(["balanced", "flat", "train"]), "budget": pick(BUDGETS)}
    if rng.random() < 0.4:
        options["normalize"] = pick(NORMALISATIONS)
    if shape and rng.random() < 0.5:
        options["field_axis"] = len(shape) - 1
    if rng.random() < 0.4:
        options["tile"] = [-(-size // pick([1, 2, 3])) for size in shape]
    scale, batches = pick(SCALES[dtype]), []
    for seed in range(rng.integers(2, 5)):
        batch = cast(scale * CHANGES[pick(CHANGES)](smooth(pick([1, 3, 7]), shape, seed)), dtype)
        if batch.dtype.kind == "f" and rng.random() < 0.15:
            batch[rng.random(batch.shape) < 0.2] = pick([np.nan, np.inf])
        if rng.random() < 0.15:
            batch = np.ma.array(batch, mask=rng.random(batch.shape) < pick([0, 0.2, 1]))
        batches.append(batch if np.ma.isMaskedArray(batch) else restrided(batch, pick(STRIDES)))
    rtol = pick([0.01, 0.01, 0.9, 1e-4, 1e-7, 1e-11, 1e-14])
    if rng.random() < 0.3:
        options["max_error"] = pick([0.1, 1e-3, 1e-6]) * (1e9 if dtype == "i4" else scale)
        rtol = pick([None, rtol])
    return batches, rtol, options


def assert_kept(batch, decoded, rtol, options):
    """Every promise about the values of one batch."""
    given, found, masked = np.asarray(batch), np.asarray(decoded), np.ma.getmaskarray(batch)
    np.testing.assert_array_equal(np.ma.getmaskarray(decoded), masked)
    special = ~masked & ~np.isfinite(given)
    np.testing.assert_array_equal(found[special], given[special])
    valid, axis = ~masked & ~special, options.get("field_axis")
    errors = np.abs(found[valid].astype(np.longdouble) - given[valid])
    assert errors.max(initial=0) <= options.get("max_error", np.inf)
    for field in [...] if axis is None else [(..., field) for field in range(given.shape[-1])]:
        if (own := given[field][valid[field]]).size:
            assert own.min() <= found[field][valid[field]].min()
            assert own.max() >= found[field][valid[field]].max()
    if rtol is not None and (valid.all() or "normalize" not in options):
        assert_within(np.where(valid, given, 0), np.where(valid, found, 0), rtol, **bound_of(options))


@pytest.mark.parametrize("seed", range(12))
def test_the_bounds_hold_whatever_follows_what(at_any_cost, path, seed):
    rng, records = np.random.default_rng(seed), []
    for _ in range(20):
        batches, rtol, options = random_case(rng)
        with htrise.open(path, "w", rtol, **options) as stream:
            for batch in batches:
                report = stream.append(batch)
                assert report.error <= (rtol or np.inf)
                assert_kept(batch, stream[-len(batch) :], rtol, options)
            written, records = stream[...], records + in_bases(stream)
        assert_same_bits(read(path), written)
    assert sum(records) > len(records) / 4


@pytest.mark.parametrize("options", LAYOUTS, ids=str)
def test_the_report_tells_the_error_and_the_growth(at_any_cost, options):
    stream, batch = htrise.Stream(0.01, **options), smooth(5, SHAPE)
    first, again = stream.append(batch), stream.append(batch)
    assert all(in_bases(stream))
    assert (first.grew, again.grew) == (True, False)
    assert first.ranks == again.ranks == {modes: core.shape[-1] for modes, core in stream.cores.items()}
    assert again.error == pytest.approx(reference.relative_errors(batch, stream[5:], **bound_of(options)).max(), 1e-3)
    assert (stream.layout.tile, stream.layout.leaves) == (options.get("tile"), None)
    assert_orthonormal(stream.cores)


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("options", LAYOUTS, ids=str)
def test_one_set_of_bits(at_any_cost, path, options, missing):
    frames, seen = drifting(12, SHAPE), []
    frames[frames > (0.6 if missing else 1)] = np.nan
    with htrise.open(path, "w", 2e-3, **options) as stream:
        for batch in np.split(frames, [1, 4, 5, 9]):
            stream.append(batch)
            seen.append(stream[-len(batch) :])
        assert all(in_bases(stream))
    seen = np.concatenate(seen)
    for threads, isa in enumerate(_core.available_isas(), 1):
        with using_isa(isa), htrise.open(path, threads=threads) as stream:
            for key in [np.s_[2, 1, :3], np.s_[3, :, 5:18], 3, 7, np.s_[4::2, 0, -1], np.s_[-1, ..., [25, 0]], ...]:
                assert_same_bits(stream[key], seen[key])


@pytest.mark.parametrize("options", LAYOUTS, ids=str)
def test_reopening_and_rewinding_keep_the_bases(at_any_cost, path, options):
    frames, kept = drifting(30, SHAPE), np.empty((0, *SHAPE), np.float32)
    for length, count in [(0, 1), (4, 1), (2, 1), (6, 3), (16, 1), (0, 1)]:
        with htrise.open(path, "a", 2e-3, **options) as stream:
            stream[-1:]  # what a read leaves behind must not outlive the rewind
            stream.rewind(length)
            frames = frames * np.float32(1.01)
            for batch in np.split(new := frames[length : length + 2 * count], 2):
                stream.append(batch)
            assert_holds(stream[length:], np.split(new, 2), 2e-3, **options)
            stream.append(new)
            kept = np.concatenate([kept[:length], stream[length:]])
        with htrise.open(path) as stream:
            assert_same_bits(stream, kept)
            assert all(in_bases(stream))
            assert len(stream._state.epochs) == 1


def test_other_bounds_on_reopening(at_any_cost, path):
    frames = drifting(12, SHAPE) * np.float32([[[1]], [[1e-4]]])
    write(path, np.split(frames[:4], 4), 0.1, bound="batch", field_axis=0, tree="balanced")
    write(path, np.split(frames[4:8], 4), 1e-4, "a", bound="sample")
    write(path, np.split(frames[8:], 4), 0.1, "a", max_error=(1e-2, 1e-8))
    with htrise.open(path) as stream:
        assert all(in_bases(stream))
        assert_within(frames[4:8], stream[4:8], 1e-4, field_axis=0)
        assert (np.abs(stream[8:] - frames[8:]).max(axis=(0, 2, 3)) <= (1e-2, 1e-8)).all()


def test_values_that_the_stream_must_round_keep_their_bound_and_mask():
    runs = ensemble(6)
    finer = np.ma.masked_greater(runs[3:].astype(float) * (1 + 1e-9), 1.7)
    stream = checked_stream([runs[:3]], 1e-3, tree="balanced")
    stream.append(finer)
    assert in_bases(stream) == [True, True]
    assert_kept(finer, stream[3:], 1e-3, {})


@pytest.mark.parametrize("options", LAYOUTS, ids=str)
def test_a_refused_batch_leaves_no_mark_on_later_ones(options):
    frames = smooth(6, SHAPE).astype(np.float32)
    stream = checked_stream(np.split(frames[:3], 3), 1e-3, **options)
    with pytest.raises(ValueError, match="cannot hold"):
        stream.append(1e100 * frames[3:4].astype(float))
    for frame in frames[3:]:
        stream.append_sample(frame)
    assert_same_bits(stream, checked_stream(np.split(frames, 6), 1e-3, **options))


@pytest.mark.parametrize("options", [*LAYOUTS, {"effort": "small"}], ids=str)
def test_a_run_repeats(path, options):
    batches = np.split(ensemble(12, (28, 3, 13)).reshape(12, *SHAPE), [5, 6, 7])
    assert len({write(path, batches, 1e-3, **options).read_bytes() for _ in range(2)}) == 1


def test_streams_of_the_old_writer_go_on_in_new_bases(path):
    shutil.copyfile(Path(__file__).parents[1] / "golden" / "growing-bases.htr", path)
    with htrise.open(path, "a", var="chain") as stream:
        old, layout = stream[...], stream.layout
        stream.append(old)
        assert in_bases(stream)[-1]
        assert (stream.layout.reshape, stream.layout.tree) == (layout.reshape, layout.tree)
    with htrise.open(path, var="chain") as stream:
        assert_same_bits(stream[: len(old)], old)
        assert_within(old, stream[len(old) :], stream.options["rtol"])


@pytest.mark.parametrize("normalize", [None, "zscore"])
def test_a_large_offset_costs_little(normalize):
    runs = ensemble(8).astype(float)
    bound = {"max_error": 1e-2} if normalize is None else {"rtol": 0.01, "normalize": normalize}
    plain, offset = (htrise.compress(runs + it, tree="balanced", **bound) for it in (0, 1e9))
    assert in_bases(offset) == [True]
    assert offset.stored_bytes < 1.3 * plain.stored_bytes


def test_low_rank_is_found_at_a_tolerance_near_rounding():
    runs = np.einsum("si,sj,sk->sijk", *(noise(2, (size,), size) for size in (30, 20, 25)))
    stream = checked_stream([runs], 1e-11, tree="balanced")
    assert set(stream.ranks.values()) == {2}
    assert stream.compression_ratio > 100


@pytest.mark.parametrize("spoil", ["nan", "mask", "spikes"])
def test_a_chunk_after_the_latents_keeps_most_of_their_gain(spoil):
    runs = ensemble(32)
    if spoil == "spikes":
        runs[:, 100, 1, 4] += np.where(np.arange(32) % 2, 0.05, -0.05)
    else:
        runs[::2, 100:120] = np.nan
    runs = np.ma.masked_invalid(runs) if spoil == "mask" else runs
    with_bases, chunks = (htrise.compress(runs, max_error=0.02, **it) for it in ({"reshape": (16, 32, 3, 10)}, {}))
    assert_kept(runs, with_bases[...], None, {"max_error": 0.02})
    assert with_bases.stored_bytes < 0.6 * chunks.stored_bytes


@pytest.mark.parametrize("masked", [False, True])
def test_a_mask_that_stays_is_stored_once(path, masked):
    runs, gaps = ensemble(20), noise(1, (512, 1, 1))[0] > 1.5
    options = {"reshape": (512, 3, 10), "tree": (0, (1, 2))}
    whole = write(path, np.split(runs, 20), 0.01, **options).stat().st_size
    with_missing = np.where(gaps, np.nan, runs)
    with_missing = np.ma.masked_invalid(with_missing) if masked else with_missing
    assert write(path, np.split(with_missing, 20), 0.01, **options).stat().st_size < 1.5 * whole
    assert_kept(with_missing, read(path), 0.01, {})


def test_a_sample_or_a_box_decodes_little_else(monkeypatch):
    stream = htrise.compress(drifting(16, (192, 192)), 0.01, tile=(32, 32), tree="flat")
    assert in_bases(stream) == [True]
    whole, decoded, unpack = stream[...], [], _core.unpack_integers
    monkeypatch.setattr(_core, "unpack_integers", lambda packed, out: decoded.append(out.size) or unpack(packed, out))
    for key, share in [(np.s_[5], 1 / 5), (np.s_[9, 40:50, 70:90], 1 / 10)]:
        decoded.clear()
        assert_same_bits(stream[key], whole[key])
        assert 0 < sum(decoded) < share * whole.size


@pytest.mark.skipif(platform.machine() != "x86_64" or sys.platform != "linux", reason="sets glibc's x86-64 flags")
def test_the_bits_do_not_depend_on_flushing_to_zero(at_any_cost, path):
    write(path, [np.float32(1e-38 * smooth(3, (20, 30)).clip(0.3))], None, max_error=1e-40, tree="balanced")
    with htrise.open(path) as stream:
        assert all(in_bases(stream))
        expected = stream[...]
    libm, flags = ctypes.CDLL("libm.so.6"), (ctypes.c_uint32 * 8)()
    libm.fegetenv(flags)
    usual = flags[7]
    try:
        flags[7] |= 0x8040
        libm.fesetenv(flags)
        assert np.float32(1e-38) * np.float32(0.01) == 0
        found = read(path)
    finally:
        flags[7] = usual
        libm.fesetenv(flags)
    assert_same_bits(found, expected)
