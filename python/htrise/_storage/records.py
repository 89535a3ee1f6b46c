"""The framing of records."""

import struct
import zlib
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

MAGIC = b"\x89HTR\r\n\x1a\n"
VERSION = 1
SYNC = b"\xa7HR\xe5"

_PREAMBLE = struct.Struct("<8sI")
_HEADER = struct.Struct("<4sBBHIIIQI")
_CHECKSUM = struct.Struct("<I")
PREAMBLE_SIZE = _PREAMBLE.size + _CHECKSUM.size
HEADER_SIZE = _HEADER.size + _CHECKSUM.size
SEQUENCES = 1 << 32


class FormatError(Exception):
    """A file cannot be read: it is damaged, of a newer format, or not an htrise file."""

    __module__ = "htrise"


class Kind(IntEnum):
    END = 0
    SETTINGS = 1
    EPOCH = 2
    GROWTH = 3
    LATENTS = 4
    VALUES = 5
    ATTRIBUTES = 6


class Record(NamedTuple):
    kind: Kind
    payload: bytes
    samples: int = 0


class Header(NamedTuple):
    kind: int
    commits: bool  # the last record of its commit
    variable: int
    epoch: int
    sequence: int
    samples: int
    size: int
    checksum: int


class Mark(NamedTuple):
    """The place of a record."""

    offset: int
    sequence: int

    def after(self, size: int) -> "Mark":
        return Mark(self.offset + HEADER_SIZE + size, (self.sequence + 1) % SEQUENCES)


class Entry(NamedTuple):
    """Enough to find a record again, and to know it for the same one."""

    kind: int
    samples: int
    offset: int
    checksum: int


START = Mark(PREAMBLE_SIZE, 0)


def _sealed(data: bytes) -> bytes:
    return data + _CHECKSUM.pack(zlib.crc32(data))


def _intact(data: bytes, size: int) -> bool:
    return len(data) == size and data == _sealed(data[: -_CHECKSUM.size])


def preamble() -> bytes:
    return _sealed(_PREAMBLE.pack(MAGIC, VERSION))


def check_preamble(data: bytes, name: str) -> None:
    if preamble().startswith(data) and len(data) < PREAMBLE_SIZE:
        raise FormatError(f"{name} is empty or stops before its first record; write it again")
    if not data.startswith(MAGIC):
        raise FormatError(f"{name} is not an htrise file; `htrise compress` makes one from other formats")
    if not _intact(data, PREAMBLE_SIZE):
        raise FormatError(f"{name} is damaged in its first bytes; restore it from a copy")
    if (version := _PREAMBLE.unpack_from(data)[1]) != VERSION:
        raise FormatError(f"{name} has format version {version}, and this htrise reads {VERSION}; upgrade htrise")


def pack_header(header: Header) -> bytes:
    return _sealed(_HEADER.pack(SYNC, *header))


def unpack_header(data: bytes) -> Header | None:
    """None unless these bytes are an intact header."""
    if not data.startswith(SYNC) or not _intact(data, HEADER_SIZE):
        return None
    return Header(*_HEADER.unpack_from(data)[1:])


def headers_for(records: Sequence[Record], at: Mark) -> list[Header]:
    return [
        Header(
            kind, place == len(records) - 1, 0, 0, (at.sequence + place) % SEQUENCES, count, len(data), zlib.crc32(data)
        )
        for place, (kind, data, count) in enumerate(records)
    ]
