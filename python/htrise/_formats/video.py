"""Video, through PyAV: the frames of its first video stream, as grey or RGB values."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from htrise._formats.library import import_library, parsing
from htrise._formats.source import UNNAMED, Contents, Read, Source, along
from htrise._types import Array

_KIND = "video"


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
    alpha = any(component.is_alpha for component in layout.components)
    if len(layout.components) == 1 and not layout.has_palette:
        return "gray16le" if deep else "gray"
    return ("rgba64le" if alpha else "rgb48le") if deep else "rgba" if alpha and not layout.has_palette else "rgb24"


def read(path: str) -> Contents:
    with parsing(path, _KIND), _stream(path) as stream:
        frames = stream.container.decode(stream)
        if (first := next(frames, None)) is None:
            raise ValueError("it has no frames")
        pixels = _pixels(first.format)
        picture, count = first.to_ndarray(format=pixels), 1
        # The count in the header can be missing or wrong, and packets are not frames.
        for count, frame in enumerate(frames, 2):
            if (frame.width, frame.height) != (first.width, first.height):
                raise ValueError(f"its size changes at frame {count - 1}")
        attrs = {"frame_rate": float(stream.average_rate)} if stream.average_rate else {}
    dims, reading = ("time", "y", "x", "color")[: picture.ndim + 1], partial(_reading, path, pixels)
    return Contents({UNNAMED: Source(path, (count, *picture.shape), picture.dtype, reading, dims, attrs)})


def _pictures(path: str, pixels: str) -> Any:
    with parsing(path, _KIND), _stream(path) as stream:
        for frame in stream.container.decode(stream):
            yield frame.to_ndarray(format=pixels)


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
