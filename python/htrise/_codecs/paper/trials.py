"""Predicts how many numbers a stream would store under a layout, from one sweep over a window of its first batch."""

import math

from htrise._codecs.paper.foldings import Folding, Foldings, as_layout
from htrise._codecs.paper.windows import Window
from htrise._model.budget import budget_for
from htrise._model.cores import Cores
from htrise._model.frontier import Samples
from htrise._model.layout import Geometry
from htrise._model.precision import precision_for
from htrise._model.sweep import Sweep
from htrise._types import Shape, float_type

# A tighter bound is tried as this one, which Gram matrices can serve. Above the second, trials use float32.
_LEAST_RTOL, _SINGLE_RTOL = 1e-5, 3e-3
# From a window to the stream, a rank is taken to grow as (values below its node) ** 0.75 * samples ** 0.25.
_BY_EXTENT, _BY_SAMPLES = 0.75, 0.25
# Large nodes are slow, so a layout's count is multiplied by 1 + (its largest rank or eigenproblem / this) ** 2.
_LARGE_NODE = 4000


class Trials:
    """For `stream_length` samples in batches of `batch`. `work` counts the trials' cost, in rough nanoseconds."""

    def __init__(
        self, window: Window, foldings: Foldings, batch: int, stream_length: int, budget: str, threads: int
    ) -> None:
        self._window, self._factors, self._budget, self._threads = window, foldings.factors, budget, threads
        self._batch, self._stream_length = batch, stream_length
        self._rtol = max(math.sqrt(window.values.size / window.energy), _LEAST_RTOL)
        self._single = self._rtol > _SINGLE_RTOL
        self._values = window.values.astype(float_type(self._single), copy=False)
        self.work = 0.0
        self.first_bytes: dict[Folding, float] = {}  # of the cores and latents after one batch, under each one tried

    def elements(self, folding: Folding) -> float:
        geometry, energy = (
            Geometry(self._values.shape[1:], as_layout(folding, self._window.factors)),
            self._window.energy,
        )
        precision = precision_for(self._rtol, geometry.sizes, False, False)
        precision = precision._replace(sweep_single=self._single, exact=False)
        samples = Samples(geometry.tensor(self._values))
        sweep = Sweep(Cores.empty(geometry), samples, self._budget, precision, self._threads)
        ranks = [max(rank, 1) for rank in sweep.run(energy, self._rtol**2 * energy)[0].ranks]
        modes = as_layout(folding, self._factors).reshape
        cores, latents, _, _ = self._predicted(geometry, ranks, modes, self._batch)
        self.first_bytes[folding] = 8 * cores + 4 * latents
        cores, latents, largest, work = self._predicted(geometry, ranks, modes, self._stream_length)
        self.work += work
        return (cores + latents) * (1 + (largest / _LARGE_NODE) ** 2)

    def _predicted(self, geometry: Geometry, ranks: list[int], modes: Shape, length: int) -> tuple[float, ...]:
        """For a stream of that length: the numbers in cores and in latents, the largest node, and this trial's work.

        Goes through the nodes as the sweep does. `size` and `whole` are the values left of window and stream.
        """
        tree, size, whole = geometry.tree, float(self._values.size), float(length * math.prod(modes))
        scale, later = whole / size, (length / len(self._values)) ** _BY_SAMPLES
        latents = len(self._values) * math.prod(ranks[node] for node in tree.top)
        grown, stored, largest, work = [0.0] * len(ranks), 0.0, 0.0, 0.0
        for node in (node for stage in budget_for(self._budget, geometry).stages for node in stage):
            rows, rank = math.prod(geometry.rows(node, ranks)), ranks[node]
            side = min(rows, columns := size / rows)
            work += 1.2e5 + (2 - self._single) * (size * (1 + side / 40) + side**2 * (40 + side / 10))

            below = math.prod(modes[mode] for mode in tree.modes[node])
            all_rows = math.prod(grown[child] for child in tree.children[node]) if tree.children[node] else below
            # A rank near its unfolding's number of columns is limited by that, and will grow in proportion to it.
            fewest = latents / rank if node in tree.top else columns
            extent, held = below / geometry.sizes[node], min(2 * rank / fewest, 1)
            rise = 1 / ((1 - held) / (extent**_BY_EXTENT * later) + held * extent / scale)
            grown[node] = min(rank * rise, all_rows, whole / all_rows)
            stored += grown[node] * all_rows
            largest = max(largest, grown[node], min(all_rows, 2 * whole / all_rows * self._batch / length))
            size, whole = columns * rank, whole / all_rows * grown[node]
        return stored, whole, largest, work
