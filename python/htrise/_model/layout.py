"""How a sample becomes a tensor with a tree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from htrise._model.tiling import Tiling
from htrise._model.tree import Nest, Tree, resolve_tree
from htrise._types import Array, Shape


@dataclass(frozen=True, repr=False)
class Layout:
    """How samples are cut and folded. `Stream.layout` gives one.

    Attributes:
        reshape: The modes' sizes, which are a C-order reshape of a sample, or of a tile.
        tree: The tree over the modes, as nested tuples.
        tile: The shape of the blocks that a sample is cut into, or None.
        leaves: Under a flat tree with chosen leaves, the transform of each mode. None for growing bases.
        batch_leaf: The transform along the samples. None for growing bases.
    """

    __module__ = "htrise"

    reshape: Shape
    tree: Nest
    tile: Shape | None = None
    leaves: tuple[str, ...] | None = None
    batch_leaf: str | None = None

    def __repr__(self) -> str:
        return f"Layout({', '.join(f'{name}={value!r}' for name, value in vars(self).items() if value is not None)})"


def given_layout(
    sample_shape: Shape, reshape: Shape | None, tree: "str | Nest | None", tile: Shape | None = None
) -> Layout:
    """What is left out defaults to the axes as they are, or to the balanced tree."""
    name, shape = ("sample", sample_shape) if tile is None else ("tile", tile)
    modes = (shape if reshape is None else reshape) or (1,)
    if math.prod(modes) != math.prod(shape):
        raise ValueError(
            f"reshape {reshape} holds {math.prod(modes)} values, but a {name} of shape {shape} holds "
            f"{math.prod(shape)}; give sizes with that product, and no batch axis"
        )
    return Layout(modes, resolve_tree("balanced" if tree is None else tree, len(modes)), tile)


class Geometry:
    """A layout applied to samples of one shape."""

    def __init__(self, sample_shape: Shape, layout: Layout) -> None:
        self.sample_shape = sample_shape
        self.layout = layout
        self.tiling = None if layout.tile is None else Tiling(sample_shape, layout.tile)
        # What a sample's latent has before the ranks of the root's children.
        self.tiles: Shape = () if self.tiling is None else (self.tiling.count,)
        self.tree = Tree(layout.tree)
        # The values below each node, which bound its rows.
        self.sizes = tuple(math.prod(layout.reshape[mode] for mode in modes) for modes in self.tree.modes)
        self.leaf_sizes = tuple(self.sizes[leaf] for leaf in self.tree.leaves)
        order = self.tree.mode_order
        self._axes = None if list(order) == sorted(order) else (0, *(1 + mode for mode in order))

    def tensor(self, batch: Array, modes: Shape | None = None) -> Array:
        """Samples, or tiles, with an axis for each leaf, from left to right. A view, if the strides allow."""
        tensor = batch.reshape(len(batch), *(modes or self.layout.reshape))
        return tensor if self._axes is None else tensor.transpose(self._axes)

    def rows(self, node: int, ranks: Sequence[int]) -> Shape:
        """The shape of one of a node's basis vectors."""
        return tuple(map(ranks.__getitem__, self.tree.children[node])) or (self.sizes[node],)

    @cached_property
    def groups(self) -> list[tuple[range, range]]:
        """The shortest runs of a sample's axes and of modes that hold the same values."""
        shape, modes = self.sample_shape, self.layout.reshape
        groups, axis, mode = [], 0, 0
        for end in range(1, len(shape) + 1):
            size = math.prod(shape[:end])
            ends = [last for last in range(mode, len(modes) + 1) if math.prod(modes[:last]) == size]
            if ends:
                groups.append((range(axis, end), range(mode, ends[0])))
                axis, mode = end, ends[0]
        return groups
