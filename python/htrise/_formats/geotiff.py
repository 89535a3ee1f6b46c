"""What GeoTIFF and GDAL add to a TIFF: where it lies, its scale and offset, and its value for "no data"."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any
from xml.etree import ElementTree

import numpy as np

from htrise._formats import cf
from htrise._formats.source import Read, Source, along
from htrise._types import Array

# The tags that place the grid, under their names in the GeoTIFF standard.
PLACING = {
    "ModelPixelScaleTag": 33550,
    "ModelTiepointTag": 33922,
    "ModelTransformationTag": 34264,
    "GeoKeyDirectoryTag": 34735,
    "GeoDoubleParamsTag": 34736,
}
TEXT_TAG = 34737
_OTHERS = {"GeoAsciiParamsTag": TEXT_TAG, "GDAL_METADATA": 42112, "RPCCoefficientTag": 50844}
_NODATA = 42113
_PACKING = {"scale": ("scale_factor", 1.0), "offset": ("add_offset", 0.0)}


def described(source: Source, page: Any) -> Source:
    """With the page's tags as attributes, and with the values that GDAL masks turned into the fill value."""
    tags = {name: page.tags.valueof(code) for name, code in (PLACING | _OTHERS).items() if code in page.tags}
    attrs = {name: value if isinstance(value, str) else np.ravel(value) for name, value in tags.items()}
    attrs |= _band_attrs(tags.get("GDAL_METADATA"), page.samplesperpixel, source.label)
    if (fill := nodata(page)) is not None:
        attrs["_FillValue"] = fill
        if source.dtype.kind == "f":
            source = source._replace(reading=partial(_reading, source.reading, fill))
    return source._replace(attrs={**source.attrs, **attrs})


def with_mask(image: Source, mask: Source) -> Source:
    """With the fill value, or NaN, where GDAL's mask is 0. That is another image of the file, of the axes y and x."""
    fill = image.attrs.get("_FillValue", np.nan if image.dtype.kind == "f" else None)
    axes = [dim.rpartition("_")[2] in ("y", "x") for dim in image.dims or ()]
    if tuple(size for size, own in zip(image.shape, axes, strict=True) if own) != mask.shape:
        return image
    if fill is None:
        warnings.warn(
            f'{image.label} has no "no data" value, so the integers that its mask hides count as numbers', stacklevel=1
        )
        return image

    @contextmanager
    def reading(axis: int) -> Iterator[Read]:
        spread = np.expand_dims(mask.whole(), [place for place, own in enumerate(axes) if not own])
        valid = np.broadcast_to(spread, image.shape)
        with image.reading(axis) as read:
            yield lambda start, stop: np.where(valid[along(axis, start, stop)], read(start, stop), fill)

    return image._replace(reading=reading)


def nodata(page: Any) -> Any:
    """In the page's type, or None."""
    for fill in cf.Encoding.of(page.dtype, {"_FillValue": page.tags.valueof(_NODATA, "")}).fills:
        if page.dtype.kind == "f" and np.inf > abs(fill) > (largest := np.finfo(page.dtype).max) * (1 - 1e-5):
            return np.copysign(largest, fill)  # it was printed with too few digits
        return fill
    return None


def _band_attrs(metadata: str | None, bands: int, label: str) -> dict[str, Any]:
    """As CF has them if all bands agree, and else as lists that nothing applies."""
    items = ElementTree.fromstring(metadata).iter("Item") if metadata else ()
    given = {(item.get("role"), item.get("sample")): item.text for item in items}
    found = {role: [given.get((role, str(band))) for band in range(bands)] for role in (*_PACKING, "unittype")}
    units = set(found["unittype"])
    attrs: dict[str, Any] = {"units": units.pop()} if len(units) == 1 and None not in units else {}
    packing = {role: [float(text or usual) for text in found[role]] for role, (_, usual) in _PACKING.items()}
    if any(len(set(values)) > 1 for values in packing.values()):
        warnings.warn(
            f"{label} has a scale or offset for each band, which is kept but not applied; a bound is in its counts",
            stacklevel=1,
        )
        return attrs | {f"band_{role}s": np.array(values) for role, values in packing.items()}
    if any(packing[role][0] != usual for role, (_, usual) in _PACKING.items()):
        attrs |= {name: packing[role][0] for role, (name, _) in _PACKING.items()}
    return attrs


@contextmanager
def _reading(reading: Callable[[int], AbstractContextManager[Read]], fill: Any, axis: int) -> Iterator[Read]:
    def with_fill(values: Array) -> Array:
        """GDAL compares within twice float32's epsilon of the sum, which may overflow."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(abs(values - fill) < 2 * np.finfo(np.float32).eps * abs(values + fill), fill, values)

    with reading(axis) as read:
        yield lambda start, stop: with_fill(read(start, stop))
