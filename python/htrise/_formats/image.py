"""Pictures, through Pillow. Each is one sample."""

from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from htrise._formats import video
from htrise._formats.library import import_library, parsing, slicing
from htrise._formats.source import UNNAMED, Contents, Source

_KIND = "an image"
_FORMATS = ("PNG", "JPEG", "BMP", "WEBP", "PPM", "GIF")


def _open(path: str) -> Any:
    return import_library("PIL.Image", _KIND).open(path, formats=_FORMATS)


def _mode(image: Any) -> str:
    """A palette's indices are not values."""
    if image.mode in ("P", "PA"):
        return "RGBA" if image.has_transparency_data else "RGB"
    return str(image.mode)


def _is_beyond_pillow(image: Any) -> bool:
    """Pillow would read only the first frame, or cut 16-bit colour to 8 bits."""
    decoder, _, _, details = image.tile[0] if image.tile else ("", 0, 0, "")
    deep = details[-1] > 255 if decoder.startswith("ppm") and isinstance(details, tuple) else ";16B" in str(details)
    return bool(
        (getattr(image, "is_animated", False) and image.format != "MPO") or (deep and len(image.getbands()) > 1)
    )


def read(path: str) -> Contents:
    with parsing(path, _KIND), _open(path) as image:
        beyond = _is_beyond_pillow(image)
        pixel = np.asarray(import_library("PIL.Image", _KIND).new(_mode(image), (1, 1)))
        shape = (image.height, image.width, *pixel.shape[2:])
    if beyond:
        return video.read(path)
    reading = partial(slicing, partial(_load, path), path, _KIND)
    return Contents(
        {UNNAMED: Source(path, shape, pixel.dtype, reading, ("y", "x", "color")[: len(shape)])}, snapshot=True
    )


def _load(path: str, stack: ExitStack) -> tuple[Any, None]:
    with _open(path) as image:
        return np.asarray(image.convert(_mode(image))), None
