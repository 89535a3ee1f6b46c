"""The HDF5 filter beside hdf5plugin's SZ3 and SPERR through h5py, and packing from C beside `htrise.pack`."""

import ctypes
import os
import subprocess
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

import htrise
from htrise._api.plugins import plugin_folder
from htrise._types import Array

from .field_comparison import ROUNDING, Result
from .fields import fields
from .output import table
from .speed import LEVELS, one_core
from .timing import best_times

_OURS = ("default", "whole_chunks")


def _filters(bound: float, axes: int) -> dict[str, Mapping[str, Any]]:
    import hdf5plugin

    from htrise.hdf5 import Filter

    filters = {"default": Filter(max_error=bound), "whole_chunks": Filter(max_error=bound, whole_chunks=True)}
    filters |= {"SZ3": hdf5plugin.SZ3(absolute=bound)}
    return dict(filters) | ({"SPERR": hdf5plugin.Sperr(absolute=bound, swap=True)} if axes in (2, 3) else {})


def _through_h5py(arrays: Array, bound: float) -> dict[str, Result]:
    """Each array is one chunk of a file in memory, with no chunk cache. A peer that misses the bound is left out."""
    import h5py

    with h5py.File("plugins", "w", driver="core", backing_store=False, rdcc_nbytes=0) as file:
        datasets = {
            name: [file.create_dataset(None, one.shape, one.dtype, chunks=one.shape, **options) for one in arrays]
            for name, options in _filters(bound, arrays.ndim - 1).items()
        }

        def write(name: str) -> None:
            for dataset, array in zip(datasets[name], arrays, strict=True):
                dataset[...] = array

        def read(name: str) -> list[Array]:
            return [dataset[...] for dataset in datasets[name]]

        writes, reads = (best_times(*(partial(job, name) for name in datasets), pause=0) for job in (write, read))
        results = {}
        for name, *times in zip(datasets, writes, reads, strict=True):
            error = np.abs(np.array(read(name), float) - arrays).max()
            assert error <= bound or name not in _OURS
            if error <= ROUNDING * bound:
                results[name] = Result(sum(dataset.id.get_storage_size() for dataset in datasets[name]), *times)
        return results


def _compiled_packer() -> Callable[[Array, float], int]:
    """The filter's file has the C library's functions too, from the same objects as the Python module."""
    with tempfile.TemporaryDirectory() as folder:
        here, library = Path(__file__).parent, f"{folder}/pack.so"
        flags = ["-O2", "-shared", "-fPIC", f"-I{here.parent}/include", "-o", library]
        linked = plugin_folder() / "libh5htrise.so"
        subprocess.run([os.environ.get("CC", "cc"), *flags, here / "pack.c", linked], check=True)
        pack = ctypes.CDLL(library).pack_in_c
    pack.argtypes = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int, ctypes.c_int, ctypes.c_double)
    pack.restype = ctypes.c_size_t
    return lambda array, bound: int(pack(array.ctypes.data, array.ctypes.shape, array.ndim, array.itemsize, bound))


def _speed_of_c(pack_in_c: Callable[[Array, float], int], arrays: Array, bound: float) -> float:
    def from_c() -> list[int]:
        return [pack_in_c(array, bound) for array in arrays]

    def from_python() -> list[int]:
        return [len(htrise.pack(array, max_error=bound, threads=1)) for array in arrays]

    assert from_c() == from_python()
    in_c, in_python = best_times(from_c, from_python, rounds=9, pause=0)
    return in_python / in_c


def _over_sz3(results: dict[str, Result], name: str) -> tuple[float, float, float]:
    own, sz3 = results[name], results["SZ3"]
    return own.size / sz3.size, sz3.write / own.write, sz3.read / own.read


def run(folder: Path | None, seed: int) -> None:
    names, cases, speeds, rows, pack_in_c = (*_OURS, "SPERR"), [], [], [], _compiled_packer()
    with one_core():
        for field, arrays in fields(folder, seed):
            for level in LEVELS:
                bound = level * float(np.ptp(arrays))
                if "SZ3" not in (results := _through_h5py(arrays, bound)):
                    print(f"SZ3 misses the bound on {field} at {level:.0e}, so that case is left out.")
                    continue
                cases.append(results)
                speeds.append(_speed_of_c(pack_in_c, arrays, bound))
                ratios = [_over_sz3(results, name) if name in results else () for name in names]
                cells = (", ".join(f"{it:.2f}" for it in three) or "-" for three in ratios)
                rows.append([field, f"{level:.0e}", *cells, f"{speeds[-1]:.2f}"])
    title = "Filters through h5py: bytes, writing speed and reading speed, each over SZ3's"
    table(title, ["field", "bound", *names, "C's speed / pack's"], rows)
    rows = []
    for name in names:
        if own := [_over_sz3(results, name) for results in cases if name in results]:
            rows.append([name, str(len(own)), *(f"{geometric_mean(it):.2f}" for it in zip(*own, strict=True))])
    table("In geometric mean", ["filter", "cases", "bytes / SZ3", "write / SZ3", "read / SZ3"], rows)
    print(f"\nFrom C, packing has {geometric_mean(speeds):.2f} of the speed of htrise.pack.")
