"""The planner's trials: of leaves, of the step under `max_error`, and of fresh growing bases."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.legacy.bases import MOST_ELEMENTS, Bases
from htrise._codecs.legacy.choosing import choose_leaves, first_leaf, learned_levels
from htrise._codecs.legacy.codebook import Codebook
from htrise._codecs.legacy.corrections import UnreachableError
from htrise._codecs.legacy.demand import Demand
from htrise._codecs.legacy.drafting import Candidate, draft, followable, key_head
from htrise._codecs.legacy.encoding import Encoding, Habits
from htrise._codecs.legacy.growing import OutgrownError, grow
from htrise._codecs.legacy.leaves import IDENTITY, Leaf
from htrise._codecs.legacy.levels import row_order
from htrise._codecs.legacy.record import Chain, Flags, rescale_units
from htrise._codecs.legacy.sampling import positions
from htrise._codecs.legacy.trees import Flat
from htrise._model.layout import Geometry, Layout

# New leaves must save this share of the bytes: more if they end a chain of predictions.
_LEAST_SAVING, _LEAST_SAVING_IN_CHAIN = 0.008, 0.04
# On noise the identity seems to save up to this share. But it takes as many bytes for smooth data,
# so nothing would show that the noise had ended.
_NOISE_SAVING = 0.09
# After a saving of this share, the step and the other axes' choices are out of date.
_LARGE_SAVING = 0.2
_WORTH_RELEARNING = 0.025
_REACH_FACTOR = 1.35
_WELL_USED = 0.85
_LARGEST_PART, _FEW_DIRECTIONS = 160, 8


class Leaves(NamedTuple):
    book: Codebook
    across: Leaf  # for this batch alone, if it is learned
    relearns: bool  # that is worth doing for each batch


def with_first_leaves(book: Codebook, count: int, each_field: bool) -> Codebook:
    shape = (book.blocks.groups(count)[0].stop, *book.blocks.shape)
    leaves = [
        IDENTITY if each_field and axis - 1 == book.field_axis else first_leaf(size) for axis, size in enumerate(shape)
    ]
    return replace(book, order=row_order(shape), leaves=tuple(leaves))


def review_leaves(demand: Demand, book: Codebook, chain: Chain | None, habits: Habits, fresh: bool) -> Leaves:
    """Better leaves for a flat tree, if there are any. Unless they are `fresh`, the present ones have a claim."""
    samples, across = book.blocks.groups(len(demand.values))[0], book.leaves[0]
    relearns = False

    def encoding_with(book: Codebook, across: Leaf, mixed: bool = False) -> Encoding:
        head = key_head(demand, samples, book, False, across, habits, mixed)
        return Encoding(demand, samples, head, followable(head, chain), habits)

    for sweep in range(2):
        encoding = encoding_with(book, across, mixed=True)
        piece, steps = encoding.pilot()
        latent, transform = piece.latent(), piece.transform
        assert isinstance(transform, Flat)
        by_field = np.exp(np.log(steps).mean(axis=0, keepdims=True))
        if by_field.size > 1:
            rescale_units(transform, latent, 1 / by_field, latent)
        barred = transform.field_axis if demand.each_field else None
        axes = [axis for axis in np.argsort(latent.shape, kind="stable").tolist() if axis != barred]
        step = by_field.item() if by_field.size == 1 else 1.0
        choice = choose_leaves(latent, transform.leaves, axes, step, sweep == 0, demand.threads)
        if not fresh and choice.saving < (
            _LEAST_SAVING_IN_CHAIN if Flags.PREDICTS in encoding.head.flags else _LEAST_SAVING
        ):
            break
        drops_longest = choice.leaves[axes[-1]] == IDENTITY and transform.leaves[axes[-1]] != IDENTITY
        if drops_longest and choice.saving < _NOISE_SAVING:
            break
        leaves = [choice.leaves[book.order.index(axis)] for axis in range(len(book.order))]
        across, book = leaves[0], replace(book, leaves=(choice.fixed[transform.sample_axis], *leaves[1:]))
        relearns = choice.learned_savings[transform.sample_axis] > _WORTH_RELEARNING
        if choice.saving < _LARGE_SAVING:
            break
    return Leaves(book, across, relearns and bool(across.levels))


def relearned(demand: Demand, book: Codebook, habits: Habits, like: Leaf) -> Leaf:
    """A leaf across this batch's samples with as many vectors. Their Gram matrix is the latent's too."""
    samples = book.blocks.groups(len(demand.values))[0]
    if samples.stop != like.length:
        return book.leaves[0]
    head = key_head(demand, samples, book, False, like, habits)
    data = demand.values[(samples, *book.blocks.box((0,) * len(book.tile)))]
    values = head.scaling.apply(data, book.field_axis, head.single, demand.threads)
    levels = learned_levels(values, 0, IDENTITY, habits.step, head.single, demand.threads)
    return Leaf.learned(levels[: like.vectors]) if len(levels) else book.leaves[0]


def review_across(demand: Demand, book: Codebook, habits: Habits) -> Codebook:
    """With the best fixed leaf across the latents of its growing bases."""
    samples = book.blocks.groups(len(demand.values))[0]

    def bits(across: Leaf) -> float:
        return Encoding(
            demand, samples, key_head(demand, samples, book, True, across, habits), None, habits
        ).estimated_bits()

    options = dict.fromkeys([IDENTITY, first_leaf(samples.stop).on(samples.stop)])
    best = min(options, key=lambda leaf: bits(leaf) * (1 + 0.03 * (leaf != IDENTITY))) if len(options) > 1 else IDENTITY
    return replace(book, leaves=(best, *book.leaves[1:]))


def review_reach(best: Candidate, redraft: Callable[[Habits], Candidate]) -> Candidate:
    """A larger step leaves more values to correct."""
    for factor in (_REACH_FACTOR, 1 / _REACH_FACTOR):
        start = best
        for _ in range(8):
            other = redraft(replace(best.habits, reach=best.habits.reach * factor))
            if other.size >= 0.998 * best.size:
                break
            best = other
        if best is not start:
            break
    return best


def review_mixing(demand: Demand, best: Candidate, chain: Chain | None) -> Candidate:
    """Mixed samples share one step, which the one with the largest error sets: most often the first or the last.

    A smooth change of their gains may even the errors out. Or they may be better apart, each with its own step.
    """
    head = best.records[0].head
    used = demand.yardstick.ratios(best.squared, demand.yardstick.allowed)[: head.samples]
    if head.across.on(head.samples) == IDENTITY or not used.all() or used.mean() > _WELL_USED:
        return best
    logs = np.log(used / used.mean())
    for _ in range(0 if head.across.levels else 2):
        logs = np.convolve(np.pad(logs, 1, "edge"), [0.25, 0.5, 0.25], "valid")
    evened = replace(best.habits, leeway=np.exp(-0.8 * logs)[:, None])
    others = [draft(demand, best.book, False, head.across, chain, evened)]
    apart = replace(best.book, leaves=(IDENTITY, *best.book.leaves[1:]))
    samples = slice(0, head.samples)
    bits = [
        Encoding(
            demand, samples, key_head(demand, samples, apart, False, across, habits), None, habits
        ).estimated_bits()
        for across, habits in ((head.across, evened), (IDENTITY, best.habits.copy()))
    ]
    if bits[1] < 1.1 * bits[0]:
        others.append(draft(demand, apart, False, IDENTITY, chain, replace(best.habits, fitted=set(), bias={})))
    other = min(others, key=lambda candidate: candidate.size)
    return other if other.size + 2 * head.samples < 0.99 * best.size else best


def grown(demand: Demand, book: Codebook, habits: Habits, budget: str, room: int) -> Codebook:
    """Raises `OutgrownError` past `room` more elements."""
    assert book.bases is not None
    limit = min(book.bases.elements + room, MOST_ELEMENTS)
    for samples in book.blocks.groups(len(demand.values)):
        book = grow(demand, samples, key_head(demand, samples, book, True, IDENTITY, habits), budget, limit)
    if book.bases is None or not math.prod(book.bases.latent_shape):
        raise OutgrownError  # nothing has been seen but constants
    return book


def growth_bytes(book: Codebook, earlier: Bases | None) -> int:
    return 0 if book.bases is None else sum(len(bases.levels) for bases in book.bases.since(earlier))


def _rank_is_small(demand: Demand, book: Codebook, layout: Layout, most: float) -> bool:
    """Whether a tile's rank between the root's children may be under `most`, judged from a part of one."""
    geometry = Geometry(book.tile, layout)
    tile = demand.values[(slice(-1, None), *map(slice, book.tile))]
    if tile.shape[1:] != book.tile:  # a subdomain may be smaller
        tile = np.pad(tile, [(0, side - size) for side, size in zip((1, *book.tile), tile.shape, strict=True)], "edge")
    tensor = geometry.tensor(tile)
    rows = geometry.sizes[geometry.tree.top[0]]
    side = min(int(2 * most) + 8, _LARGEST_PART)
    places = positions(rows, side)[:, None] * (tensor.size // rows) + positions(tensor.size // rows, side)
    part = tensor[np.unravel_index(places, tensor.shape)] / demand.yardstick.sizes.unit[-1].max()
    allowed = float(demand.allowed[-1].sum() / demand.values[0, ...].size) * part.size
    gram = _core.Chain(part.shape, [], False).gram(part[None], None, 0, 1, 1)
    # A Gram matrix cannot tell what lies further below its trace.
    allowance = max(0.3 * allowed, 1e-14 * float(gram.trace()))
    rank = len(_core.leading_eigenvectors(gram, gram[:0], allowance, len(gram), False, 1)[0])
    # A full rank is noise's, however short the sides: its bases would take in each sample whole.
    return rank < min(most, max(min(part.shape) / 3, min(0.9 * min(part.shape), 20), _FEW_DIRECTIONS))


class Challenger:
    """Growing bases that are trained on a few samples at each trial, and stored only once they would pay."""

    _TRIAL_VALUES, _TRIAL_SAMPLES, _LARGEST_SAMPLE = 1 << 19, 32, 1 << 22
    _MOST_TRIALS = 24

    def __init__(self, layout: Layout, budget: str) -> None:
        self._layout, self._budget = layout, budget
        self._bases: Bases | None = None
        self._trials = 0

    @property
    def promising(self) -> bool:
        return self._bases is not None

    def trial(self, demand: Demand, book: Codebook, habits: Habits, rival: float) -> Codebook | None:
        """The codebook with these bases, if on samples that they had not seen they beat `rival` bytes for each."""
        size = math.prod(book.blocks.sample_shape)
        count = min(max(self._TRIAL_VALUES // size, 2), self._TRIAL_SAMPLES, len(demand.values))
        bases, self._bases = self._bases, None
        if size > self._LARGEST_SAMPLE or rival < 24:
            return None
        room, habits = int(min(4096 + 4 * rival * count, 1 << 16) + size // 32), habits.copy()
        try:
            if bases is None:
                # Many samples have a higher rank than one, and a latent has its square.
                tiles = size / math.prod(book.tile)
                if not _rank_is_small(demand, book, self._layout, math.sqrt(rival / tiles / 3) + 2):
                    return None
                self._trials, seen = 0, -(-count // 2)
                book = replace(book, bases=Bases(Geometry(book.tile, self._layout)))
                book = grown(demand.part(0, seen), book, habits, self._budget, room)
            else:
                seen, book = 0, replace(book, bases=bases)
            if seen == count:
                self._bases = book.bases
                return None
            unseen, bases = demand.part(seen, count), book.bases
            book = grown(unseen, book, habits, self._budget, room)
            latents = draft(unseen, book, True, IDENTITY, None, habits).size / (count - seen)
        except (OutgrownError, UnreachableError):
            return None
        if latents + growth_bytes(book, bases) / (count - seen) / 3 < 0.8 * rival:
            return book
        self._trials += 1
        self._bases = book.bases if latents < 0.6 * rival and self._trials < self._MOST_TRIALS else None
        return None
