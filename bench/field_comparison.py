"""One field under one bound: each effort's and each peer's bytes and times."""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

import htrise
from htrise._types import Array

from .peers import PEERS, Packed, Peer
from .tuning import relative_error, tolerance_for

EFFORTS = ("fast", "balanced", "small")
_MOST_ROUNDS = 7
_ENOUGH_SECONDS = 0.4  # of a contender's rounds together; a slow one is steady after one
ROUNDING = 1.02  # peers that round to float32 after checking their tolerance miss it by a little

Kind = Literal["max_error", "rtol"]
_Jobs = Sequence[Callable[[], Packed]]  # one for each array


class Result(NamedTuple):
    size: float
    write: float  # seconds
    read: float


def _ours(array: Array, effort: str, bounds: dict[str, Any]) -> Packed:
    data = htrise.pack(array, effort=effort, threads=1, **bounds)
    return Packed(len(data), partial(htrise.unpack, data, threads=1))


def _theirs(peer: Peer, arrays: Array, kind: Kind, bound: float) -> _Jobs:
    """A peer's jobs, or none if it cannot take these arrays. The search for its axes and tolerance is not timed."""
    if arrays.ndim - 1 < peer.least_axes:
        return []
    if arrays.ndim - 1 > peer.most_axes:
        arrays = arrays.reshape(len(arrays), -1, *arrays.shape[1 - peer.most_axes :])
    jobs = []
    for array in arrays:
        tolerance = tolerance_for(peer, array, bound) if kind == "rtol" else bound
        order = tuple(range(array.ndim))
        if tolerance is not None and (best := _best_order(peer, array, tolerance)) != order:
            array, order = np.ascontiguousarray(array.transpose(best)), best
            tolerance = tolerance_for(peer, array, bound) if kind == "rtol" else bound
        if tolerance is None:
            return []
        jobs.append(partial(_transposed_back, peer, array, tolerance, order))
    return jobs


def _best_order(peer: Peer, array: Array, tolerance: float) -> tuple[int, ...]:
    """The order of axes that gives the fewest bytes, among those that keep all but the last three in place."""
    first = max(array.ndim - 3, 0)
    orders = [(*range(first), *last) for last in itertools.permutations(range(first, array.ndim))]
    return min(orders, key=lambda order: peer.compress(np.ascontiguousarray(array.transpose(order)), tolerance).size)


def _transposed_back(peer: Peer, array: Array, tolerance: float, order: tuple[int, ...]) -> Packed:
    size, decompress = peer.compress(array, tolerance)
    return Packed(size, lambda: decompress().reshape(array.shape).transpose(np.argsort(order)))


def _timed(jobs: _Jobs) -> tuple[Result, list[Array]]:
    start = time.perf_counter()
    packed = [job() for job in jobs]
    middle = time.perf_counter()
    decoded = [it.decompress() for it in packed]
    return Result(sum(it.size for it in packed), middle - start, time.perf_counter() - middle), decoded


def _error(kind: Kind, found: Array, given: Array) -> float:
    found, given = found.ravel().astype(float), given.ravel().astype(float)
    return relative_error([(found, given)]) if kind == "rtol" else float(abs(found - given).max())


def compare_on_field(arrays: Array, kind: Kind, bound: float) -> dict[str, Result]:
    """The best of several rounds, in which all take turns. A peer that misses the bound is left out."""
    jobs: dict[str, _Jobs] = {it: [partial(_ours, array, it, {kind: bound}) for array in arrays] for it in EFFORTS}
    jobs |= {peer.name: found for peer in PEERS if (found := _theirs(peer, arrays, kind, bound))}
    rounds: dict[str, list[Result]] = {}
    for name, own in jobs.items():
        result, decoded = _timed(own)
        error = np.max([_error(kind, *pair) for pair in zip(decoded, arrays, strict=True)])
        if error <= bound * (1 if name in EFFORTS else ROUNDING):
            rounds[name] = [result]
        elif name in EFFORTS:
            raise SystemExit(f"at effort {name}, an error of {error:g} is outside {kind} {bound:g}")
    for _ in range(_MOST_ROUNDS - 1):
        for name, results in rounds.items():
            if math.fsum(it.write + it.read for it in results) < _ENOUGH_SECONDS:
                results.append(_timed(jobs[name])[0])
    return {name: Result(*np.min(results, axis=0)) for name, results in rounds.items()}
