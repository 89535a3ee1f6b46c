"""Turns some samples into one record, within their bound."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.legacy.blocks import RECORD_VALUES
from htrise._codecs.legacy.codebook import Use
from htrise._codecs.legacy.corrections import correct
from htrise._codecs.legacy.demand import Demand
from htrise._codecs.legacy.leaves import IDENTITY
from htrise._codecs.legacy.levels import pack_levels
from htrise._codecs.legacy.pieces import Piece
from htrise._codecs.legacy.record import Chain, Flags, Head, Record, Trace, dequantised, predict, trace_of
from htrise._codecs.legacy.sampling import Sample, steps_for
from htrise._codecs.legacy.scales import LARGEST_STEP, LEAST_STEP, STEP_BITS, Scaling, code_of, pack_codes, value_of
from htrise._codecs.legacy.steps import StuckError, Target, Trial, search, worst
from htrise._types import Array

# A prediction must save this share of the bits, since it makes a sample slower to read.
_LEAST_SAVING = 0.03
# One sample of up to this many values follows another even so, for the coder's prior.
_QUICK_TO_DECODE = 1 << 16
_SAMPLED = 1 << 18  # values of a record


@dataclass
class Habits:
    """What the last records showed. They save trials, and no bound rests on them."""

    bias: dict[Use, float] = field(default_factory=dict)  # the error that came, over the error that was estimated
    fitted: set[Use] = field(default_factory=set)  # the weights that are up to date
    reach: float = 1.3  # the step over `max_error`
    scalings: dict[bool, Scaling] = field(default_factory=dict)  # for a flat tree and for growing bases
    double: bool = False  # float32 has proved too coarse
    step: float = 1.0  # the last block's
    leeway: Array | None = None  # for each of a record's samples, as (samples, 1)
    refusals: int = 0  # records in a row that could have followed another, and did not

    def copy(self) -> "Habits":
        return replace(self, bias=dict(self.bias), fitted=set(self.fitted), scalings=dict(self.scalings))


class Written(NamedTuple):
    record: Record
    squared: Array  # the yardstick's errors
    chain: Chain | None


class Encoding:
    """Runs once. Raises `StuckError` if the head's arithmetic is too coarse."""

    def __init__(self, demand: Demand, samples: slice, head: Head, chain: Chain | None, habits: Habits) -> None:
        """`head` is that of a key, but for its steps. The record follows `chain` if that pays."""
        self._demand, self._samples, self._habits = demand, samples, habits
        self._sizes = demand.sizes(samples, head.scaling)
        self._boxes = head.book.blocks.boxes()
        self.head = self._with_steps(head)
        # The steps that the search sets apart: under the batch bound, one for all.
        self._free = self.head.steps_shape if demand.bound.per_sample else (1, 1)
        self._pieces = [Piece(demand, samples, self.head, self._sizes, box, self._free) for box in self._boxes]
        room = RECORD_VALUES
        for piece in self._pieces:
            room -= piece.take_sample(_SAMPLED // len(self._boxes), keep=room > 0)
        if chain is not None:
            self._consider(chain)

    def _with_steps(self, head: Head) -> Head:
        demand, flags = self._demand, head.flags
        if (
            demand.bound.per_sample
            and demand.relative
            and head.samples > 1
            and head.across.on(head.samples) == IDENTITY
        ):
            flags |= Flags.SAMPLE_STEPS
        if demand.each_field and head.units[1] > 1 and head.transform(self._boxes[0], 1).field_axis is not None:
            flags |= Flags.FIELD_STEPS
        flags |= Flags.CORRECTED * (demand.bound.max_error is not None) | Flags.SCALED * (not head.scaling.plain)
        return head._replace(flags=Flags(flags))

    @cached_property
    def _worth(self) -> Array:
        """For each step, the share of the bound that its values' squared error takes, if it is spread evenly."""
        worth = self._sizes.worth
        if not self._demand.bound.per_sample:
            return np.full((1, 1), worth.mean(where=worth > 0) if worth.any() else 0)
        return worst(worth, self._free) * (math.prod(self._free) / worth.size)

    @cached_property
    def _caps(self) -> Array:
        if self._demand.bound.max_error is None:
            return np.full((1, 1), LARGEST_STEP)
        limits = np.where(self._sizes.to_bound > 0, self._sizes.limits, np.inf)
        return np.asarray(-worst(-limits, self.head.steps_shape).clip(-LARGEST_STEP) * self._habits.reach).clip(
            LEAST_STEP, LARGEST_STEP
        )

    def common_steps(self, samples: list[Sample], share: Array | float = 1.0) -> Array:
        """The steps at which these blocks are estimated to take that share of the bound."""
        caps = np.broadcast_to(worst(self._caps, self._free), self._free)
        if not self._demand.relative:
            return caps
        worth = self._worth
        errors = share / np.maximum(worth, 1e-200) / self._habits.bias.get(self.head.use, 1)
        steps = steps_for(samples, errors.ravel()).reshape(self._free)
        if not worth.all():  # a sample of zeros takes any step, and the usual one is the cheapest to store
            steps[worth == 0] = np.median(steps[worth > 0]) if worth.any() else 1
        return np.asarray(np.minimum(steps, caps))

    def estimated_bits(self, samples: list[Sample] | None = None) -> float:
        samples = samples or [piece.sample for piece in self._pieces]
        steps = self.common_steps(samples).ravel()
        return sum(sample.bits(steps) for sample in samples)

    def pilot(self) -> tuple[Piece, Array]:
        """Of the blocks that have the full shape, the one that will take the most bytes; and its steps."""
        steps, full = self.common_steps([piece.sample for piece in self._pieces]), self._pieces[0].transform.block
        pieces = (piece for piece in self._pieces if piece.transform.block == full)
        return max(pieces, key=lambda piece: piece.sample.bits(steps.ravel())), np.minimum(steps, self._caps)

    def _consider(self, chain: Chain) -> None:
        head = self.head._replace(flags=self.head.flags | Flags.FOLLOWS, depth=chain.head.depth + 1)
        traces = [
            trace.fitted_to(piece.transform.shape) for piece, trace in zip(self._pieces, chain.traces, strict=True)
        ]
        pairs = [piece.paired(trace) for piece, trace in zip(self._pieces, traces, strict=True)]
        gains: list[int] = []
        for first in (True, False)[: head.samples]:
            values, before = (np.concatenate([pair[side][pair[2] == first] for pair in pairs]) for side in (0, 1))
            gains += _core.fit_gains(values, before, 1.0)
        residuals = []
        for piece, trace, (values, before, in_first) in zip(self._pieces, traces, pairs, strict=True):
            for number, chosen in enumerate((in_first, ~in_first)[: head.samples]):
                part = values[chosen]
                _core.add_prediction(part, before[chosen], 1.0, gains[number * _core.GAINS :][: _core.GAINS], -1, 1)
                values[chosen] = part
            residuals.append(Sample(values * trace.key_step, math.prod(piece.transform.shape)))
        if self.estimated_bits(residuals) < (1 - _LEAST_SAVING) * self.estimated_bits() + 1 - 8 * len(gains):
            head = head._replace(flags=head.flags | Flags.PREDICTS, gains=tuple(gains))
        elif head.samples > 1 or sum(trace.latent.size for trace in traces) > _QUICK_TO_DECODE:
            return
        self.head = head
        for piece, trace, residual in zip(self._pieces, traces, residuals, strict=True):
            piece.follow(head, trace, residual if Flags.PREDICTS in head.flags else piece.sample)

    def run(self, traced: bool) -> Written:
        """If `traced`, the next record can follow this one."""
        pieces, demand = self._pieces, self._demand
        floors = [piece.floor() for piece in pieces]
        left = np.asarray(1 - sum(floors), float)
        if not (left > 0.05).all():
            raise StuckError
        steps = self.common_steps([piece.sample for piece in pieces], -worst(-left, self._free))
        # Each block gets what it is estimated to take at those steps, and what the blocks before it leave.
        parts = [piece.sample.errors(steps.ravel()).reshape(self._free) for piece in pieces]
        least = 0.01 * sum(parts) / len(parts) + 1e-300
        parts = [part + least for part in parts]
        rest = sum(parts)
        busiest = max(range(len(pieces)), key=lambda number: float(parts[number].sum()))
        if len(pieces) > 1 and self.head.use not in self._habits.fitted:
            pieces[busiest].prepare(steps)
            self._fit(pieces[busiest], pieces[busiest].quantised(code_of(steps, STEP_BITS))[0])
        blocks, traces, squared = {}, {}, np.zeros(self._sizes.worth.shape)
        turns = sorted(range(len(pieces)), key=lambda number: float(parts[number].sum()))
        for number in turns:
            piece, last = pieces[number], number == turns[-1]
            wanted = left if last else left * np.minimum(parts[number] / rest, 0.95)
            most = wanted + np.minimum(0.15 * wanted, 0.2 * (left - wanted))
            target = Target(wanted + floors[number], most + floors[number], floors[number], not last)
            start = steps
            if demand.relative:
                piece.calibrate(steps)
                start = self.common_steps([piece.sample], -worst(-wanted, self._free))
                start = start.clip(steps / 2, steps * 1.5)
            trial = self._search(piece, start, target)
            if self.head.use not in self._habits.fitted:
                self._fit(piece, trial.levels)
            blocks[number], traces[number], found = self._finish(piece, trial, traced, target)
            left, rest, squared = left - (trial.shares - floors[number]), rest - parts[number], squared + found
            piece.release()
        record = Record(self.head, 0.0, [blocks[number] for number in range(len(pieces))])
        kept = [trace for number in range(len(pieces)) if (trace := traces[number]) is not None]
        return Written(record, squared, Chain(self.head, kept) if traced else None)

    def _search(self, piece: Piece, steps: Array, target: Target) -> Trial:
        piece.prepare(np.minimum(steps, self._caps))
        trial = None
        while trial is None:
            trial = piece.confirmed(search(piece.attempt, piece.sample, steps, self._caps, target), target.most)
        found = worst(value_of(trial.codes, STEP_BITS), self._free)
        self._habits.step = float(found.flat[0])
        estimate = (piece.sample.errors(found.ravel()).reshape(self._free) * self._worth).sum()
        if estimate > 0.05 * found.size / len(self._pieces):
            ratio = worst(trial.shares - target.floor, self._free).sum() / estimate
            self._habits.bias[self.head.use] = float(np.clip(ratio, 0.25, 8))
        return trial

    def _fit(self, piece: Piece, levels: Array) -> None:
        """Before any block is packed, since all have the same weights."""
        head, prior = self.head, None if piece.before is None else piece.before.prior
        weights = piece.grid.fitted(levels, True, head.book.weights_for(head.use), prior, self._demand.threads)
        self._habits.fitted.add(head.use)
        if weights != head.book.weights_for(head.use):
            self.head = head._replace(book=replace(head.book, weights=head.book.weights | {head.use: weights}))

    def _finish(self, piece: Piece, trial: Trial, traced: bool, target: Target) -> tuple[bytes, Trace | None, Array]:
        demand, head, before, threads = self._demand, self.head, piece.before, self._demand.threads
        prior, weights = None if before is None else before.prior, head.book.weights_for(head.use)
        parts = [
            pack_codes(trial.codes, 0 if before is None else before.code),
            pack_levels(trial.levels, piece.grid, weights, prior, True, threads),
        ]
        squared, trace = trial.squared, None
        if Flags.CORRECTED in head.flags:
            decoded, place = piece.decoded(trial.levels, trial.codes), (self._samples, *piece.box)
            holes = demand.holes_in(self._samples, piece.box)
            with _core.DefaultArithmetic():
                parts.append(
                    correct(
                        demand.values[place],
                        decoded,
                        demand.limits,
                        holes,
                        head.book.order,
                        head.book.field_axis,
                        threads,
                    )
                )
            squared = piece.squared_errors(decoded)
            if not (piece.shares(squared) <= np.maximum(trial.shares, target.most)).all():
                raise StuckError
        if traced:
            latent = dequantised(piece.transform, trial.levels, trial.codes)
            predict(head, latent, before, 1, threads)
            trace = trace_of(head, latent, trial.levels, trial.codes, before, threads)
        return (
            b"".join(parts),
            trace,
            trial.shares * demand.yardstick.allowed[self._samples] if squared is None else squared,
        )
