"""The payload of a record of subdomains: a table of boxes, and for each box the payloads of a codec."""

import math
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.binary import Cursor, sized, varints
from htrise._codecs.registry import DECODERS
from htrise._storage.log import Fetch
from htrise._storage.records import Kind
from htrise._types import Shape

MOST_SUBDOMAINS = 1 << 14
_CHECKSUM_BYTES, _LONGEST_VARINT = 4, 9
# What the records of kind 16 and of kind 22 may hold.
_OLD_KINDS = frozenset({Kind.LATENTS, Kind.VALUES, Kind.CODED, Kind.LOSSLESS})
_KINDS = DECODERS.keys() - {Kind.CODED, Kind.LOSSLESS}


class Subdomain(NamedTuple):
    """A box within a sample."""

    start: Shape
    shape: Shape

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(slice(at, at + size) for at, size in zip(self.start, self.shape, strict=True))


class Part(NamedTuple):
    """A codec's payload, for some consecutive samples of one subdomain."""

    kind: int
    samples: int
    size: int
    checksum: int | None  # as `part_checksum` gives it; None in kind 16, which is only checked whole
    start: int = 0  # within the record's payload; found on reading


Table = Mapping[Subdomain, Sequence[Part]]


def part_checksum(kind: int, payload: bytes | memoryview) -> int:
    """A chunk is read in pieces, so it has that of its header, which holds the tiles'. It needs only the header."""
    if kind != Kind.CHUNK:
        return zlib.crc32(payload)
    end = _core.Chunk.header_size(payload)
    return int.from_bytes(payload[end - _CHECKSUM_BYTES : end], "little")


@lru_cache(maxsize=8)
def check_cover(subdomains: tuple[Subdomain, ...], sample_shape: Shape) -> None:
    """Raises ValueError unless these boxes, which lie within the sample, fill it without overlap."""
    if len(subdomains) > MOST_SUBDOMAINS:
        raise ValueError(f"the samples are in over {MOST_SUBDOMAINS} subdomains; join some")
    starts = np.array([it.start for it in subdomains])
    stops = starts + [it.shape for it in subdomains]
    for number in range(1, len(subdomains)):
        if (met := ((starts[:number] < stops[number]) & (stops[:number] > starts[number])).all(axis=1)).any():
            raise ValueError(
                f"the blocks at offsets {subdomains[met.argmax()].start} and {subdomains[number].start} overlap; "
                "leave out the ghost cells"
            )
    if lacking := math.prod(sample_shape) - sum(math.prod(it.shape) for it in subdomains):
        raise ValueError(f"the blocks leave out {lacking} values of a sample of shape {sample_shape}; give them all")


def pack_table(table: Table) -> bytes:
    """The front of a record of kind 22. The parts follow it, in the table's order."""
    fields = [varints(len(table))]
    for subdomain, parts in table.items():
        fields.append(varints(*subdomain.start, *subdomain.shape))
        for kind, samples, size, checksum, _ in parts:
            assert checksum is not None
            fields.append(varints(kind, samples, size) + checksum.to_bytes(_CHECKSUM_BYTES, "little"))
    front = sized(b"".join(fields))
    return front + zlib.crc32(front).to_bytes(_CHECKSUM_BYTES, "little")


def read_table(size: int, fetch: Fetch, sample_shape: Shape, samples: int) -> Table:
    """Of a record of kind 22, whose payload has that size. Nothing but the table is fetched."""
    cursor = Cursor(bytes(fetch(0, min(size, _LONGEST_VARINT))))
    start = cursor.varint() + cursor.offset + _CHECKSUM_BYTES
    if start > size:
        raise ValueError("a record is shorter than its table of subdomains")
    front = bytes(fetch(0, start))
    if zlib.crc32(front[:-_CHECKSUM_BYTES]) != int.from_bytes(front[-_CHECKSUM_BYTES:], "little"):
        raise ValueError("a table of subdomains fails its checksum")

    def read_part(kind: int, count: int) -> Part:
        nonlocal start
        part = Part(kind, count, cursor.varint(), int.from_bytes(cursor.take(_CHECKSUM_BYTES), "little"), start)
        start += part.size
        return part

    cursor = Cursor(Cursor(front).sized())
    table = _unpack(cursor, sample_shape, samples, _KINDS, read_part)
    if start != size:
        raise ValueError("a record's size is not that of its subdomains")
    return table


def read_old_table(payload: bytes, sample_shape: Shape, samples: int) -> Table:
    """Of a record of kind 16, in which each part follows its own entry."""

    def read_part(kind: int, count: int) -> Part:
        size = len(cursor.sized())
        return Part(kind, count, size, None, cursor.offset - size)

    cursor = Cursor(payload)
    return _unpack(cursor, sample_shape, samples, _OLD_KINDS, read_part)


def _unpack(
    cursor: Cursor, sample_shape: Shape, samples: int, kinds: Collection[int], read_part: Callable[[int, int], Part]
) -> Table:
    entries = []
    for _ in range(cursor.varint(1, MOST_SUBDOMAINS)):
        start = tuple(cursor.varint(0, size - 1) for size in sample_shape)
        shape = tuple(cursor.varint(1, size - at) for size, at in zip(sample_shape, start, strict=True))
        parts, left = [], samples
        while left:
            kind, count = cursor.varint(), cursor.varint(1, left)
            if kind not in kinds:
                raise ValueError("a subdomain holds no samples")
            parts.append(read_part(kind, count))
            left -= count
        entries.append((Subdomain(start, shape), parts))
    cursor.finish()
    check_cover(tuple(subdomain for subdomain, _ in entries), sample_shape)
    return dict(entries)
