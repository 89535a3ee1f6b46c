"""The framing of records."""

import struct
import zlib
from binascii import crc_hqx
from collections.abc import Container, Iterable
from enum import IntEnum
from typing import NamedTuple

from htrise._storage.scattered import Scattered

MAGIC = b"\x89HTR\r\n\x1a\n"
VERSION = 1
SYNC = b"\xa7H"

PREAMBLE_SIZE = 16
_NUMBERS = 8  # in a header, from its size to its rewinds
_NUMBER_BYTES = 8
_FIXED, _CHECKSUMS = 5, struct.Struct("<IH")  # before and after the numbers
LONGEST_HEADER = _FIXED + _NUMBERS * _NUMBER_BYTES + _CHECKSUMS.size
COMMITS = 0x80  # added to the kind of a commit's last record

PAGE = 1 << 12  # bytes that are lost together; a copy is at least this far from its record
SMALLEST_INDEXED = 60_000  # bytes; a smaller file has no index and no copies

# What parsing raises for a payload that has a good checksum, but makes no sense.
NONSENSE = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError, zlib.error)


class FormatError(Exception):
    """A file or a chunk cannot be read: it is damaged, of a newer format, or not htrise's."""

    __module__ = "htrise"


class Kind(IntEnum):
    END = 0
    SETTINGS = 1
    EPOCH = 2
    GROWTH = 3
    LATENTS = 4
    VALUES = 5
    ATTRIBUTES = 6
    FILE_ATTRIBUTES = 7
    VARIABLE = 8
    ARRAY = 9
    REWIND = 10
    MISSING_MASK = 11
    CODEBOOK = 12
    REVISION = 13
    CODED = 14
    LOSSLESS = 15
    PARTS = 16  # subdomains, as release 390ebec wrote them
    CHUNK = 17
    QUANTISED_EPOCH = 18
    QUANTISED_GROWTH = 19
    QUANTISED_LATENTS = 20
    SUBDOMAINS = 22
    COPIES = 23
    INDEX_NODE = 24
    INDEX = 25
    PADDING = 26


# They follow from the other records, and hold only for their place in one file.
DERIVED_KINDS = frozenset({Kind.END, Kind.COPIES, Kind.INDEX_NODE, Kind.INDEX, Kind.PADDING})


class Record(NamedTuple):
    """The numbers say where it belongs and what it needs, so that it can be placed when others are lost."""

    kind: int
    payload: bytes | Scattered  # the latter only on its way into a file that several processes write
    samples: int = 0
    start: int = 0  # its first sample
    variable: int = 0
    epoch: int = 0  # counted from 1; 0 if it needs no bases
    revision: int = 0  # how often the epoch's bases have changed
    mask_number: int = 0  # which of the variable's masks of missing values, counted from 1
    rewinds: int = 0  # how often the variable has been rewound


class Mark(NamedTuple):
    """The place of a record."""

    offset: int
    sequence: int
    fingerprint: int  # of the records before it, to tell a file from another of the same size

    def after(self, entry: "Entry") -> "Mark":
        fingerprint = (self.fingerprint * 0x100000001B3 ^ entry.checksum) & 0xFFFFFFFFFFFFFFFF
        return Mark(entry.end, (entry.sequence + 1) & 0xFF, fingerprint)


class Entry(NamedTuple):
    """A record's header and place: enough to find it again, and to know it for the same one."""

    kind: int
    size: int
    samples: int
    start: int
    variable: int
    epoch: int
    revision: int
    mask_number: int
    rewinds: int
    commits: bool  # the last record of its commit
    sequence: int
    checksum: int
    offset: int
    end: int

    def with_payload(self, payload: bytes) -> Record:
        return Record(self.kind, payload, *self[2 : 1 + _NUMBERS])

    def follows(self, previous: "Entry", kinds: Container[int]) -> bool:
        """Whether the record before is of one of these kinds, and of the same commit and variable."""
        return not previous.commits and previous.kind in kinds and previous.variable == self.variable


class Damage(NamedTuple):
    """Bytes of a file that fail their checksum."""

    offset: int
    end: int


def joined(damage: Iterable[Damage]) -> list[Damage]:
    """In ascending order, and as one where they overlap."""
    places: list[Damage] = []
    for offset, end in sorted(damage):
        last = places.pop() if places and offset < places[-1].end else Damage(offset, end)
        places.append(Damage(last.offset, max(last.end, end)))
    return places


START = Mark(PREAMBLE_SIZE, 0, 0)


def preamble(version: int = VERSION) -> bytes:
    front = MAGIC + struct.pack("<I", version)
    return front + struct.pack("<I", zlib.crc32(front))


def check_preamble(data: bytes, name: str) -> bool:
    """Whether it is intact. Any two of its three parts vouch for the file."""
    ours = preamble()
    if ours.startswith(data) and len(data) < PREAMBLE_SIZE:
        raise FormatError(f"{name} is empty or stops before its first record; write it again")
    if sum(data[part] == ours[part] for part in (slice(8), slice(8, 12), slice(12, 16))) >= 2:
        return data == ours
    if not data.startswith(MAGIC):
        raise FormatError(f"{name} is not an htrise file; `htrise compress` makes one from other formats")
    if data != preamble(version := int.from_bytes(data[8:12], "little")):
        raise FormatError(f"{name} is damaged in its first bytes; restore it from a copy")
    raise FormatError(f"{name} has format version {version}, and this htrise reads {VERSION}; upgrade htrise")


def _checksum(offset: int, front: bytes | bytearray, payload: bytes | Scattered) -> int:
    # With the offset in it, a record that is only some payload's content never passes for one of the file's.
    before = zlib.crc32(offset.to_bytes(8, "little") + front)
    return payload.crc32(before) if isinstance(payload, Scattered) else zlib.crc32(payload, before)


def _front(kind: int, sequence: int, numbers: tuple[int, ...]) -> bytearray:
    """A header up to its checksums."""
    front = bytearray(SYNC)
    front += bytes((kind, sequence, 0))
    for place, number in enumerate(numbers):
        if number:
            front[_FIXED - 1] |= 1 << place
            while number > 0x7F:
                front.append(number & 0x7F | 0x80)
                number >>= 7
            front.append(number)
    return front


def frame(record: Record, at: Mark, commits: bool) -> tuple[bytes, Entry]:
    """A record's header and entry."""
    numbers = len(record.payload), *record[2:]
    front = _front(record.kind | COMMITS * commits, at.sequence, numbers)
    checksum = _checksum(at.offset, front, record.payload)
    front += checksum.to_bytes(4, "little")
    front += crc_hqx(front, 0xFFFF).to_bytes(2, "little")
    end = at.offset + len(front) + numbers[0]
    return bytes(front), Entry._make((record.kind, *numbers, commits, at.sequence, checksum, at.offset, end))


def header_of(entry: Entry) -> bytes:
    front = _front(entry.kind | COMMITS * entry.commits, entry.sequence, entry[1 : 1 + _NUMBERS])
    front += entry.checksum.to_bytes(4, "little")
    return bytes(front + crc_hqx(front, 0xFFFF).to_bytes(2, "little"))


def unchecked_entry(record: Record, at: Mark, commits: bool) -> Entry:
    """The entry that `frame` gives, but with a checksum of 0. It is far quicker, since it builds no header."""
    numbers = len(record.payload), *record[2:]
    end = at.offset + _FIXED + _CHECKSUMS.size + numbers[0]
    for number in filter(None, numbers):
        end += (number.bit_length() + 6) // 7
    return Entry(record.kind, *numbers, commits, at.sequence, 0, at.offset, end)


def unpack_header(data: bytes, offset: int) -> Entry | None:
    """None unless these bytes, read at `offset`, start with an intact header."""
    if len(data) < _FIXED + _CHECKSUMS.size or not data.startswith(SYNC):
        return None
    kind, sequence, present = data[len(SYNC) : _FIXED]
    numbers, at, last = [0] * _NUMBERS, _FIXED, len(data) - _CHECKSUMS.size
    for place in range(_NUMBERS):
        more, shift = present >> place & 1, 0
        while more:
            if at >= last or shift == 7 * _NUMBER_BYTES:
                return None
            numbers[place] |= (data[at] & 0x7F) << shift
            more, shift, at = data[at] >> 7, shift + 7, at + 1
    checksum, own = _CHECKSUMS.unpack_from(data, at)
    if own != crc_hqx(data[: at + 4], 0xFFFF):
        return None
    end = offset + at + _CHECKSUMS.size + numbers[0]
    return Entry._make((kind & ~COMMITS, *numbers, kind >= COMMITS, sequence, checksum, offset, end))


def is_intact(entry: Entry, header: bytes, payload: bytes) -> bool:
    front = header[: entry.end - entry.size - entry.offset - _CHECKSUMS.size]
    return len(payload) == entry.size and _checksum(entry.offset, front, payload) == entry.checksum
