"""Chooses the leaf for each axis of a latent, by trying each on a few of its fibres."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.legacy.leaves import COSINE, IDENTITY, LONGEST_DENSE, Family, Leaf
from htrise._codecs.legacy.sampling import positions
from htrise._model.cores import mode_product
from htrise._types import Array

_LENGTHS = (4, 6, 8, 12, 16, 24, 32, 64)
_TRIED_VALUES = 1 << 16
_LEAST_FIBRES, _MOST_FIBRES = 320, 2048
_CELL, _MOST_CELLS = 32, 1 << 15
_SHORT, _STRONGEST = 32, 96
# A leaf must save this share of the bytes for each multiply-add that it takes for a value.
_PRICE_OF_TIME = 0.0001
# And this for each doubling of its length, as the coder gains more from outputs that have a place.
_PRICE_OF_REACH = 0.006
# And this share to replace another, which costs two passes and may be the sample's luck.
_INERTIA = 0.003
# Bytes saved for each estimated bit.
_BYTES = 1.2 / 8
_LONGEST_COSINE = 256


class Choice(NamedTuple):
    leaves: list[Leaf]  # in the latent's order
    fixed: list[Leaf]  # the best that need not be learned
    learned_savings: list[float]  # over those
    saving: float  # the estimated share of the bytes


def first_leaf(size: int) -> Leaf:
    """Where the search starts."""
    return Leaf(Family.LAPPED, 16 if size >= 64 else 8).on(size) if size >= 48 else COSINE


def _fixed_leaves(size: int) -> list[Leaf]:
    lapped = [Leaf(Family.LAPPED, length) for length in _LENGTHS if size >= 2 * length - 2]
    return [IDENTITY, *[COSINE] * (size <= _LONGEST_COSINE), *lapped]


def _bits(fibres: Array, step: float) -> Array:
    return np.asarray(_core.estimates(fibres, np.full(len(fibres), step), 1)[1])


def _drawn(latent: Array, step: float, count: int, threads: int) -> tuple[Array, float]:
    """Flat positions, each as likely as its value is costly: first a cell, then a value in it. Also all the bits."""
    size = min(_CELL, latent.size)
    cells = latent.reshape(-1)[: latent.size // size * size].reshape(-1, size)
    starts = positions(len(cells), _MOST_CELLS)
    cells = cells[starts] if len(starts) < len(cells) else cells
    costs = _core.estimates(cells, np.full(len(cells), step), threads)[1] + 1e-30
    ends = np.cumsum(costs)
    marks = (np.arange(count) + 0.5) / count * ends[-1]
    found = ends.searchsorted(marks).clip(max=len(cells) - 1)
    with np.errstate(over="ignore"):
        within = np.cumsum(np.log1p(1.8 * np.square(cells[found] / step).clip(max=1e30)), axis=1)
    rest = 1 - (ends[found] - marks) / costs[found]
    inside = (within < (rest * within[:, -1])[:, None]).sum(axis=1).clip(max=size - 1)
    return starts[found] * size + inside, float(ends[-1]) * latent.size / cells.size


class _Axis:
    """Fibres along one axis, drawn by their share of the bits, so that the mean of their ratios is the whole's."""

    def __init__(self, latent: Array, axis: int, leaf: Leaf, step: float, threads: int) -> None:
        self._latent, self._axis, self._leaf, self._step, self._threads = latent, axis, leaf, step, threads
        self.size = size = latent.shape[axis]
        count = max(_TRIED_VALUES // size, _LEAST_FIBRES)
        drawn, bits = _drawn(latent, step, min(count, _MOST_FIBRES), threads)
        self.bytes = bits * _BYTES
        slabs = latent.reshape(-1, size, int(np.prod(latent.shape[axis + 1 :])))
        after = slabs.shape[2]
        numbers, times = np.unique(drawn // (size * after) * after + drawn % after, return_counts=True)
        self._fibres = slabs[numbers // after, :, numbers % after]
        self._weights = times / len(drawn) / (_bits(self._fibres, step) + 1e-9) * self.bytes
        self._single = latent.itemsize == 4
        leaf.apply(self._fibres, self._fibres, 1, True, self._single, threads)

    def cost(self, leaf: Leaf) -> float:
        """In bytes. A new leaf must repay its own at once, since part of what it learns is this block's luck."""
        found = np.empty_like(self._fibres)
        leaf.apply(self._fibres, found, 1, False, self._single, self._threads)
        length = 1 if leaf == IDENTITY else self.size // leaf.blocks(self.size)
        handicap = _PRICE_OF_TIME * (length + 8 * (leaf != IDENTITY)) + _PRICE_OF_REACH * math.log2(length)
        own = 0 if leaf == self._leaf else len(leaf.levels) + _INERTIA * self.bytes
        return float((_bits(found, self._step) * self._weights).sum()) * (1 + handicap) + own

    def may_gain_by_learning(self, costs: dict[Leaf, float]) -> bool:
        """Finding out takes a Gram matrix of the whole latent."""
        if self.size > LONGEST_DENSE or self.size > self.bytes / 8:
            return False
        # That is cheap for a short axis. For a long one, the estimate sees only some of the correlations.
        return self.size <= _SHORT or self._estimated_cost_of_learned() < 1.03 * min(costs.values())

    def _estimated_cost_of_learned(self) -> float:
        """That of the cosines, less what the correlations among the strongest of them promise."""
        found = np.empty(self._fibres.shape)
        COSINE.apply(self._fibres, found, 1, False, False, self._threads)
        cost = float((_bits(found, self._step) * self._weights).sum())
        # Each fibre counts by how many it stands for, however loud it is, as it does in the bits.
        shares = self._weights / (np.square(found).mean(axis=1) + self._step**2)
        found *= np.sqrt(shares)[:, None]
        count = min(_STRONGEST, len(found) // 4 + 1, self.size)
        strongest = found[:, np.argsort(-np.square(found).sum(axis=0), kind="stable")[:count]]
        # What lies under the step costs nothing either way.
        matrix = np.concatenate([strongest, 0.75 * self._step * np.sqrt(shares.sum()) * np.eye(count)])
        triangle = _core.Chain((count,), [], False).tsqr(matrix, None, 0, 1, 1)
        bits = np.log2(np.sqrt(np.square(matrix).sum(axis=0)) / np.abs(triangle.diagonal())).sum()
        return cost - float(bits * self._weights.sum())

    def learned(self) -> Iterator[Leaf]:
        levels = learned_levels(self._latent, self._axis, self._leaf, self._step, self._single, self._threads)
        for count in sorted({len(levels), -(-len(levels) // 4), -(-len(levels) // 16)} - {0}):
            yield Leaf.learned(levels[:count])


def learned_levels(latent: Array, axis: int, leaf: Leaf, step: float, single: bool, threads: int) -> Array:
    """The leading eigenvectors along an axis that has `leaf`, each as fine as the energy that it would leak asks."""
    size, fibres = latent.shape[axis], latent.size // latent.shape[axis]
    gram = _core.Chain(latent.shape, [], single).gram(latent[None], None, axis, axis + 1, threads) / (step**2 * fibres)
    if not np.isfinite(gram).all():
        return np.empty((0, size))
    for side in (0, 1):
        leaf.apply(gram, gram, side, True, False, threads)
        COSINE.apply(gram, gram, side, False, False, threads)
    vectors = _core.leading_eigenvectors(gram, gram[:0], 0.001, size - 1, False, threads)[0]
    if not len(vectors):
        return vectors
    energies = (mode_product(vectors, [gram], threads) * vectors).sum(axis=1).clip(1e-9)
    rest = np.concatenate([energies[1:], np.zeros(size - len(energies))]) + 0.25
    floors = np.arange(size - 1, 0, -1) / np.cumsum(1 / rest[::-1])[::-1]
    return _core.learned_levels(vectors, 2 * np.sqrt(12 * floors[: len(energies)] / (energies * fibres)))


def choose_leaves(
    latent: Array, leaves: Sequence[Leaf], axes: Sequence[int], step: float, learns: bool, threads: int
) -> Choice:
    """For `axes`, in that order. The latent has `leaves`, and is changed to have the chosen ones."""
    chosen, fixed, savings, kept = list(leaves), list(leaves), [0.0] * len(leaves), 1.0
    single = latent.itemsize == 4
    for axis in (axis for axis in axes if latent.shape[axis] > 1):
        trial = _Axis(latent, axis, chosen[axis], step, threads)
        if trial.bytes < 1:
            break
        costs = {leaf: trial.cost(leaf) for leaf in {chosen[axis]: 0} | dict.fromkeys(_fixed_leaves(trial.size))}
        fixed[axis] = min((leaf for leaf in costs if not leaf.levels), key=costs.__getitem__)
        if learns and trial.may_gain_by_learning(costs):
            costs |= {leaf: trial.cost(leaf) for leaf in trial.learned()}
        best = min(costs, key=costs.__getitem__)
        savings[axis] = 1 - costs[best] / costs[fixed[axis]]
        if best != chosen[axis]:
            kept *= costs[best] / costs[chosen[axis]]
            chosen[axis].apply(latent, latent, axis, True, single, threads)
            best.apply(latent, latent, axis, False, single, threads)
            chosen[axis] = best
    return Choice(chosen, fixed, savings, 1 - kept)
