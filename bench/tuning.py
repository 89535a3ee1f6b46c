"""Each peer's best folding, and the tolerance at which it just meets an error. Searching is slow, so it is cached."""

import hashlib
import json
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np

from htrise._types import Array

from .foldings import Folding, fold, foldings
from .peers import Peer

_SLACK, _TRIAL_SLACK = 0.003, 0.01  # the share of its error that a peer may leave unused
_MOST_STEPS = 16
_TRIAL_VALUES = 1 << 21


class Tuned(NamedTuple):
    folding: Folding
    tolerance: float
    size: int
    error: float


class Tuner:
    def __init__(self, cache: Path) -> None:
        self._cache = cache
        self._known = json.loads(cache.read_text()) if cache.exists() else {}

    def relative(self, peer: Peer, batches: Sequence[Array], rtol: float) -> Tuned:
        """With a relative error over the whole stream, in the Frobenius norm, just within `rtol`."""
        return self._cached(peer, batches, f"rtol {rtol:g}", partial(_tune, peer, batches, rtol))

    def _cached(self, peer: Peer, batches: Sequence[Array], goal: str, search: Callable[[], Tuned]) -> Tuned:
        digest = hashlib.sha256()
        for batch in batches:
            digest.update(str(batch.shape).encode())
            digest.update(batch.data)
        key = f"{peer.package} {version(peer.package)}, {goal}, {digest.hexdigest()[:16]}"
        if key not in self._known:
            self._known[key] = search()
            self._cache.write_text(json.dumps(self._known))
        return Tuned(*self._known[key])


def tolerance_for(peer: Peer, array: Array, rtol: float) -> float | None:
    """A peer's absolute tolerance for one array, not folded and not cached. None if no tolerance meets `rtol`."""
    if not array.any():
        return 1.0
    whole = [(), *((axis,) for axis in range(array.ndim))]
    found = _search(partial(_run, peer, [array], whole), _first_tolerance(array, rtol), rtol, _TRIAL_SLACK)
    return found[0].tolerance if found else None


def _first_tolerance(array: Array, rtol: float) -> float:
    return 2 * rtol * math.sqrt(_energy(array) / array.size)


def relative_error(pairs: Iterable[tuple[Array, Array]]) -> float:
    """Over all pairs of a decoded array and its original."""
    squares = [(_energy(decoded - original), _energy(original)) for decoded, original in pairs]
    lost, whole = np.sum(squares, axis=0)
    return math.sqrt(lost / whole) if lost else 0.0


def _energy(array: Array) -> float:
    return float(np.square(array, dtype=float).sum())


def _run(peer: Peer, batches: Sequence[Array], folding: Folding, tolerance: float) -> Tuned:
    arrays = [array for batch in batches for array in fold(batch, folding)]
    packed = [peer.compress(array, tolerance) for array in arrays]
    decoded = (it.decompress() for it in packed)
    return Tuned(folding, tolerance, sum(it.size for it in packed), relative_error(zip(decoded, arrays, strict=True)))


def _search(run: Callable[[float], Tuned], tolerance: float, rtol: float, slack: float) -> list[Tuned]:
    """By secants through the logarithms, within the tolerances that are known to lie on either side.

    Returns the smallest run within `rtol`, or none: SPERR misses its tolerance along a very long axis.
    """
    runs: list[Tuned] = []
    low, high, slope = 0.0, math.inf, 1.0
    for _ in range(_MOST_STEPS):
        runs.append(last := run(tolerance))
        low, high = (tolerance, high) if last.error <= rtol else (low, tolerance)
        if (1 - slack) * rtol <= last.error <= rtol or high < 1.001 * low:
            break
        if len(runs) > 1 and last.error and runs[-2].error:
            slope = max(math.log(last.error / runs[-2].error) / math.log(tolerance / runs[-2].tolerance), 0.3)
        tolerance *= ((1 - slack / 2) * rtol / last.error) ** (1 / slope) if last.error else 4
        if not low < tolerance < high:
            tolerance = math.sqrt(low * high)
    return _smallest((it for it in runs if it.error <= rtol), 1)


def _smallest(runs: Iterable[Tuned], count: int) -> list[Tuned]:
    return sorted(runs, key=lambda it: it.size)[:count]


def _trial(batch: Array) -> Array:
    """A batch's centre, with its longest axes halved."""
    while batch.size > _TRIAL_VALUES:
        axis = int(np.argmax(batch.shape))
        batch = batch.take(range(batch.shape[axis] // 4, batch.shape[axis] * 3 // 4), axis)
    return batch


def _tune(peer: Peer, batches: Sequence[Array], rtol: float) -> Tuned:
    """Every folding is tried on part of a batch, and the best two on the stream."""
    trial = _trial(batches[0])
    tolerance = _first_tolerance(batches[0], rtol)
    trials: list[Tuned] = []
    for folding in foldings(batches[0].shape, peer.most_axes):
        trials += _search(partial(_run, peer, [trial], folding), tolerance, rtol, _TRIAL_SLACK)
        tolerance = trials[-1].tolerance if trials else tolerance
    finals: list[Tuned] = []
    for tried in _smallest(trials, len(trials)):
        if len(finals) < 2:
            finals += _search(partial(_run, peer, batches, tried.folding), tried.tolerance, rtol, _SLACK)
    if not finals:
        raise SystemExit(f"{peer.name} does not reach rtol {rtol:g} on this data")
    return _smallest(finals, 1)[0]
