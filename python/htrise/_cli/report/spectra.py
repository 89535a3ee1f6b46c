"""The power spectra of the original, the decoded values and the error, along one axis of a sample."""

import math
from xml.etree.ElementTree import Element

import numpy as np

from htrise._cli.report.charts import BOTTOM, LEFT, RIGHT, TOP, svg
from htrise._cli.report.markup import tag
from htrise._types import Array

LONGEST_LINE, SHORTEST_LINE = 2048, 8
_MOST_LINES = 256  # of each run of samples
_DECADES = 16  # of power, that are shown at most


class Spectra:
    """The mean over lines, each without its mean and under a Hann window. Missing values count as that mean."""

    def __init__(self) -> None:
        self._sums: Array | float = 0.0
        self._count, self._unit, self._length = 0, 0.0, 0

    def add(self, original: Array, decoded: Array) -> None:
        """Lines along the last axis."""
        original, decoded = (it.reshape(-1, it.shape[-1]) for it in (original, decoded))
        lines = slice(None, None, math.ceil(len(original) / _MOST_LINES))
        valid = np.isfinite(original[lines]) & np.isfinite(decoded[lines])
        pair = np.where(valid, np.stack([original[lines], decoded[lines]]).astype(float), 0)[:, valid.any(axis=1)]
        valid = valid[valid.any(axis=1)]
        if not (peak := float(np.abs(pair).max(initial=0))):
            return
        # In units of the largest value so far, so that squares neither overflow nor vanish.
        self._sums, self._unit = self._sums * min(self._unit / peak, 1) ** 2, max(self._unit, peak)
        pair /= self._unit
        pair -= valid * pair.sum(axis=-1, keepdims=True) / valid.sum(axis=-1, keepdims=True)
        waves = np.fft.rfft(np.stack([*pair, pair[1] - pair[0]]) * np.hanning(valid.shape[1]))[..., 1:]
        self._sums = self._sums + np.square(np.abs(waves)).sum(axis=1)
        self._count, self._length = self._count + len(valid), valid.shape[1]

    @property
    def powers(self) -> Array | None:
        """(3, frequencies), as shares of the original's largest. None if the original has no variation."""
        sums = np.asarray(self._sums)
        return sums / sums[0].max() if self._count and sums[0].any() else None

    def chart(self) -> Element | None:
        if (powers := self.powers) is None:
            return None
        levels = np.log10(powers.clip(10.0**-_DECADES))
        lowest = math.floor(float(min(levels[0].min(), levels[2].max() - 1)))
        highest = math.ceil(float(levels.max()))
        octaves = np.log2(np.arange(1, levels.shape[1] + 1))

        def x(octave: float) -> float:
            return round(LEFT + (RIGHT - LEFT) * octave / float(octaves[-1]), 1)

        def y(level: float) -> float:
            return round(BOTTOM - (BOTTOM - TOP) * max(level - lowest, 0) / (highest - lowest), 1)

        parts = []
        for level in range(highest, lowest - 1, -math.ceil((highest - lowest) / 5)):
            parts.append(tag("line", x1=LEFT, x2=RIGHT, y1=y(level), y2=y(level)))
            parts.append(tag("text", f"{10.0**level:g}", x=LEFT - 6, y=y(level) + 4, text_anchor="end"))
        for octave in range(int(octaves[-1]) + 1):
            parts.append(tag("line", x1=x(octave), x2=x(octave), y1=BOTTOM, y2=BOTTOM + 4))
            parts.append(
                tag("text", f"{self._length / 2**octave:.4g}", x=x(octave), y=BOTTOM + 17, text_anchor="middle")
            )
        for curve, kind in zip(levels.tolist(), ("original", "decoded", "limit"), strict=True):
            points = (f"{x(octave)} {y(level)}" for octave, level in zip(octaves.tolist(), curve, strict=True))
            parts.append(tag("path", d=f"M{'L'.join(points)}", class_=kind))
        return svg("power spectra", "wavelength in points", parts)
