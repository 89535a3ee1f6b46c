"""A record of coded samples, and how its blocks decode."""

import math
from enum import IntFlag
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.binary import Cursor
from htrise._codecs.legacy.blocks import MOST_BLOCK_VALUES, Box, shape_of
from htrise._codecs.legacy.codebook import Codebook, WeightSet
from htrise._codecs.legacy.corrections import apply_corrections
from htrise._codecs.legacy.leaves import IDENTITY, Leaf
from htrise._codecs.legacy.levels import unpack_levels, unpack_signed
from htrise._codecs.legacy.scales import (
    MOST_STEP,
    STEP_BITS,
    UNSCALED,
    Scaling,
    samples_and_fields,
    unpack_codes,
    value_of,
)
from htrise._codecs.legacy.transforms import Transform, transform_for
from htrise._model.cores import padded
from htrise._model.fields import affine_maps
from htrise._types import Array, Shape

# A key record decodes alone; any other follows the one before it. A chain is a key and those that follow.
LONGEST_CHAIN = 64
_LEAST_PRIOR_RATE = 0.125
_GAINS = 6  # of a prediction, for each plane


class Flags(IntFlag):
    FOLLOWS = 1  # needs the record before it, whose scaling it shares
    PREDICTS = 2
    GROWING = 4
    DOUBLE = 8
    SAMPLE_STEPS = 16
    FIELD_STEPS = 32
    SCALED = 64
    CORRECTED = 128


class Header(NamedTuple):
    """What a record's blocks share."""

    codebook: Codebook
    samples: int
    flags: Flags
    sample_leaf: Leaf = IDENTITY
    scaling: Scaling = UNSCALED
    gains: tuple[int, ...] = ()  # of the prediction: for the latent's first plane, then for any others
    depth: int = 0  # records since the key

    @property
    def single(self) -> bool:
        return Flags.DOUBLE not in self.flags

    @property
    def weight_set(self) -> WeightSet:
        return WeightSet.of(Flags.GROWING in self.flags, Flags.FOLLOWS in self.flags)

    @property
    def units(self) -> tuple[int, int]:
        return samples_and_fields((self.samples, *self.codebook.blocks.sample_shape), self.codebook.field_axis)

    @property
    def steps_shape(self) -> Shape:
        samples, fields = self.units
        return samples if Flags.SAMPLE_STEPS in self.flags else 1, fields if Flags.FIELD_STEPS in self.flags else 1

    def transform(self, box: Box, threads: int) -> Transform:
        block = (self.samples, *shape_of(box))
        return transform_for(self.codebook, Flags.GROWING in self.flags, self.sample_leaf, block, self.single, threads)

    def can_follow(self, before: "Header") -> bool:
        same = Flags.GROWING | Flags.DOUBLE
        alike = (self.samples, self.flags & same, self.codebook.blocks) == (
            before.samples,
            before.flags & same,
            before.codebook.blocks,
        )
        return alike and before.depth + 1 < LONGEST_CHAIN


class Reference(NamedTuple):
    """What the same block of the next record needs from this one."""

    latent: Array
    prior: Array  # the expected magnitudes of the next levels
    key_step: float  # the least step of the chain's key
    code: int  # of its first step

    def fitted_to(self, shape: Shape) -> "Reference":
        """With zeros for the vectors that the bases have gained since."""
        if len(shape) != self.latent.ndim or any(np.less(shape, self.latent.shape)):
            raise ValueError("a record follows one of another shape")
        return self._replace(latent=padded(self.latent, shape), prior=padded(self.prior, shape))


def _planes(header: Header, latent: Array) -> list[Array]:
    """The parts of a contiguous latent that have their own gains. The first holds the samples' mean."""
    return [latent[:1], latent[1:]] if header.samples > 1 else [latent]


def _add_prediction(header: Header, latent: Array, before: Reference | None, threads: int) -> None:
    if Flags.PREDICTS in header.flags and before is not None:
        for number, (part, was) in enumerate(zip(_planes(header, latent), _planes(header, before.latent), strict=True)):
            if any(gains := header.gains[number * _GAINS : (number + 1) * _GAINS]):
                _core.add_prediction(part, was, before.key_step, gains, threads)


def _dequantised(transform: Transform, levels: Array, codes: Array) -> Array:
    steps = value_of(codes, STEP_BITS)
    latent = _core.dequantise(levels, steps.item() if steps.size == 1 else 1.0, transform.threads)
    if steps.size > 1:
        view = transform.by_sample_and_field(latent)
        _core.rescale(view, affine_maps(steps, 0, 1, view.shape[:2]), view, transform.threads)
    return latent


def _next_reference(
    header: Header, latent: Array, levels: Array, codes: Array, before: Reference | None, threads: int
) -> Reference:
    # The prior starts again after a key if this record is predicted, as its levels are then far smaller.
    afresh = before is None or (header.depth == 1 and Flags.PREDICTS in header.flags)
    rate = max(1 / (header.depth + 1), _LEAST_PRIOR_RATE)
    prior = _core.next_prior(levels, None if afresh or before is None else before.prior, rate, threads)
    key_step = float(value_of(codes, STEP_BITS).min()) if before is None else before.key_step
    return Reference(latent, prior, key_step, int(codes.flat[0]))


def _synthesise(header: Header, transform: Transform, latent: Array, out: Array) -> None:
    """Overwrites the latent."""
    values = header.scaling.buffer_for(out, header.single)
    transform.synthesise(latent, values)
    header.scaling.undo(values, header.codebook.field_axis, out, transform.threads)


class Record(NamedTuple):
    header: Header
    blocks: list[bytes]

    @staticmethod
    def follows(payload: bytes) -> bool:
        return bool(payload) and Flags.FOLLOWS in Flags(payload[0])

    @classmethod
    def unpack(cls, payload: bytes, codebook: Codebook, count: int, before: Header | None) -> "Record":
        codebook.blocks.check(count, payload)
        cursor = Cursor(payload)
        flags = Flags(cursor.take(3)[0])  # the other two bytes hold the writer's measured error
        header = Header(codebook, count, flags, Leaf.unpack(cursor) if count > 1 else IDENTITY)
        if Flags.FOLLOWS not in header.flags:
            header = (
                header._replace(scaling=Scaling.unpack(cursor, header.units))
                if Flags.SCALED in header.flags
                else header
            )
        elif before is not None and header.can_follow(before):
            header = header._replace(scaling=before.scaling, depth=before.depth + 1)
        else:
            raise ValueError("a record follows none that it can")
        if Flags.PREDICTS in header.flags:
            header = header._replace(gains=tuple(unpack_signed(cursor, 127) for _ in range(_GAINS * min(count, 2))))
        return cls(header, codebook.blocks.unpack(cursor))

    def decode(
        self, number: int, box: Box, before: Reference | None, out: Array | None, is_followed: bool, threads: int
    ) -> Reference | None:
        """Fills `out` with a block, if it is given. If `is_followed`, returns what the next record needs."""
        header, cursor = self.header, Cursor(self.blocks[number])
        transform = header.transform(box, threads)
        if not 0 < math.prod(transform.shape) <= MOST_BLOCK_VALUES:
            raise ValueError("a latent is empty or too large")
        before = None if before is None else before.fitted_to(transform.shape)
        codes = unpack_codes(cursor, header.steps_shape, MOST_STEP, 0 if before is None else before.code)
        levels, prior = _core.scratch(transform.shape, header.single), None if before is None else before.prior
        unpack_levels(
            cursor, levels, transform.grid, header.codebook.weights_for(header.weight_set), prior, True, threads
        )
        latent = _dequantised(transform, levels, codes)
        _add_prediction(header, latent, before, threads)
        reference = _next_reference(header, latent, levels, codes, before, threads) if is_followed else None
        if out is not None:
            _synthesise(header, transform, latent.copy() if is_followed else latent, out)
            if Flags.CORRECTED in header.flags:
                apply_corrections(cursor, out, header.codebook.order, header.codebook.field_axis, threads)
            cursor.finish()
        return reference
