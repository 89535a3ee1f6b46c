"""Growing bases whose vectors are stored as whole numbers, and made orthonormal by whoever reads them."""

import math
from collections.abc import Sequence

import numpy as np

from htrise import _core
from htrise._codecs.legacy.levels import pack_integers, unpack_integers
from htrise._codecs.legacy.wire import Cursor, numbers, sized
from htrise._model.cores import Cores, Generation, as_matrix, extended_core
from htrise._model.layout import Geometry
from htrise._types import Array, Shape

# In all cores together. Past this a stream starts new bases, so it is also the format's limit.
MOST_ELEMENTS = 1 << 24
MOST_RANK = 1 << 11


def elements(geometry: Geometry, ranks: Shape) -> int:
    return sum(rank * math.prod(geometry.rows(node, ranks)) for node, rank in enumerate(ranks))


def orthonormalised(basis: Array, levels: Array) -> tuple[Array, float]:
    """The vectors that these levels add to a basis, and the least share of its norm that one kept."""
    matrix = np.concatenate([basis, levels])
    kept = _core.orthonormalise_in_order(matrix, len(basis))
    return matrix[len(basis) :], kept


class Bases:
    """Immutable: growth makes new bases, which point to these. Only the cores that were last needed are kept."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.generation = Generation((0,) * len(geometry.sizes), tuple(geometry.tree.nodes))
        self.before: Bases | None = None
        self.levels = b""
        self._built: list[tuple[Bases, Cores] | None] = [None]  # shared by all that grow from these

    @property
    def latent_shape(self) -> Shape:
        return tuple(self.generation.ranks[node] for node in self.geometry.tree.top)

    @property
    def elements(self) -> int:
        return elements(self.geometry, self.generation.ranks)

    def since(self, earlier: "Bases | None") -> list["Bases"]:
        """Each growth after `earlier`, or all if it is not among them."""
        growths, bases = [], self
        while bases is not earlier and bases.before is not None:
            growths.append(bases)
            bases = bases.before
        return growths[::-1]

    def grown(self, cores: Cores, levels: Sequence[Array]) -> "Bases":
        """`cores` are what the new vectors' levels, for each node that has any, give."""
        bases = self._followed_by(cores.generation, b"".join(map(pack_integers, levels)))
        bases._built[0] = bases, cores
        return bases

    def cores(self, or_later: bool = False) -> Cores:
        """Later cores do for decoding, since these are their leading parts."""
        owner, cores = self._built[0] or (None, None)
        if cores is not None and (owner is self or (or_later and owner is not None and owner._follows(self))):
            return cores
        if cores is None or owner is None or not self._follows(owner):
            owner, cores = None, Cores.empty(self.geometry)
        for bases in self.since(owner):
            cores = bases._extend(cores)
        self._built[0] = self, cores
        return cores

    def forget(self) -> None:
        self._built[0] = None

    def pack(self) -> bytes:
        """The growth from the bases before."""
        assert self.before is not None
        (ranks, order), (old_ranks, old_order) = self.generation, self.before.generation
        added = numbers(*(rank - old for rank, old in zip(ranks, old_ranks, strict=True)))
        return added + (numbers(0) if order == old_order else numbers(1, *order)) + sized(self.levels)

    def unpack(self, cursor: Cursor) -> "Bases":
        """These bases after the growth that `pack` wrote."""
        tree, (old_ranks, order) = self.geometry.tree, self.generation
        ranks = tuple(rank + cursor.number(0, MOST_RANK - rank) for rank in old_ranks)
        if cursor.number(0, 1):
            order = tuple(cursor.number() for _ in order)
        if sorted(order) != list(tree.nodes):
            raise ValueError("the order of the nodes is not one")
        if any(order.index(child) > order.index(node) for node in tree.nodes for child in tree.children[node]):
            raise ValueError("a node comes before its child")
        too_many = any(ranks[node] > math.prod(self.geometry.rows(node, ranks)) for node in tree.nodes)
        if too_many or elements(self.geometry, ranks) > MOST_ELEMENTS:
            raise ValueError("a rank is out of range")
        return self._followed_by(Generation(ranks, order), cursor.sized())

    def _followed_by(self, generation: Generation, levels: bytes) -> "Bases":
        bases = Bases(self.geometry)
        bases.generation, bases.before, bases.levels, bases._built = generation, self, levels, self._built
        return bases

    def _follows(self, earlier: "Bases") -> bool:
        growths = self.since(earlier)
        return (growths[0].before if growths else self) is earlier

    def _extend(self, cores: Cores) -> Cores:
        cursor, (ranks, order), arrays = Cursor(self.levels), self.generation, []
        for node, core in enumerate(cores.arrays):
            rows = self.geometry.rows(node, ranks)
            core = extended_core(core, rows)
            levels = as_matrix(unpack_integers(cursor, (ranks[node] - len(core), *rows)))
            if not levels.any(axis=1).all():  # a few bytes could otherwise ask for minutes of work
                raise ValueError("a basis vector is zero")
            arrays.append(
                extended_core(core, rows, orthonormalised(as_matrix(core), levels)[0]) if len(levels) else core
            )
        cursor.finish()
        return Cores(self.geometry, arrays, order)
