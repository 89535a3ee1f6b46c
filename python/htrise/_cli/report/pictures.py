"""A plane of a sample: the original, the decoded values and their difference, as PNG."""

import base64
import math
import struct
import zlib
from collections.abc import Sequence
from xml.etree.ElementTree import Element

import numpy as np

from htrise._cli.report.charts import number
from htrise._cli.report.markup import tag
from htrise._types import Array, Shape

_MOST_PIXELS = 512  # along a side
_LONG_AXIS = 16
_VALUES = ("#1a1447", "#28588c", "#1f9a8a", "#86cf5a", "#fbeb5b")
_DIFFERENCES = ("#17498f", "#78a9d6", "#f7f7f7", "#eb9373", "#a31529")
_MISSING = b"\x8c\x8c\x8c"
_LEVELS = 255  # and one more for missing values


def plane(shape: Shape) -> tuple[int | slice, ...]:
    """The index of the middle plane along the last two long axes, thinned to a picture's size."""
    shown = sorted(range(len(shape)), key=lambda axis: (min(shape[axis], _LONG_AXIS), axis))[-2:]
    return tuple(
        slice(None, None, math.ceil(size / _MOST_PIXELS)) if axis in shown else size // 2
        for axis, size in enumerate(shape)
    )


def comparison(original: Array, decoded: Array) -> Element:
    """Three pictures: the original and the decoded plane on one colour scale, and their difference."""
    original, decoded = (np.atleast_2d(values).astype(float) for values in (original, decoded))
    with np.errstate(invalid="ignore", over="ignore"):
        difference = decoded - original
    low, high = _extremes(original)
    largest = max(map(abs, _extremes(difference)))
    return tag(
        "div",
        _figure("original", original, low, high, _VALUES),
        _figure("decoded", decoded, low, high, _VALUES),
        _figure("decoded - original", difference, 0 - largest, largest, _DIFFERENCES),
        class_="row",
    )


def mean_error(errors: Array) -> Element:
    largest = max(map(abs, _extremes(errors)))
    figure = _figure("mean of decoded - original", np.atleast_2d(errors), 0 - largest, largest, _DIFFERENCES)
    return tag("div", figure, class_="row")


def _extremes(values: Array) -> tuple[float, float]:
    valid = values[np.isfinite(values)]
    return (float(valid.min()), float(valid.max())) if valid.size else (0.0, 0.0)


def _figure(caption: str, values: Array, low: float, high: float, colours: Sequence[str]) -> Element:
    half = high / 2 - low / 2  # the whole range could overflow
    shares = (values.clip(low, high) / 2 - low / 2) / half if half else np.full(values.shape, 0.5)
    levels = np.where(np.isfinite(values), np.rint(shares * (_LEVELS - 1)), _LEVELS).astype(np.uint8)
    source = f"data:image/png;base64,{base64.b64encode(_png(levels, _palette(colours))).decode()}"
    aspect = min(max(values.shape[1] / values.shape[0], 0.6), 5)
    return tag(
        "figure",
        tag("figcaption", caption),
        tag("img", src=source, alt=caption, style=f"aspect-ratio: {aspect:.3f}"),
        tag("div", class_="ramp", style=f"background: linear-gradient(to right, {', '.join(colours)})"),
        tag("div", tag("span", number(low)), tag("span", number(high)), class_="scale"),
    )


def _palette(colours: Sequence[str]) -> bytes:
    channels = np.array([list(bytes.fromhex(colour[1:])) for colour in colours]).T
    places = np.linspace(0, len(colours) - 1, _LEVELS)
    mixed = [np.interp(places, range(len(colours)), channel) for channel in channels]
    return np.rint(mixed).astype(np.uint8).T.tobytes() + _MISSING


def _png(levels: Array, palette: bytes) -> bytes:
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", *levels.shape[::-1], 8, 3, 0, 0, 0),  # 8 bits into a palette
        b"PLTE": palette,
        b"IDAT": zlib.compress(np.pad(levels, ((0, 0), (1, 0))).tobytes()),  # each row names its filter: none
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )
