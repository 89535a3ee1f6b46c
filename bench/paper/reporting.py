"""The paper's kinds of table and figure."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from htrise._types import Array

from ..output import Plots, table
from .measuring import Trace


class Line(NamedTuple):
    """Lines of one setting share a colour, and those of one method a style."""

    setting: str
    method: str
    x: Array
    panels: Mapping[str, Array]


class Run(NamedTuple):
    setting: str
    method: str
    rtol: float
    trace: Trace


class Picture(NamedTuple):
    title: str
    values: Array
    original: Array  # sets the range of colours


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}".rstrip(".")


def tabulate(title: str, runs: Sequence[Run]) -> None:
    header = ["rtol", "setting", "method", "seconds", "CR", "RR", "RTE", "RTE within rtol by", "updates", "worst batch"]
    rows = []
    for setting, method, rtol, trace in runs:
        within = trace.samples[trace.rte <= rtol]
        figures = [number(it[-1]) for it in (trace.seconds, trace.cr, trace.rr, trace.rte)]
        figures += [f"{within[0]:.0f}" if within.size else "never", f"{trace.updates[-1]:g}", number(trace.worst[-1])]
        rows.append([rtol, setting, method, *figures])
    table(title, header, rows)


class Figures(Plots):
    def along_stream(self, name: str, runs: Sequence[Run]) -> None:
        """CR, RR, time and RTE, with a dotted line at each tolerance."""
        lines = [
            Line(setting, method, it.samples, {"CR": it.cr, "RR": it.rr, "seconds": it.seconds, "RTE": it.rte})
            for setting, method, _, it in runs
        ]
        self.compare(name, "samples", lines, {"RTE": sorted({run.rtol for run in runs})})

    def compare(
        self, name: str, x_label: str, lines: Sequence[Line], levels: Mapping[str, Sequence[float]] | None = None
    ) -> None:
        from matplotlib.lines import Line2D
        from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator

        colours = {it: f"C{at}" for at, it in enumerate(dict.fromkeys(line.setting for line in lines))}
        styles = dict(zip(dict.fromkeys(line.method for line in lines), ("-", "--", "-."), strict=False))
        figure, axes = self._figure(2, len(lines[0].panels) // 2, width=5)
        for axis, panel in zip(axes, lines[0].panels, strict=True):
            for line in lines:
                axis.loglog(line.x, line.panels[panel], styles[line.method], color=colours[line.setting], marker=".")
            for level in (levels or {}).get(panel, ()):
                axis.axhline(level, color="grey", linestyle=":")
            axis.set(xlabel=x_label, ylabel=panel)
            axis.minorticks_off()
            for scale, (low, high) in ((axis.xaxis, axis.get_xlim()), (axis.yaxis, axis.get_ylim())):
                steps = (1,) if high > 300 * low else (1, 2, 5)
                ticks = LogLocator(subs=steps) if high > 8 * low else MaxNLocator(5)
                scale.set(major_locator=ticks, major_formatter=FormatStrFormatter("%g"))
        keys = [Line2D([], [], color=colour, label=setting) for setting, colour in colours.items()]
        keys += [Line2D([], [], color="black", linestyle=style, label=method) for method, style in styles.items()]
        figure.legend(handles=keys, loc="outside lower center", ncols=5 if max(map(len, colours)) < 16 else 3)
        figure.suptitle(name)
        figure.savefig(self._folder / f"{name}.png", dpi=80)

    def pictures(self, name: str, rows: Sequence[Sequence[Picture]]) -> None:
        figure, axes = self._figure(len(rows[0]), len(rows))
        figure.set_size_inches(2 * len(rows[0]), 2.3 * len(rows))
        for axis, (title, values, original) in zip(axes, (it for row in rows for it in row), strict=True):
            low, high = np.nanpercentile(original, (0.5, 99.5))
            axis.imshow(((values - low) / (high - low or 1)).clip(0, 1), vmin=0, vmax=1, interpolation="nearest")
            axis.set_title(title, fontsize="small")
            axis.set_axis_off()
        figure.savefig(self._folder / f"{name}.png", dpi=80)
