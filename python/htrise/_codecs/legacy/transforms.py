"""From a block's latent to its values, by a flat tree or by growing bases."""

import math
from abc import ABC, abstractmethod

import numpy as np

from htrise._codecs.legacy.codebook import Codebook
from htrise._codecs.legacy.leaves import IDENTITY, Leaf
from htrise._codecs.legacy.levels import Grid
from htrise._types import Array, Shape


class Transform(ABC):
    """For blocks of one shape, whose first axis counts the samples."""

    shape: Shape  # of the latent
    grid: Grid
    sample_axis = 0
    field_axis: int | None = None  # the latent's, if the fields are not mixed in it

    def __init__(self, sample_leaf: Leaf, block: Shape, single: bool, threads: int) -> None:
        self.sample_leaf, self.block, self.single, self.threads = sample_leaf.on(block[0]), block, single, threads

    @abstractmethod
    def synthesise(self, latent: Array, out: Array) -> None:
        """Overwrites the latent."""

    def by_sample_and_field(self, latent: Array) -> Array:
        """A view of shape (samples, fields, ...), with the fields as one if they are mixed."""
        if self.field_axis is None:
            return np.moveaxis(latent, self.sample_axis, 0)[:, None]
        return np.moveaxis(latent, (self.sample_axis, self.field_axis), (0, 1))


class FlatTransform(Transform):
    """A leaf for each axis, and no truncation."""

    def __init__(self, codebook: Codebook, sample_leaf: Leaf, block: Shape, single: bool, threads: int) -> None:
        super().__init__(sample_leaf, block, single, threads)
        self.order = codebook.order
        self.shape = tuple(block[axis] for axis in codebook.order)
        self.leaves = tuple((codebook.leaves[axis] if axis else sample_leaf).on(block[axis]) for axis in codebook.order)
        self.grid = Grid.of(self.shape, [leaf.period(size) for leaf, size in zip(self.leaves, self.shape, strict=True)])
        self.sample_axis = codebook.order.index(0)
        if (
            codebook.field_axis is not None
            and self.leaves[axis := codebook.order.index(1 + codebook.field_axis)] == IDENTITY
        ):
            self.field_axis = axis
        self._transformed_axes = [axis for axis, leaf in enumerate(self.leaves) if leaf != IDENTITY] or [0]

    def synthesise(self, latent: Array, out: Array) -> None:
        for axis in self._transformed_axes:
            target = out.transpose(self.order) if axis == self._transformed_axes[-1] else latent
            self.leaves[axis].inverse(latent, target, axis, self.single, self.threads)


class BasesTransform(Transform):
    """The latent has each tile's coefficients in the bases, after a leaf across the samples."""

    def __init__(self, codebook: Codebook, sample_leaf: Leaf, block: Shape, single: bool, threads: int) -> None:
        super().__init__(sample_leaf, block, single, threads)
        if codebook.bases is None:
            raise ValueError("samples come before their bases")
        self._bases, self._tile = codebook.bases, codebook.tile
        self._counts = tuple(-(-size // side) for size, side in zip(block[1:], codebook.tile, strict=True))
        self.shape = (block[0], math.prod(self._counts), *codebook.bases.latent_shape)
        self.grid = Grid.of(self.shape, [self.sample_leaf.period(block[0]), *[2] * (len(self.shape) - 1)])

    def synthesise(self, latent: Array, out: Array) -> None:
        self.sample_leaf.inverse(latent, latent, 0, self.single, self.threads)
        direct = self.block[1:] == self._tile and out.flags.c_contiguous
        tiles = out if direct else np.empty((self._rows, *self._tile), out.dtype)
        decoder = self._bases.cores(or_later=True).decoder(self._bases.generation, self.single, {})
        decoder.apply(latent.reshape(self._rows, *self.shape[2:]), self._bases.geometry.tensor(tiles), self.threads)
        if not direct:
            padded = [count * side for count, side in zip(self._counts, self._tile, strict=True)]
            joined = self._interleaved(tiles).reshape(self.block[0], *padded)
            out[...] = joined[tuple(map(slice, self.block))]

    @property
    def _rows(self) -> int:
        return self.shape[0] * self.shape[1]

    def _interleaved(self, tiles: Array) -> Array:
        """A view of the tiles with the axes (sample, tile along 0, within it, tile along 1, within it, ...)."""
        axes = len(self._tile)
        pairs = (axis for first in range(1, 1 + axes) for axis in (first, first + axes))
        return tiles.reshape(self.block[0], *self._counts, *self._tile).transpose(0, *pairs)


def transform_for(
    codebook: Codebook, growing: bool, sample_leaf: Leaf, block: Shape, single: bool, threads: int
) -> Transform:
    return (BasesTransform if growing else FlatTransform)(codebook, sample_leaf, block, single, threads)
