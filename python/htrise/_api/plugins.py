"""What the HDF5 filter and the codecs of Zarr share: their options, their errors, and the filter's file."""

import ctypes
import functools
from collections.abc import Mapping
from contextlib import suppress
from decimal import ROUND_DOWN, Context
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from htrise import _core
from htrise._api.packing import pack_chunk
from htrise._codecs.bound import LIMITS
from htrise._codecs.options import check_options
from htrise._codecs.value_errors import value_errors
from htrise._types import Array

FILTER_ID = 48210
# In the order of the filter's parameters, which docs/hdf5.md specifies.
NUMERIC_BOUNDS = ("max_error", "pointwise_rtol", "pointwise_floor", "range_error", "rtol")
_VERSION, _DIGITS = 1, 9
_FLAGS = {"whole_chunks": 1, "keep_sign": 2}
_EFFORT_FLAGS = {"balanced": 0, "fast": 4, "small": 8}


def check_plugin_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are not at their defaults, as JSON can hold them. Lossless always comes out as rtol=0."""
    names = (*NUMERIC_BOUNDS, *_FLAGS, "effort")
    for name in given.keys() - set(names):
        raise TypeError(f"{name!r} is not an option of htrise's codec; choose from {', '.join(names)}")
    for name in _FLAGS:
        if not isinstance(given.get(name, False), bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {given[name]!r}")
    if all(given.get(name) is None for name in LIMITS):
        raise TypeError(
            "a bound is missing; give max_error or pointwise_rtol, or rtol=0 for no error. "
            "With whole_chunks=True, range_error or any rtol will do too"
        )
    encode(np.empty(0), {**given, "whole_chunks": True})  # raises for bad bounds, as `pack` does
    options: dict[str, Any] = {name: float(given[name]) for name in NUMERIC_BOUNDS if given.get(name) is not None}
    if any(bound == 0 for name, bound in options.items() if name != "pointwise_floor"):
        options = {"rtol": 0.0}
    for name in ("rtol", "range_error"):
        if options.get(name) and not given.get("whole_chunks"):
            raise ValueError(
                f"{name} depends on all of a chunk's values, so errors would add up if it were written in parts; "
                "use max_error or pointwise_rtol, or promise to write whole chunks with whole_chunks=True"
            )
    options |= {name: True for name in _FLAGS if given.get(name)}
    return options | ({} if (effort := given.get("effort", "balanced")) == "balanced" else {"effort": effort})


def encode(values: Array, options: Mapping[str, Any], fill: Any = None, unknown_fill: bool = False) -> bytes:
    """On one thread, as Zarr and Dask run a chunk on each of theirs."""
    bounds = {name: options.get(name) for name in NUMERIC_BOUNDS} | {"keep_sign": options.get("keep_sign", False)}
    effort, repeatable = options.get("effort", "balanced"), not options.get("whole_chunks")
    return pack_chunk(
        values, bounds, effort=effort, threads=1, fill=fill, unknown_fill=unknown_fill, repeatable=repeatable
    )


def chunk_errors(original: Array, decoded: Array, bounds: Mapping[str, Any]) -> dict[str, float]:
    """The figure that each bound limits; for `keep_sign`, how many values break it."""
    bound = check_options(bounds).error_bound()
    errors = value_errors(original[None], decoded[None], bound)
    figures = {name: float(figure.item()) for name, (figure, _) in errors.of_bounds(bound).items()}
    if "rtol" in bounds:
        norm = value_errors(original[None], np.zeros_like(original)[None], bound).norms
        with np.errstate(divide="ignore"):
            figures["rtol"] = float((errors.norms / norm).item()) if errors.norms.any() else 0.0
    return figures


def filter_parameters(options: Mapping[str, Any]) -> tuple[int, ...]:
    """HDF5's cd_values. A bound is rounded down to nine digits."""
    options = check_plugin_options(options)
    flags = sum(flag for name, flag in _FLAGS.items() if options.get(name))
    words, rounding = [], Context(_DIGITS, ROUND_DOWN)
    for name in NUMERIC_BOUNDS:
        bound = rounding.create_decimal(repr(options.get(name, 0))).normalize(rounding)
        decimals = -int(bound.as_tuple().exponent)
        if bound < 10**_DIGITS:  # a negative count wraps to a number that Fortran's integers cannot hold
            decimals = max(decimals, 0)
        words.append((int(bound.scaleb(decimals, rounding)), decimals % 2**32))
    while words and words[-1] == (0, 0):
        words.pop()
    return (_VERSION, flags + _EFFORT_FLAGS[options.get("effort", "balanced")], *(it for two in words for it in two))


def plugin_folder() -> Path:
    return Path(_core.__file__).resolve().with_name("_hdf5_plugin")


@functools.cache
def register_filter(extension: ModuleType) -> None:
    """With the HDF5 that a compiled module is linked to. h5py and netCDF4 each have their own."""
    describe = ctypes.CDLL(str(plugin_folder() / "libh5htrise.so")).H5PLget_plugin_info
    describe.restype = ctypes.c_void_p
    # PyDLL keeps the GIL: these builds of HDF5 are not safe for threads.
    # A module that hides its HDF5 can still read other files, and says that the filter is missing where it is needed.
    with suppress(AttributeError):
        ctypes.PyDLL(extension.__file__).H5Zregister(ctypes.c_void_p(describe()))
