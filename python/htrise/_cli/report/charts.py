"""Line charts along a stream, as SVG whose size does not depend on the stream's length."""

import math
from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

import numpy as np

from htrise._cli.report.markup import tag
from htrise._types import Array

_MOST_STEPS = 450
_WIDTH, _HEIGHT = 990, 190
LEFT, RIGHT, TOP, BOTTOM = 70, 970, 10, 152


class Series:
    """A number for each sample, kept as the maximum and mean of every `stride` samples. NaN where none was added."""

    def __init__(self, length: int) -> None:
        self.length, self.stride = length, math.ceil(length / _MOST_STEPS)
        steps = math.ceil(length / self.stride)
        self.highest: Array = np.full(steps, np.nan)
        self._sums, self._counts = np.zeros(steps), np.zeros(steps)

    def add(self, start: int, stop: int, values: Array | float) -> None:
        steps = np.arange(start, stop) // self.stride
        np.fmax.at(self.highest, steps, values)
        with np.errstate(over="ignore"):
            np.add.at(self._sums, steps, values)
        np.add.at(self._counts, steps, 1)

    @property
    def mean(self) -> Array:
        return self._sums / np.where(self._counts, self._counts, np.nan)


def chart(label: str, series: Series, values: Array, limits: Array | None, epochs: Sequence[int]) -> Element:
    """`values` and their `limits` are by the steps of `series`. `epochs` are the samples at which one starts."""
    both = values if limits is None else np.concatenate([values, limits])
    top = min(max(float(both[np.isfinite(both)].max(initial=0)), 0) or 1, 1e300) * 1.08

    def x(sample: float) -> float:
        return round(LEFT + (RIGHT - LEFT) * min(sample / series.length, 1), 1)

    def y(value: float) -> float:
        return round(BOTTOM - (BOTTOM - TOP) * min(value / top, 1), 1)

    def steps(heights: Array) -> str:
        moves, joined = [], False
        for step, height in enumerate(heights.tolist()):
            if not math.isnan(height):
                start = f"V{y(height)}" if joined else f"M{x(step * series.stride)} {y(height)}"
                moves.append(f"{start}H{x((step + 1) * series.stride)}")
            joined = not math.isnan(height)
        return "".join(moves)

    parts = []
    for value in _ticks(top, 4, 1e-300):
        parts.append(tag("line", x1=LEFT, x2=RIGHT, y1=y(value), y2=y(value)))
        parts.append(tag("text", number(value), x=LEFT - 6, y=y(value) + 4, text_anchor="end"))
    for sample in _ticks(series.length, 10, 1):
        parts.append(tag("line", x1=x(sample), x2=x(sample), y1=BOTTOM, y2=BOTTOM + 4))
        parts.append(tag("text", f"{sample:,.0f}", x=x(sample), y=BOTTOM + 17, text_anchor="middle"))
    parts += [tag("line", x1=at, x2=at, y1=TOP, y2=BOTTOM, class_="epoch") for at in sorted({*map(x, epochs)})]
    if limits is not None:
        parts.append(tag("path", d=steps(limits), class_="limit"))
    parts.append(tag("path", d=steps(values)))
    return svg(label, "sample", parts)


def svg(label: str, axis: str, parts: Sequence[Element]) -> Element:
    """`axis` names the horizontal one."""
    title = tag("text", axis, x=(LEFT + RIGHT) // 2, y=_HEIGHT - 4, text_anchor="middle")
    return tag("svg", title, *parts, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", class_="chart", role="img", aria_label=label)


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e8 else f"{value:.4g}"


def _ticks(top: float, most: int, least_step: float) -> Iterator[float]:
    rough = max(top / most, least_step)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
    return (count * step for count in range(int(top / step) + 1))
