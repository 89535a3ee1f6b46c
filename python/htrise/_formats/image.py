"""Pictures, through Pillow. Each is one sample."""

import warnings
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from htrise._formats import netpbm, video
from htrise._formats.library import import_library, parsing, slicing
from htrise._formats.source import UNNAMED, Contents, Source

_KIND = "an image"
_FORMATS = ("PNG", "JPEG", "BMP", "WEBP", "PPM", "GIF")
_STRETCHED = {"L;2": 85, "L;4": 17}  # the factors by which Pillow takes a PNG's 2 or 4 bits to 8
_ORIENTATION = 274  # the tag of Exif


def _open(path: str) -> Any:
    return import_library("PIL.Image", _KIND).open(path, formats=_FORMATS)


def _mode(image: Any) -> str:
    """A palette's indices are not values."""
    if image.mode in ("P", "PA"):
        return "RGBA" if image.has_transparency_data else "RGB"
    return str(image.mode)


def _stored_mode(image: Any) -> str:
    return str(image.tile[0][3]) if image.tile else ""


def _is_beyond_pillow(image: Any) -> bool:
    """Pillow would read only the first frame, or cut 16-bit colour to 8 bits."""
    deep = ";16B" in _stored_mode(image)
    return bool(
        (getattr(image, "is_animated", False) and image.format != "MPO") or (deep and len(image.getbands()) > 1)
    )


def read(path: str) -> Contents:
    if (contents := netpbm.read(path)) is not None:
        return contents
    with parsing(path, _KIND), _open(path) as image:
        # Pillow would decode a whole PNG, to look for tags after its pixels.
        turned = image.getexif().get(_ORIENTATION, 1) if "exif" in image.info else 1
        beyond, has_palette = _is_beyond_pillow(image), image.mode in ("P", "PA") and image.format != "GIF"
        pixel = np.asarray(import_library("PIL.Image", _KIND).new(_mode(image), (1, 1)))
        shape = (image.height, image.width, *pixel.shape[2:])
    if beyond:
        return video.read(path)
    if has_palette:  # with no path, so that it is said once
        warnings.warn(
            "a picture with a palette gives its colours, not its indices; if they are classes, use --rtol 0, or save "
            "it as TIFF",
            stacklevel=1,
        )
    reading, dims = partial(slicing, partial(_load, path), path, _KIND), ("y", "x", "color")[: len(shape)]
    attrs = {} if turned == 1 else {"orientation": turned}
    return Contents({UNNAMED: Source(path, shape, pixel.dtype, reading, dims, attrs)}, snapshot=True)


def _load(path: str, stack: ExitStack) -> tuple[Any, None]:
    with _open(path) as image:
        stretch = _STRETCHED.get(_stored_mode(image))
        values = np.asarray(image.convert(_mode(image)))
    return values if stretch is None else values // stretch, None
