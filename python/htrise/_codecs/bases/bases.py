"""Bases as they are stored: each vector is whole numbers, which the reader makes orthonormal."""

import json
import math
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.bases.levels import MOST_ROW_VALUES, StoredLevels
from htrise._codecs.binary import Cursor, pack_json, sized, varints
from htrise._codecs.interface import Bases
from htrise._codecs.options import Options
from htrise._model.cores import Cores, Generation, as_matrix, extended_core
from htrise._model.layout import Geometry, Layout, given_layout
from htrise._model.tree import parse_tree
from htrise._storage.records import Kind
from htrise._types import Array, Shape

# The format's limits on one epoch. They bound the memory and the time that building its cores takes.
MOST_ELEMENTS = 1 << 24  # in all cores
MOST_WORK = 1 << 33  # the sum of rank * rank * rows over the nodes
MOST_GROWTHS = 1 << 12
MOST_FIELD_CODE = 1 << 13
# A stored vector keeps at least this share of its norm when the vectors before it are taken out of it.
LEAST_KEPT = 0.5
_CHECKED_AT_ONCE = 16  # vectors


class Growth(NamedTuple):
    """The new vectors of one sweep."""

    generation: Generation  # after it
    levels: bytes  # those of each node in turn


class QuantisedBases(Bases):
    """Their cores are built when they are needed, and are kept only while a writer or a reader holds them."""

    def __init__(self, geometry: Geometry, field_codes: Shape = (), growths: tuple[Growth, ...] = ()) -> None:
        """`field_codes` are the usual proportions of the fields' gains, which only a writer needs."""
        self.geometry, self.field_codes, self.growths = geometry, field_codes, growths
        self._built: tuple[int, weakref.ref[Cores]] | None = None  # cores after that many of the growths

    def __reduce__(self) -> tuple[type["QuantisedBases"], tuple[object, ...]]:
        return QuantisedBases, (self.geometry, self.field_codes, self.growths)

    @property
    def version(self) -> int:
        return len(self.growths)

    @property
    def ranks(self) -> dict[Shape, int]:
        return dict(zip(self.geometry.tree.modes, self.generation(self.version).ranks, strict=True))

    @property
    def elements(self) -> int:
        """In all cores."""
        return elements(self.geometry, self.generation(self.version).ranks)

    def layout(self, given_tile: Shape | None) -> Layout:
        return self.geometry.layout

    def cores_by_modes(self) -> dict[Shape, Array]:
        return self.cores().by_modes()

    def generation(self, growths: int) -> Generation:
        """After that many growths."""
        if growths:
            return self.growths[growths - 1].generation
        return Generation((0,) * len(self.geometry.sizes), tuple(self.geometry.tree.nodes))

    def cores(self) -> Cores:
        """Those of any earlier version are their leading parts."""
        built = self._built
        done, cores = (0, None) if built is None else (built[0], built[1]())
        if cores is None:
            done, cores = 0, Cores.empty(self.geometry)
        for growth in self.growths[done:]:
            cores = _extended(cores, growth)
        self._built = self.version, weakref.ref(cores)
        return cores

    def grown(self, cores: Cores, levels: bytes) -> "QuantisedBases":
        """With the new vectors whose levels gave these cores."""
        bases = QuantisedBases(self.geometry, self.field_codes, (*self.growths, Growth(cores.generation, levels)))
        bases._built = bases.version, weakref.ref(cores)
        return bases

    def pack_epoch(self) -> bytes:
        return pack_json([self.geometry.layout.reshape, self.geometry.layout.tree, self.field_codes])

    def pack_growths(self, first: int) -> bytes:
        """Those from number `first` on."""
        parts = [varints(self.version - first)]
        for number, ((ranks, order), levels) in enumerate(self.growths[first:], first):
            old = self.generation(number)
            parts.append(varints(*(rank - before for rank, before in zip(ranks, old.ranks, strict=True))))
            parts += [varints(0) if order == old.order else varints(1, *order), sized(levels)]
        return b"".join(parts)

    def revised(self, kind: int, payload: bytes) -> "QuantisedBases":
        """With the growths that `pack_growths` wrote. No vector is decoded yet."""
        if kind != Kind.QUANTISED_GROWTH:
            raise ValueError("bases change in the way of another codec")
        cursor, (ranks, order), growths = Cursor(payload), self.generation(self.version), []
        for _ in range(cursor.varint(1, MOST_GROWTHS - self.version)):
            old_ranks, ranks = ranks, tuple(rank + cursor.varint() for rank in ranks)
            if cursor.varint(0, 1):
                order = tuple(cursor.varint() for _ in order)
                _check_order(self.geometry, order)
            if ranks == old_ranks or not within_limits(self.geometry, ranks):
                raise ValueError("the ranks are out of range")
            growths.append(Growth(Generation(ranks, order), cursor.sized()))
        cursor.finish()
        bases = QuantisedBases(self.geometry, self.field_codes, (*self.growths, *growths))
        bases._built = self._built
        return bases


def unpack_epoch(payload: bytes, options: Options) -> QuantisedBases:
    (reshape, tree, codes), shape = json.loads(payload), options.sample_shape
    if shape is None or not options.quantize:
        raise ValueError("bases are those of another codec")
    reshape = options.updated({"reshape": reshape, "tree": tree}).reshape
    fields = 1 if options.field_axis is None else shape[options.field_axis]
    if len(codes) != fields or not all(type(code) is int and 0 <= code <= MOST_FIELD_CODE for code in codes):
        raise ValueError("the fields' codes are out of range")
    return QuantisedBases(Geometry(shape, given_layout(shape, reshape, parse_tree(tree), options.tile)), tuple(codes))


def _check_order(geometry: Geometry, order: tuple[int, ...]) -> None:
    tree = geometry.tree
    if sorted(order) != list(tree.nodes):
        raise ValueError("the order of the nodes does not hold each once")
    if any(order.index(child) > order.index(node) for node in tree.nodes for child in tree.children[node]):
        raise ValueError("a node comes before its child")


def elements(geometry: Geometry, ranks: Sequence[int]) -> int:
    return sum(rank * math.prod(geometry.rows(node, ranks)) for node, rank in enumerate(ranks))


def within_limits(geometry: Geometry, ranks: Sequence[int]) -> bool:
    shapes = [(rank, math.prod(geometry.rows(node, ranks))) for node, rank in enumerate(ranks)]
    return (
        all(rank <= rows <= MOST_ROW_VALUES for rank, rows in shapes)
        and math.prod(ranks[node] for node in geometry.tree.top) <= MOST_ROW_VALUES
        and sum(rank * rows for rank, rows in shapes) <= MOST_ELEMENTS
        and sum(rank * rank * rows for rank, rows in shapes) <= MOST_WORK
    )


def orthonormal_vectors(basis: Array, levels: Array) -> Array | None:
    """The rows that these levels add to a basis, to the bit. None if one lies too near those before it."""
    matrix = np.concatenate([basis, levels])
    for first in range(len(basis), len(matrix), _CHECKED_AT_ONCE):
        if _core.orthonormalise_in_order(matrix[: first + _CHECKED_AT_ONCE], first) < LEAST_KEPT:
            return None
    return matrix[len(basis) :]


def _extended(cores: Cores, growth: Growth) -> Cores:
    geometry, cursor, (ranks, order) = cores.geometry, Cursor(growth.levels), growth.generation
    shapes = [(rank - cores.ranks[node], *geometry.rows(node, ranks)) for node, rank in enumerate(ranks)]
    stored = [StoredLevels.unpack(cursor, shape) for shape in shapes]
    cursor.finish()
    arrays = []
    for core, levels in zip(cores.arrays, stored, strict=True):
        core = extended_core(core, levels.shape[1:])
        if (vectors := orthonormal_vectors(as_matrix(core), as_matrix(levels.whole()))) is None:
            raise ValueError("a basis vector lies too near those before it")
        arrays.append(extended_core(core, levels.shape[1:], vectors))
    return Cores(geometry, arrays, order)
