"""Foreign file formats. Each is a module with `read`, and perhaps `write`, under its suffixes here."""

import os
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

from htrise._formats import grib, hdf5, image, matlab, netcdf, nifti, npy, npz, raw, tiff, video, zarr
from htrise._formats.source import Contents, Exports

# From the options of htrise's plugin and a fill value, or None, to an `Export.compression`.
Plugin: TypeAlias = Callable[[Mapping[str, Any], Any], Mapping[str, Any]]


class Writer(NamedTuple):
    write: Callable[[str, Exports], None]
    several: bool  # it can hold several arrays
    attributes: bool
    plugin: Plugin | None = None


NETCDF = Writer(netcdf.write, several=True, attributes=True, plugin=netcdf.plugin)
_READERS = {
    ".npy": npy.read,
    ".npz": npz.read,
    ".nc .nc4 .nc3 .cdf .netcdf": netcdf.read,
    ".h5 .hdf5 .hdf .he5": hdf5.read,
    ".zarr": zarr.read,
    ".grib .grib1 .grib2 .grb .grb1 .grb2": grib.read,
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
    ".nc .nc4 .cdf": NETCDF,
    ".h5 .hdf5": Writer(hdf5.write, several=True, attributes=True, plugin=hdf5.plugin),
    ".zarr": Writer(zarr.write, several=True, attributes=True, plugin=zarr.plugin),
}
# Models often write under names such as wrfout_d01_2020-01-01. The reader of HDF5 knows netCDF 4.
_SIGNATURES = {
    re.compile(rb"CDF[\x01\x02\x05]"): netcdf.read,
    re.compile(rb"\x89HDF\r\n\x1a\n"): hdf5.read,
    re.compile(rb"GRIB...[\x01\x02]", re.DOTALL): grib.read,
}
_UNREAD = {
    (
        b"\x1f\x8b\x08",
        b"BZh",
        b"\xfd7zXZ",
        b"\x28\xb5\x2f\xfd",
        b"PK\x03\x04",
    ): "is compressed or an archive; unpack it first",
    (b"\x0e\x03\x13\x01",): "is HDF 4, which htrise does not read; convert it first, as with h4toh5",
}
READ, WRITTEN = (", ".join(suffixes.split()[0] for suffixes in table) for table in (_READERS, _WRITERS))


def _has_suffix(path: str, suffixes: str) -> bool:
    return path.lower().rstrip(os.sep).endswith(tuple(suffixes.split()))


def reader_of(path: str) -> Callable[[str], Contents] | None:
    if os.path.isdir(path):
        return zarr.read if zarr.is_store(path) else None
    named = next((read for suffixes, read in _READERS.items() if _has_suffix(path, suffixes)), None)
    head = _head(path)
    found = next((read for signature, read in _SIGNATURES.items() if signature.match(head)), None)
    if named is None and head.startswith(b"PK") and zarr.zipped_root(path) is not None:
        return zarr.read
    if (named, found) == (netcdf.read, hdf5.read):
        return named
    return found or (None if named in (hdf5.read, netcdf.read) and why_unread(path) else named)


def why_unread(path: str) -> str | None:
    """For a file that has no reader: what it is and what to do, if its first bytes tell."""
    head = _head(path)
    return next((advice for signatures, advice in _UNREAD.items() if head.startswith(signatures)), None)


def _head(path: str) -> bytes:
    if not os.path.isfile(path):
        return b""
    with open(path, "rb") as file:
        return file.read(8)


def writer_of(path: str) -> Writer | None:
    return next((writer for suffixes, writer in _WRITERS.items() if _has_suffix(path, suffixes)), None)
