"""The one sweep from the leaves to the root: BHT-l2r on empty bases, HT-RISE on existing ones."""

import numpy as np

from htrise._model.budget import Budget
from htrise._model.cores import Cores, as_matrix, padded
from htrise._model.directions import new_directions
from htrise._model.frontier import Frontier, Samples
from htrise._model.precision import Precision
from htrise._types import Array


def sweep(
    cores: Cores, samples: Samples, energy: float, budget: Budget, precision: Precision, threads: int
) -> tuple[Cores, Array, Array]:
    """Grow the bases to fit samples of that weighted squared norm, changing nothing that is passed in.

    Returns the bases, the samples' latents, and the latents' squared norms.
    """
    geometry, arrays = cores.geometry, list(cores.arrays)
    frontier = Frontier(geometry.tree, samples, precision.sweep_single, threads)
    done, dropped = 0, 0.0

    def measure_loss() -> float:
        return dropped if precision.exact else max(energy - frontier.energy(), 0)

    for stage in budget.stages:
        share = budget.share(done, dropped, measure_loss)
        for node in stage:
            rows = geometry.rows(node, tuple(map(len, arrays)))
            arrays[node] = padded(arrays[node], (len(arrays[node]), *rows))
            basis = as_matrix(arrays[node])
            if len(basis) < basis.shape[1] and frontier.size:
                vectors, lost = new_directions(frontier, node, basis, share, precision, threads)
                dropped += lost
                if len(vectors):
                    arrays[node] = np.concatenate([basis, vectors]).reshape(-1, *rows)
        for node in stage:
            frontier.contract(node, arrays[node])
        done += len(stage)

    grown = cores if tuple(map(len, arrays)) == cores.ranks else Cores(geometry, arrays)
    return grown, *frontier.finish(precision.latent_dtype)
