"""The layouts that the planner tries.

A folding is a tree whose leaves are ranges in the list of the prime factors of all axes. Each leaf becomes a mode.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

from htrise._model.default_layout import SHORT_MODE, even_cut
from htrise._model.layout import Layout
from htrise._model.tree import MOST_MODES, Nest
from htrise._types import Shape

Folding: TypeAlias = "range | tuple[Folding, ...]"

_PATCH_SIDES = (8, 2, 4)  # values along each axis of a patch, which the layout keeps under one node
SHORT_AXIS = 12  # an axis up to this size often counts fields or bands, and is not split
_LONGEST_LEAVES = (256, 32)  # each layout is tried with modes of at most these sizes


def _primes(size: int) -> list[int]:
    small = next((it for it in range(2, math.isqrt(size) + 1) if size % it == 0), None)
    return [size] * (size > 1) if small is None else [*_primes(size // small), small]


def leaves(folding: Folding) -> list[range]:
    return [folding] if isinstance(folding, range) else [leaf for child in folding for leaf in leaves(child)]


def _canonical(folding: Folding) -> Folding:
    """One spelling for each: nothing empty, no groups of one, and children in the order of their values."""
    if isinstance(folding, range):
        return folding
    children = sorted(
        filter(None, map(_canonical, folding)), key=lambda child: min(leaf.start for leaf in leaves(child))
    )
    return children[0] if len(children) == 1 else tuple(children)


def _train(links: Iterable[Folding]) -> Folding:
    train: Folding = ()
    for link in links:
        train = train, link
    return train


def as_layout(folding: Folding, factors: Sequence[int]) -> Layout:
    modes = sorted(leaves(folding), key=lambda leaf: leaf.start)

    def nest(part: Folding) -> "int | Nest":
        return modes.index(part) if isinstance(part, range) else tuple(map(nest, part))

    tree = nest(folding)
    sizes = tuple(math.prod(factors[mode.start : mode.stop]) for mode in modes)
    return Layout(sizes, (tree,) if isinstance(tree, int) else tree)


class Foldings:
    """Of one shape. Each axis has its largest factors first, so that its last ones tell near neighbours apart."""

    def __init__(self, shape: Shape) -> None:
        primes = [_primes(size) for size in shape]
        self.factors = [factor for axis in primes for factor in axis]
        ends = itertools.accumulate(map(len, primes))
        self.axes = [range(end - len(axis), end) for end, axis in zip(ends, primes, strict=True)]

    def _size(self, run: range) -> int:
        return math.prod(self.factors[run.start : run.stop])

    def _cut(self, run: range, side: float) -> tuple[range, range]:
        """Into a coarse part, and a fine one of about `side` values."""
        if len(run) == 1 or self._size(run) <= SHORT_AXIS:
            return run[:0], run
        at = min(range(1, len(run)), key=lambda at: abs(math.log(self._size(run[at:]) / side)))
        return run[:at], run[at:]

    def _shortened(self, run: range, longest: int) -> Folding:
        if len(run) <= 1 or self._size(run) <= longest:
            return run
        return tuple(self._shortened(part, longest) for part in self._cut(run, math.sqrt(self._size(run))))

    def _halved(self, runs: list[range]) -> Folding:
        """A tree whose halves hold about equally many values."""
        if len(runs) <= 1:
            return tuple(runs)
        cut = even_cut([self._size(run) for run in runs])
        return self._halved(runs[:cut]), self._halved(runs[cut:])

    def candidates(self) -> list[Folding]:
        """The kinds of layout that one would try by hand, the simplest first."""
        tucker, *others = itertools.chain(*zip(*map(self._candidates, _LONGEST_LEAVES), strict=True))
        short_modes = self._halved(leaves(tuple(self._shortened(run, SHORT_MODE) for run in self.axes if run)))
        found = dict.fromkeys(map(_canonical, [tucker, short_modes, *others]))
        return [folding for folding in found if 0 < len(leaves(folding)) <= MOST_MODES]

    def _candidates(self, longest: int) -> Iterator[Folding]:
        runs = list(filter(None, self.axes))
        axes = [self._shortened(run, longest) for run in runs]
        long = [at for at, run in enumerate(runs) if all(self._cut(run, 1))]

        def patches(side: int, bands: bool) -> tuple[list[Folding], Folding]:
            """The modes that number the patches, and those within one. With `bands`, the last axis is kept whole."""
            cuts = [(run[:0], run) if bands and run is runs[-1] else self._cut(run, side) for run in runs]
            coarse, fine = ([self._shortened(cut[at], longest) for cut in cuts] for at in (0, 1))
            return coarse, _train(fine[::-1])

        yield tuple(axes)
        for side, bands in itertools.product(_PATCH_SIDES, (True, False)):
            places, patch = patches(side, bands)
            yield _train(places), patch
            yield *places, patch
            yield tuple(places), patch
        # One node over all axes but one, whose basis can hold what the samples share, such as a background.
        for at, axis in enumerate(axes):
            rest = (*axes[:at], *axes[at + 1 :])
            yield _train(rest[::-1]), axis
            if at not in long:
                yield _train(leaves(rest)[::-1]), axis
        for at in long[-1:]:
            places, patch = patches(_PATCH_SIDES[0], False)
            yield _train([patch, *places[:at][::-1]]), places[at]
            rest = (*axes[at + 1 :], *axes[:at][::-1])
            coarse, fine = self._cut(runs[at], self._size(runs[at]) / _PATCH_SIDES[0])
            inner = self._shortened(fine, longest)
            yield (_train(rest), coarse), inner
            yield _train([*axes[at + 1 :], inner, *axes[:at][::-1]]), coarse
            yield _train([*axes[:at], coarse]), _train([*axes[at + 1 :], inner])
        for at in range(1, len(axes)):
            yield _train(axes[:at]), _train(axes[at:][::-1])
        for pair in itertools.combinations(axes, 2):
            yield pair, *(axis for axis in axes if axis not in pair)
