"""docs/format.md: a tree of growing bases, and steps 1 to 3 of decoding."""

import math

import numpy as np

from second_reader.arithmetic import contract, padded


class Bases:
    def __init__(self, reshape, tree):
        self.children, self.mode = [], {}
        self.sizes, self.top = reshape, [self.number(child) for child in tree]
        self.ranks, self.order = [0] * len(self.children), list(range(len(self.children)))
        self.cores = [np.zeros([0, *self.rows(node)]) for node in self.order]

    def number(self, nest):
        self.children.append([] if isinstance(nest, int) else [self.number(child) for child in nest])
        if isinstance(nest, int):
            self.mode[len(self.children) - 1] = nest
        return len(self.children) - 1

    def rows(self, node):
        return [self.ranks[child] for child in self.children[node]] or [self.sizes[self.mode[node]]]

    def latent_shape(self):
        return [self.ranks[node] for node in self.top]

    def grow(self, ranks, order, read):
        """`read` gives each node's new vectors, from their shape."""
        self.ranks, self.order = ranks, order
        for node, old in enumerate(self.cores):
            core = self.cores[node] = padded(old, [ranks[node], *self.rows(node)])
            core[len(old) :] = read(core[len(old) :].shape)

    def matrix(self, node):
        return self.cores[node].reshape(self.ranks[node], math.prod(self.rows(node)))

    def decode(self, x, tile, seen):
        """From (samples, tiles, ranks...) to (samples, tiles, tile...)."""
        seen.update(["runs"] * (max(self.ranks) > 128), ["order"] * (self.order != sorted(self.order)))
        axes = ["samples", "tiles", *self.top]
        for node in reversed(self.order):
            at = axes.index(node)
            x = np.moveaxis(contract(self.matrix(node), np.moveaxis(x, at, -1)), -1, at)
            x = x.reshape(*x.shape[:at], *self.rows(node), *x.shape[at + 1 :])
            axes[at : at + 1] = self.children[node] or [node]
        return x.transpose(0, 1, *2 + np.argsort([self.mode[node] for node in axes[2:]])).reshape(*x.shape[:2], *tile)


def tile_counts(shape, tile):
    return [-(-size // side) for size, side in zip(shape, tile, strict=True)]


def joined(tiles, shape, moved_back):
    """Samples of that shape from (samples, tiles, tile...)."""
    tile = np.array(tiles.shape[2:], int)
    grid = tile_counts(shape, tile)
    x = np.zeros((len(tiles), *tile * np.array(grid, int)), tiles.dtype)
    for number, place in reversed(list(enumerate(np.ndindex(*grid)))):
        start = np.minimum(place * tile, shape - tile) if moved_back else place * tile
        x[(slice(None), *map(slice, start, start + tile))] = tiles[:, number]
    return x[(slice(None), *map(slice, shape))]
