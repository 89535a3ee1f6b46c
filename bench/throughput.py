"""Writing and reading long streams beside SZ3 and SPERR, with all cores on every side."""

import itertools
import math
import multiprocessing
import time
from collections.abc import Iterable, Sequence
from functools import partial
from multiprocessing.pool import Pool
from statistics import geometric_mean

import numpy as np

from htrise._types import Array

from .foldings import fold
from .output import Plots, table
from .peers import SPERR, SZ3, Peer
from .round_trip import read_back, written
from .tuning import Tuned, Tuner

_LEAST_BYTES = 200_000_000
_RTOLS = (1e-2, 1e-4)
_PEERS = (SZ3, SPERR)
_ROUNDS = 2


def _lengthened(batches: Sequence[Array]) -> list[Array]:
    """The stream, then its mirror images, so that it repeats itself as late as can be."""
    long_axes = [axis for axis, size in enumerate(batches[0].shape) if size >= 16]
    mirrors = [axes for count in range(len(long_axes) + 1) for axes in itertools.combinations(long_axes, count)]
    copies = math.ceil(_LEAST_BYTES / sum(batch.nbytes for batch in batches))
    return [
        np.flip(batch, axes).copy() for axes in itertools.islice(itertools.cycle(mirrors), copies) for batch in batches
    ]


def _time_share(peer: Peer, arrays: Sequence[Array], tolerance: float) -> tuple[float, float]:
    peer.compress(np.ones((16, 16), np.float32), 1.0)  # imports it
    start = time.perf_counter()
    packed = [peer.compress(array, tolerance) for array in arrays]
    middle = time.perf_counter()
    for it in packed:
        it.decompress()
    return middle - start, time.perf_counter() - middle


def _time_peer(pool: Pool, cores: int, peer: Peer, tuned: Tuned, batches: Sequence[Array]) -> Array:
    """In a process a core. Folding, handing over the arrays and uneven shares are not counted against the peer."""
    arrays = [array for batch in batches for array in fold(batch, tuned.folding)]
    shares = [(peer, arrays[core::cores], tuned.tolerance) for core in range(min(cores, len(arrays)))]
    return np.asarray(np.mean(pool.starmap(_time_share, shares, chunksize=1), axis=0))


def _time_ours(batches: Sequence[Array], rtol: float, bound: str) -> tuple[float, float]:
    start = time.perf_counter()
    stream = written(batches, rtol=rtol, bound=bound)
    middle = time.perf_counter()
    for _ in read_back(stream, batches):
        pass
    return middle - start, time.perf_counter() - middle


def run(streams: Iterable[tuple[str, list[Array]]], tuner: Tuner, cores: int, plots: Plots) -> None:
    columns = [f"{job} / {peer.name}" for peer in _PEERS for job in ("write", "read")]
    rows, gains = [], {}
    with multiprocessing.get_context("spawn").Pool(cores) as pool:
        for name, short in streams:
            batches = _lengthened(short)
            megabytes = sum(batch.nbytes for batch in batches) / 1e6
            for rtol in _RTOLS:
                sz3, sperr = (
                    partial(_time_peer, pool, cores, it, tuner.relative(it, short, rtol), batches) for it in _PEERS
                )
                rounds = [(_time_ours(batches, rtol, "batch"), sz3()) for _ in range(_ROUNDS)]
                ours = np.min([seconds for seconds, _ in rounds], axis=0)
                # SPERR takes so long that one run is steady.
                theirs = np.array([np.min([seconds for _, seconds in rounds], axis=0), sperr()])
                gains[f"{name}\n{rtol:.0e}"] = ratios = (theirs / ours).ravel()
                each = _time_ours(batches, rtol, "sample")[0] / ours[0]
                speeds = (f"{it:.0f}" for it in (megabytes, *megabytes / ours))
                rows.append([name, f"{rtol:.0e}", *speeds, *(f"{it:.2f}" for it in (*ratios, each))])
    series = dict(zip(columns, zip(*gains.values(), strict=True), strict=True))
    rows.append(["geometric mean", *[""] * 4, *(f"{geometric_mean(it):.2f}" for it in series.values()), ""])
    header = ["stream", "rtol", "MB", "write MB/s", "read MB/s", *columns, "sample bound: time to write"]
    table("Throughput: times the peers' speed", header, rows)
    plots.bars("throughput", list(gains), series, "times their speed")
