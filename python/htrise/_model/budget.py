"""In which stages the nodes are visited, and how they share the squared error that a sweep may make."""

from typing import NamedTuple

from htrise._model.layout import Geometry

BUDGETS = ("uniform", "adaptive", "sequential")


class Budget(NamedTuple):
    """A stage's nodes all see the same tensor, and are then projected."""

    stages: list[list[int]]
    # What a stage leaves unused goes to the nodes after it.
    passes_on: bool
    # A stage of several nodes loses less than they drop, which is worth measuring.
    measures_loss: bool

    def share(self, stage: int, allowance: float, lost: float) -> float:
        """What each node of a stage may drop, after those before it have lost `lost`."""
        if self.passes_on:
            return max(allowance - lost, 0) / sum(map(len, self.stages[stage:]))
        return allowance / sum(map(len, self.stages))


def budget_for(name: str, geometry: Geometry) -> Budget:
    layers = geometry.tree.layers
    if name != "sequential":
        return Budget(layers, name == "adaptive", name == "adaptive")
    # By layers, though a subtree at a time takes fewer passes: what the leaves do not use then reaches the
    # root's children, whose ranks set the size of the latents. The largest goes last, when the data has
    # shrunk most, and its fine steps use up the budget.
    layers = [*layers[:-1], sorted(layers[-1], key=geometry.sizes.__getitem__)]
    return Budget([[node] for layer in layers for node in layer], True, False)
