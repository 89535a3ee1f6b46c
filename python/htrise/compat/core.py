"""The nodes of an `HTucker`, which hold its cores. A core may be changed or replaced."""

from typing import Any

import numpy as np

from htrise._types import Array, Shape


class _Holder:
    def __init__(self, core: Array | None, parent: "TuckerCore | None", dims: Any) -> None:
        self.core: Any = core
        self.parent, self.dims = parent, dims

    @property
    def shape(self) -> Shape:
        """The core's shape."""
        return tuple(np.shape(self.core))

    @property
    def ranks(self) -> list[int]:
        """The core's shape, as a list."""
        return list(self.shape)

    def get_ranks(self) -> None:
        """Does nothing: `ranks` always follows the core."""


class TuckerLeaf(_Holder):
    """The basis of the mode `leaf_idx`, of shape (size, rank)."""

    def __init__(
        self, matrix: Array | None = None, parent: "TuckerCore | None" = None, dims: Any = None, idx: int | None = None
    ) -> None:
        super().__init__(matrix, parent, dims)
        self.leaf_idx = idx

    @property
    def rank(self) -> int:
        """The number of basis vectors."""
        return self.shape[-1]


class TuckerCore(_Holder):
    """A transfer node, of shape (*its children's ranks, rank), or the root, whose last axis is the batch's."""

    def __init__(
        self, core: Array | None = None, parent: "TuckerCore | None" = None, dims: Any = None, idx: Any = None
    ) -> None:
        super().__init__(core, parent, dims)
        self.core_idx = idx
        self.children: list[TuckerCore | TuckerLeaf] = []
        self.left: TuckerCore | TuckerLeaf | None = None
        self.right: TuckerCore | TuckerLeaf | None = None
        self._isroot, self._isexpanded = parent is None, False

    def contract_children(self) -> None:
        """Replace each child's axis of the core by the axes of that child's own core."""
        children = self.children or [child for child in (self.left, self.right) if child is not None]
        for axis, child in reversed(list(enumerate(children))):
            added = len(child.shape) - 1
            product = np.tensordot(child.core, self.core, (-1, axis))
            self.core = np.moveaxis(product, range(added), range(axis, axis + added))

    contract_children_dimension_tree = contract_children
