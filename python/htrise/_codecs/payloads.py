"""What each kind of record holds, as docs/format.md specifies it. Unpacking raises ValueError for nonsense."""

import json
import math
import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from htrise._codecs.options import Options, check_options
from htrise._codecs.paper.coded import Coded, Corrections
from htrise._model.cores import Cores, as_matrix
from htrise._model.layout import Geometry, given_layout
from htrise._model.tree import parse_tree
from htrise._storage.log import Log
from htrise._storage.records import FormatError
from htrise._types import Array, DType, Shape

MOST_BASIS_VALUES = 1 << 28

_LATENTS = struct.Struct("<Bf")  # flags, error
_SINGLE_LATENTS, _SINGLE_ARITHMETIC, _SCALED, _CORRECTED = 1, 2, 4, 8
# What a settings record means by leaving an option out. These are the format's, whatever the defaults become.
_UNSAID = {"bound": "sample", "quantize": True, "budget": "sequential", "effort": "balanced", "masked": False}
_DTYPE_NAME = re.compile(r"[<>|](\w)[1-9]\d{0,8}(\[\w+\]|:\d+)?", re.ASCII)


class Settings(NamedTuple):
    """In force for the batches that follow. The types are None before the first batch."""

    options: Options
    dtype: DType | None = None
    source_itemsize: int | None = None
    masked: bool = False  # a batch has had masked values, so reading gives masked arrays


class Epoch(NamedTuple):
    cores: Cores
    gains: Array | None


@contextmanager
def parsing(log: Log) -> Iterator[None]:
    """A record with a good checksum may still hold nonsense."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError, zlib.error) as error:
        raise FormatError(f"{log.name} holds a record that cannot be read ({error}); try a newer htrise") from error


def inflate(data: bytes, size: int) -> bytes:
    """Never makes more than a byte beyond `size`."""
    inflater = zlib.decompressobj()
    result = inflater.decompress(data, size + 1)
    if len(result) != size or not inflater.eof or inflater.unused_data:
        raise ValueError("deflated data has the wrong size")
    return result


def pack_json(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()


def _little(array: Array) -> Array:
    return np.ascontiguousarray(array, None if np.little_endian else array.dtype.newbyteorder("<"))


class _Cursor:
    def __init__(self, payload: bytes, offset: int = 0) -> None:
        self._payload, self._offset = payload, offset

    def take(self, dtype: DType | str, shape: Shape) -> Array:
        little = np.dtype(dtype).newbyteorder("<")
        size = math.prod(shape) * little.itemsize
        if self._offset + size > len(self._payload):
            raise ValueError("a record is shorter than what it holds")
        array: Array = np.ndarray(shape, little, self._payload, self._offset)
        self._offset += size
        return array.astype(little.newbyteorder("="), copy=not array.flags.aligned)

    def finish(self) -> None:
        if self._offset != len(self._payload):
            raise ValueError("a record is longer than what it holds")


def dtype_name(dtype: DType) -> str:
    # Long doubles of one size differ between CPUs.
    return dtype.str + (f":{np.finfo(dtype).nmant}" if dtype.char in "gG" else "")


def named_dtype(name: str, kinds: str) -> DType:
    match = _DTYPE_NAME.fullmatch(name)
    if match is None or match[1] not in kinds or dtype_name(dtype := np.dtype(name.partition(":")[0])) != name:
        raise ValueError(f"values of type {name:.40} cannot be read on this machine")
    return dtype


def chunk_dtype(dtype: DType) -> DType:
    """The type in which a chunk holds such values: dates and durations as their counts."""
    return np.dtype(np.int64).newbyteorder(dtype.byteorder) if dtype.kind in "mM" else dtype


def check_values(array: Array) -> None:
    """Refuses what NumPy can hold, but not show."""
    if array.dtype.kind == "U" and np.frombuffer(pack_values(array), "<u4").max(initial=0) > 0x10FFFF:
        raise ValueError("text holds what is no character")
    if array.dtype.str[1:] == "M8" and not np.isnat(array).all():
        raise ValueError("dates have no unit; give them one, as in datetime64[s]")


def pack_settings(settings: Settings) -> bytes:
    name = None if settings.dtype is None else dtype_name(settings.dtype)
    fields = vars(settings.options) | {
        "dtype": name,
        "source_itemsize": settings.source_itemsize,
        "masked": settings.masked,
    }
    return pack_json({name: value for name, value in fields.items() if value != _UNSAID.get(name)})


def unpack_settings(payload: bytes) -> Settings:
    fields = _UNSAID | json.loads(payload)
    name, itemsize, masked = (fields.pop(key, None) for key in ("dtype", "source_itemsize", "masked"))
    options = check_options(fields)
    if name is None:
        return Settings(options)
    if options.sample_shape is None or itemsize not in range(1, 17):
        raise ValueError("the samples have a type, but no shape or size")
    return Settings(options, named_dtype(name, "fiubmM"), int(itemsize), masked is True)


def pack_epoch(epoch: Epoch) -> bytes:
    layout = epoch.cores.geometry.layout
    fields = {"reshape": layout.reshape, "tree": layout.tree}
    return pack_json(fields if epoch.gains is None else fields | {"gains": epoch.gains.tolist()})


def unpack_epoch(payload: bytes, options: Options) -> Epoch:
    fields, shape, axis = json.loads(payload), options.sample_shape, options.field_axis
    if shape is None:
        raise ValueError("a layout comes before the sample's shape")
    reshape = options.updated({"reshape": fields["reshape"], "tree": fields["tree"]}).reshape
    gains = None
    if "gains" in fields and axis is not None:
        gains = np.array(fields["gains"], float).reshape(shape[axis])
    layout = given_layout(shape, reshape, parse_tree(fields["tree"]), options.tile)
    return Epoch(Cores.empty(Geometry(shape, layout)), gains)


def check_ranks(geometry: Geometry, ranks: Sequence[int]) -> None:
    """Old vectors gain zeros that no record holds, so a file's size alone does not bound its bases."""
    if sum(ranks[node] * math.prod(geometry.rows(node, ranks)) for node in geometry.tree.nodes) > MOST_BASIS_VALUES:
        raise ValueError("the bases pass the limit of 2**28 values; use a larger rtol, shorter modes or a new stream")


def pack_growth(old_ranks: Sequence[int], cores: Cores) -> bytes:
    check_ranks(cores.geometry, cores.ranks)
    fresh = [_little(as_matrix(core)[rank:]) for core, rank in zip(cores.arrays, old_ranks, strict=True)]
    return b"".join([np.array(cores.generation, "<u4").data, *(vectors.data for vectors in fresh if vectors.size)])


def unpack_growth(payload: bytes, old: Cores) -> Cores:
    cursor, geometry = _Cursor(payload), old.geometry
    ranks, order = (tuple(row) for row in cursor.take("u4", (2, len(old.ranks))).tolist())
    if sorted(order) != list(geometry.tree.nodes):
        raise ValueError("the order of the nodes is not one")
    check_ranks(geometry, ranks)
    vectors = []
    for node in geometry.tree.nodes:
        rows = geometry.rows(node, ranks)
        if not old.ranks[node] <= ranks[node] <= math.prod(rows):
            raise ValueError("a rank is out of range")
        if any(order.index(child) > order.index(node) for child in geometry.tree.children[node]):
            raise ValueError("a node comes before its child")
        vectors.append(cursor.take("f8", (ranks[node] - old.ranks[node], *rows)))
    cursor.finish()
    return old.extended(vectors, order)


def _position_type(corrections: int, values: int) -> str | None:
    """None where a bit for each value is shorter than a list."""
    name, bits = ("<u4", 32) if values <= 1 << 32 else ("<u8", 64)
    return name if corrections * bits <= values else None


def pack_latents(coded: Coded, error: float, sample_size: int) -> bytes:
    latents, single, maps, corrections = coded
    flags = _SINGLE_LATENTS * (latents.itemsize == 4) | _SINGLE_ARITHMETIC * single | _SCALED * (maps is not None)
    parts = [_little(latents)] if maps is None else [_little(maps), _little(latents)]
    if corrections is not None:
        flags |= _CORRECTED
        count, values = len(corrections.positions), len(latents) * sample_size
        if name := _position_type(count, values):
            positions = corrections.positions.astype(name)
        else:
            mask = np.zeros(values, bool)
            mask[corrections.positions] = True
            positions = np.packbits(mask, bitorder="little")
        parts += [np.array([count], "<u8"), _little(corrections.values), positions]
    return b"".join([_LATENTS.pack(flags, error), *[part.data for part in parts]])


def unpack_latents(payload: bytes, samples: int, latent_shape: Shape, settings: Settings) -> Coded:
    shape, axis = settings.options.sample_shape, settings.options.field_axis
    assert shape is not None
    assert settings.dtype is not None
    cursor = _Cursor(payload)
    flags = int(cursor.take("u1", (_LATENTS.size,))[0])
    if flags > _SINGLE_LATENTS | _SINGLE_ARITHMETIC | _SCALED | _CORRECTED:
        raise ValueError("a batch has flags that this htrise does not know")
    maps = cursor.take("f8", (samples, 1 if axis is None else shape[axis], 3)) if flags & _SCALED else None
    latents = cursor.take("f4" if flags & _SINGLE_LATENTS else "f8", (samples, *latent_shape))
    corrections = None
    if flags & _CORRECTED:
        count = int(cursor.take("u8", ()))
        exact, values = cursor.take(settings.dtype, (count,)), samples * math.prod(shape)
        if name := _position_type(count, values):
            positions = cursor.take(name, (count,)).astype(np.int64)
        else:
            positions = np.flatnonzero(np.unpackbits(cursor.take("u1", ((values + 7) // 8,)), bitorder="little"))
        if len(positions) != count or positions.min() < 0 or positions.max() >= values:
            raise ValueError("a correction lies outside its batch")
        corrections = Corrections(positions, exact)
    cursor.finish()
    return Coded(latents, bool(flags & _SINGLE_ARITHMETIC), maps, corrections)


def pack_values(values: Array) -> bytes:
    return values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()


def unpack_values(payload: bytes, samples: int, settings: Settings) -> Array:
    assert settings.options.sample_shape is not None
    assert settings.dtype is not None
    cursor = _Cursor(payload)
    values = cursor.take(settings.dtype, (samples, *settings.options.sample_shape))
    cursor.finish()
    return values
