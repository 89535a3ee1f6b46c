"""The order in which to contract the nodes: first what shrinks the data most for its cost."""

import heapq
import math
from typing import NamedTuple

from htrise._model.layout import Geometry
from htrise._types import Shape

# Costs are in multiply-adds for each value that comes in.
_STEP_COST = 4.0
_PASS_COST = 24.0
# A subtree over at most this many values is contracted in one pass through memory, so its nodes stay together.
_FUSED_SIZE = 1024


class _Run(NamedTuple):
    """Nodes that are contracted one after the other."""

    nodes: tuple[int, ...]
    cost: float
    shrink: float  # values that come out, for each that comes in

    @property
    def cost_per_saving(self) -> float:
        return self.cost / (1 - self.shrink) if self.shrink < 1 else math.inf

    def then(self, other: "_Run") -> "_Run":
        return _Run(self.nodes + other.nodes, self.cost + self.shrink * other.cost, self.shrink * other.shrink)


def cheapest_order(geometry: Geometry, ranks: Shape) -> tuple[int, ...]:
    """Children before parents. This is scheduling on a tree, solved by merging runs and sorting them."""

    def below(children: tuple[int, ...], fused: bool) -> list[_Run]:
        return list(heapq.merge(*(runs_of(child, fused) for child in children), key=lambda run: run.cost_per_saving))

    def runs_of(node: int, inside_fused: bool) -> list[_Run]:
        fused = geometry.sizes[node] <= _FUSED_SIZE
        runs = below(geometry.tree.children[node], fused)
        last = _Run((node,), _STEP_COST + ranks[node], ranks[node] / max(math.prod(geometry.rows(node, ranks)), 1))
        while runs and ((fused and not inside_fused) or last.cost_per_saving < runs[-1].cost_per_saving):
            last = runs.pop().then(last)
        return [*runs, last if inside_fused else last._replace(cost=last.cost + _PASS_COST)]

    return tuple(node for run in below(geometry.tree.top, False) for node in run.nodes)
