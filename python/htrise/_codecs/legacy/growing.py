"""Grows quantised bases to fit a batch, by the one sweep."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from htrise._codecs.legacy.bases import MOST_RANK, Bases, orthonormalised
from htrise._codecs.legacy.blocks import Box, shape_of
from htrise._codecs.legacy.codebook import Codebook
from htrise._codecs.legacy.demand import Demand
from htrise._codecs.legacy.leaves import IDENTITY
from htrise._codecs.legacy.record import Flags, Head, synthesise
from htrise._codecs.legacy.trees import Growing
from htrise._model.fields import reciprocal
from htrise._model.frontier import Samples
from htrise._model.group import ALONE, Group
from htrise._model.precision import precision_for
from htrise._model.sweep import Sweep
from htrise._types import FLOAT32, Array, Shape

# Shares of the squared bound: what truncation may take before the bases grow, what it takes after,
# and what the rounding of the new vectors adds. The quantiser has the rest.
_TOLERATED, _TRUNCATED, _ROUNDED = 0.4, 0.1, 0.05
MOST_SWEEPS = 4


class OutgrownError(Exception):
    """The bases cannot serve this batch, as they would have to grow more than they may."""


class Shortfall(NamedTuple):
    tiles: Samples  # weighted
    allowed: float  # their squared error
    tolerance: float  # that a sweep works to
    single_output: bool
    single: bool


class _Rounding:
    """Turns a sweep's new vectors into whole numbers, each as fine as the energy that it carries calls for."""

    def __init__(self, allowance: float, room: int) -> None:
        self._allowance, self._room = allowance, room
        self.levels: dict[int, Array] = {}

    def __call__(self, node: int, basis: Array, vectors: Array, energies: Array, rows: Shape) -> Array:
        self._room -= vectors.size
        if self._room < 0 or len(basis) + len(vectors) > MOST_RANK:
            raise OutgrownError
        steps = np.sqrt(12 * self._allowance / vectors.size * reciprocal(energies))
        steps = steps.clip(2.0**-50, 0.7 * np.abs(vectors).max(axis=1))
        while True:
            levels = np.rint(vectors / steps[:, None]) + 0.0
            rounded, kept = orthonormalised(basis, levels)
            if kept >= 0.5:
                self.levels[node] = levels.reshape(len(levels), *rows)
                return rounded
            if steps.max() < 2.0**-30:
                raise OutgrownError
            steps = np.maximum(steps / 2, 2.0**-50)


def grow(demand: Demand, samples: slice, head: Head, budget: str, limit: int) -> Codebook:
    """The head's codebook, with bases that truncate these samples little enough, in `limit` elements at most."""
    book = head.book
    for box in book.blocks.boxes():
        for sweeps in range(MOST_SWEEPS + 1):
            current = head._replace(book=book, across=IDENTITY)
            if (lack := shortfall(demand, samples, current, box, 0.25**sweeps)) is None:
                break
            if sweeps == MOST_SWEEPS:
                raise OutgrownError
            assert book.bases is not None
            book = replace(book, bases=swept(book.bases, lack, budget, limit, demand.threads))
    return book


def shortfall(demand: Demand, samples: slice, head: Head, box: Box, strictness: float) -> Shortfall | None:
    """The samples that the bases do not fit in this block, if there are any."""
    threads, sizes = demand.threads, demand.sizes(samples, head.scaling)
    assert Flags.GROWING in head.flags
    transform = Growing(head.book, IDENTITY, (head.samples, *shape_of(box)), head.single, threads)
    values = head.scaling.apply(demand.values[(samples, *box)], head.book.field_axis, head.single, threads)
    decoded = np.empty(transform.block, demand.dtype)
    synthesise(head, transform, transform.analyse(values), decoded)
    squared = demand.yardstick.squared_errors(decoded, np.arange(samples.start, samples.stop), box)
    errors = squared * reciprocal(sizes.to_bound)
    allowed = sizes.allowed * (math.prod(shape_of(box)) / math.prod(head.book.blocks.sample_shape))
    if not demand.bound.per_sample and not demand.each_field and np.isfinite(allowed).any():
        errors, allowed = (
            np.full((head.samples, 1), it.sum(where=np.isfinite(allowed)) / head.samples) for it in (errors, allowed)
        )
    outside = np.flatnonzero(~(errors <= _TOLERATED * allowed).all(axis=1))
    if not len(outside):
        return None

    # Each sample is weighted so that it may lose 1; its faintest field sets that.
    weights = 1 / np.sqrt(allowed[outside].min(axis=1).clip(2.0**-200) * allowed.shape[1])
    tiles = transform.shape[1]
    picks = (outside[:, None] * tiles + np.arange(tiles)).ravel()
    tolerance = max(sizes.tolerance * math.sqrt(_TRUNCATED * strictness), 1e-17)
    chosen = Samples(transform.tensor(values), picks, np.repeat(weights, tiles))
    return Shortfall(chosen, strictness * len(outside), min(tolerance, 0.5), demand.dtype == FLOAT32, head.single)


def swept(bases: Bases, lack: Shortfall | None, budget: str, limit: int, threads: int, group: Group = ALONE) -> Bases:
    """The bases after one sweep over what any of the group's processes lack."""
    allowed, tolerances, outputs, singles = zip(*filter(None, group.gather(lack and lack[1:])), strict=True)
    chosen = Samples(np.zeros((1, *bases.geometry.leaf_sizes)), None, np.zeros(1)) if lack is None else lack.tiles
    precision = precision_for(min(tolerances), bases.geometry.sizes, outputs[0], all(singles))
    rounding = _Rounding(_ROUNDED * sum(allowed) / len(bases.geometry.sizes), limit - bases.elements)
    sweep = Sweep(bases.cores(), chosen, budget, precision, threads, rounding, group)
    assert chosen.weights is not None
    energy = float(np.sum(sweep.energies() * chosen.weights**2))
    cores = sweep.run(energy, 0 if lack is None else _TRUNCATED * lack.allowed)[0]
    grown = bases.grown(cores, [levels for _, levels in sorted(rounding.levels.items())]) if rounding.levels else bases
    if grown.elements > limit:
        raise OutgrownError
    return grown
