"""NIfTI 1 and 2, through nibabel. Its slope and intercept are given as CF's packing."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from htrise._formats import npy
from htrise._formats.library import import_library, parsing
from htrise._formats.source import UNNAMED, Contents, Read, Source

_KIND = "NIfTI"
_DIMS = ("x", "y", "z", "time", "u", "v", "w")
_PARAMETERS = ("toffset", "slice_duration", "intent_p1", "intent_p2", "intent_p3")


def read(path: str) -> Contents:
    nibabel = import_library("nibabel", _KIND)
    with parsing(path, _KIND):
        image = nibabel.load(path, mmap=False)
        stored, header = image.dataobj, image.header
        attrs: dict[str, Any] = {}
        if (stored.slope, stored.inter) != (1, 0):
            attrs |= {"scale_factor": float(stored.slope), "add_offset": float(stored.inter)}
        spatial = isinstance(image, nibabel.Nifti1Pair)  # CIFTI has the suffix, and no geometry
        if spatial:
            attrs |= {"affine": image.affine, "zooms": header.get_zooms(), "xyzt_units": header.get_xyzt_units()}
            attrs |= {name: int(header[name]) for name in ("qform_code", "sform_code", "intent_code")}
            if header["qform_code"] and not np.allclose(header.get_qform(), image.affine):
                attrs["qform"] = header.get_qform()
            attrs |= {name: float(header[name]) for name in _PARAMETERS if header[name]}
            attrs["descrip"] = header["descrip"].item().partition(b"\0")[0].decode(errors="replace")
    shape = tuple(map(int, stored.shape))
    reading = partial(_reading, path, npy.Header(shape, True, stored.dtype, int(stored.offset)))
    source = Source(path, shape, stored.dtype, reading, _DIMS[: len(shape)] if spatial else None, attrs)
    return Contents({UNNAMED: source}, snapshot=spatial and len(shape) <= 3 and math.prod(shape) > 0)


@contextmanager
def _reading(path: str, header: npy.Header, axis: int) -> Iterator[Read]:
    with import_library("nibabel.openers", _KIND).ImageOpener(path) as file:
        if not path.lower().endswith(".nii"):
            with npy.unpacking(file, header, axis, partial(parsing, path, _KIND)) as read:
                yield read
        else:
            yield npy.reader(file, header, axis)
