"""Steps and gains as short floating-point numbers, whose values need no arithmetic that could differ."""

import math
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.legacy.levels import pack_integers, unpack_integers
from htrise._codecs.legacy.wire import Cursor, numbers, signed
from htrise._model import scaling
from htrise._model.fields import affine_maps
from htrise._types import Array, Shape, float_type

STEP_BITS, GAIN_BITS = 9, 20  # of their mantissas
# Steps stay well within float32's range; gains bring the values there.
MOST_STEP = 100 << STEP_BITS
LEAST_STEP, LARGEST_STEP = 2.0**-100, 2.0**99
MOST_GAIN = 1000 << GAIN_BITS
_BY_SAMPLE, _BY_FIELD = 1, 2


def value_of(codes: Array, bits: int) -> Array:
    if codes.size == 1:  # NumPy takes ten times as long over it
        exponent, mantissa = divmod(codes.item(), 1 << bits)
        return np.array(math.ldexp(mantissa + (1 << bits), exponent - bits), ndmin=codes.ndim)
    exponents, mantissas = np.divmod(codes, 1 << bits)
    return np.asarray(np.ldexp(mantissas + float(1 << bits), (exponents - bits).astype(np.int32)))


def code_of(values: Array | float, bits: int) -> Array:
    """Of the largest such number that is no larger."""
    mantissas, exponents = np.frexp(values)
    return np.asarray(np.floor(mantissas * (2 << bits)).astype(np.int64) + (exponents - 2) * (1 << bits))


def narrowed(matrix: Array) -> Array:
    """Without the axes along which it does not vary."""
    matrix = matrix[:1] if (matrix == matrix[:1]).all() else matrix
    return matrix[:, :1] if (matrix == matrix[:, :1]).all() else matrix


def _pack_shape(matrix: Array) -> bytes:
    return numbers(_BY_SAMPLE * (matrix.shape[0] > 1) + _BY_FIELD * (matrix.shape[1] > 1))


def _unpack_shape(cursor: Cursor, units: Shape) -> Shape:
    varies = cursor.number(0, _BY_SAMPLE + _BY_FIELD)
    return units[0] if varies & _BY_SAMPLE else 1, units[1] if varies & _BY_FIELD else 1


def pack_codes(codes: Array, base: int = 0) -> bytes:
    """A matrix over samples and fields: its first code less `base`, then the others less that, over their divisor."""
    first = int(codes.flat[0])
    if codes.size == 1:
        return signed([first - base])
    divisor = int(np.gcd.reduce(codes - first, axis=None)) or 1
    return signed([first - base]) + numbers(divisor) + pack_integers((codes - first) // divisor)


def unpack_codes(cursor: Cursor, shape: Shape, most: int, base: int = 0) -> Array:
    codes = np.full(shape, float(base + cursor.signed(2 * most)))
    if codes.size > 1:
        codes += cursor.number(1, 2 * most) * unpack_integers(cursor, shape)
    if np.abs(codes).max() > most:
        raise ValueError("a step or gain is out of range")
    return codes.astype(np.int64)


class Scaling(NamedTuple):
    """data = value * gain + centre, by matrices over samples and fields that broadcast."""

    codes: Array
    varying: Array  # where this is false, the data is the centre
    centres: Array  # in multiples of the gain's power of two

    @property
    def plain(self) -> bool:
        return self is UNSCALED

    @property
    def gains(self) -> Array:
        return value_of(self.codes, GAIN_BITS)

    def same(self, other: "Scaling") -> bool:
        return self is other or all(np.array_equal(ours, theirs) for ours, theirs in zip(self, other, strict=True))

    def _maps(self, units: Shape) -> Array:
        powers = value_of(self.codes >> GAIN_BITS << GAIN_BITS, GAIN_BITS)
        return affine_maps(self.varying * self.gains / powers, self.centres, powers, units)

    def apply(self, data: Array, field_axis: int | None, single: bool, threads: int) -> Array:
        if self.plain:
            return data
        return scaling.scaled(
            data, field_axis, self._maps(units_of(data.shape, field_axis)), float_type(single), threads
        )

    def room(self, out: Array, single: bool) -> Array:
        """Where to put the values that `undo` turns into `out`."""
        return out if self.plain else _core.scratch(out.shape, single)

    def undo(self, values: Array, field_axis: int | None, out: Array, threads: int) -> None:
        if values is not out:
            scaling.unscale(values, field_axis, self._maps(units_of(out.shape, field_axis)), out, threads)

    def pack(self) -> bytes:
        parts = [
            _pack_shape(self.codes),
            pack_codes(self.codes),
            _pack_shape(self.varying),
            pack_codes(1 * self.varying),
        ]
        centres = _pack_shape(self.centres) + self.centres.astype("<f8").tobytes()
        return b"".join([*parts, numbers(1) + centres if self.centres.any() else numbers(0)])

    @classmethod
    def unpack(cls, cursor: Cursor, units: Shape) -> "Scaling":
        codes = unpack_codes(cursor, _unpack_shape(cursor, units), MOST_GAIN)
        varying, centres = unpack_codes(cursor, _unpack_shape(cursor, units), 1) != 0, UNSCALED.centres
        if cursor.number(0, 1):
            shape = _unpack_shape(cursor, units)
            centres = np.frombuffer(cursor.take(8 * shape[0] * shape[1]), "<f8").reshape(shape)
        if not np.isfinite(centres).all():
            raise ValueError("a centre is not finite")
        return cls(codes, varying, centres)


UNSCALED = Scaling(np.zeros((1, 1), np.int64), np.ones((1, 1), bool), np.zeros((1, 1)))


def units_of(shape: Shape, field_axis: int | None) -> tuple[int, int]:
    """The samples and fields of a batch of that shape."""
    return shape[0], 1 if field_axis is None else shape[1 + field_axis]
