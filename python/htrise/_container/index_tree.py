"""The stored index's parts, as in docs/format-index.md: runs of records, nodes that list them, and the root."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

from htrise._codecs.binary import pack_json
from htrise._container.state import MOST_SAMPLES
from htrise._storage.copies import Copy, Table, copies_in, pack_table, unpack_table
from htrise._storage.records import VERSION, Entry, Mark

_MOST_HEIGHT = 8


class Run(NamedTuple):
    """Consecutive records of one stream's samples, which lie so near each other that a reader scans for them."""

    samples: int  # of which a rewind may have dropped the last
    offset: int  # of the first record
    checksum: int  # the sum of the records', modulo 2**32
    span: int  # bytes from the first record's offset to the last one's
    settings: bytes  # the payload of those in force at the first record
    mask_distance: int  # bytes back to the first record of a mask that the run needs, and that lies before it; or 0
    opens_batch: bool  # the first record does

    @property
    def height(self) -> int:
        return 0


class Link(NamedTuple):
    """To a node."""

    samples: int
    offset: int
    checksum: int
    height: int  # above that of all its children


Child: TypeAlias = Run | Link


class Summary(NamedTuple):
    """Of a variable. A fixed array has only its bytes."""

    stored_bytes: int
    rewinds: int = 0
    source_bytes: int = 0
    chunked: bool = False
    children: Sequence[Child] = ()


class Root(NamedTuple):
    mark: Mark  # after it
    records: int  # about how many come before it
    catalog: list[Copy]  # the records that still matter, besides those of samples
    summaries: list[Summary]


class _Packer:
    """The children of one table share its lists of settings and of checksums."""

    def __init__(self) -> None:
        self._settings, self._checksums = dict[bytes, int](), list[int]()

    def rows(self, children: Iterable[Child]) -> list[list[int]]:
        rows, offset = [], 0
        for child in children:
            row = [child.samples, child.offset - offset]
            if isinstance(child, Run):
                settings = self._settings.setdefault(child.settings, len(self._settings))
                row += [child.span, settings, child.mask_distance, int(child.opens_batch)]
            rows.append(row if isinstance(child, Run) else [*row, child.height])
            self._checksums.append(child.checksum)
            offset = child.offset
        return rows

    def pack(self, fields: dict[str, Any], copies: Iterable[Copy] = (), last: Sequence[int] = ()) -> bytes:
        settings = {"settings": list(map(json.loads, self._settings))}
        return pack_table(fields | settings, copies, [*self._checksums, *last])


def pack_node(children: Iterable[Child]) -> bytes:
    packer = _Packer()
    return packer.pack({"children": packer.rows(children)})


def pack_root(at: Mark, records: int, catalog: Iterable[Copy], summaries: Iterable[Summary]) -> bytes:
    """`at` is the root's own place."""
    packer = _Packer()
    variables = [[*map(int, one[:4]), packer.rows(one.children)] for one in summaries]
    fields = {"version": VERSION, "records": records, "variables": variables}
    return packer.pack(fields, catalog, (at.fingerprint & 0xFFFFFFFF, at.fingerprint >> 32))


def unpack_node(payload: bytes, link: Link) -> list[Child]:
    table = unpack_table(payload)
    children = _children(table.fields["children"], _settings(table), iter(table.checksums), link.offset)
    if any(child.height >= link.height for child in children) or sum(it.samples for it in children) < link.samples:
        raise ValueError("a node of the index does not fit its link")
    return children


def unpack_root(payload: bytes, entry: Entry) -> Root:
    table = unpack_table(payload)
    if table.fields["version"] != VERSION:
        raise ValueError("the index is of another version")
    catalog, settings = list(copies_in(table, entry.offset)), _settings(table)
    checksums, summaries = iter(table.checksums[len(catalog) :]), []
    for stored_bytes, rewinds, source_bytes, chunked, rows in table.fields["variables"]:
        _check_counts(stored_bytes, rewinds, source_bytes, chunked)
        children = _children(rows, settings, checksums, entry.offset)
        summaries.append(Summary(stored_bytes, rewinds, source_bytes, bool(chunked), children))
    low, high = checksums
    _check_counts(records := table.fields["records"])
    return Root(Mark(entry.offset, entry.sequence, high << 32 | low).after(entry), records, catalog, summaries)


def root_checksum(root: Entry) -> int:
    """As an end mark repeats it. With bit 32 set, it takes five bytes of the header whatever its value."""
    return 1 << 32 | root.checksum


def _settings(table: Table) -> list[bytes]:
    return list(map(pack_json, table.fields["settings"]))


def _children(rows: list[list[int]], settings: list[bytes], checksums: Iterator[int], before: int) -> list[Child]:
    children: list[Child] = []
    offset = total = 0
    for (samples, step, *rest), checksum in zip(rows, checksums, strict=False):
        offset, total = offset + step, total + samples
        _check_counts(samples - 1, offset, *rest)
        if len(rest) == 1 and 0 < rest[0] <= _MOST_HEIGHT:
            children.append(Link(samples, offset, checksum, rest[0]))
        else:
            span, number, mask_distance, opens_batch = rest
            children.append(Run(samples, offset, checksum, span, settings[number], mask_distance, bool(opens_batch)))
        if offset >= before:
            raise ValueError("the index points past itself")
    if len(children) < len(rows) or total > MOST_SAMPLES:
        raise ValueError("the index has too few checksums, or too many samples")
    return children


def _check_counts(*numbers: object) -> None:
    for number in numbers:
        if type(number) is not int or number < 0:
            raise ValueError("a number in the index is out of range")
