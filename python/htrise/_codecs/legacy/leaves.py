"""The leaves of a flat tree: an orthonormal transform for each axis of a block."""

from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.legacy.levels import pack_integers, unpack_integers
from htrise._codecs.legacy.wire import Cursor, numbers, sized
from htrise._types import Array

# A longer axis would take too many multiply-adds as one matrix.
LONGEST_DENSE = 512
SHORTEST_LAPPED, LONGEST_LAPPED = 4, 64


class Family(IntEnum):
    IDENTITY = 0
    COSINE = 1
    LAPPED = 2
    LEARNED = 3


class Leaf(NamedTuple):
    family: Family
    length: int = 0  # of a lapped leaf's blocks, roughly, or of a learned one's axis
    vectors: int = 0  # that were learned
    levels: bytes = b""  # theirs

    def __str__(self) -> str:
        return self.family.name.lower() + (f" {self.length}" if self.family == Family.LAPPED else "")

    def on(self, size: int) -> "Leaf":
        """What stands for it on an axis of that size, such as that of a block at an edge."""
        if size == 1 or self.family == Family.IDENTITY:
            return IDENTITY
        if self.blocks(size) > 1 or (self.family == Family.LEARNED and size == self.length):
            return self
        return COSINE if size <= LONGEST_DENSE else Leaf(Family.LAPPED, LONGEST_LAPPED)

    def blocks(self, size: int) -> int:
        return (2 * size + self.length) // (2 * self.length) if self.family == Family.LAPPED else 1

    def period(self, size: int) -> int:
        """How far apart the outputs of one block are."""
        return max(self.on(size).blocks(size), 2)

    def apply(self, array: Array, out: Array, axis: int, inverse: bool, single: bool, threads: int) -> None:
        """`out` may be `array`."""
        if (leaf := self.on(array.shape[axis])) != IDENTITY:
            _kernel(leaf, array.shape[axis], single).apply(array, out, axis, inverse, threads)
        elif out is not array:
            np.copyto(out, array, casting="unsafe")

    def matrix(self, size: int) -> Array:
        """With a basis vector in each column."""
        matrix = np.eye(size)
        self.apply(matrix, matrix, 0, True, False, 1)
        return matrix

    def pack(self) -> bytes:
        if self.family == Family.LEARNED:
            return numbers(self.family, self.length, self.vectors) + sized(self.levels)
        return numbers(self.family, self.length) if self.family == Family.LAPPED else numbers(self.family)

    @classmethod
    def unpack(cls, cursor: Cursor) -> "Leaf":
        family = Family(cursor.number())
        if family == Family.LEARNED:
            length = cursor.number(2, LONGEST_DENSE)
            return cls(family, length, cursor.number(1, length), cursor.sized())
        return cls(family, cursor.number(SHORTEST_LAPPED, LONGEST_LAPPED)) if family == Family.LAPPED else cls(family)

    @classmethod
    def learned(cls, levels: Array) -> "Leaf":
        return cls(Family.LEARNED, levels.shape[1], len(levels), pack_integers(levels))


IDENTITY, COSINE = Leaf(Family.IDENTITY), Leaf(Family.COSINE)


@lru_cache(maxsize=64)
def _kernel(leaf: Leaf, size: int, single: bool) -> _core.Leaf:
    if leaf.family == Family.LAPPED:
        return _core.Leaf.lapped(size, leaf.blocks(size), single)
    cursor = Cursor(leaf.levels)
    levels = unpack_integers(cursor, (leaf.vectors, size))
    cursor.finish()
    return _core.Leaf.dense(_core.learned_basis(levels), single)
