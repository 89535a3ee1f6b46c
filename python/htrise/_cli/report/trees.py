"""A dimension tree as SVG."""

from collections.abc import Mapping
from xml.etree.ElementTree import Element

from htrise._cli.report.markup import tag
from htrise._model.layout import Layout
from htrise._model.tree import Tree
from htrise._types import Shape

_COLUMN, _ROW = 96, 46
_HALF_WIDTH, _HALF_HEIGHT = 42, 11


def drawing(layout: Layout, labels: Mapping[Shape, str]) -> Element:
    """`labels` are by a node's modes. The leaves stand in one row, over their modes' numbers and sizes."""
    tree = Tree(layout.tree)
    bottom = _HALF_HEIGHT + 1 + _ROW * (max(tree.depths) + 1)
    places: list[tuple[float, float]] = []
    edges, boxes = list[Element](), list[Element]()

    def add(label: str, children: Shape, x: float, y: float) -> None:
        edges.extend(tag("path", d="M{} {}L{} {}".format(x, y, *places[child])) for child in children)
        size = {"width": 2 * _HALF_WIDTH, "height": 2 * _HALF_HEIGHT}
        boxes.append(tag("rect", x=x - _HALF_WIDTH, y=y - _HALF_HEIGHT, rx=5, **size))
        boxes.append(tag("text", label, x=x, y=y + 4, class_="strong"))
        places.append((x, y))

    def above(children: Shape) -> float:
        return (places[children[0]][0] + places[children[-1]][0]) / 2

    for node in tree.nodes:
        children, modes = tree.children[node], tree.modes[node]
        if children:
            add(labels[modes], children, above(children), _HALF_HEIGHT + 1 + _ROW * (tree.depths[node] + 1))
            continue
        x = _COLUMN * (tree.leaves.index(node) + 0.5)
        add(labels[modes], (), x, bottom)
        boxes.append(tag("text", f"mode {modes[0]}", x=x, y=bottom + 26))
        boxes.append(tag("text", f"size {layout.reshape[modes[0]]:,}", x=x, y=bottom + 41))
    add("latent", tree.top, above(tree.top), _HALF_HEIGHT + 1)
    size = {"width": _COLUMN * len(tree.leaves), "height": bottom + 48}
    picture = tag("svg", *edges, *boxes, text_anchor="middle", role="img", aria_label=f"tree {layout.tree}", **size)
    return tag("div", picture, class_="wide")
