"""A dimension tree as SVG."""

from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element

from htrise import Layout
from htrise._cli.report.markup import tag
from htrise._types import Shape

_COLUMN, _ROW = 96, 46
_HALF_WIDTH, _HALF_HEIGHT = 42, 11


def _height(node: Any) -> int:
    """The levels below a node of a tree of nested tuples."""
    return 0 if isinstance(node, int) else 1 + max(map(_height, node))


def drawing(layout: Layout, labels: Mapping[Shape, str]) -> Element:
    """`labels` has the text for each node, keyed by its modes. The leaves stand in one row at the bottom."""
    top = _HALF_HEIGHT + 1
    bottom = top + _ROW * _height(layout.tree)
    edges, boxes, leaves = list[Element](), list[Element](), list[int]()

    def draw(node: Any, depth: int) -> tuple[float, float]:
        """Draws a node after its children, and returns its centre."""
        first_leaf = len(leaves)
        if isinstance(node, int):
            leaves.append(node)
            x, y = _COLUMN * (first_leaf + 0.5), bottom
        else:
            children = [draw(child, depth + 1) for child in node]
            x, y = (children[0][0] + children[-1][0]) / 2, top + _ROW * depth
            edges.extend(tag("path", d="M{} {}L{} {}".format(x, y, *child)) for child in children)
        size = {"width": 2 * _HALF_WIDTH, "height": 2 * _HALF_HEIGHT}
        boxes.append(tag("rect", x=x - _HALF_WIDTH, y=y - _HALF_HEIGHT, rx=5, **size))
        label = labels[tuple(leaves[first_leaf:])] if depth else "latent"
        boxes.append(tag("text", label, x=x, y=y + 4, class_="strong"))
        if isinstance(node, int):
            boxes.append(tag("text", f"mode {node}", x=x, y=bottom + 26))
            boxes.append(tag("text", f"size {layout.reshape[node]:,}", x=x, y=bottom + 41))
        return x, y

    draw(layout.tree, 0)
    size = {"width": _COLUMN * len(leaves), "height": bottom + 48}
    picture = tag("svg", *edges, *boxes, text_anchor="middle", role="img", aria_label=f"tree {layout.tree}", **size)
    return tag("div", picture, class_="wide")
