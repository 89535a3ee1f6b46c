"""Dimension trees: nested groups of modes."""

import operator
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from htrise._arguments import is_integer

Nest: TypeAlias = "tuple[int | Nest, ...]"

NAMED_TREES = ("balanced", "flat", "train")
# With the sample axis, this fills the 32 axes of an array in NumPy 1.
MOST_MODES = 31


def _balanced(modes: Sequence[int]) -> "int | Nest":
    half = (len(modes) + 1) // 2
    return modes[0] if len(modes) == 1 else (_balanced(modes[:half]), _balanced(modes[half:]))


def _train(modes: Sequence[int]) -> "int | Nest":
    return modes[0] if len(modes) == 1 else (_train(modes[:-1]), modes[-1])


def _parse(given: Any, room: int) -> "int | Nest":
    if isinstance(given, np.ndarray | range):
        given = np.asarray(given).tolist()
    if isinstance(given, tuple | list):
        if not given or room < 0:
            raise ValueError("tree has an empty group or is nested too deeply; give groups such as ((0, 1), (2, 3))")
        children = tuple(_parse(child, room - 1) for child in given)
        return children[0] if len(children) == 1 else children
    if not is_integer(given):
        raise TypeError(f"tree holds {given!r}; give one of {NAMED_TREES} or nested tuples of mode numbers")
    return operator.index(given)


def _rooted(nest: "int | Nest") -> Nest:
    return (nest,) if isinstance(nest, int) else nest


def modes_of(nest: "int | Nest") -> tuple[int, ...]:
    return (nest,) if isinstance(nest, int) else tuple(mode for child in nest for mode in modes_of(child))


def parse_tree(given: object, most: int = MOST_MODES) -> "str | Nest":
    """A name as it is, or nested tuples of plain integers without groups of one."""
    if not isinstance(given, str):
        nest = _rooted(_parse(given, most + MOST_MODES))
        return resolve_tree(nest, max(*modes_of(nest), 0) + 1, most)
    if given not in NAMED_TREES:
        raise ValueError(f"tree is {given!r}; give one of {NAMED_TREES} or nested tuples of mode numbers")
    return given


def resolve_tree(tree: "str | Nest", count: int, most: int = MOST_MODES) -> Nest:
    """The nested tuples of a parsed tree, checked to hold each of `count` modes once."""
    if count > most:
        raise ValueError(f"{count} modes are more than the limit of {most}; merge some with reshape=")
    if tree == "flat":
        return tuple(range(count))
    if isinstance(tree, str):
        return _rooted((_balanced if tree == "balanced" else _train)(range(count)))
    modes = modes_of(tree)
    faults = [f"names mode {mode}, which does not exist" for mode in modes if not 0 <= mode < count]
    faults += [f"repeats mode {mode}" for mode in modes if modes.count(mode) > 1]
    faults += [f"misses mode {mode}" for mode in range(count) if mode not in modes]
    if faults:
        raise ValueError(f"tree {tree} {faults[0]}; it must hold each of the modes 0 to {count - 1} once")
    return tree


class Tree:
    """The nodes below the root, numbered with children before parents and from left to right."""

    def __init__(self, nest: Nest) -> None:
        self.modes: list[tuple[int, ...]] = []
        self.children: list[tuple[int, ...]] = []
        self.depths: list[int] = []
        self.top = tuple(self._add(child, 0) for child in nest)
        self.nodes = range(len(self.modes))
        self.leaves = tuple(node for node in self.nodes if not self.children[node])
        # The nodes of each depth, deepest first.
        depths = range(max(self.depths), -1, -1)
        self.layers = [[node for node in self.nodes if self.depths[node] == depth] for depth in depths]
        self.nest, self.mode_order = nest, modes_of(nest)

    @cached_property
    def leaf_of(self) -> tuple[int, ...]:
        """By mode."""
        return tuple(sorted(self.leaves, key=self.modes.__getitem__))

    @cached_property
    def places(self) -> dict[int, tuple[int, int]]:
        """Each node's parent, and its axis in the parent's core. The root's number follows all others."""
        families = enumerate((*self.children, self.top))
        return {child: (parent, axis) for parent, children in families for axis, child in enumerate(children, 1)}

    def _add(self, nest: "int | Nest", depth: int) -> int:
        children = () if isinstance(nest, int) else tuple(self._add(child, depth + 1) for child in nest)
        self.modes.append((nest,) if isinstance(nest, int) else sum((self.modes[it] for it in children), ()))
        self.children.append(children)
        self.depths.append(depth)
        return len(self.modes) - 1

    def span(self, axes: Sequence[int], node: int) -> tuple[int, int]:
        """Where a node's rows lie, in an array with an axis for each node of `axes`."""
        children = self.children[node] or (node,)
        first = axes.index(children[0])
        return first, first + len(children)
