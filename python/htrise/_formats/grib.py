"""GRIB 1 and 2, through cfgrib, which arranges the messages as xarray's data sets."""

import math
import os
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from htrise._formats import xarray
from htrise._formats.library import import_library, parsing
from htrise._formats.source import Contents, Read, Source

_KIND = "GRIB"
# No index files beside the input, and no message is skipped for being damaged.
_OPTIONS = {"indexpath": "", "errors": "raise"}
_GRID_DIMS = {"latitude", "longitude", "x", "y", "values"}


def read(path: str) -> Contents:
    cfgrib, library = import_library("cfgrib", _KIND), import_library("xarray", _KIND)
    with parsing(path, _KIND), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of xarray, about cfgrib's calls
        found = cfgrib.open_datasets(
            os.path.abspath(path), _OPTIONS, decode_times=False, decode_timedelta=False, cache=False
        )
        contents = xarray.contents(found[0] if len(found) == 1 else library.DataTree.from_dict(_by_level(found)), path)
        with open(path, "rb") as file:
            messages = import_library("eccodes", _KIND).codes_count_in_file(file)
    arrays = [array for one in found for array in one.data_vars.values()]
    fields = sum(math.prod(size for dim, size in array.sizes.items() if dim not in _GRID_DIMS) for array in arrays)
    if fields < messages:
        warnings.warn(
            f"{path}: {messages - fields:,} of {messages:,} messages left out, as cfgrib cannot tell them from others; "
            "split the file first, as with grib_copy",
            stacklevel=1,
        )
    sources = {name: one._replace(reading=partial(_reading, one)) for name, one in contents.sources.items()}
    return contents._replace(sources=sources)


def _by_level(data_sets: list[Any]) -> dict[str, Any]:
    """A group for each data set, named after its type of level."""
    named, counts = {}, Counter[str]()
    for one in data_sets:
        level = next(iter(one.data_vars.values())).attrs.get("GRIB_typeOfLevel", "unknown")
        counts[level] += 1
        named[level + f"_{counts[level]}" * (counts[level] > 1)] = one
    return named


@contextmanager
def _reading(source: Source, axis: int) -> Iterator[Read]:
    with source.reading(axis) as read:
        yield parsing(source.label, _KIND)(read)
