"""Reads records of quantised latents, and the chunk that may follow them."""

from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.bases.record import StoredLatents
from htrise._codecs.interface import Decoder, Request, StoredRecord
from htrise._model.cores import Cores
from htrise._types import Array

_KEPT_VALUES = 1 << 22  # at most, of what a chunk's tiles gave for the last read


class _Opened(NamedTuple):
    record: StoredRecord
    latents: StoredLatents
    cores: Cores
    chunk: _core.Chunk | None


class _Box(NamedTuple):
    """The decoded values of some whole tiles of a chunk."""

    opened: _Opened
    sides: list[tuple[int, int]]  # the start and stop along each axis
    values: Array
    mask: Array | None


class BasesDecoder(Decoder):
    """Keeps the last record and its last decoded tiles, since a loop over samples needs both again."""

    _opened: _Opened | None = None
    _box: _Box | None = None

    def read(self, record: StoredRecord, request: Request) -> None:
        opened = self._opened
        if opened is None or not _is_same(opened.record, record):
            opened = self._opened = _open(record)
        if (chunk := opened.chunk) is None:
            opened.latents.predict(opened.cores, request.picks, request.chosen, request.out, request.threads)
            return
        sizes = enumerate(opened.latents.shape[1:])
        selection = [request.picks, *(request.chosen.get(axis, np.arange(size)) for axis, size in sizes)]
        sides, box = chunk.box(selection), self._box
        if box is None or box.opened is not opened or box.sides != sides:
            box = _decoded(opened, chunk, sides, request.threads)
            self._box = box if box.values.size <= _KEPT_VALUES else None
        places = {
            axis: indices - start for axis, (indices, (start, _)) in enumerate(zip(selection, sides, strict=True))
        }
        request.out[...] = _take(box.values, places)
        if box.mask is not None:
            request.mask()[...] = _take(box.mask, places)

    def check(self, record: StoredRecord, threads: int) -> None:
        opened = self._opened = _open(record)
        for number in range(len(opened.latents.levels.blocks)):
            opened.latents.levels.block(number)
        if opened.chunk is not None:
            whole = [range(size) for size in opened.latents.shape]
            opened.chunk.decode(whole, [(0, opened.latents.chunk)], None, None, threads)


def _is_same(ours: StoredRecord, theirs: StoredRecord) -> bool:
    return (ours.offset, ours.samples) == (theirs.offset, theirs.samples) and ours.bases is theirs.bases


def _open(record: StoredRecord) -> _Opened:
    latents, chunk = StoredLatents(record), None
    if latents.chunk:
        chunk = _core.Chunk(latents.chunk)
        found = chunk.size, tuple(chunk.shape), chunk.dtype.newbyteorder("=")
        if found != (len(latents.chunk), latents.shape, latents.dtype):
            raise ValueError("a chunk's size, shape or type is not that of its record")
    return _Opened(record, latents, latents.bases.cores(), chunk)


def _decoded(opened: _Opened, chunk: _core.Chunk, sides: list[tuple[int, int]], threads: int) -> _Box:
    latents, ranges = opened.latents, [range(*side) for side in sides]
    values, prediction = np.empty([len(indices) for indices in ranges], latents.dtype), None
    if chunk.needs_reference:
        prediction, picks, *others = np.empty_like(values), *(np.arange(*side) for side in sides)
        chosen = {axis: indices for axis, indices in enumerate(others) if len(indices) < latents.shape[axis + 1]}
        latents.predict(opened.cores, picks, chosen, prediction, threads)
    mask = np.zeros(values.shape, bool) if chunk.masked else None
    chunk.decode(ranges, [(0, latents.chunk)], values, mask, threads, prediction)
    return _Box(opened, sides, values, mask)


def _take(values: Array, places: dict[int, Array]) -> Array:
    for axis, indices in places.items():
        if len(indices) < values.shape[axis]:
            values = values.take(indices, axis)
    return values
