"""HT-RISE in plain NumPy, written for speed: the peer that a user's prototype stands for.

It has the batch bound, the sequential budget, the balanced tree and float64 Gram matrices.
"""

import math

import numpy as np

from htrise._model.cores import as_matrix, extended_core
from htrise._model.layout import Geometry, given_layout
from htrise._types import Array, Shape


def _times(matrix: Array, slabs: Array) -> Array:
    # One large product where there is no third axis, rather than many matrix-vector ones.
    return slabs[..., 0] @ matrix.T if slabs.shape[2] == 1 else matrix @ slabs


def _gram(slabs: Array) -> Array:
    if slabs.shape[2] > 200:
        return np.asarray(np.matmul(slabs, slabs.transpose(0, 2, 1)).sum(axis=0))
    columns = slabs.transpose(0, 2, 1).reshape(-1, slabs.shape[1])
    return columns.T @ columns


class Prototype:
    def __init__(self, reshape: Shape, rtol: float) -> None:
        self._geometry, self._rtol = Geometry(reshape, given_layout(reshape, None, "balanced")), rtol
        self._tree = self._geometry.tree
        self._order = [node for layer in self._tree.layers for node in layer]
        self.cores = [np.empty((0, *self._geometry.rows(node, [0] * len(self._order)))) for node in self._tree.nodes]
        self.latents: list[Array] = []

    def append(self, batch: Array) -> None:
        energy = float(np.vdot(batch, batch))
        latents = self.encode(batch) if self.latents else np.empty(0)
        if energy - np.vdot(latents, latents) > self._rtol**2 * energy:
            latents = self.encode(batch, self._rtol**2 * energy)
        self.latents.append(latents)

    def encode(self, batch: Array, allowance: float | None = None) -> Array:
        """With an allowance, the bases grow to meet it."""
        tensor, axes = batch.reshape(len(batch), *self._geometry.leaf_sizes), list(self._tree.leaves)
        for done, node in enumerate(self._order):
            first, last = (at + 1 for at in self._tree.span(axes, node))
            before, rows, after = tensor.shape[:first], tensor.shape[first:last], tensor.shape[last:]
            slabs = tensor.reshape(math.prod(before), math.prod(rows), -1)
            if allowance is not None:
                allowance -= self._grow(node, rows, slabs, allowance / (len(self._order) - done))
            tensor = _times(as_matrix(self.cores[node]), slabs).reshape(*before, -1, *after)
            axes[first - 1 : last - 1] = [node]
        return tensor

    def decode(self, tensor: Array) -> Array:
        axes = list(self._tree.top)
        for node in reversed(self._order):
            core, at = self.cores[node], axes.index(node) + 1
            before, after = tensor.shape[:at], tensor.shape[at + 1 :]
            tensor = _times(as_matrix(core).T, tensor.reshape(math.prod(before), len(core), -1))
            tensor = tensor.reshape(*before, *core.shape[1:], *after)
            axes[at - 1 : at] = self._tree.children[node] or (node,)
        return tensor

    def _grow(self, node: int, rows: Shape, slabs: Array, share: float) -> float:
        core = self.cores[node] = extended_core(self.cores[node], rows)
        if len(core) == math.prod(rows):
            return 0.0
        outside = np.linalg.qr(as_matrix(core).T, mode="complete")[0][:, len(core) :]
        energies, vectors = np.linalg.eigh(outside.T @ _gram(slabs) @ outside)
        dropped = np.cumsum(energies.clip(0)) <= share
        self.cores[node] = extended_core(core, rows, (outside @ vectors[:, ~dropped]).T[::-1])
        return float(energies[dropped].clip(0).sum())
