"""The one sweep from the leaves to the root: BHT-l2r on empty bases, HT-RISE on existing ones."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from htrise._model.array_frontier import ArrayFrontier
from htrise._model.arrays import Arrays
from htrise._model.budget import budget_for
from htrise._model.cores import Cores, as_matrix, extended_core
from htrise._model.directions import new_directions, wants_gram
from htrise._model.frontier import Frontier, Samples
from htrise._model.group import ALONE, Group
from htrise._model.precision import Precision
from htrise._types import Array, Shape

# Takes a node, its basis, its new vectors, the squared norm along each, and a vector's shape. Returns the
# orthonormal vectors to use instead, as many.
Rounding: TypeAlias = Callable[[int, Array, Array, Array, Shape], Array]


class Sweep:
    """Grows the bases to fit some samples, and changes nothing that is passed in. Runs once.

    The processes of a `group` fit all their samples at once, and end with the same bases. With `arrays`, its
    operations take the place of our kernels; that goes with neither a group nor a `rounding`.
    """

    def __init__(
        self,
        cores: Cores,
        samples: Samples,
        budget: str,
        precision: Precision,
        threads: int,
        rounding: Rounding | None = None,
        group: Group = ALONE,
        arrays: Arrays | None = None,
    ) -> None:
        self._group, tree, single = group, cores.geometry.tree, precision.sweep_single
        self._cores, self._precision, self._threads, self._rounding = cores, precision, threads, rounding
        self._budget = budget_for(budget, cores.geometry)
        self._frontier = ArrayFrontier(tree, samples, arrays) if arrays else Frontier(tree, samples, single, threads)

    def energies(self) -> Array:
        """Each sample's squared norm, from the pass that the first node needs anyway."""
        sizes, ranks = self._cores.geometry.sizes, self._cores.ranks
        # The deepest layer has only leaves, and square ones need no Gram matrix.
        deepest = self._cores.geometry.tree.layers[0]
        turns = (node for stage in self._budget.stages for node in stage if node in deepest)
        first = next((node for node in turns if ranks[node] < sizes[node]), None)
        gram = first is not None and wants_gram(self._frontier.size, sizes[first], self._precision)
        return self._frontier.start(first if gram else None)

    def run(self, energy: float, allowance: float, max_rank: int | None = None) -> tuple[Cores, Array, Array]:
        """Lose at most `allowance` of the samples' weighted squared norm, `energy`, unless `max_rank` forbids it.

        Returns the bases, the samples' latents, and the latents' squared norms.
        """
        cores, frontier, precision, budget = self._cores, self._frontier, self._precision, self._budget
        arrays, ranks, lost = list(cores.arrays), list(cores.ranks), 0.0
        group = self._group
        energy, allowance = group.sum(energy), group.sum(allowance)
        for number, stage in enumerate(budget.stages):
            if number and budget.measures_loss and not precision.exact:
                lost = max(energy - group.sum(frontier.energy()), 0)
            share = budget.share(number, allowance, lost)
            for node in stage:
                rows = cores.geometry.rows(node, ranks)
                core = extended_core(arrays[node], rows)
                most = (math.prod(rows) if max_rank is None else min(math.prod(rows), max_rank)) - len(core)
                if most > 0 and frontier.size:
                    vectors, dropped = self._new_vectors(node, as_matrix(core), rows, share, most)
                    core, lost = extended_core(core, rows, vectors), lost + dropped
                arrays[node], ranks[node] = core, len(core)
            for node in stage:
                frontier.contract(node, arrays[node])
        grown = cores if tuple(ranks) == cores.ranks else cores.grown_to(arrays)
        return grown, *frontier.finish(precision.latent_dtype)

    def _new_vectors(self, node: int, basis: Array, rows: Shape, share: float, most: int) -> tuple[Array, float]:
        frontier, precision, group = self._frontier, self._precision, self._group
        if isinstance(frontier, ArrayFrontier):
            return frontier.new_directions(node, basis, share, most, precision.exact)
        vectors, dropped = new_directions(frontier, node, basis, share, most, precision, self._threads, group)
        if self._rounding is not None and len(vectors):
            energies = np.sum(group.gather(frontier.along(node, vectors)), axis=0)
            vectors = self._rounding(node, basis, vectors, energies, rows)
        return vectors, dropped
