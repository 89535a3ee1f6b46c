"""Chunks that share one bound. Threads stand in for the processes, so this needs no MPI."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import htrise
from helpers import assert_within, noise, smooth
from htrise import _core

SHAPE = (2, 90, 80)
OPTIONS = [
    {"bound": bound, "normalize": normalize, "field_axis": field_axis}
    for bound in ("sample", "batch")
    for normalize, field_axis in [(None, None), (None, 0), ("zscore", 0), ("maxabs", None), ("unitvec", 0)]
]


def pack(values, rtol, bound="sample", normalize=None, field_axis=None, max_error=(), **more):
    more |= {"per_sample": bound == "sample", "field_axis": -1 if field_axis is None else field_axis + 1}
    return _core.pack(
        values, values.dtype, rtol, max_error, "balanced", 1, samples=True, normalize=normalize or "", **more
    )


def pack_together(batch, axis, cuts, rtol, **options):
    """The decoded batch, its bytes and the error that all report, where each thread has a stretch of that axis."""
    parts = np.split(batch, cuts, axis)
    terms, barrier = [None] * len(parts), threading.Barrier(len(parts), timeout=60)

    def work(rank):
        def add(values):
            terms[rank] = values
            barrier.wait()
            total = np.sum(terms, axis=0)
            barrier.wait()
            return total

        whole = batch[0].size if axis else 0
        return pack(parts[rank], rtol, **options, peers=(rank, len(parts), add), whole_sample=whole)

    with ThreadPoolExecutor(len(parts)) as pool:
        chunks, errors = zip(*pool.map(work, range(len(parts))), strict=True)
    assert len(set(errors)) == 1
    return np.concatenate([htrise.unpack(chunk) for chunk in chunks], axis), sum(map(len, chunks)), errors[0]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("factors", [(1, 1, 1), (0, 1, 1e-3), (1e-200, 1e200, 0), (0, 0, 0)], ids=str)
def test_the_bound_holds_for_the_whole_and_is_spent(options, factors):
    for axis, cuts in [(2, [7, 50]), (0, [1, 18])][: 1 + (options["bound"] == "batch")]:
        batch = smooth(21, SHAPE) + 0.03 * noise(21, SHAPE)
        for part, factor in zip(np.split(batch, cuts, axis), factors, strict=True):
            part *= factor
        decoded, _, error = pack_together(batch, axis, cuts, 0.01, **options)
        worst = assert_within(batch, decoded, 0.01, **options)
        assert worst == pytest.approx(error, rel=0.01)
        assert worst > 0.0085 or not any(factors)


@pytest.mark.parametrize("bound", ["sample", "batch"])
def test_the_error_under_max_error_alone_is_that_of_the_whole(bound):
    batch = smooth(3, SHAPE) + 0.03 * noise(3, SHAPE)
    batch[:, :, :40] *= 0.01
    decoded, _, error = pack_together(batch, 2, [40], math.inf, bound=bound, max_error=[0.01])
    assert np.abs(batch - decoded).max() <= 0.01
    assert assert_within(batch, decoded, 1, bound=bound) == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("top", [1, 0.05, 0])
def test_subdomains_take_about_the_bytes_of_one_chunk(top):
    batch = np.cumsum(np.cumsum(noise(2, (1024, 1024)), axis=1), axis=2)
    batch[:, :512] *= top
    _, size, _ = pack_together(batch, 1, [512], 1e-3)
    assert size <= 1.03 * len(pack(batch, 1e-3)[0])


def test_an_error_in_an_exchange_comes_through():
    def add(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pack(smooth(1, SHAPE), 0.01, bound="batch", peers=(0, 2, add))
