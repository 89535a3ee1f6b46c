"""What records of coded samples share: their blocks, the leaves, the growing bases and the coder's weights."""

import json
from dataclasses import dataclass, field, replace
from enum import IntEnum

from htrise._codecs.binary import Cursor
from htrise._codecs.legacy.bases import GrowingBases
from htrise._codecs.legacy.blocks import Blocks, unpack_shape
from htrise._codecs.legacy.leaves import IDENTITY, Leaf
from htrise._codecs.legacy.levels import USUAL_WEIGHTS, WEIGHTS_WITH_PRIOR, Weights, unpack_order, unpack_weights
from htrise._model.layout import Geometry, Layout, given_layout
from htrise._model.tree import MOST_MODES, parse_tree
from htrise._types import Array, Shape

# `Stream.cores` builds a leaf's matrix only up to this many rows.
_LONGEST_AS_MATRIX = 1 << 12


class WeightSet(IntEnum):
    """The entropy coder has a set of weights for each kind of tree, in key records and in those that follow."""

    FLAT = 0
    FLAT_FOLLOWING = 1
    GROWING = 2
    GROWING_FOLLOWING = 3

    @classmethod
    def of(cls, growing: bool, follows: bool) -> "WeightSet":
        return cls(2 * growing + follows)


class _Change(IntEnum):
    END = 0
    ORDER = 1
    LEAF = 2
    WEIGHTS = 3
    LAYOUT = 4
    GROWTH = 5


@dataclass(frozen=True, eq=False)
class Codebook:
    """An epoch at one revision. Axes are counted with the samples' own as 0."""

    blocks: Blocks
    tile: Shape
    field_axis: int | None
    order: tuple[int, ...]  # in which a flat tree's latent has the axes
    leaves: tuple[Leaf, ...]  # a record names its own for axis 0, which is usually this one
    bases: GrowingBases | None = None
    weights: dict[WeightSet, Weights] = field(default_factory=dict)

    def weights_for(self, which: WeightSet) -> Weights:
        return self.weights.get(which, WEIGHTS_WITH_PRIOR if which & 1 else USUAL_WEIGHTS)

    def within(self, shape: Shape) -> "Codebook":
        """For a subdomain of that shape."""
        blocks = Blocks(shape, tuple(map(min, self.blocks.shape, shape)))
        return self if blocks == self.blocks else replace(self, blocks=blocks)

    # What a stream shows

    def layout(self, given_tile: Shape | None) -> Layout:
        tile = given_tile or (None if self.blocks.total == 1 else self.tile)
        if self.bases is not None:
            return replace(self.bases.geometry.layout, tile=tile, batch_leaf=str(self.leaves[0]))
        modes = self.blocks.shape or (1,)
        names = tuple(str(leaf.on(size)) for leaf, size in zip(self._mode_leaves, modes, strict=True))
        return Layout(modes, tuple(range(len(modes))), tile, names, str(self.leaves[0]))

    @property
    def ranks(self) -> dict[tuple[int, ...], int]:
        if self.bases is not None:
            return dict(zip(self.bases.geometry.tree.modes, self.bases.generation.ranks, strict=True))
        return {(mode,): size for mode, size in enumerate(self.blocks.shape or (1,))}

    def check_cores(self) -> None:
        if self.bases is None and (size := max(self.ranks.values())) > _LONGEST_AS_MATRIX:
            raise ValueError(
                f"a leaf of this flat tree would be a matrix of {size} x {size}, which is never stored or built; "
                "layout.leaves names the leaves, and quantize=False has truncated cores"
            )

    def cores_by_modes(self) -> dict[tuple[int, ...], Array]:
        if self.bases is not None:
            return self.bases.cores().by_modes()
        cores = {modes: self._mode_leaves[modes[0]].matrix(size) for modes, size in self.ranks.items()}
        for core in cores.values():
            core.flags.writeable = False
        return cores

    @property
    def _mode_leaves(self) -> tuple[Leaf, ...]:
        return self.leaves[1:] or (IDENTITY,)

    # Parsing

    @classmethod
    def unpack(cls, payload: bytes, sample_shape: Shape, field_axis: int | None) -> "Codebook":
        cursor = Cursor(payload)
        blocks = Blocks(sample_shape, unpack_shape(cursor, sample_shape))
        if field_axis is not None and blocks.counts[field_axis] > 1:
            raise ValueError("a block lacks some fields")
        tile, axes = unpack_shape(cursor, blocks.shape), 1 + len(sample_shape)
        return cls(blocks, tile, field_axis, tuple(range(axes)), (IDENTITY,) * axes).unpack_changes(cursor.rest())

    def unpack_changes(self, payload: bytes) -> "Codebook":
        cursor = Cursor(payload)
        order, leaves, bases, weights = self.order, list(self.leaves), self.bases, dict(self.weights)
        while (change := _Change(cursor.varint())) != _Change.END:
            if change == _Change.ORDER:
                order = unpack_order(cursor, len(order))
            elif change == _Change.LEAF:
                axis = cursor.varint(0, len(leaves) - 1)
                leaves[axis] = Leaf.unpack(cursor)
            elif change == _Change.WEIGHTS:
                which = WeightSet(cursor.varint())
                weights[which] = unpack_weights(cursor)
            elif change == _Change.LAYOUT and bases is None:
                bases = GrowingBases(self._unpack_geometry(cursor.sized()))
            elif change == _Change.GROWTH and bases is not None:
                bases = bases.unpack(cursor)
            else:
                raise ValueError("bases are out of order")
        cursor.finish()
        shared = self.weights if weights == self.weights else weights
        return replace(self, order=order, leaves=tuple(leaves), bases=bases, weights=shared)

    def _unpack_geometry(self, text: bytes) -> Geometry:
        reshape, tree = json.loads(text)
        if not 0 < len(reshape) <= MOST_MODES or not all(type(size) is int and size > 0 for size in reshape):
            raise ValueError("a layout's sizes are out of range")
        return Geometry(self.tile, given_layout(self.tile, tuple(reshape), parse_tree(tree)))
