"""From a block of samples to its latent and back, by either kind of tree. Every bit of the way back is format."""

import math
from abc import ABC, abstractmethod

import numpy as np

from htrise import _core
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

    def __init__(self, across: Leaf, block: Shape, single: bool, threads: int) -> None:
        self.across, self.block, self.single, self.threads = across.on(block[0]), block, single, threads

    @abstractmethod
    def analyse(self, values: Array) -> Array: ...

    @abstractmethod
    def synthesise(self, latent: Array, out: Array) -> None:
        """Overwrites the latent."""

    def by_unit(self, latent: Array) -> Array:
        """A view of shape (samples, fields, ...), with the fields as one if they are mixed."""
        if self.field_axis is None:
            return np.moveaxis(latent, self.sample_axis, 0)[:, None]
        return np.moveaxis(latent, (self.sample_axis, self.field_axis), (0, 1))

    def unmix_samples(self, latent: Array) -> None:
        self.across.apply(latent, latent, self.sample_axis, True, self.single, self.threads)


class Flat(Transform):
    """A leaf for each axis, and no truncation."""

    def __init__(self, book: Codebook, across: Leaf, block: Shape, single: bool, threads: int) -> None:
        super().__init__(across, block, single, threads)
        self.order = book.order
        self.shape = tuple(block[axis] for axis in book.order)
        self.leaves = tuple((book.leaves[axis] if axis else across).on(block[axis]) for axis in book.order)
        self.grid = Grid.of(self.shape, [leaf.period(size) for leaf, size in zip(self.leaves, self.shape, strict=True)])
        self.sample_axis = book.order.index(0)
        if book.field_axis is not None and self.leaves[axis := book.order.index(1 + book.field_axis)] == IDENTITY:
            self.field_axis = axis
        self._mixed = [axis for axis, leaf in enumerate(self.leaves) if leaf != IDENTITY] or [0]

    def analyse(self, values: Array) -> Array:
        source, latent = values.transpose(self.order), _core.scratch(self.shape, self.single)
        # First along the source's rows, which are then read whole.
        for axis in sorted(self._mixed, key=lambda axis: (self.order[axis] != len(self.order) - 1, -axis)):
            self.leaves[axis].apply(source, latent, axis, False, self.single, self.threads)
            source = latent
        return latent

    def synthesise(self, latent: Array, out: Array) -> None:
        for axis in self._mixed:
            target = out.transpose(self.order) if axis == self._mixed[-1] else latent
            self.leaves[axis].apply(latent, target, axis, True, self.single, self.threads)


class Growing(Transform):
    """Each tile is projected on the bases; then a leaf runs across the samples."""

    def __init__(self, book: Codebook, across: Leaf, block: Shape, single: bool, threads: int) -> None:
        super().__init__(across, block, single, threads)
        if book.bases is None:
            raise ValueError("samples come before their bases")
        self._bases, self._tile = book.bases, book.tile
        self._counts = tuple(-(-size // side) for size, side in zip(block[1:], book.tile, strict=True))
        self.shape = (block[0], math.prod(self._counts), *book.bases.latent_shape)
        self.grid = Grid.of(self.shape, [self.across.period(block[0]), *[2] * (len(self.shape) - 1)])

    def tensor(self, values: Array) -> Array:
        """A tensor for each tile of each sample. Tiles at the far edges repeat their last values."""
        if self.block[1:] != self._tile:
            tiles = np.empty((self.block[0], *self._counts, *self._tile), values.dtype)
            lacking = [(0, -size % side) for size, side in zip(self.block[1:], self._tile, strict=True)]
            self._interleaved(tiles)[...] = np.pad(values, [(0, 0), *lacking], "edge").reshape(self._split)
            values = tiles.reshape(-1, *self._tile)
        return self._bases.geometry.tensor(values)

    def analyse(self, values: Array) -> Array:
        latent = _core.scratch(self.shape, self.single)
        encoder = self._bases.cores().encoder(self.single)
        encoder.apply(self.tensor(values), latent.reshape(self._rows, *self.shape[2:]), self.threads)
        self.across.apply(latent, latent, 0, False, self.single, self.threads)
        return latent

    def synthesise(self, latent: Array, out: Array) -> None:
        self.unmix_samples(latent)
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

    @property
    def _split(self) -> Shape:
        return (self.block[0], *(size for pair in zip(self._counts, self._tile, strict=True) for size in pair))

    def _interleaved(self, tiles: Array) -> Array:
        """A view of the tiles in the shape `_split`."""
        axes = len(self._tile)
        pairs = (axis for first in range(1, 1 + axes) for axis in (first, first + axes))
        return tiles.reshape(self.block[0], *self._counts, *self._tile).transpose(0, *pairs)


def transform_for(book: Codebook, growing: bool, across: Leaf, block: Shape, single: bool, threads: int) -> Transform:
    return (Growing if growing else Flat)(book, across, block, single, threads)
