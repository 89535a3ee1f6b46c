"""Chooses how each batch of a stream is coded: the kind of tree, its leaves or bases, and when to start anew."""

import copy
import math
from dataclasses import replace

from htrise._codecs.legacy.bases import MOST_ELEMENTS, Bases
from htrise._codecs.legacy.blocks import blocks_for, planned_tile
from htrise._codecs.legacy.codebook import Codebook, Use
from htrise._codecs.legacy.corrections import UnreachableError
from htrise._codecs.legacy.demand import Demand
from htrise._codecs.legacy.drafting import Candidate, draft
from htrise._codecs.legacy.encoding import Habits
from htrise._codecs.legacy.growing import OutgrownError
from htrise._codecs.legacy.leaves import Leaf
from htrise._codecs.legacy.record import Chain
from htrise._codecs.legacy.reviewing import (
    Challenger,
    grown,
    growth_bytes,
    relearned,
    review_across,
    review_leaves,
    review_mixing,
    review_reach,
    with_first_leaves,
)
from htrise._codecs.legacy.schedule import Schedule
from htrise._codecs.paper.planner import plan_layout
from htrise._model.layout import Geometry, Layout
from htrise._types import Shape

# New vectors are taken to serve this many batches.
_GROWTH_SERVES = 8
# Bases that fail this many batches in a row are given up.
_MOST_MISSES = 2
# A flat tree must be this many times smaller to stand in for a layout that the user gave.
_RESPECT = 3


class Planner:
    """Holds only hints: all that a reader needs is in the candidates."""

    def __init__(self, tile: Shape | None, given: Layout | None, budget: str, chain: Chain | None) -> None:
        """`chain` is the end of the stream that it carries on."""
        self._tile, self._given, self._budget = tile, given and replace(given, tile=None), budget
        self._schedule, self._habits = Schedule(), Habits()
        self._challenger: Challenger | None = None
        self._misses = 0
        self._growths = 0  # batches in a row whose new vectors outweighed their latents
        self._learned: Leaf | None = None  # the leaf across the samples, if each batch is to have its own
        if chain is not None:
            self._habits.scalings[chain.head.use >= Use.GROWING] = chain.head.scaling

    def copy(self) -> "Planner":
        twin = copy.copy(self)
        twin._schedule, twin._challenger = copy.copy(self._schedule), copy.copy(self._challenger)
        twin._habits = self._habits.copy()
        return twin

    def encode(self, demand: Demand, book: Codebook | None, chain: Chain | None, stored: int) -> Candidate:
        """`book` is the stream's, which has `stored` samples, and `chain` its last record if that is known."""
        count = len(demand.values)
        review = self._schedule.begin(count, demand.values.size)
        if fresh := book is None or (review and book.bases is None and self._is_unfit(book, demand)):
            book, chain, review = self._first_book(demand), None, True
        assert book is not None
        best = None if review else self._usual(demand, book, chain)
        drifted = best is not None and self._schedule.drifted(best.use, best.size / count)
        if best is None or drifted:
            self._habits = replace(self._habits, fitted=set(), refusals=0, double=False, leeway=None)
            best = self._reviewed(demand, book, chain, fresh)
            block, changed = (
                best.records[0].head.samples * math.prod(book.blocks.shape),
                best.book.leaves != book.leaves,
            )
            self._schedule.reviewed(best.use, count, block, drifted, changed)
            self._schedule.suits(best.use, best.size / count)
        if review or drifted or (self._challenger is not None and self._challenger.promising):
            best = self._challenged(demand, best, stored)
        outgrew = book.bases is not None and growth_bytes(best.book, book.bases) > best.size
        self._growths = self._growths + 1 if outgrew else 0
        best = self._counting_misses(best)
        self._habits = best.habits
        return best

    @property
    def _growth_serves(self) -> float:
        """Vectors that every batch needs anew serve only that batch."""
        return max(_GROWTH_SERVES - self._growths / 2, 1)

    def _frame(self, demand: Demand) -> Codebook:
        shape, axis = demand.values.shape[1:], demand.bound.field_axis
        tile = self._tile or (shape if self._given else planned_tile(shape, len(demand.values), axis))
        blocks = blocks_for(shape, tile, axis)
        return Codebook.blank(blocks, tile if self._tile else blocks.shape, axis)

    def _is_unfit(self, book: Codebook, demand: Demand) -> bool:
        """Whether it was made for batches of another size, or for other bounds."""
        first = self._first_book(demand)
        mixed = demand.each_field and book.field_axis is not None and book.leaves[1 + book.field_axis].family
        return bool(mixed) or (book.blocks, book.order) != (first.blocks, first.order)

    def _first_book(self, demand: Demand) -> Codebook:
        book = with_first_leaves(self._frame(demand), len(demand.values), demand.each_field)
        # With the flat tree over the axes as they are, the leaves compete too.
        if self._given is None or (self._given.reshape, self._given.tree) == (book.tile, tuple(range(len(book.tile)))):
            return book
        return replace(book, bases=Bases(Geometry(book.tile, self._given)))

    def _usual(self, demand: Demand, book: Codebook, chain: Chain | None) -> Candidate | None:
        """With the present choices. None if they look doubtful."""
        if book.bases is None:
            across = book.leaves[0] if self._learned is None else relearned(demand, book, self._habits, self._learned)
            return draft(demand, book, False, across, chain, self._habits)
        found = self._with_bases(demand, book, chain, False)
        if found is None or self._misses:
            return None
        return found if growth_bytes(found.book, book.bases) <= 4 * self._growth_serves * found.size else None

    def _with_bases(self, demand: Demand, book: Codebook, chain: Chain | None, review: bool) -> Candidate | None:
        """None if the bases would have to grow out of all proportion, or cannot meet the bound."""
        assert book.bases is not None
        room = (2 * book.bases.elements + (1 << 13)) if book.bases.elements and not self._given else MOST_ELEMENTS
        try:
            book = grown(demand, book, self._habits, self._budget, room)
            book = review_across(demand, book, self._habits) if review else book
            return draft(demand, book, True, book.leaves[0], chain, self._habits)
        except (OutgrownError, UnreachableError):
            return None

    def _reviewed(self, demand: Demand, book: Codebook, chain: Chain | None, fresh: bool) -> Candidate:
        growing = None if book.bases is None else self._with_bases(demand, book, chain, True)
        leaves = review_leaves(demand, book, chain, self._habits, fresh)
        self._learned = leaves.across if leaves.relearns else None
        if (leaves.book.order, leaves.book.leaves) != (book.order, book.leaves) and book.bases is None:
            leaves = leaves._replace(book=replace(leaves.book, weights={}))
        best = draft(demand, leaves.book, False, leaves.across, chain, self._habits)
        if growing is not None:
            cost = growing.size + growth_bytes(growing.book, book.bases) / self._growth_serves
            best = growing if cost <= best.size * (_RESPECT if self._given else 1) + 16 else best
        if demand.bound.max_error is not None:
            arguments = best.book, best.use >= Use.GROWING, best.records[0].head.across, chain
            return review_reach(best, lambda habits: draft(demand, *arguments, habits))
        if demand.bound.per_sample and best.use < Use.GROWING:
            best = review_mixing(demand, best, chain)
        self._learned = self._learned if best.records[0].head.across.levels else None
        return best

    def _challenged(self, demand: Demand, best: Candidate, stored: int) -> Candidate:
        """Fresh growing bases take over if the samples to come, taken as twice those so far, would repay them."""
        count, book = len(demand.values), best.book
        if self._challenger is None or not self._challenger.promising:
            self._challenger = Challenger(self._given or plan_layout(book.tile), self._budget)
        trained = self._challenger.trial(demand, replace(book, weights={}), Habits(), best.size / count)
        if trained is None:
            return best
        habits, self._habits = self._habits, Habits(reach=best.habits.reach)
        other = self._with_bases(demand, trained, None, True)
        self._habits = habits
        batches = max(2 * (stored + count), 24) / count
        if other is None or other.size + growth_bytes(other.book, None) / batches >= 0.9 * best.size:
            return best
        self._misses = 0
        return other

    def _counting_misses(self, best: Candidate) -> Candidate:
        bases = best.book.bases
        self._misses = self._misses + 1 if bases is not None and bases.elements and best.use < Use.GROWING else 0
        if bases is None or self._misses < _MOST_MISSES:
            return best
        self._misses = 0
        anew = None if self._given is None else Bases(Geometry(best.book.tile, self._given))
        return best._replace(book=replace(best.book, bases=anew))
