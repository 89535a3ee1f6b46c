"""Cuts growing bases to a rank. Their vectors lie in the order in which they came, so they are first turned."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from htrise._model.cores import Cores, as_matrix, padded
from htrise._model.dense import along, along_each, gram, peak_exponent, times_power_of_two, unfolding
from htrise._types import Array


class LatentEnergy(NamedTuple):
    """For each of the root's children, the Gram matrix of some latents' unfolding, over 4 ** `exponent`."""

    grams: Sequence[Array] = ()
    exponent: int = -1100  # below that of any float

    def plus(self, latents: Array, ranks: Sequence[int]) -> "LatentEnergy":
        """With more latents, whose last axes have these ranks. They may have grown since the last ones."""
        if not latents.any():
            return self
        exponent = max(self.exponent, peak_exponent(latents))
        scaled = times_power_of_two(latents.astype(float).reshape(-1, *ranks), -exponent)
        grams = [gram(unfolding(scaled, axis)) for axis in range(1, scaled.ndim)]
        for new, old in zip(grams, self.grams, strict=False):
            new += padded(old, new.shape) * 4.0 ** (self.exponent - exponent)
        return LatentEnergy(grams, exponent)


def leading_cores(cores: Cores, energy: LatentEnergy, max_rank: int) -> Cores:
    """Each node's directions that hold the most of that energy, strongest first.

    This is the hierarchical SVD of the samples. A node is cut after its children, and keeps the best that they left.
    """
    tree = cores.geometry.tree
    # With no samples, earlier vectors count for more.
    grams = energy.grams or [np.diag(1 / np.arange(1.0, rank + 1) ** 2) for rank in cores.latent_shape]
    weights = {node: _root(padded(it, (cores.ranks[node],) * 2)) for node, it in zip(tree.top, grams, strict=True)}
    for node in (node for node in reversed(tree.nodes) if tree.children[node]):
        weighted = along(cores.arrays[node], weights[node], 0)
        weights |= {child: _root(gram(unfolding(weighted, axis))) for axis, child in enumerate(tree.children[node], 1)}
    arrays: list[Array] = []
    changes: list[Array] = []  # from a node's old coefficients to its new ones
    for node, children in enumerate(tree.children):
        core = along_each(cores.arrays[node], [changes[child] for child in children])
        # Within the span of the old vectors, also where the samples leave some of them unused.
        span, factor = np.linalg.qr(as_matrix(core).T)
        turn = np.linalg.svd(weights[node] @ factor.T, full_matrices=False)[2][:max_rank]
        arrays.append((turn @ span.T).reshape(len(turn), *core.shape[1:]))
        changes.append(turn @ factor)
    return Cores(cores.geometry, arrays)


def _root(matrix: Array) -> Array:
    """W with W.T @ W equal to a Gram matrix."""
    energies, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.sqrt(energies.clip(0))).T)
