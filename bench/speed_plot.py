"""Draws speed against bytes, for each effort and each peer."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from .contest import EFFORTS

_OURS, _THEIRS, _FAINT = "#0b62c4", "#555555", "#c8c8c8"
_SIZES = (0.25, 0.35, 0.5, 0.7, 1, 1.5, 2, 3, 5, 10, 20)
_SPEEDS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)
_PLACES = ((9, 0), (-9, 0), (0, 10), (0, -10), (8, 8), (8, -8), (-8, 8), (-8, -8))  # of a label, in points


class Ratios(NamedTuple):
    """To SZ3's bytes and speeds."""

    size: float
    write: float
    read: float


def draw(rows: Mapping[str, Mapping[str, Ratios]], caption: str, path: Path) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 0.6 + 3.2 * len(rows)), dpi=130, layout="constrained")
    FigureCanvasAgg(figure)
    panels = figure.subplots(len(rows), 2, sharex=True, sharey=True, squeeze=False)
    sizes = [it.size for row in rows.values() for it in row.values()]
    speeds = [speed for row in rows.values() for it in row.values() for speed in (it.write, it.read)]
    drawn = []
    for pair, (title, row) in zip(panels, rows.items(), strict=True):
        for job, (panel, verb) in enumerate(zip(pair, ("Writing", "Reading"), strict=True), 1):
            points = {name: (ratios.size, ratios[job]) for name, ratios in row.items()}
            _frame(panel, f"{verb}, under {title}")
            panel.set(xlim=(min(sizes) / 1.45, max(sizes) * 1.35), ylim=(min(speeds) / 1.8, max(speeds) * 2))
            panel.plot(*zip(*(points[it] for it in EFFORTS), strict=True), "o-", color=_OURS, ms=8, lw=1)
            panel.plot(*zip(*(it for name, it in points.items() if name not in EFFORTS), strict=True), "s", c=_THEIRS)
            drawn.append((panel, points))
        pair[0].set_ylabel("speed / SZ3's (higher is faster)")
    for panel in panels[-1]:
        panel.set_xlabel("bytes / SZ3's (left is smaller)")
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
    panel.axhline(1, color=_FAINT, lw=0.8)
    panel.axvline(1, color=_FAINT, lw=0.8)


def _label(panel: Any, points: Mapping[str, tuple[float, float]]) -> None:
    """Each name goes on the first side of its point where it covers the fewest points and names."""
    from matplotlib.transforms import Bbox

    taken = [Bbox([at - 8, at + 8]) for at in panel.transData.transform(list(points.values()))]
    for name, point in points.items():
        style = {"color": _OURS, "weight": "bold"} if name in EFFORTS else {"color": _THEIRS}
        tries = [
            panel.annotate(
                f"htrise {name}" if name in EFFORTS else name,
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
