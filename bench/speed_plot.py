"""Draws speed against bytes, for each effort and each peer."""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .field_comparison import EFFORTS

_OURS, _THEIRS, _BETTER = "#0b62c4", "#555555", "#e9f4e6"
_SIZES = (0.25, 0.35, 0.5, 0.7, 1, 1.5, 2, 3, 5, 10, 20)
_SPEEDS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50)
_PLACES = ((9, 0), (-9, 0), (-6, 6), (6, -6), (0, 9), (0, -9), (6, 6), (-6, -6))  # of a label, in points


class Ratios(NamedTuple):
    """To SZ3's bytes and speeds."""

    size: float
    write: float
    read: float


def draw(rows: Mapping[str, Mapping[str, Ratios]], caption: str, path: Path) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 1.2 + 3 * len(rows)), dpi=130, layout="constrained")
    FigureCanvasAgg(figure)
    panels = figure.subplots(len(rows), 2, sharex=True, sharey=True, squeeze=False)
    sizes = [it.size for row in rows.values() for it in row.values()]
    speeds = [speed for row in rows.values() for it in row.values() for speed in (it.write, it.read)]
    drawn = []
    for pair, (title, row) in zip(panels, rows.items(), strict=True):
        for job, (panel, verb) in enumerate(zip(pair, ("Writing", "Reading"), strict=True), 1):
            points = {name: (ratios.size, ratios[job]) for name, ratios in row.items()}
            _frame(panel, f"{verb}, under {title}")
            panel.fill_between((1e-3, 1), 1, 1e3, color=_BETTER, lw=0, label="smaller and faster than SZ3")
            panel.set(xlim=(min(sizes) / 1.7, max(sizes) * 1.35), ylim=(min(speeds) / 1.8, max(speeds) * 2))
            ours, theirs = [points[it] for it in EFFORTS], [it for name, it in points.items() if name not in EFFORTS]
            panel.plot(*np.transpose(ours), "o-", color=_OURS, ms=8, lw=1, label="htrise, at each effort")
            panel.plot(*np.transpose(theirs), "s", color=_THEIRS, label="other compressors")
            drawn.append((panel, points))
        pair[0].set_ylabel("speed / SZ3's (higher is faster)")
    for panel in panels[-1]:
        panel.set_xlabel("bytes / SZ3's (left is smaller)")
    handles, labels = panels[0, 0].get_legend_handles_labels()
    figure.legend([*handles[1:], handles[0]], [*labels[1:], labels[0]], loc="outside upper center", ncols=3)
    figure.supxlabel(caption, fontsize=9, color=_THEIRS)
    figure.draw_without_rendering()  # labels are placed in the final layout
    for panel, points in drawn:
        _label(panel, points)
    figure.savefig(path)


def _frame(panel: Any, title: str) -> None:
    panel.set(xscale="log", yscale="log")
    panel.set_title(title, loc="left", fontsize=11)
    panel.set_xticks(_SIZES, [f"{it:g}" for it in _SIZES])
    panel.set_yticks(_SPEEDS, [f"{it:g}" for it in _SPEEDS])
    panel.minorticks_off()
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(color="black", alpha=0.07)


def _label(panel: Any, points: Mapping[str, tuple[float, float]]) -> None:
    """Each name goes on the first side of its point where it covers the least of what is drawn."""
    from matplotlib.transforms import Bbox

    taken = [Bbox([at - 8, at + 8]) for at in panel.transData.transform(list(points.values()))]
    ours = panel.transData.transform([points[it] for it in EFFORTS])
    taken += [Bbox([at - 1, at + 1]) for ends in itertools.pairwise(ours) for at in np.linspace(*ends, 30)]
    for name, point in points.items():
        style = {"color": _OURS, "weight": "bold"} if name in EFFORTS else {"color": _THEIRS}
        tries = [
            panel.annotate(
                name,
                point,
                (x, y),
                textcoords="offset points",
                ha="left" if x > 0 else "right" if x < 0 else "center",
                va="bottom" if y > 0 else "top" if y < 0 else "center",
                in_layout=False,
                **style,
            )
            for x, y in _PLACES
        ]
        boxes = [text.get_window_extent() for text in tries]
        clashes = [box.count_overlaps(taken) + 4 - panel.bbox.count_contains(box.corners()) for box in boxes]
        best = clashes.index(min(clashes))
        taken.append(boxes[best])
        for text in tries[:best] + tries[best + 1 :]:
            text.remove()
