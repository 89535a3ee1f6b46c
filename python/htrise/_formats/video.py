"""Video, through PyAV: the frames of its first video stream, as grey or RGB values."""

import itertools
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from htrise._formats.library import import_library, parsing
from htrise._formats.source import UNNAMED, Contents, Read, Source, along
from htrise._types import Array

_KIND = "video"
_CONVERTED = ("gray", "rgb24", "rgba", "rgb48le", "rgba64le")


@contextmanager
def _stream(path: str) -> Iterator[Any]:
    # A playlist under another suffix must not reach the network.
    with import_library("av", _KIND).open(os.path.abspath(path), options={"protocol_whitelist": "file"}) as container:
        if not container.streams.video:
            raise ValueError("it has no video stream")
        yield container.streams.video[0]


def _pixels(layout: Any) -> str:
    """The format that loses none of this one's depth or channels."""
    deep = any(component.bits > 8 for component in layout.components)
    if deep and (len(layout.components) == 1 or (layout.is_rgb and layout.is_planar)):
        return str(layout.name)  # a conversion would stretch 10 or 12 bits to 16, and cut floats
    alpha = any(component.is_alpha for component in layout.components)
    if len(layout.components) == 1 and not layout.has_palette:
        return "gray"
    return ("rgba64le" if alpha else "rgb48le") if deep else "rgba" if alpha and not layout.has_palette else "rgb24"


def _picture(frame: Any, pixels: str) -> Array:
    if pixels in _CONVERTED:
        return np.asarray(frame.to_ndarray(format=pixels))
    frame = frame.reformat(format=pixels)
    layout, planes = frame.format, []
    kind = "f" if re.search(r"f\d\d", pixels) else "u"
    dtype = np.dtype(f"{kind}{4 if layout.components[0].bits > 16 else 2}")
    for component in layout.components:
        plane = frame.planes[component.plane]
        rows = np.frombuffer(plane, dtype.newbyteorder(">" if layout.is_big_endian else "<"))
        planes.append(rows.reshape(plane.height, -1)[:, : plane.width].astype(dtype))
    return planes[0] if len(planes) == 1 else np.stack(planes, -1)


def _stated_seconds(stream: Any) -> float:
    """How long the header says that the video is; 0 if it does not."""
    if clock := re.fullmatch(r"(\d+):(\d+):([\d.]+)", stream.metadata.get("DURATION", "")):  # Matroska's
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
    if stream.container.format.name == "avi":  # whose duration FFmpeg cuts down to the file's size
        return float(stream.frames * stream.time_base)
    return float((stream.duration or 0) * stream.time_base)


def read(path: str) -> Contents:
    with parsing(path, _KIND), _stream(path) as stream:
        frames = stream.container.decode(stream)
        if (first := next(frames, None)) is None:
            raise ValueError("it has no frames")
        pixels = _pixels(first.format)
        picture, count = _picture(first, pixels), 1
        last, corrupt = first, first.is_corrupt
        # The count in the header can be missing or wrong, and packets are not frames.
        for count, frame in enumerate(frames, 2):
            if (frame.width, frame.height) != (first.width, first.height):
                raise ValueError(f"its size changes at frame {count - 1}")
            last, corrupt = frame, corrupt or frame.is_corrupt
        attrs: dict[str, Any] = {"frame_rate": float(stream.average_rate)} if stream.average_rate else {}
        attrs |= {"pixel_format": first.format.name} | ({"rotation": first.rotation} if first.rotation else {})
        shown = max(float((getattr(last, "duration", 0) or 0) * stream.time_base), 1 / attrs.get("frame_rate", 1))
        if corrupt or (last.time is not None and last.time + 2.5 * shown < _stated_seconds(stream)):
            warnings.warn(f"{path} is damaged or cut short; {count:,} frames can be read", stacklevel=1)
    dims, reading = ("time", "y", "x", "color")[: picture.ndim + 1], partial(_reading, path, pixels)
    return Contents({UNNAMED: Source(path, (count, *picture.shape), picture.dtype, reading, dims, attrs)})


def _pictures(path: str, pixels: str) -> Any:
    with parsing(path, _KIND), _stream(path) as stream:
        for frame in stream.container.decode(stream):
            yield _picture(frame, pixels)


@contextmanager
def _reading(path: str, pixels: str, axis: int) -> Iterator[Read]:
    pictures, done = _pictures(path, pixels), 0

    def read(start: int, stop: int) -> Array:
        nonlocal done
        if axis:
            return np.stack([picture[along(axis - 1, start, stop)].copy() for picture in _pictures(path, pixels)])
        if len(taken := list(itertools.islice(pictures, start - done, stop - done))) < stop - start:
            raise EOFError
        done = stop
        return np.stack(taken)

    try:
        yield read
    finally:
        pictures.close()
