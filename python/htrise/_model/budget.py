"""How the nodes share the squared error that a sweep may make."""

from collections.abc import Callable

from htrise._model.cores import Cores

BUDGETS = ("uniform", "adaptive", "sequential")


class Budget:
    """The paper's main text: equal shares. Each stage's nodes see the same tensor, and are then projected."""

    def __init__(self, cores: Cores, allowance: float) -> None:
        self.stages = cores.geometry.tree.layers()
        self._allowance = allowance
        self._nodes = len(cores.ranks)

    def share(self, done: int, dropped: float, measure_loss: Callable[[], float]) -> float:
        """What each node of the next stage may drop, after `done` nodes that dropped `dropped` in all."""
        return self._allowance / self._nodes


class Adaptive(Budget):
    """The paper's appendix: what the projections have not used is shared anew at each layer."""

    def share(self, done: int, dropped: float, measure_loss: Callable[[], float]) -> float:
        return max(self._allowance - (measure_loss() if done else 0), 0) / (self._nodes - done)


class Sequential(Budget):
    """A projection after each node, so what a node drops is exactly what it costs."""

    def __init__(self, cores: Cores, allowance: float) -> None:
        super().__init__(cores, allowance)
        self.stages = [[node] for layer in self.stages for node in layer]

    def share(self, done: int, dropped: float, measure_loss: Callable[[], float]) -> float:
        return max(self._allowance - dropped, 0) / (self._nodes - done)


def budget_for(name: str, cores: Cores, allowance: float) -> Budget:
    return {"uniform": Budget, "adaptive": Adaptive, "sequential": Sequential}[name](cores, allowance)
