"""htrise as a codec of numcodecs, and so a compressor of Zarr 2. It needs no Zarr 3, and so is apart from zarr.py."""

import math
import numbers
from typing import Any

import numpy as np
from numcodecs import abc, compat

from htrise import unpack
from htrise._api import plugins


class Codec(abc.Codec):  # type: ignore[misc]
    """It takes the options of `htrise.zarr.Codec`, and `fill_value`, which Zarr 2 does not tell a codec."""

    codec_id = "htrise"

    def __init__(self, fill_value: float | None = None, **options: Any) -> None:
        if fill_value is not None and not isinstance(fill_value, numbers.Real):
            raise TypeError(f"fill_value must be a real number, not {fill_value!r}")
        self._options = plugins.check_plugin_options(options)
        # NaN and infinities come back anyway, and JSON cannot hold them.
        self._fill = np.asarray(fill_value).item() if fill_value is not None and math.isfinite(fill_value) else None

    def get_config(self) -> dict[str, Any]:
        return {"id": self.codec_id, **self._options} | ({} if self._fill is None else {"fill_value": self._fill})

    def __repr__(self) -> str:
        return f"numcodecs.get_codec({self.get_config()})"

    def encode(self, buf: Any) -> bytes:
        values = compat.ensure_ndarray(buf)
        # Plain bytes may be what a filter such as shuffle has made of numbers, in which any error is too large.
        options = {"rtol": 0} if values.dtype == np.uint8 and values.ndim == 1 else self._options
        # Zarr expects the values back in their order in memory.
        values = values.T if np.isfortran(values) else values
        fill = self._fill if options is self._options else None
        if fill is not None and values.dtype.kind in "iu":
            limits = np.iinfo(values.dtype)
            if fill % 1 or not limits.min <= fill <= limits.max:
                raise ValueError(f"{values.dtype} cannot hold fill_value={fill}; give the array's own fill value")
        return plugins.encode(values, options, fill, unknown_fill=True)

    def decode(self, buf: Any, out: Any = None) -> Any:
        return compat.ndarray_copy(unpack(buf, threads=1), out)
