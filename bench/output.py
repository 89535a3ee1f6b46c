"""Tables on the terminal, and plots in files."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

Point = tuple[float, float]


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Prints Markdown, so that a table can go into the docs as it is."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(len(row[at]) for row in cells) for at in range(len(header))]
    cells.insert(1, ["-" * width for width in widths])
    lines = ("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
    print(f"\n### {title}\n", *lines, sep="\n", flush=True)


class Plots:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def lines(
        self, name: str, x: Sequence[float], panels: Mapping[str, Mapping[str, Sequence[float]]], *labels: str
    ) -> None:
        figure, axes = self._figure(len(panels))
        for axis, (title, series) in zip(axes, panels.items(), strict=True):
            for label, values in series.items():
                axis.semilogx(x, values, marker=".", label=label)
            axis.set(title=title, xlabel=labels[0], ylabel=labels[1], ylim=(0, None))
            axis.set_xticks(x, [f"{value:g}" for value in x])
            axis.minorticks_off()
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", fontsize="small")
        figure.savefig(self._folder / f"{name}.png")

    def curves(self, name: str, panels: Mapping[str, Mapping[str, Sequence[Point]]], *labels: str) -> None:
        """On two logarithmic axes, in rows of three panels."""
        figure, axes = self._figure(min(len(panels), 3), math.ceil(len(panels) / 3), width=5)
        for axis, (title, series) in zip(axes, panels.items(), strict=False):
            for label, points in series.items():
                axis.loglog(*zip(*points, strict=True), marker=".", label=label)
            axis.set(title=title, xlabel=labels[0], ylabel=labels[1])
        for axis in axes[len(panels) :]:
            axis.remove()
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
        figure.savefig(self._folder / f"{name}.png")

    def bars(self, name: str, groups: Sequence[str], series: Mapping[str, Sequence[float]], label: str) -> None:
        figure, (axis,) = self._figure(1, width=max(7, len(groups) * len(series) // 3))
        width = 0.8 / len(series)
        for place, (legend, values) in enumerate(series.items()):
            places = [at + (place + 0.5) * width - 0.4 for at in range(len(groups))]
            axis.bar_label(axis.bar(places, values, width, label=legend), fmt="%.2g", fontsize="small")
        axis.set_xticks(range(len(groups)), groups)
        axis.set(ylabel=label)
        axis.legend(fontsize="small")
        figure.savefig(self._folder / f"{name}.png")

    def _figure(self, columns: int, rows: int = 1, width: int = 7) -> tuple[Any, Any]:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(width * columns, 4 * rows), layout="constrained")
        return figure, figure.subplots(rows, columns, squeeze=False).ravel()
