"""In which stages the nodes are visited, and how they share the squared error that a sweep may make."""

from typing import NamedTuple

from htrise._model.layout import Geometry

BUDGETS = ("uniform", "adaptive", "sequential")


class Budget(NamedTuple):
    """A stage's nodes all see the same tensor, and are then projected."""

    stages: list[list[int]]
    # The squared error that a stage leaves unused goes to the nodes after it.
    passes_on: bool
    # Whether to measure a stage's squared error, which for several nodes is below the sum of what each drops.
    measures_loss: bool

    def share(self, stage: int, allowance: float, lost: float) -> float:
        """The squared error for each node of a stage, out of `allowance`, of which earlier stages have used `lost`."""
        if self.passes_on:
            return max(allowance - lost, 0) / sum(map(len, self.stages[stage:]))
        return allowance / sum(map(len, self.stages))


def budget_for(name: str, geometry: Geometry) -> Budget:
    layers = geometry.tree.layers
    if name != "sequential":
        return Budget(layers, name == "adaptive", name == "adaptive")
    # By layers, though a subtree at a time takes fewer passes: the error that the leaves do not use then goes to the
    # root's children, whose ranks set the size of the latents. The largest of those goes last, when the data has
    # shrunk most. It has the most singular values, so it can come closest to using all that is left.
    layers = [*layers[:-1], sorted(layers[-1], key=geometry.sizes.__getitem__)]
    return Budget([[node] for layer in layers for node in layer], True, False)
