"""htrise as a serializer of Zarr 3. A reader needs no import: Zarr finds it by its entry point."""

import asyncio
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any

import numpy as np
from zarr.abc.codec import ArrayBytesCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer, NDBuffer

from htrise import FormatError, pack, unpack
from htrise._api import plugins

__all__ = ["Codec"]


@dataclass(frozen=True)
class Codec(ArrayBytesCodec):
    """For `zarr.create_array(..., serializer=Codec(max_error=0.05), compressors=None)`, with or without shards.

    The bounds are those of `htrise.pack`, and hold for each chunk. The array's fill value comes back exactly. So does
    xarray's `_FillValue`, which a codec is not told, if it has at most three decimals and lies outside the data.

    Attributes:
        rtol: The relative error to allow, in the Frobenius norm. 0 is lossless; above 0 it needs `whole_chunks`.
        max_error: The absolute error to allow in every value.
        range_error: The same, as a share of the chunk's range. It needs `whole_chunks`.
        pointwise_rtol: Each value x is within `pointwise_rtol * max(abs(x), pointwise_floor)`.
        pointwise_floor: 0 unless given.
        keep_sign: Zeros stay zeros, and no value crosses zero.
        effort: "fast", "balanced" or "small".
        whole_chunks: A promise never to change a part of a stored chunk, for which the store is smaller. Without it,
            the bounds hold after any pattern of writes.
    """

    rtol: float | None = None
    _: KW_ONLY
    max_error: float | None = None
    range_error: float | None = None
    pointwise_rtol: float | None = None
    pointwise_floor: float | None = None
    keep_sign: bool = False
    effort: str = "balanced"
    whole_chunks: bool = False

    is_fixed_size = False

    def __post_init__(self) -> None:
        self._options: dict[str, Any]
        object.__setattr__(self, "_options", plugins.check_plugin_options(asdict(self)))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Codec":
        """From its entry in zarr.json."""
        return cls(**plugins.check_plugin_options(data.get("configuration", {})))

    def to_dict(self) -> dict[str, Any]:
        """Its entry in zarr.json."""
        return {"name": "htrise", "configuration": dict(self._options)}

    def evolve_from_array_spec(self, array_spec: ArraySpec) -> "Codec":
        """Refuses a type that a chunk cannot hold. Zarr calls this, and not `validate`, within shards too."""
        pack(np.empty(0, array_spec.dtype.to_native_dtype()), 0)
        return self

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        """Not known beforehand, as for any compressor."""
        raise NotImplementedError

    def _encode_sync(self, chunk_data: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        values = chunk_data.as_numpy_array().astype(chunk_spec.dtype.to_native_dtype(), copy=False)
        chunk = plugins.encode(values, self._options, chunk_spec.fill_value, unknown_fill=True)
        return chunk_spec.prototype.buffer.from_bytes(chunk)

    def _decode_sync(self, chunk_data: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        values = np.empty(chunk_spec.shape, chunk_spec.dtype.to_native_dtype())
        try:
            unpack(chunk_data.as_numpy_array(), out=values, threads=1)
        except FormatError:
            raise
        except (TypeError, ValueError):
            raise FormatError(f"a chunk does not hold the array's {values.dtype} in shape {values.shape}") from None
        return chunk_spec.prototype.nd_buffer.from_numpy_array(values)

    async def _encode_single(self, chunk_data: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        return await asyncio.to_thread(self._encode_sync, chunk_data, chunk_spec)

    async def _decode_single(self, chunk_data: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        return await asyncio.to_thread(self._decode_sync, chunk_data, chunk_spec)
