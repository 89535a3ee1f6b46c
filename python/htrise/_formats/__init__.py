"""Foreign file formats. Each is a module with `read`, and perhaps `write`, under its suffixes here."""

import os
from collections.abc import Callable
from typing import NamedTuple

from htrise._formats import hdf5, image, matlab, netcdf, nifti, npy, npz, raw, tiff, video, zarr
from htrise._formats.source import Contents, Exports


class Writer(NamedTuple):
    write: Callable[[str, Exports], None]
    several: bool  # it can hold several arrays
    attributes: bool


_READERS = {
    ".npy": npy.read,
    ".npz": npz.read,
    ".nc .nc4 .nc3 .cdf .netcdf": netcdf.read,
    ".h5 .hdf5 .hdf .he5": hdf5.read,
    ".zarr": zarr.read,
    ".tif .tiff .btf": tiff.read,
    ".nii .nii.gz": nifti.read,
    ".mat": matlab.read,
    ".mp4 .m4v .mov .avi .mkv .webm .mpg .mpeg .y4m": video.read,
    ".png .jpg .jpeg .bmp .webp .gif .pgm .ppm": image.read,
}
_WRITERS = {
    ".npy": Writer(npy.write, several=False, attributes=False),
    ".npz": Writer(npz.write, several=True, attributes=False),
    ".raw .bin .dat": Writer(raw.write, several=False, attributes=False),
    ".nc .nc4 .cdf": Writer(netcdf.write, several=True, attributes=True),
    ".h5 .hdf5": Writer(hdf5.write, several=True, attributes=True),
    ".zarr": Writer(zarr.write, several=True, attributes=True),
}
# Models often write netCDF under names such as wrfout_d01_2020-01-01.
_SIGNATURES = {(b"CDF\x01", b"CDF\x02", b"CDF\x05"): netcdf.read, (b"\x89HDF\r\n\x1a\n",): hdf5.read}
READ, WRITTEN = (", ".join(suffixes.split()[0] for suffixes in table) for table in (_READERS, _WRITERS))


def _has_suffix(path: str, suffixes: str) -> bool:
    return path.lower().rstrip(os.sep).endswith(tuple(suffixes.split()))


def reader_of(path: str) -> Callable[[str], Contents] | None:
    if os.path.isdir(path):
        return zarr.read if zarr.is_store(path) else None
    for suffixes, read in _READERS.items():
        if _has_suffix(path, suffixes):
            return read
    with open(path, "rb") as file:
        head = file.read(8)
    return next((read for signatures, read in _SIGNATURES.items() if head.startswith(signatures)), None)


def writer_of(path: str) -> Writer | None:
    return next((writer for suffixes, writer in _WRITERS.items() if _has_suffix(path, suffixes)), None)
