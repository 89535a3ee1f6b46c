"""Growing bases whose vectors are stored as whole numbers, and made orthonormal by whoever reads them."""

import math

import numpy as np

from htrise import _core
from htrise._codecs.binary import Cursor
from htrise._codecs.legacy.levels import unpack_integers
from htrise._model.cores import Cores, Generation, as_matrix, extended_core
from htrise._model.layout import Geometry
from htrise._types import Shape

# The format's limits.
_MOST_ELEMENTS = 1 << 24  # in all cores together
_MOST_RANK = 1 << 11


def _elements(geometry: Geometry, ranks: Shape) -> int:
    return sum(rank * math.prod(geometry.rows(node, ranks)) for node, rank in enumerate(ranks))


class GrowingBases:
    """Immutable: growth makes new bases, which point to these. Only the cores that were last needed are kept."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.generation = Generation((0,) * len(geometry.sizes), tuple(geometry.tree.nodes))
        self.before: GrowingBases | None = None
        self.levels = b""
        self._built: list[tuple[GrowingBases, Cores] | None] = [None]  # last built; shared with later growths

    @property
    def latent_shape(self) -> Shape:
        return tuple(self.generation.ranks[node] for node in self.geometry.tree.top)

    def _growths_since(self, earlier: "GrowingBases | None") -> list["GrowingBases"]:
        """Each growth after `earlier`, or all if it is not among them."""
        growths, bases = [], self
        while bases is not earlier and bases.before is not None:
            growths.append(bases)
            bases = bases.before
        return growths[::-1]

    def cores(self, or_later: bool = False) -> Cores:
        """With `or_later`, those of a later growth may be returned: these are their leading parts."""
        owner, cores = self._built[0] or (None, None)
        if cores is not None and (owner is self or (or_later and owner is not None and owner._follows(self))):
            return cores
        if cores is None or owner is None or not self._follows(owner):
            owner, cores = None, Cores.empty(self.geometry)
        for bases in self._growths_since(owner):
            cores = bases._extend(cores)
        self._built[0] = self, cores
        return cores

    def unpack(self, cursor: Cursor) -> "GrowingBases":
        """These bases after a stored growth. Its vectors are decoded only when `cores` needs them."""
        tree, (old_ranks, order) = self.geometry.tree, self.generation
        ranks = tuple(rank + cursor.varint(0, _MOST_RANK - rank) for rank in old_ranks)
        if cursor.varint(0, 1):
            order = tuple(cursor.varint() for _ in order)
        if sorted(order) != list(tree.nodes):
            raise ValueError("the order of the nodes is not one")
        if any(order.index(child) > order.index(node) for node in tree.nodes for child in tree.children[node]):
            raise ValueError("a node comes before its child")
        too_many = any(ranks[node] > math.prod(self.geometry.rows(node, ranks)) for node in tree.nodes)
        if too_many or _elements(self.geometry, ranks) > _MOST_ELEMENTS:
            raise ValueError("a rank is out of range")
        return self._followed_by(Generation(ranks, order), cursor.sized())

    def _followed_by(self, generation: Generation, levels: bytes) -> "GrowingBases":
        bases = GrowingBases(self.geometry)
        bases.generation, bases.before, bases.levels, bases._built = generation, self, levels, self._built
        return bases

    def _follows(self, earlier: "GrowingBases") -> bool:
        growths = self._growths_since(earlier)
        return (growths[0].before if growths else self) is earlier

    def _extend(self, cores: Cores) -> Cores:
        cursor, (ranks, order), arrays = Cursor(self.levels), self.generation, []
        for node, core in enumerate(cores.arrays):
            rows = self.geometry.rows(node, ranks)
            core = extended_core(core, rows)
            levels = as_matrix(unpack_integers(cursor, (ranks[node] - len(core), *rows)))
            if not levels.any(axis=1).all():  # a few bytes could otherwise ask for minutes of work
                raise ValueError("a basis vector is zero")
            if len(levels):
                matrix = np.concatenate([as_matrix(core), levels])
                _core.orthonormalise_in_order(matrix, len(core))
                core = extended_core(core, rows, matrix[len(core) :])
            arrays.append(core)
        cursor.finish()
        return Cores(self.geometry, arrays, order)
