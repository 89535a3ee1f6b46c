"""Picks the layout for the paper's method, by trial sweeps over parts of the first batch."""

import math
from dataclasses import replace

from htrise._codecs.bound import Bound
from htrise._codecs.paper.foldings import Folding, Foldings, as_layout, leaves
from htrise._codecs.paper.trials import Trials
from htrise._codecs.paper.windows import Windows
from htrise._model.default_layout import plan_layout, smallest_cores_layout
from htrise._model.layout import Layout
from htrise._types import Array, Shape

FEWEST_VALUES = 1 << 15  # in a batch that is worth trials
_MOST_AXES = 8
# For each round of trials: the values in its window, and its most `Trials.work`, in all and for each batch value.
_ROUNDS = ((1 << 16, 8e7, 800), (1 << 20, 3e8, 400), (1 << 23, 1e9, 300))
_LARGEST_SAMPLE = 1 << 25  # values; up to this the last round takes a whole sample, which predicts ranks better
# The assumed length of a stream: 2 such batches, and at least 32 samples unless those hold over 2**26 values.
_BATCHES, _FEWEST_SAMPLES, _MANY_VALUES = 2, 32, 1 << 26
# Data hardly compresses if a window of at least so many values predicts so many times its bytes for the first batch.
_TELLING_WINDOW, _SURE_EXPANSION = 1 << 18, 1.3


def candidates(foldings: Foldings) -> list[Folding]:
    """All that trials choose from, the simplest first."""
    return foldings.candidates() if sum(map(bool, foldings.axes)) <= _MOST_AXES else []


def _one_of_each_split(ranked: list[Folding]) -> list[Folding]:
    """The first for each way in which a root splits the factors, since layouts that share it store about as much."""
    kinds: dict[frozenset[frozenset[int]], Folding] = {}
    for folding in ranked:
        parts = [folding] if isinstance(folding, range) else folding
        kinds.setdefault(frozenset(frozenset().union(*leaves(part)) for part in parts), folding)
    return list(kinds.values())


def tried_layout(batch: Array, tile: Shape | None, bound: Bound, budget: str, threads: int) -> Layout:
    """The one that is predicted to store the fewest numbers. Work is counted, not timed, so that a run repeats."""
    shape = batch.shape[1:] if tile is None else tile
    fallback = replace(plan_layout(shape), tile=tile)
    if batch.size < FEWEST_VALUES or len(ranked := candidates(foldings := Foldings(shape))) < 2:
        return fallback
    incompressible = replace(smallest_cores_layout(shape), tile=tile)
    source_bytes = batch.size * max(batch.itemsize, 4)  # as they decode
    windows = Windows(batch, tile, foldings, bound, threads)
    stream_length = (
        max(_BATCHES * len(batch), min(_FEWEST_SAMPLES, _MANY_VALUES * len(batch) // batch.size)) * windows.tiles
    )
    costs, seen = dict.fromkeys(ranked, 0.0), 1  # the work of each one's last trial, and the values in that
    plain = ranked[:2]  # Tucker's, and short modes
    for values, work, rate in _ROUNDS:
        if values == _ROUNDS[-1][0] and math.prod(shape) <= _LARGEST_SAMPLE:
            values = max(values, math.prod(shape))
        allowed = min(work, rate * batch.size)
        # A round must afford two trials, on at least twice the values of the round before.
        values = windows.size if windows.size < 2 * values else values
        values = min(values, int(allowed * seen / (costs[ranked[0]] + costs[ranked[1]] + 1)))
        if values < 2 * seen:
            break
        if (window := windows.take(values)) is None:
            return fallback
        trials = Trials(window, foldings, len(batch) * windows.tiles, stream_length, budget, threads)
        elements: dict[Folding, float] = {}
        for folding in ranked:
            if len(elements) < 2 or trials.work + costs[folding] * window.values.size / seen < allowed:
                before, elements[folding] = trials.work, trials.elements(folding)
                costs[folding] = trials.work - before
            else:
                break
        if min(elements.values()) > stream_length * math.prod(shape):
            return incompressible
        best = sorted(elements, key=elements.__getitem__)
        # A small window favours layouts that hold most of it in one node, so the plain ones are always tried again.
        ranked = list(dict.fromkeys([best[0], *plain, *_one_of_each_split(best), *best, *ranked]))
        seen = window.values.size
        if seen >= _TELLING_WINDOW and trials.first_bytes[best[0]] > _SURE_EXPANSION * source_bytes:
            return incompressible
    return replace(as_layout(ranked[0], foldings.factors), tile=tile)
