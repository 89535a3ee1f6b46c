"""What range_error and keep_sign cost beside max_error, and pointwise_rtol beside SZ3 and netCDF's BitRound."""

import math
import os
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

import htrise
from htrise._types import Array

from .fields import Field, fields
from .output import table
from .peers import SZ3
from .timing import best_times

_LEVELS = (1e-2, 1e-3, 1e-4)  # of the range
_POINTWISE = 0.01
_SZ3_LEVEL = 1e-3  # its absolute bound, as a share of the range
_ROUNDS = 7


def _packing(arrays: Array, bounds: Callable[[Array], dict[str, Any]]) -> Callable[[], int]:
    """The bounds are worked out beforehand, so a range costs time only where htrise finds it itself."""
    jobs = [partial(htrise.pack, array, threads=1, **bounds(array)) for array in arrays]
    return lambda: sum(len(job()) for job in jobs)


def _beside_max_error(arrays: Array, level: float) -> list[float]:
    """The speed and the bytes of range_error, and then of keep_sign."""
    jobs = [
        _packing(arrays, lambda array: {"max_error": level * float(np.ptp(array))}),
        _packing(arrays, lambda _: {"range_error": level}),
        _packing(arrays, lambda array: {"max_error": level * float(np.ptp(array)), "keep_sign": True}),
    ]
    times, sizes = best_times(*jobs, rounds=_ROUNDS, pause=0), [job() for job in jobs]
    return [times[0] / times[1], sizes[1] / sizes[0], times[0] / times[2], sizes[2] / sizes[0]]


def _bit_round_size(array: Array) -> int:
    """With the fewest bits that keep the same bound, and shuffled if that helps. Without the file around the chunk."""
    import h5py
    import hdf5plugin
    import netCDF4

    bits = math.ceil(-math.log2(_POINTWISE)) - 1
    with tempfile.TemporaryDirectory() as folder:
        with netCDF4.Dataset(path := os.path.join(folder, "rounded.nc"), "w") as file:
            dims = [file.createDimension(f"d{axis}", size).name for axis, size in enumerate(array.shape)]
            rounding: dict[str, Any] = {"significant_digits": bits, "quantize_mode": "BitRound"}
            file.createVariable("x", array.dtype, dims, **rounding)[...] = array
        with h5py.File(path, "r+") as file:
            zstd = partial(file.create_dataset, data=file["x"][...], chunks=array.shape, **hdf5plugin.Zstd())
            stored = [zstd(f"zstd {shuffle}", shuffle=shuffle) for shuffle in (False, True)]
            file.flush()
            return min(int(it.id.get_storage_size()) for it in stored)


def _pointwise(arrays: Array) -> list[float]:
    ours, limit = _packing(arrays, lambda _: {"pointwise_rtol": _POINTWISE}), _SZ3_LEVEL * float(np.ptp(arrays))
    own, theirs = best_times(ours, lambda: [SZ3.compress(array, limit) for array in arrays], rounds=_ROUNDS, pause=0)
    return [theirs / own, ours() / sum(map(_bit_round_size, arrays))]


def _show(title: str, header: Sequence[str], rows: dict[str, list[float]]) -> None:
    rows["geometric mean"] = list(map(geometric_mean, zip(*rows.values(), strict=True)))
    table(title, ["field", *header], [[name, *(f"{it:.2f}" for it in row)] for name, row in rows.items()])


def run(folder: Path | None, seed: int) -> None:
    given: list[Field] = list(fields(folder, seed))
    _show(
        "Writing on one thread, over max_error at the same limit",
        ["range_error: speed", "bytes", "keep_sign: speed", "bytes"],
        {f"{name}, {level:.0e}": _beside_max_error(arrays, level) for name, arrays in given for level in _LEVELS},
    )
    _show(
        f"pointwise_rtol={_POINTWISE}",
        [f"writing / SZ3's at {_SZ3_LEVEL:.0e} of the range", "bytes / BitRound's with zstd"],
        {name: _pointwise(arrays) for name, arrays in given},
    )
