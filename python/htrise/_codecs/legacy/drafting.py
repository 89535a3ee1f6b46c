"""Codes a whole batch under one codebook. The planner compares such candidates."""

from typing import NamedTuple

import numpy as np

from htrise._codecs.legacy.blocks import RECORD_VALUES
from htrise._codecs.legacy.codebook import Codebook, Use
from htrise._codecs.legacy.corrections import UnreachableError
from htrise._codecs.legacy.demand import Demand, Evened
from htrise._codecs.legacy.encoding import Encoding, Habits
from htrise._codecs.legacy.leaves import IDENTITY, Leaf
from htrise._codecs.legacy.record import Chain, Flags, Head, Record
from htrise._codecs.legacy.steps import StuckError
from htrise._types import Array

# Below this, float32's rounding would take a share of the tolerance.
_LEAST_SINGLE = 3e-6
# A key comes once its chain has this many samples and records.
_CHAIN_SAMPLES, _CHAIN_RECORDS = 32, 4


class Candidate(NamedTuple):
    book: Codebook
    records: list[Record]
    squared: Array  # the yardstick's errors
    chain: Chain | None
    habits: Habits

    @property
    def size(self) -> int:
        return sum(len(record.head.across.levels) + sum(map(len, record.blocks)) for record in self.records)

    @property
    def use(self) -> Use:
        return self.records[-1].head.use


def key_head(
    demand: Demand, samples: slice, book: Codebook, growing: bool, across: Leaf, habits: Habits, mixed: bool = False
) -> Head:
    """With `mixed`, the samples are scaled as if `across` mixed them."""
    evened = Evened.FIELDS if growing else Evened.NOTHING
    leeway = habits.leeway if habits.leeway is not None and len(habits.leeway) == samples.stop - samples.start else None
    if not growing and (mixed or across != IDENTITY) and (leeway is not None or demand.is_uneven(samples)):
        evened = Evened.SAMPLES
    scaling = demand.scaling(samples, evened, habits.scalings.get(growing), 1.0 if leeway is None else leeway)
    if len(scaling.codes) == len(scaling.centres) == 1:
        habits.scalings[growing] = scaling
    double = habits.double or demand.sizes(samples, scaling).tolerance < _LEAST_SINGLE
    flags = Flags(Flags.GROWING * growing | Flags.DOUBLE * double)
    return Head(book, samples.stop - samples.start, flags, across, scaling)


def chain_records(samples: int) -> int:
    """The most in a chain, if each has so many samples."""
    return max(_CHAIN_RECORDS, -(-_CHAIN_SAMPLES // samples))


def _is_open(head: Head) -> bool:
    """Whether another record may follow it."""
    return head.depth + 1 < chain_records(head.samples)


def followable(head: Head, chain: Chain | None) -> Chain | None:
    if chain is None or not head.can_follow(before := chain.head) or not _is_open(before):
        return None
    book, was = head.book, before.book
    if Flags.GROWING in head.flags:
        alike = book.bases is not None and was.bases is not None and book.bases.geometry is was.bases.geometry
    else:
        alike = (book.order, book.leaves[1:]) == (was.order, was.leaves[1:])
    return chain if alike and head.scaling.same(before.scaling) else None


def draft(
    demand: Demand, book: Codebook, growing: bool, across: Leaf, chain: Chain | None, habits: Habits
) -> Candidate:
    """Raises `UnreachableError` if no steps meet the bound."""
    habits, squared = habits.copy(), []
    records: list[Record] = []
    while len(records) < len(groups := book.blocks.groups(len(demand.values))):
        samples = groups[len(records)]
        head = key_head(demand, samples, book, growing, across, habits)
        try:
            encoding = Encoding(demand, samples, head, offered := followable(head, chain), habits)
            if offered is not None:
                habits.refusals = 0 if Flags.FOLLOWS in encoding.head.flags else habits.refusals + 1
            hopeful = habits.refusals < (4 if head.samples == 1 else 1)
            traced = hopeful and _is_open(encoding.head) and demand.values[samples].size <= RECORD_VALUES
            record, found, chain = encoding.run(traced)
        except StuckError:
            if not head.single:
                raise UnreachableError from None
            habits.double = True
            continue
        book = record.head.book
        records.append(record)
        squared.append(found)
    errors = np.concatenate(squared)
    if demand.yardstick.ratios(errors, demand.yardstick.allowed).max() > 1:
        raise UnreachableError
    return Candidate(book, records, errors, chain, habits)
