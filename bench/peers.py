"""Other compressors behind one interface: an array of floats and an absolute tolerance in, `Packed` out."""

import functools
import io
import itertools
import os
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from htrise._types import Array

_FILE_NUMBERS = itertools.count()


class Packed(NamedTuple):
    size: int
    decompress: Callable[[], Array]


class Peer(NamedTuple):
    name: str
    package: str
    least_axes: int
    most_axes: int
    compress: Callable[[Array, float], Packed]


def _sz3(array: Array, tolerance: float) -> Packed:
    from pysz import sz, szConfig, szErrorBoundMode

    config = szConfig()
    config.errorBoundMode, config.absErrorBound = szErrorBoundMode.ABS, tolerance
    data = sz.compress(array, config)[0]
    return Packed(len(data), lambda: np.asarray(sz.decompress(data, array.dtype.type, array.shape)[0]))


def _zfp(array: Array, tolerance: float) -> Packed:
    import zfpy

    # ZFP rounds its tolerance down to a power of two. Scaling the values lets it use all of an error.
    scale = np.float32(tolerance)
    data = zfpy.compress_numpy(array / scale, tolerance=1.0)
    return Packed(len(data), lambda: np.asarray(zfpy.decompress_numpy(data) * scale))


def _sperr(array: Array, tolerance: float) -> Packed:
    """The size leaves out the HDF5 file around SPERR's bytes."""
    import h5py
    import hdf5plugin

    def decompress() -> Array:
        with h5py.File(buffer) as file:
            return np.asarray(file["array"][...])

    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        options = hdf5plugin.Sperr(absolute=tolerance, swap=True)
        stored = file.create_dataset("array", data=array, chunks=array.shape, **options)
        file.flush()
        return Packed(stored.id.get_storage_size(), decompress)


@functools.cache
def _folder_in_memory() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None)


def _om_files(array: Array, tolerance: float) -> Packed:
    """It writes only to files. Its differences are two-dimensional, so each plane is a chunk."""
    from omfiles import OmFileReader, OmFileWriter

    def decompress() -> Array:
        with OmFileReader(str(path)) as reader:
            return np.asarray(reader[...]).reshape(array.shape)

    path = Path(_folder_in_memory().name, f"{next(_FILE_NUMBERS)}.om")
    weakref.finalize(decompress, path.unlink, missing_ok=True)
    plane = [size if axis >= array.ndim - 2 else 1 for axis, size in enumerate(array.shape)]
    writer = OmFileWriter(str(path))
    writer.close(writer.write_array(array, plane, scale_factor=1 / (2 * tolerance), compression="pfor_delta_2d"))
    return Packed(path.stat().st_size, decompress)


SZ3 = Peer("SZ3", "pysz", 1, 4, _sz3)
ZFP = Peer("ZFP", "zfpy", 1, 4, _zfp)
SPERR = Peer("SPERR", "hdf5plugin", 2, 3, _sperr)
OM_FILES = Peer("om-files", "omfiles", 1, 32, _om_files)
PEERS = (SZ3, ZFP, SPERR, OM_FILES)
