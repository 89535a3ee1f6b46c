"""TIFF stacks, through tifffile, a page at a time."""

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from htrise._formats import geotiff, npy
from htrise._formats.library import damaged, import_library, parsing
from htrise._formats.source import UNNAMED, Contents, Dims, Read, Source, along, variable_label
from htrise._types import Array, Shape

_KIND = "TIFF"
_MIN_IS_WHITE, _PALETTE = 0, 3
_AXES = {"T": "time", "Z": "z", "Y": "y", "X": "x", "C": "channel", "S": "color", "I": "frame", "Q": "frame"}


@contextmanager
def _strictly(label: str) -> Iterator[None]:
    """tifffile logs a broken chain of pages, and goes on with those before it."""
    errors: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        with parsing(label, _KIND):
            yield
    finally:
        logger.removeFilter(note)
    if errors:
        raise damaged(label, errors[0])


def _stacks(path: str, stack: ExitStack) -> list[list[Any]]:
    """The series of each array. Images that were written one by one are a series each, and together one array."""
    tifffile = import_library("tifffile", _KIND)
    series = stack.enter_context(tifffile.TiffFile(path)).series
    if any(one.is_multifile for one in series):  # each file gives only its own pages
        series = stack.enter_context(tifffile.TiffFile(path, is_ome=False)).series
    for one in series:
        if (fill := geotiff.nodata(one.keyframe)) is not None:
            one.keyframe.nodata = fill  # for tiles that the file leaves out; tifffile would take 0 for some values
    alike = len({(one.shape, one.dtype) for one in series}) == 1 and all(len(one) == 1 for one in series)
    return [list(series)] if alike else [[one] for one in series]


def read(path: str) -> Contents:
    sources = {}
    with _strictly(path), ExitStack() as stack:
        stacks = _stacks(path, stack)
        for number, series in enumerate(stacks):
            name, first, many = f"series{number}" if len(stacks) > 1 else UNNAMED, series[0], len(series) > 1
            label, shape = variable_label(path, name) if name else path, (len(series),) * many + first.shape
            reading = partial(_reading, path, number, shape, label)
            if not many and first.dataoffset is not None and first.transform is None:
                # This also serves ImageJ's files of over 4 GB, which list only their first page.
                header = npy.Header(shape, False, first.dtype.newbyteorder(first.parent.byteorder), first.dataoffset)
                if header.end > first.parent.filehandle.size:
                    raise EOFError("it ends before its last value")
                reading = partial(npy.reading, path, header)
            source = Source(
                label, shape, first.dtype, reading, _dims("I" * many + first.axes, name), _attrs(first.keyframe)
            )
            sources[name] = geotiff.described(source, first.keyframe)
        if [bool(series[0].keyframe.is_mask) for series in stacks] == [False, True]:
            sources["series0"] = geotiff.with_mask(*sources.values())
        images = all(len(series) == 1 and set(series[0].axes) <= set("YXS") for series in stacks)
    return Contents(sources, snapshot=images)


def _attrs(page: Any) -> dict[str, Any]:
    """What a viewer would apply to the values, which are taken as they are stored."""
    attrs: dict[str, Any] = {}
    if (turned := int(page.tags.valueof("Orientation", 1))) != 1:
        attrs["orientation"] = turned
    if page.photometric == _PALETTE and page.colormap is not None and not page.is_imagej:  # ImageJ only tints with it
        attrs["colormap"] = page.colormap
    elif page.photometric == _MIN_IS_WHITE and "PhotometricInterpretation" in page.tags:
        attrs["photometric"] = "miniswhite"
    return attrs


def _dims(axes: str, name: str) -> Dims:
    dims = [_AXES.get(letter, letter.lower()) for letter in axes]
    dims = [f"{dim}{axis}" if dim in dims[:axis] else dim for axis, dim in enumerate(dims)]
    return tuple(f"{name}_{dim}" if name else dim for dim in dims)


@contextmanager
def _reading(path: str, number: int, shape: Shape, label: str, axis: int) -> Iterator[Read]:
    with ExitStack() as stack:
        with _strictly(label):
            series = _stacks(path, stack)[number]
        count = sum(map(len, series))
        outer = next(ndim for ndim in range(len(shape) + 1) if math.prod(shape[:ndim]) >= count)
        places = np.arange(count).reshape(shape[:outer])

        def page(place: int) -> Array:
            if len(series) > 1:
                return np.reshape(series[place].asarray(), shape[outer:])
            if (found := series[0][place]) is None:
                raise EOFError(f"page {place} is missing")
            values = found.asarray().reshape(shape[outer:])
            return np.asarray(series[0].transform(values) if series[0].transform else values)

        def read(start: int, stop: int) -> Array:
            chosen = places[along(axis, start, stop)] if axis < outer else places
            within = along(axis - outer, start, stop) if axis >= outer else ()
            values = np.empty((*shape[:axis], stop - start, *shape[axis + 1 :]), series[0].dtype)
            with _strictly(label):
                for index, place in np.ndenumerate(chosen):
                    values[index] = page(int(place))[within]
            return values

        yield read
