"""The payload that the records of the index share, and the copies of other records that it may hold."""

import json
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from htrise._storage.records import Entry, header_of, is_intact

MOST_INFLATED = 1 << 26  # bytes of a table and its data
_QUICKLY_FROM = 1 << 16  # bytes of data; so many are floats or deflated already, and gain little from a long search
_NUMBERS = 12  # in a copy's row, before its pieces


class Table(NamedTuple):
    fields: dict[str, Any]
    data: bytes
    checksums: Sequence[int]


class Copy(NamedTuple):
    """Of a record's header, and of none, some or all of its payload."""

    entry: Entry
    pieces: tuple[tuple[int, bytes], ...] = ()  # each with its start in the payload

    @property
    def payload(self) -> bytes | None:
        """None unless it is all here."""
        data = self.pieces[0][1] if self.pieces else b""
        return data if len(data) == self.entry.size else None

    @property
    def is_true(self) -> bool:
        """Whether a whole copy has its record's checksum."""
        return self.payload is None or is_intact(self.entry, header_of(self.entry), self.payload)

    def placed(self) -> list[tuple[int, bytes]]:
        """Its bytes, with the offsets at which the file has them."""
        first = self.entry.end - self.entry.size
        return [(self.entry.offset, header_of(self.entry)), *((first + start, data) for start, data in self.pieces)]


def pack_table(fields: dict[str, Any], copies: Iterable[Copy] = (), checksums: Sequence[int] = ()) -> bytes:
    """Checksums are not deflated, so a stream in memory, which has none, still knows the size that it is saved in."""
    rows, data, own, offset = [], [], [], 0
    for entry, pieces in sorted(copies, key=lambda copy: copy.entry.offset):
        spans = (number for start, piece in pieces for number in (start, len(piece)))
        rows.append([entry.offset - offset, *map(int, entry[:11]), *spans])
        data += [piece for _, piece in pieces]
        own.append(entry.checksum)
        offset = entry.offset
    text = json.dumps(fields | {"copies": rows} if rows else fields, separators=(",", ":")).encode()
    if len(whole := b"".join([text, b"\n", *data])) > MOST_INFLATED:
        raise OverflowError("a table is too large")
    own += checksums
    # In bits. zlib takes 6 bytes of memory for each byte of its window, and by default 256 kB for any input.
    window = min(max(len(whole).bit_length() - 3, 10), zlib.MAX_WBITS)
    deflater = zlib.compressobj(6 if len(whole) - len(text) < _QUICKLY_FROM else 1, wbits=window, memLevel=window - 8)
    return struct.pack(f"<{1 + len(own)}I", len(own), *own) + deflater.compress(whole) + deflater.flush()


def unpack_table(payload: bytes) -> Table:
    start = 4 + 4 * int.from_bytes(payload[:4], "little")
    inflater = zlib.decompressobj(0)  # with the window that it was written with
    text, _, data = inflater.decompress(payload[start:], MOST_INFLATED).partition(b"\n")
    if not inflater.eof or inflater.unused_data:
        raise ValueError("a table has the wrong size")
    return Table(json.loads(text), data, struct.unpack(f"<{start // 4 - 1}I", payload[4:start]))


def copies_in(table: Table, before: int) -> Iterator[Copy]:
    """`before` is the offset of the table's own record."""
    offset = done = 0
    for number, row in enumerate(table.fields.get("copies", ())):
        if not all(type(it) is int and 0 <= it < 1 << 56 for it in row):
            raise ValueError("a copy's number is out of range")
        offset += row[0]
        fields, pieces = (*row[1:10], bool(row[10]), row[11], table.checksums[number], offset), []
        entry = Entry._make((*fields, offset + len(header_of(Entry._make((*fields, 0)))) + row[2]))
        for start, size in zip(row[_NUMBERS::2], row[_NUMBERS + 1 :: 2], strict=True):
            pieces.append((start, table.data[done : (done := done + size)]))
            if start + size > entry.size or done > len(table.data):
                raise ValueError("a copy is larger than its record")
        if entry.end > before:
            raise ValueError("a copy comes before its record")
        yield Copy(entry, tuple(pieces))
