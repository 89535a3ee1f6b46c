"""`htrise.compat` beside the algorithm as it was published."""

import math
import time

import numpy as np

import htrise.compat as ht
from htrise._model.cores import as_matrix, extended_core
from htrise._types import Array

from .output import table
from .prototype import Prototype, _times
from .timing import best_times
from .workloads import Workload, flow, frames, scenes

_BATCHES = 2  # a first one and an update: the peer takes many seconds for each


class Published(Prototype):
    """A full SVD of each residual unfolding, and the budget shared anew at each layer."""

    def encode(self, batch: Array, allowance: float | None = None) -> Array:
        if allowance is None:
            return super().encode(batch)
        tensor, axes = batch.reshape(len(batch), *self._geometry.leaf_sizes), list(self._tree.leaves)
        energy, to_come = float(np.vdot(batch, batch)), len(self._order)
        for layer in self._tree.layers:
            share = (allowance - max(energy - float(np.vdot(tensor, tensor)), 0)) / to_come
            for node in layer:
                rows, slabs = self._slabs(tensor, axes, node)
                core, matrix = extended_core(self.cores[node], rows), slabs.swapaxes(0, 1).reshape(math.prod(rows), -1)
                vectors, values, _ = np.linalg.svd(matrix - as_matrix(core).T @ (as_matrix(core) @ matrix), False)
                self.cores[node] = extended_core(core, rows, vectors.T[np.cumsum(values[::-1] ** 2)[::-1] > share])
            for node in layer:
                first, last = self._tree.span(axes, node)
                product = _times(as_matrix(self.cores[node]), self._slabs(tensor, axes, node)[1])
                tensor = product.reshape(*tensor.shape[: first + 1], -1, *tensor.shape[last + 1 :])
                axes[first:last] = [node]
            to_come -= len(layer)
        return tensor

    def _slabs(self, tensor: Array, axes: list[int], node: int) -> tuple[tuple[int, ...], Array]:
        first, last = (at + 1 for at in self._tree.span(axes, node))
        rows = tensor.shape[first:last]
        return rows, tensor.reshape(math.prod(tensor.shape[:first]), math.prod(rows), -1)


def _ours(batches: list[Array], rtol: float) -> ht.HTucker:
    model = ht.HTucker()
    model.rtol = rtol
    model.compress_leaf2root_batch(batches[0])
    for batch in batches[1:]:
        model.incremental_update_batch(batch)
    return model


def _compare(work: Workload) -> list[str]:
    peer, batches = Published(work.reshape, work.rtol), work.batches[:_BATCHES]
    start = time.perf_counter()
    for batch in batches:
        peer.append(batch)
    seconds = time.perf_counter() - start
    moved = [np.moveaxis(batch.reshape(-1, *work.reshape), 0, -1) for batch in batches]
    fortran, c = list(map(np.asfortranarray, moved)), list(map(np.ascontiguousarray, moved))
    times = best_times(lambda: _ours(fortran, work.rtol), lambda: _ours(c, work.rtol), rounds=2)
    model = _ours(fortran, work.rtol)
    ranks = sorted(node.shape[-1] for node in (*model.leaves, *model.transfer_nodes))
    agree = ranks == sorted(map(len, peer.cores))
    return [work.name, f"{seconds:.1f}", *(f"{seconds / ours:.0f}" for ours in times), "yes" if agree else "no"]


def run(seed: int) -> None:
    rows = [_compare(make(np.random.default_rng(seed))) for make in (flow, scenes, frames)]
    header = ["stream", "its seconds", "Fortran order", "C order", "same ranks"]
    table("htrise.compat: times the published algorithm's speed", header, rows)
