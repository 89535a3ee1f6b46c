"""Tables on the terminal, and plots in files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any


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

    def bars(self, name: str, groups: Sequence[str], series: Mapping[str, Sequence[float]], label: str) -> None:
        figure, (axis,) = self._figure(1)
        width = 0.8 / len(series)
        for place, (legend, values) in enumerate(series.items()):
            places = [at + (place + 0.5) * width - 0.4 for at in range(len(groups))]
            axis.bar_label(axis.bar(places, values, width, label=legend), fmt="%.2g", fontsize="small")
        axis.set_xticks(range(len(groups)), groups)
        axis.set(ylabel=label)
        axis.legend(fontsize="small")
        figure.savefig(self._folder / f"{name}.png")

    def _figure(self, panels: int) -> tuple[Any, Any]:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7 * panels, 4), layout="constrained")
        return figure, figure.subplots(1, panels, squeeze=False)[0]
