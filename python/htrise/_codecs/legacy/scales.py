"""Quantisation steps and gains, stored as codes: short floating-point numbers whose values are exact in float64."""

import math
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.binary import Cursor
from htrise._codecs.legacy.levels import unpack_integers, unpack_signed
from htrise._model import scaling
from htrise._model.fields import affine_maps
from htrise._types import Array, Shape

STEP_BITS, _GAIN_BITS = 9, 20  # of their mantissas
# The format's limits on the size of a code.
MOST_STEP = 100 << STEP_BITS
_MOST_GAIN = 1000 << _GAIN_BITS
_BY_SAMPLE, _BY_FIELD = 1, 2


def value_of(codes: Array, bits: int) -> Array:
    if codes.size == 1:  # NumPy takes ten times as long over it
        exponent, mantissa = divmod(codes.item(), 1 << bits)
        return np.array(math.ldexp(mantissa + (1 << bits), exponent - bits), ndmin=codes.ndim)
    exponents, mantissas = np.divmod(codes, 1 << bits)
    return np.asarray(np.ldexp(mantissas + float(1 << bits), (exponents - bits).astype(np.int32)))


def _unpack_shape(cursor: Cursor, units: Shape) -> Shape:
    varies = cursor.varint(0, _BY_SAMPLE + _BY_FIELD)
    return units[0] if varies & _BY_SAMPLE else 1, units[1] if varies & _BY_FIELD else 1


def unpack_codes(cursor: Cursor, shape: Shape, most: int, base: int = 0) -> Array:
    """A matrix over samples and fields: its first code less `base`, then the others less that, over a divisor."""
    codes = np.full(shape, float(base + unpack_signed(cursor, 2 * most)))
    if codes.size > 1:
        codes += cursor.varint(1, 2 * most) * unpack_integers(cursor, shape)
    if np.abs(codes).max() > most:
        raise ValueError("a step or gain is out of range")
    return codes.astype(np.int64)


class Scaling(NamedTuple):
    """data = value * gain + centre, by matrices over samples and fields that broadcast."""

    codes: Array  # of the gains
    varying: Array  # where this is false, the data is the centre
    centres: Array  # in multiples of the gain's power of two

    def _maps(self, units: Shape) -> Array:
        powers = value_of(self.codes >> _GAIN_BITS << _GAIN_BITS, _GAIN_BITS)
        return affine_maps(self.varying * value_of(self.codes, _GAIN_BITS) / powers, self.centres, powers, units)

    def buffer_for(self, out: Array, single: bool) -> Array:
        """Where to put the values that `undo` turns into `out`."""
        return out if self is UNSCALED else _core.scratch(out.shape, single)

    def undo(self, values: Array, field_axis: int | None, out: Array, threads: int) -> None:
        if values is not out:
            scaling.unscale(values, field_axis, self._maps(samples_and_fields(out.shape, field_axis)), out, threads)

    @classmethod
    def unpack(cls, cursor: Cursor, units: Shape) -> "Scaling":
        codes = unpack_codes(cursor, _unpack_shape(cursor, units), _MOST_GAIN)
        varying, centres = unpack_codes(cursor, _unpack_shape(cursor, units), 1) != 0, UNSCALED.centres
        if cursor.varint(0, 1):
            shape = _unpack_shape(cursor, units)
            centres = np.frombuffer(cursor.take(8 * shape[0] * shape[1]), "<f8").reshape(shape)
        if not np.isfinite(centres).all():
            raise ValueError("a centre is not finite")
        return cls(codes, varying, centres)


UNSCALED = Scaling(np.zeros((1, 1), np.int64), np.ones((1, 1), bool), np.zeros((1, 1)))


def samples_and_fields(shape: Shape, field_axis: int | None) -> tuple[int, int]:
    """The samples and fields of a batch of that shape."""
    return shape[0], 1 if field_axis is None else shape[1 + field_axis]
