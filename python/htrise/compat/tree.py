"""htucker's dimension trees."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np

from htrise._arguments import as_numpy, integer
from htrise._model.tree import Nest, parse_tree
from htrise._types import Shape
from htrise.compat.core import TuckerCore, TuckerLeaf
from htrise.compat.utils import NotFoundError


class Node:
    """A group of modes. `val` lists their sizes, and `real_node` holds their core once a tensor is compressed."""

    def __init__(self, val: Any, children: "list[Node] | None" = None, parent: "Node | None" = None) -> None:
        self.val, self.children, self.parent = val, children or [], parent
        self.real_node: TuckerCore | TuckerLeaf | None = None
        self._isleaf = False
        self._dimension_index: list[int] | None = None

    def __str__(self) -> str:
        return str(self.val)

    @property
    def dimensions(self) -> Any:
        """The same as `val`."""
        return self.val

    @property
    def shape(self) -> Shape | None:
        """The shape of its core, if it has one."""
        return None if self.real_node is None else self.real_node.shape

    @property
    def real_parent(self) -> TuckerCore | None:
        """The holder of its parent's core."""
        return None if self.real_node is None else self.real_node.parent

    @property
    def real_children(self) -> list[TuckerCore | TuckerLeaf]:
        """The holders of its children's cores."""
        return self.real_node.children if isinstance(self.real_node, TuckerCore) else []

    @property
    def _level(self) -> int:
        return 0 if self.parent is None else self.parent._level + 1

    def adjust_ranks(self) -> None:
        """Does nothing: ranks are read from the cores."""

    def _descendants(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child._descendants()


class Tree:
    """Nested groups of modes. `createDimensionTree` makes an even one, and `insertNode` any other."""

    def __init__(self) -> None:
        self.root: Node | None = None

    def isEmpty(self) -> bool:
        """Whether it has no root."""
        return self.root is None

    def initializeTree(self, vals: list[int]) -> None:
        """Give it a root over modes of these sizes, unless it has one."""
        if self.root is None:
            self.insertNode(vals)

    def findNode(self, node: Node | None, key: Any, check_propagation: bool = False) -> Node | None:
        """The first node from `node` down whose `val` is `key`; with `check_propagation`, one not yet split if any."""
        matches = [] if node is None else [it for it in node._descendants() if it.val == key]
        return min(matches, key=lambda it: check_propagation and bool(it.children), default=None)

    def insertNode(self, val: Any, parent: Any = None, dim_index: list[int] | None = None) -> Node:
        """Add a node for the modes `dim_index`, of sizes `val`, below a node or the one with that `val`."""
        above = parent if parent is None or isinstance(parent, Node) else self.findNode(self.root, parent, True)
        if above is None and parent is not None:
            raise NotFoundError(f"no node of the tree has the value {parent}; insert that one first")
        node = Node(val, parent=above)
        node._dimension_index, node._isleaf = dim_index, len(val) == 1
        if above is None:
            self.root = node
        else:
            above.children.append(node)
        return node

    def get_max_depth(self) -> int:
        """The number of layers below the root."""
        return self._depth

    def get_items_from_level(self) -> list[list[Node]]:
        """The nodes of each layer, from the root down and from left to right."""
        return self._level_items

    def toList(self) -> list[Any]:
        """Each node's `val`, parents before children."""
        return [node.val for node in self.nodes]

    @property
    def nodes(self) -> list[Node]:
        """Parents before children."""
        return [] if self.root is None else list(self.root._descendants())

    # htucker keeps these as attributes, which scripts read.

    @property
    def _level_items(self) -> list[list[Node]]:
        return [[node for node in self.nodes if node._level == level] for level in range(self._depth + 1)]

    @property
    def _leaves(self) -> list[Node]:
        return [node for layer in self._level_items for node in layer if node._isleaf]

    @property
    def _depth(self) -> int:
        return max((node._level for node in self.nodes), default=0)

    @property
    def _size(self) -> int:
        return len(self.nodes)

    @property
    def _leafCount(self) -> int:
        return len(self._leaves)

    @property
    def _nodeCount(self) -> int:
        return max(self._size - self._leafCount - 1, 0)

    def _nest(self) -> Nest:
        """Modes without `dim_index` count from the left. A group that was not split has its modes as leaves."""
        places = count()

        def nested(node: Node) -> list[Any]:
            if node.children:
                return [nested(child) for child in node.children]
            by_place = [next(places) for _ in node.val]
            return by_place if node._dimension_index is None else list(node._dimension_index)

        if self.root is None:
            raise ValueError("the dimension tree is empty; make one with createDimensionTree(shape, 2, 1)")
        nest = parse_tree(nested(self.root))
        assert not isinstance(nest, str)
        return nest


def createDimensionTree(inp: Any, numSplits: int, minSplitSize: int) -> Tree:
    """The tree that splits each group of over `minSplitSize` modes into `numSplits`, the larger ones first.

    `inp` is a tensor, or its shape as a tuple or list.
    """
    sizes = inp if isinstance(inp, Sequence) else np.shape(as_numpy(inp))
    if not sizes:
        raise TypeError(f"{inp!r:.60} has no modes; give a tensor, or its shape as a tuple or list")
    sizes = [integer("each size", size) for size in sizes]
    parts, largest = integer("numSplits", numSplits, least=2), integer("minSplitSize", minSplitSize, least=1)
    tree = Tree()

    def insert(modes: list[int], parent: Node | None) -> None:
        node = tree.insertNode([sizes[mode] for mode in modes], parent, modes)
        if len(modes) > largest:
            for group in np.array_split(modes, min(parts, len(modes))):
                insert(group.tolist(), node)

    insert(list(range(len(sizes))), None)
    return tree
