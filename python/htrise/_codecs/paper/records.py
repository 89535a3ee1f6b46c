"""The payloads of the paper's codec, as docs/format.md specifies them: an epoch, its growth, and latents."""

import json
import math
import struct
from collections.abc import Sequence

import numpy as np

from htrise._codecs.binary import Cursor, pack_json, pack_values
from htrise._codecs.interface import Bases
from htrise._codecs.options import Options
from htrise._codecs.paper.corrections import Corrections
from htrise._codecs.paper.decoding import LatentBatch
from htrise._codecs.settings import Settings
from htrise._model.cores import Cores, Generation
from htrise._model.layout import Geometry, Layout, given_layout
from htrise._model.tree import parse_tree
from htrise._storage.records import Kind
from htrise._types import Array, Shape

MOST_BASIS_VALUES = 1 << 28

_LATENTS = struct.Struct("<Bf")  # flags, error
_SINGLE_LATENTS, _SINGLE_ARITHMETIC, _SCALED, _CORRECTED = 1, 2, 4, 8


class FloatBases(Bases):
    """`gains` has a factor for each field, if the fields are scaled apart."""

    def __init__(self, cores: Cores, gains: Array | None) -> None:
        self.cores, self.gains = cores, gains

    def with_cores(self, cores: Cores) -> "FloatBases":
        return FloatBases(cores, self.gains)

    @property
    def ranks(self) -> dict[Shape, int]:
        return self.cores.ranks_by_modes()

    @property
    def version(self) -> Generation:
        return self.cores.generation

    def layout(self, given_tile: Shape | None) -> Layout:
        return self.cores.geometry.layout

    def cores_by_modes(self) -> dict[Shape, Array]:
        return self.cores.by_modes()

    def revised(self, kind: int, payload: bytes) -> "FloatBases":
        if kind != Kind.GROWTH:
            raise ValueError("bases change in the way of another codec")
        return self.with_cores(unpack_growth(payload, self.cores))


def pack_epoch(epoch: FloatBases) -> bytes:
    layout = epoch.cores.geometry.layout
    fields = {"reshape": layout.reshape, "tree": layout.tree}
    return pack_json(fields if epoch.gains is None else fields | {"gains": epoch.gains.tolist()})


def unpack_epoch(payload: bytes, options: Options) -> FloatBases:
    fields, shape, axis = json.loads(payload), options.sample_shape, options.field_axis
    if options.quantize:
        raise ValueError("bases are those of another codec")
    if shape is None:
        raise ValueError("a layout comes before the sample's shape")
    reshape = options.updated({"reshape": fields["reshape"], "tree": fields["tree"]}).reshape
    gains = None
    if "gains" in fields and axis is not None:
        gains = np.array(fields["gains"], float).reshape(shape[axis])
    layout = given_layout(shape, reshape, parse_tree(fields["tree"]), options.tile)
    return FloatBases(Cores.empty(Geometry(shape, layout)), gains)


def check_ranks(geometry: Geometry, ranks: Sequence[int]) -> None:
    """Old vectors are padded with zeros that no record holds, so a small file could claim huge bases."""
    if sum(ranks[node] * math.prod(geometry.rows(node, ranks)) for node in geometry.tree.nodes) > MOST_BASIS_VALUES:
        raise ValueError("the bases pass the limit of 2**28 values; use a larger rtol, shorter modes or a new stream")


def pack_growth(old_ranks: Sequence[int], cores: Cores) -> bytes:
    check_ranks(cores.geometry, cores.ranks)
    fresh = [pack_values(core[rank:]) for core, rank in zip(cores.arrays, old_ranks, strict=True) if len(core) > rank]
    return b"".join([pack_values(np.array(cores.generation, np.uint32)), *fresh])


def unpack_growth(payload: bytes, old: Cores) -> Cores:
    cursor, geometry = Cursor(payload), old.geometry
    ranks, order = (tuple(row) for row in cursor.array("u4", (2, len(old.ranks))).tolist())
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
        vectors.append(cursor.array("f8", (ranks[node] - old.ranks[node], *rows)))
    cursor.finish()
    return old.extended(vectors, order)


def _position_type(corrections: int, values: int) -> str | None:
    """None where a bit for each value is shorter than a list."""
    name, bits = ("<u4", 32) if values <= 1 << 32 else ("<u8", 64)
    return name if corrections * bits <= values else None


def pack_latents(stored: LatentBatch, error: float, sample_size: int) -> bytes:
    latents, single, maps, corrections = stored
    flags = _SINGLE_LATENTS * (latents.itemsize == 4) | _SINGLE_ARITHMETIC * single | _SCALED * (maps is not None)
    parts = [latents] if maps is None else [maps, latents]
    if corrections is not None:
        flags |= _CORRECTED
        count, values = len(corrections.positions), len(latents) * sample_size
        if name := _position_type(count, values):
            positions = corrections.positions.astype(name)
        else:
            mask = np.zeros(values, bool)
            mask[corrections.positions] = True
            positions = np.packbits(mask, bitorder="little")
        parts += [np.array([count], "<u8"), corrections.values, positions]
    return b"".join([_LATENTS.pack(flags, error), *map(pack_values, parts)])


def unpack_latents(payload: bytes, samples: int, latent_shape: Shape, settings: Settings) -> LatentBatch:
    shape, axis = settings.options.sample_shape, settings.options.field_axis
    assert shape is not None
    assert settings.dtype is not None
    cursor = Cursor(payload)
    flags = int(cursor.array("u1", (_LATENTS.size,))[0])
    if flags > _SINGLE_LATENTS | _SINGLE_ARITHMETIC | _SCALED | _CORRECTED:
        raise ValueError("a batch has flags that this htrise does not know")
    maps = cursor.array("f8", (samples, 1 if axis is None else shape[axis], 3)) if flags & _SCALED else None
    latents = cursor.array("f4" if flags & _SINGLE_LATENTS else "f8", (samples, *latent_shape))
    corrections = None
    if flags & _CORRECTED:
        count = int(cursor.array("u8", ()))
        exact, values = cursor.array(settings.dtype, (count,)), samples * math.prod(shape)
        if name := _position_type(count, values):
            positions = cursor.array(name, (count,)).astype(np.int64)
        else:
            positions = np.flatnonzero(np.unpackbits(cursor.array("u1", ((values + 7) // 8,)), bitorder="little"))
        if len(positions) != count or positions.min() < 0 or positions.max() >= values:
            raise ValueError("a correction lies outside its batch")
        corrections = Corrections(positions, exact)
    cursor.finish()
    return LatentBatch(latents, bool(flags & _SINGLE_ARITHMETIC), maps, corrections)
