"""Plans the layout for the paper's method: by trials on the first batch, or from a sample's shape alone."""

import math
from dataclasses import replace

from htrise._codecs.bound import Bound
from htrise._codecs.paper.foldings import SHORT_MODE, Folding, Foldings, as_layout, even_cut, leaves
from htrise._codecs.paper.trials import Trials
from htrise._codecs.paper.windows import Windows
from htrise._model.layout import Layout
from htrise._model.tree import MOST_MODES, Nest
from htrise._types import Array, Shape

_LONG_AXIS = 32

_FEWEST_VALUES = 1 << 15  # in a batch that is worth trials
_MOST_AXES = 8
# The values in each round's window, and the work that it may take: in all, and for each value of the batch.
_ROUNDS = ((1 << 16, 8e7, 800), (1 << 20, 3e8, 400), (1 << 23, 1e9, 300))
_LARGEST_SAMPLE = 1 << 25  # the last round takes one whole, since ranks are hard to foretell from a part
# A stream is taken to be twice its first batch, and at least 32 samples unless those are many values.
_BATCHES, _FEWEST_SAMPLES, _MANY_VALUES = 2, 32, 1 << 26


def _factor(size: int, longest: int) -> list[int]:
    if size > longest:
        for small in range(math.isqrt(size), 1, -1):
            if size % small == 0:
                return _factor(size // small, SHORT_MODE) + _factor(small, SHORT_MODE)
    return [size]


def _split(sizes: list[int], modes: range) -> "int | Nest":
    if len(modes) == 1:
        return modes[0]
    cut = even_cut(sizes[modes.start : modes.stop])
    return _split(sizes, modes[:cut]), _split(sizes, modes[cut:])


def plan_layout(sample_shape: Shape) -> Layout:
    """From the shape alone: short modes, under a tree whose halves hold alike many values."""
    sizes = [mode for size in sample_shape if size > 1 for mode in _factor(size, _LONG_AXIS)] or [1]
    while len(sizes) > MOST_MODES:
        at = min(range(len(sizes) - 1), key=lambda at: sizes[at] * sizes[at + 1])
        sizes[at : at + 2] = [sizes[at] * sizes[at + 1]]
    tree = _split(sizes, range(len(sizes)))
    return Layout(tuple(sizes), (tree,) if isinstance(tree, int) else tree)


def candidates(foldings: Foldings) -> list[Folding]:
    """All that trials choose from, the simplest first."""
    return foldings.candidates() if sum(map(bool, foldings.axes)) <= _MOST_AXES else []


def _varied(ranked: list[Folding]) -> list[Folding]:
    """The first of each kind: those whose roots part the values alike fare much alike."""
    kinds: dict[frozenset[frozenset[int]], Folding] = {}
    for folding in ranked:
        parts = [folding] if isinstance(folding, range) else folding
        kinds.setdefault(frozenset(frozenset().union(*leaves(part)) for part in parts), folding)
    return list(kinds.values())


def tried_layout(batch: Array, tile: Shape | None, bound: Bound, budget: str, threads: int) -> Layout:
    """The one that promises the best element ratio. Work is counted, not timed, so that a run repeats."""
    shape = batch.shape[1:] if tile is None else tile
    fallback = replace(plan_layout(shape), tile=tile)
    if batch.size < _FEWEST_VALUES or len(ranked := candidates(foldings := Foldings(shape))) < 2:
        return fallback
    windows = Windows(batch, tile, foldings, bound, threads)
    horizon = max(_BATCHES * len(batch), min(_FEWEST_SAMPLES, _MANY_VALUES * len(batch) // batch.size)) * windows.tiles
    costs, seen = dict.fromkeys(ranked, 0.0), 1  # the work of each one's last trial, and the values in that
    plain = ranked[:2]  # Tucker's, and short modes
    for values, work, rate in _ROUNDS:
        if values == _ROUNDS[-1][0] and math.prod(shape) <= _LARGEST_SAMPLE:
            values = max(values, math.prod(shape))
        allowed = min(work, rate * batch.size)
        # A round has to compare two, on more than the last one saw.
        values = windows.size if windows.size < 2 * values else values
        values = min(values, int(allowed * seen / (costs[ranked[0]] + costs[ranked[1]] + 1)))
        if values < 2 * seen:
            break
        if (window := windows.take(values)) is None:
            return fallback
        trials = Trials(window, foldings, len(batch) * windows.tiles, horizon, budget, threads)
        elements: dict[Folding, float] = {}
        for folding in ranked:
            if len(elements) < 2 or trials.work + costs[folding] * window.values.size / seen < allowed:
                before, elements[folding] = trials.work, trials.elements(folding)
                costs[folding] = trials.work - before
            else:
                break
        if min(elements.values()) > horizon * math.prod(shape):
            return fallback
        best = sorted(elements, key=elements.__getitem__)
        # A window flatters the layouts that hold most of it in one node, so the plain ones stay in the race.
        ranked = list(dict.fromkeys([best[0], *plain, *_varied(best), *best, *ranked]))
        seen = window.values.size
    return replace(as_layout(ranked[0], foldings.factors), tile=tile)
