"""Codes the pieces of a batch, one in each process, under one codebook.

One process leads: it plans from its own piece. The others code theirs meanwhile as the last plan had it, and
again only if the plan changes. Growing bases grow for all pieces at once.
"""

import copy
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from htrise._codecs.legacy.bases import MOST_ELEMENTS
from htrise._codecs.legacy.blocks import Blocks, blocks_for, planned_tile
from htrise._codecs.legacy.codebook import Codebook, Use
from htrise._codecs.legacy.corrections import UnreachableError
from htrise._codecs.legacy.demand import Demand
from htrise._codecs.legacy.drafting import Candidate, draft, key_head
from htrise._codecs.legacy.encoding import Habits
from htrise._codecs.legacy.growing import MOST_SWEEPS, OutgrownError, shortfall, swept
from htrise._codecs.legacy.leaves import IDENTITY, Leaf
from htrise._codecs.legacy.planner import Planner
from htrise._codecs.legacy.record import Chain
from htrise._codecs.legacy.reviewing import growth_bytes, relearned
from htrise._codecs.legacy.sampling import steps_for
from htrise._codecs.legacy.spectrum import spectrum
from htrise._model.group import Group
from htrise._model.layout import Layout
from htrise._types import Shape

# The lead passes to a process whose piece is likely to take this many times the bytes.
_TAKEOVER = 1.5
# New growing bases are taken to serve this many appends.
_SERVES = 8


class _Plan(NamedTuple):
    growing: bool
    learned: Leaf | None  # each piece learns a leaf like it across its samples


class _News(NamedTuple):
    """From the leader."""

    plan: _Plan
    revises: bool
    changes: bytes  # to the codebook, or a new one
    field_axis: int | None
    habits: Habits


class _Planner(Planner):
    """Its blocks suit the largest subdomain."""

    extent: Shape = ()

    @property
    def learned(self) -> Leaf | None:
        return self._learned

    def frame(self, demand: Demand) -> Codebook:
        axis = demand.bound.field_axis
        tile = self._tile or (self.extent if self._given else planned_tile(self.extent, len(demand.values), axis))
        blocks = blocks_for(tuple(map(max, self.extent, tile)), tile, axis)
        return Codebook.blank(blocks, tile if self._tile else blocks.shape, axis)

    def _frame(self, demand: Demand) -> Codebook:
        return self.frame(demand).within(demand.values.shape[1:])


class Team:
    """One process's part. It holds only hints, as a planner does."""

    def __init__(self, group: Group, tile: Shape | None, given: Layout | None, budget: str) -> None:
        self._group, self._tile, self._given, self._budget = group, tile, given, budget
        self._planner = _Planner(tile, given, budget, None)
        self._habits, self._leader = Habits(), 0
        self._plan: _Plan | None = None

    def copy(self) -> "Team":
        twin = copy.copy(self)
        twin._planner, twin._habits = cast(_Planner, self._planner.copy()), self._habits.copy()
        return twin

    def encode(
        self,
        demand: Demand | None,
        book: Codebook | None,
        chain: Chain | None,
        stored: int,
        shapes: tuple[Shape, Shape],
        waits: bool = False,
    ) -> tuple[Codebook | None, Candidate | None]:
        """The codebook, which is the same in all processes, and this one's piece if it has one that can be coded.

        `shapes` are a whole sample's, and one that holds any piece's. One that `waits` codes its piece later,
        by `follow`.
        """
        group, (sample_shape, extent) = self._group, shapes
        bits = group.gather(0.0 if demand is None else _likely_bits(demand))
        if not any(bits):
            return book, None
        if max(bits) > _TAKEOVER * bits[self._leader]:
            self._leader, self._planner = bits.index(max(bits)), _Planner(self._tile, self._given, self._budget, None)
        if book is not None and self._tile is None and np.greater(book.tile, extent).any():
            book = self._plan = None  # it was planned for larger pieces
        old, planned = book, self._plan
        if book is not None and planned is not None and planned.growing:
            book = self._grown(demand, book)
        usual, news, candidate = book, None, None
        if demand is not None and group.rank == self._leader:
            with suppress(UnreachableError):
                book, candidate = self._lead(demand, book, chain, stored, shapes)
                self._habits, plan = candidate.habits, _Plan(candidate.use >= Use.GROWING, self._planner.learned)
                revises = usual is not None and book.revises(usual)
                changes = book.pack_changes(usual) if usual is not None and revises else book.pack()
                news = _News(plan, revises, changes, book.field_axis, replace(self._habits, bias={}, scalings={}))
        elif demand is not None and book is not None and planned is not None and not waits:
            candidate = self._follow(demand, book, chain, planned)
        if (news := group.broadcast([news], self._leader)[0]) is None:
            return book, candidate

        plan, changes, growing = news.plan, news.changes, news.plan.growing
        self._plan = plan
        if group.rank != self._leader:
            own, hints = self._habits, news.habits
            refusals, double = min(own.refusals, hints.refusals), own.double and hints.double
            self._habits = replace(own, reach=hints.reach, step=hints.step, refusals=refusals, double=double)
            if not news.revises:
                book = Codebook.unpack(changes, sample_shape, news.field_axis)
            elif changes and usual is not None:
                book = usual.unpack_changes(changes)
            candidate = None if changes or plan != planned else candidate
        assert book is not None
        if growing and (changes or plan != planned) and (larger := self._grown(demand, book)).bases is not book.bases:
            book, candidate = larger, None
        on_trial = growing and not news.revises and self._given is None
        if candidate is None and demand is not None and (on_trial or not waits):
            candidate = self._follow(demand, book, chain, plan)
        if on_trial:  # what suits the leader's piece may not suit the others
            flat = (
                None if demand is None else self._follow(demand, replace(book, bases=None), chain, _Plan(False, None))
            )
            saved = group.sum(0 if flat is None or candidate is None else flat.size - candidate.size)
            if saved * _SERVES < growth_bytes(book, None):
                book, candidate, self._plan = replace(book, bases=None), flat, _Plan(False, None)
        if not growing and old is not None and usual is not None and book.bases is usual.bases:
            book = replace(book, bases=old.bases)  # what they grew for this batch is not used
        return book, candidate

    def follow(self, demand: Demand, book: Codebook, chain: Chain | None) -> Candidate | None:
        """This process's piece anew, under the codebook that `encode` gave."""
        return None if self._plan is None else self._follow(demand, book, chain, self._plan)

    def _lead(
        self, demand: Demand, book: Codebook | None, chain: Chain | None, stored: int, shapes: tuple[Shape, Shape]
    ) -> tuple[Codebook, Candidate]:
        planner = self._planner
        planner.extent, own = shapes[1], book and book.within(demand.values.shape[1:])
        candidate = planner.encode(demand, own, chain, stored)
        found = candidate.book
        same = book is not None and own is not None and (found.blocks, found.tile) == (own.blocks, own.tile)
        block = book.blocks.shape if book is not None and same else planner.frame(demand).blocks.shape
        return replace(found, blocks=Blocks(shapes[0], block)), candidate

    def _follow(self, demand: Demand, book: Codebook, chain: Chain | None, plan: _Plan) -> Candidate | None:
        """Without changing the codebook. A flat tree stands in for bases that cannot meet the bound."""
        own, habits = book.within(demand.values.shape[1:]), replace(self._habits, fitted=set(Use))
        for growing in (True, False) if plan.growing and book.bases is not None else (False,):
            with suppress(UnreachableError):
                across, count = own.leaves[0], own.blocks.groups(len(demand.values))[0].stop
                if plan.learned is not None and not growing and count > 1:
                    across = relearned(demand, own, habits, plan.learned._replace(length=count))
                candidate = draft(demand, own, growing, across, chain, habits)
                self._habits = candidate.habits
                return candidate
        return None

    def _grown(self, demand: Demand | None, book: Codebook) -> Codebook:
        """As it is, if the bases would have to grow out of all proportion."""
        if (bases := book.bases) is None:
            return book
        limit = MOST_ELEMENTS if self._given else min(3 * bases.elements + (1 << 13) * self._group.size, MOST_ELEMENTS)
        own = book if demand is None else book.within(demand.values.shape[1:])
        runs = [] if demand is None else own.blocks.groups(len(demand.values))
        waiting, sweeps = [(samples, box) for samples in runs for box in own.blocks.boxes()], 0
        with suppress(OutgrownError):
            while True:
                lack = None
                while demand is not None and waiting:
                    head = key_head(demand, waiting[0][0], replace(own, bases=bases), True, IDENTITY, self._habits)
                    if (lack := shortfall(demand, waiting[0][0], head, waiting[0][1], 0.25**sweeps)) is not None:
                        break
                    waiting, sweeps = waiting[1:], 0
                sweeps += 1
                done = self._group.max(0 if lack is None else sweeps)
                if not done:
                    return book if bases is book.bases else replace(book, bases=bases)
                if done > MOST_SWEEPS:
                    raise OutgrownError
                bases = swept(bases, lack, self._budget, limit, 1 if demand is None else demand.threads, self._group)
        return book


def _likely_bits(demand: Demand) -> float:
    with np.errstate(over="ignore"):
        errors = np.sqrt(demand.allowed / demand.count) * demand.yardstick.sizes.unit
    sample = spectrum(demand.values, errors, demand.bound.field_axis)
    return 1 + sample.bits(steps_for([sample], np.full(1, float(demand.values.size))))
