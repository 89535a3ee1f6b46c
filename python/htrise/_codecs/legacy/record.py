"""A record of coded samples, and how its blocks decode. The writer decodes by the same calls."""

import math
import struct
from enum import IntFlag
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.legacy.blocks import MOST_BLOCK_VALUES, Box, shape_of
from htrise._codecs.legacy.codebook import Codebook, Use
from htrise._codecs.legacy.corrections import apply_corrections
from htrise._codecs.legacy.leaves import IDENTITY, Leaf
from htrise._codecs.legacy.levels import unpack_levels
from htrise._codecs.legacy.scales import MOST_STEP, STEP_BITS, UNSCALED, Scaling, units_of, unpack_codes, value_of
from htrise._codecs.legacy.trees import Transform, transform_for
from htrise._codecs.legacy.wire import Cursor, signed, sized
from htrise._model.cores import padded
from htrise._model.fields import affine_maps
from htrise._types import Array, Shape

# Records from one key to the next, at most.
LONGEST_CHAIN = 64
_LEAST_PRIOR_RATE = 0.125


class Flags(IntFlag):
    FOLLOWS = 1  # needs the record before it, whose scaling it shares
    PREDICTS = 2
    GROWING = 4
    DOUBLE = 8
    SAMPLE_STEPS = 16
    FIELD_STEPS = 32
    SCALED = 64
    CORRECTED = 128


class Head(NamedTuple):
    """What a record's blocks share."""

    book: Codebook
    samples: int
    flags: Flags
    across: Leaf = IDENTITY
    scaling: Scaling = UNSCALED
    gains: tuple[int, ...] = ()  # of the prediction: for the latent's first plane, then for any others
    depth: int = 0  # records since the key

    @property
    def single(self) -> bool:
        return Flags.DOUBLE not in self.flags

    @property
    def use(self) -> Use:
        return Use.of(Flags.GROWING in self.flags, Flags.FOLLOWS in self.flags)

    @property
    def units(self) -> tuple[int, int]:
        return units_of((self.samples, *self.book.blocks.sample_shape), self.book.field_axis)

    @property
    def steps_shape(self) -> Shape:
        samples, fields = self.units
        return samples if Flags.SAMPLE_STEPS in self.flags else 1, fields if Flags.FIELD_STEPS in self.flags else 1

    def transform(self, box: Box, threads: int) -> Transform:
        block = (self.samples, *shape_of(box))
        return transform_for(self.book, Flags.GROWING in self.flags, self.across, block, self.single, threads)

    def can_follow(self, before: "Head") -> bool:
        same = Flags.GROWING | Flags.DOUBLE
        alike = (self.samples, self.flags & same, self.book.blocks) == (
            before.samples,
            before.flags & same,
            before.book.blocks,
        )
        return alike and before.depth + 1 < LONGEST_CHAIN


class Trace(NamedTuple):
    """What a block leaves for the same block of the next record."""

    latent: Array
    prior: Array
    key_step: float
    code: int  # of its first step

    def fitted_to(self, shape: Shape) -> "Trace":
        """With zeros for the vectors that the bases have gained since."""
        if len(shape) != self.latent.ndim or any(np.less(shape, self.latent.shape)):
            raise ValueError("a record follows one of another shape")
        return self._replace(latent=padded(self.latent, shape), prior=padded(self.prior, shape))


class Chain(NamedTuple):
    """The last record, for the next to follow."""

    head: Head
    traces: list[Trace]


def planes(head: Head, latent: Array) -> list[Array]:
    """The parts of a contiguous latent that have their own gains. The first holds the samples' mean."""
    return [latent[:1], latent[1:]] if head.samples > 1 else [latent]


def predict(head: Head, latent: Array, before: Trace | None, sign: float, threads: int) -> None:
    if Flags.PREDICTS in head.flags and before is not None:
        for number, (part, was) in enumerate(zip(planes(head, latent), planes(head, before.latent), strict=True)):
            if any(gains := head.gains[number * _core.GAINS : (number + 1) * _core.GAINS]):
                _core.add_prediction(part, was, before.key_step, gains, sign, threads)


def rescale_units(transform: Transform, latent: Array, factors: Array, out: Array) -> None:
    view = transform.by_unit(latent)
    _core.rescale(view, affine_maps(factors, 0, 1, view.shape[:2]), transform.by_unit(out), transform.threads)


def dequantised(transform: Transform, levels: Array, codes: Array) -> Array:
    steps = value_of(codes, STEP_BITS)
    latent = _core.dequantise(levels, steps.item() if steps.size == 1 else 1.0, transform.threads)
    if steps.size > 1:
        rescale_units(transform, latent, steps, latent)
    return latent


def trace_of(head: Head, latent: Array, levels: Array, codes: Array, before: Trace | None, threads: int) -> Trace:
    # A key's levels say little of what is left after a prediction.
    afresh = before is None or (head.depth == 1 and Flags.PREDICTS in head.flags)
    rate = max(1 / (head.depth + 1), _LEAST_PRIOR_RATE)
    prior = _core.next_prior(levels, None if afresh or before is None else before.prior, rate, threads)
    key_step = float(value_of(codes, STEP_BITS).min()) if before is None else before.key_step
    return Trace(latent, prior, key_step, int(codes.flat[0]))


def synthesise(head: Head, transform: Transform, latent: Array, out: Array) -> None:
    """Overwrites the latent."""
    values = head.scaling.room(out, head.single)
    transform.synthesise(latent, values)
    head.scaling.undo(values, head.book.field_axis, out, transform.threads)


class Record(NamedTuple):
    head: Head
    error: float  # relative, to three digits
    blocks: list[bytes]

    def pack(self) -> bytes:
        head = self.head
        parts = [bytes([head.flags]), struct.pack("<f", min(self.error, 1e38))[2:]]
        if head.samples > 1:
            parts.append(head.across.pack())
        if Flags.SCALED in head.flags and Flags.FOLLOWS not in head.flags:
            parts.append(head.scaling.pack())
        return b"".join([*parts, signed(head.gains), *map(sized, self.blocks[:-1]), self.blocks[-1]])

    @staticmethod
    def follows(payload: bytes) -> bool:
        return bool(payload) and Flags.FOLLOWS in Flags(payload[0])

    @staticmethod
    def stored_error(payload: bytes) -> float:
        return float(struct.unpack("<f", bytes(2) + Cursor(payload).take(3)[1:])[0])

    @classmethod
    def unpack(cls, payload: bytes, book: Codebook, count: int, before: Head | None) -> "Record":
        book.blocks.check(count, payload)
        cursor = Cursor(payload)
        head = Head(book, count, Flags(cursor.take(3)[0]), Leaf.unpack(cursor) if count > 1 else IDENTITY)
        if Flags.FOLLOWS not in head.flags:
            head = head._replace(scaling=Scaling.unpack(cursor, head.units)) if Flags.SCALED in head.flags else head
        elif before is not None and head.can_follow(before):
            head = head._replace(scaling=before.scaling, depth=before.depth + 1)
        else:
            raise ValueError("a record follows none that it can")
        if Flags.PREDICTS in head.flags:
            head = head._replace(gains=tuple(cursor.signed(127) for _ in range(_core.GAINS * min(count, 2))))
        return cls(head, cls.stored_error(payload), book.blocks.unpack(cursor))

    def decode(
        self, number: int, box: Box, before: Trace | None, out: Array | None, traced: bool, threads: int
    ) -> Trace | None:
        """Fills `out` with a block, if it is given. If `traced`, returns what the next record needs."""
        head, cursor = self.head, Cursor(self.blocks[number])
        transform = head.transform(box, threads)
        if not 0 < math.prod(transform.shape) <= MOST_BLOCK_VALUES:
            raise ValueError("a latent is empty or too large")
        before = None if before is None else before.fitted_to(transform.shape)
        codes = unpack_codes(cursor, head.steps_shape, MOST_STEP, 0 if before is None else before.code)
        levels, prior = _core.scratch(transform.shape, head.single), None if before is None else before.prior
        unpack_levels(cursor, levels, transform.grid, head.book.weights_for(head.use), prior, True, threads)
        latent = dequantised(transform, levels, codes)
        predict(head, latent, before, 1, threads)
        trace = trace_of(head, latent, levels, codes, before, threads) if traced else None
        if out is not None:
            synthesise(head, transform, latent.copy() if traced else latent, out)
            if Flags.CORRECTED in head.flags:
                apply_corrections(cursor, out, head.book.order, head.book.field_axis, threads)
            cursor.finish()
        return trace
