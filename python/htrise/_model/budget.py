"""In which stages the nodes are visited, and how they share the squared error that a sweep may make."""

from typing import NamedTuple

from htrise._model.tree import Tree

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


def budget_for(name: str, tree: Tree) -> Budget:
    if name == "sequential":
        # By layers, though a subtree at a time takes fewer passes: what the leaves do not use then
        # reaches the root's children, whose ranks set the size of the latents.
        return Budget([[node] for layer in tree.layers for node in layer], True, False)
    return Budget(tree.layers, name == "adaptive", name == "adaptive")
