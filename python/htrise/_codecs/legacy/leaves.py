"""The leaves of a flat tree: an orthonormal transform for each axis of a block."""

from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.binary import Cursor
from htrise._codecs.legacy.levels import unpack_integers
from htrise._types import Array

# The format's limits: on an axis that has one matrix, and on the blocks of a lapped leaf.
_LONGEST_DENSE = 512
_SHORTEST_LAPPED, _LONGEST_LAPPED = 4, 64


class Family(IntEnum):
    IDENTITY = 0
    COSINE = 1
    LAPPED = 2
    LEARNED = 3


class Leaf(NamedTuple):
    family: Family
    length: int = 0  # of a lapped leaf's blocks, roughly, or of a learned one's axis
    vectors: int = 0  # that were learned
    levels: bytes = b""  # of those vectors, still coded

    def __str__(self) -> str:
        return self.family.name.lower() + (f" {self.length}" if self.family == Family.LAPPED else "")

    def on(self, size: int) -> "Leaf":
        """The leaf that is used on an axis of that size: a block at an edge may be too short for this one."""
        if size == 1 or self.family == Family.IDENTITY:
            return IDENTITY
        if self.blocks(size) > 1 or (self.family == Family.LEARNED and size == self.length):
            return self
        return COSINE if size <= _LONGEST_DENSE else Leaf(Family.LAPPED, _LONGEST_LAPPED)

    def blocks(self, size: int) -> int:
        return (2 * size + self.length) // (2 * self.length) if self.family == Family.LAPPED else 1

    def period(self, size: int) -> int:
        """How far apart the coefficients of one block are."""
        return max(self.on(size).blocks(size), 2)

    def inverse(self, array: Array, out: Array, axis: int, single: bool, threads: int) -> None:
        """From coefficients to values. `out` may be `array`."""
        if (leaf := self.on(array.shape[axis])) != IDENTITY:
            _kernel(leaf, array.shape[axis], single).inverse(array, out, axis, threads)
        elif out is not array:
            np.copyto(out, array, casting="unsafe")

    def matrix(self, size: int) -> Array:
        """With a basis vector in each column."""
        matrix = np.eye(size)
        self.inverse(matrix, matrix, 0, False, 1)
        return matrix

    @classmethod
    def unpack(cls, cursor: Cursor) -> "Leaf":
        family = Family(cursor.varint())
        if family == Family.LEARNED:
            length = cursor.varint(2, _LONGEST_DENSE)
            return cls(family, length, cursor.varint(1, length), cursor.sized())
        return cls(family, cursor.varint(_SHORTEST_LAPPED, _LONGEST_LAPPED)) if family == Family.LAPPED else cls(family)


IDENTITY, COSINE = Leaf(Family.IDENTITY), Leaf(Family.COSINE)


@lru_cache(maxsize=64)
def _kernel(leaf: Leaf, size: int, single: bool) -> _core.LegacyLeaf:
    if leaf.family == Family.LAPPED:
        return _core.LegacyLeaf.lapped(size, leaf.blocks(size), single)
    cursor = Cursor(leaf.levels)
    levels = unpack_integers(cursor, (leaf.vectors, size))
    cursor.finish()
    return _core.LegacyLeaf.learned(levels, single)
