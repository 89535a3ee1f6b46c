"""SZ3, ZFP and SPERR behind one interface: a float32 array and an absolute tolerance in, bytes out."""

import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from htrise._types import Array, Shape


class Packed(NamedTuple):
    """`size` is what the compressor made, without the container that `data` may have around it."""

    data: bytes
    size: int


class Peer(NamedTuple):
    name: str
    package: str
    most_axes: int
    compress: Callable[[Array, float], Packed]
    decompress: Callable[[bytes, Shape, float], Array]


def _sz3_compress(array: Array, tolerance: float) -> Packed:
    from pysz import sz, szConfig, szErrorBoundMode

    config = szConfig()
    config.errorBoundMode, config.absErrorBound = szErrorBoundMode.ABS, tolerance
    data = sz.compress(array, config)[0].tobytes()
    return Packed(data, len(data))


def _sz3_decompress(data: bytes, shape: Shape, tolerance: float) -> Array:
    from pysz import sz

    return np.asarray(sz.decompress(np.frombuffer(data, np.uint8), np.float32, shape)[0])


def _zfp_compress(array: Array, tolerance: float) -> Packed:
    import zfpy

    # ZFP rounds its tolerance down to a power of two. Scaling the values lets it use all of an error.
    data = zfpy.compress_numpy(array / np.float32(tolerance), tolerance=1.0)
    return Packed(data, len(data))


def _zfp_decompress(data: bytes, shape: Shape, tolerance: float) -> Array:
    import zfpy

    return np.asarray(zfpy.decompress_numpy(data) * np.float32(tolerance))


def _sperr_compress(array: Array, tolerance: float) -> Packed:
    import h5py
    import hdf5plugin

    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        options = hdf5plugin.Sperr(absolute=tolerance, swap=True)
        stored = file.create_dataset("array", data=array, chunks=array.shape, **options)
        file.flush()
        size = stored.id.get_storage_size()
    return Packed(buffer.getvalue(), size)


def _sperr_decompress(data: bytes, shape: Shape, tolerance: float) -> Array:
    import h5py
    import hdf5plugin  # noqa: F401 (registers the filter)

    with h5py.File(io.BytesIO(data)) as file:
        return np.asarray(file["array"][...])


SZ3 = Peer("SZ3", "pysz", 4, _sz3_compress, _sz3_decompress)
ZFP = Peer("ZFP", "zfpy", 4, _zfp_compress, _zfp_decompress)
SPERR = Peer("SPERR", "hdf5plugin", 3, _sperr_compress, _sperr_decompress)
PEERS = (SZ3, ZFP, SPERR)
