"""Records of subdomains that pass their checksums and hold nonsense. This needs no MPI."""

import io
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits, read, smooth
from htrise._api import inspection
from htrise._codecs.binary import sized, varints
from htrise._container.parts import part_checksum
from htrise._storage.file_log import write_file
from htrise._storage.records import Kind, Record
from htrise._storage.remote_log import RemoteLog

GOLDEN = Path(__file__).parents[1] / "golden"
VALUES = smooth(2, (4, 3))
TOP, BOTTOM = VALUES[:, :1].tobytes(), VALUES[:, 1:].tobytes()


def old_payload(parts):
    return varints(len(parts)) + b"".join(varints(*numbers) + sized(data) for *numbers, data in parts)


def checksum(kind, data):
    is_chunk = kind == Kind.CHUNK and data.startswith(b"HTC")
    return (part_checksum(kind, data) if is_chunk else zlib.crc32(data)).to_bytes(4, "little")


def new_payload(parts):
    entries = (varints(*numbers, len(data)) + checksum(numbers[-2], data) for *numbers, data in parts)
    front = sized(varints(len(parts)) + b"".join(entries))
    return front + zlib.crc32(front).to_bytes(4, "little") + b"".join(data for *_, data in parts)


def commits_of(stream):
    return list(stream._archive.copy_of(stream._number))


def written(path, kind, payload):
    commits = commits_of(htrise.compress(VALUES, 0, quantize=False))
    commits[-1][-1] = Record(kind, payload, 2)
    write_file(path, [*commits, [Record(Kind.END, b"[[2,0]]")]])
    return path


@pytest.mark.parametrize(("kind", "pack"), [(Kind.PARTS, old_payload), (Kind.SUBDOMAINS, new_payload)])
def test_nonsense_is_refused(path, kind, pack):
    top, bottom = (0, 0, 1, 3, Kind.VALUES, 2, TOP), (1, 0, 3, 3, Kind.VALUES, 2, BOTTOM)
    good = pack([top, bottom])
    assert_same_bits(read(written(path, kind, good)), VALUES)
    others = [
        (0, 0, 3, 3, Kind.VALUES, 2, BOTTOM),  # overlaps
        (2, 0, 3, 3, Kind.VALUES, 2, BOTTOM),  # leaves the sample
        (1, 0, 3, 3, Kind.VALUES, 3, BOTTOM),
        (1, 0, 3, 3, Kind.VALUES, 2, BOTTOM[1:]),
        *((1, 0, 3, 3, inner, 2, BOTTOM) for inner in (*Kind, 99) if inner != Kind.VALUES),
    ]
    payloads = [b"", b"\xff" * 20, varints(1 << 50), good[:-1], good + b"\0", pack([]), pack([top]), pack([top, top])]
    if kind == Kind.SUBDOMAINS:
        payloads += [good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :] for at in range(len(good))]
    for payload in payloads + [pack([top, other]) for other in others]:
        with htrise.open(written(path, kind, payload)) as stream:
            assert inspection.readable(stream) == []
            with pytest.raises(htrise.FormatError):
                stream[...]


@pytest.mark.parametrize("name", ["subdomains.htr", "subdomain-tables.htr"])
def test_a_changed_byte_raises_nothing_but_a_format_error(path, name):
    rng = np.random.default_rng(0)
    with htrise.File(GOLDEN / name) as file:
        streams = [commits_of(stream) for stream in file.values()]
    for commits in streams * 10:
        changed = [list(records) for records in commits]
        records = [it for it in changed if it[-1].kind in (Kind.PARTS, Kind.SUBDOMAINS)][rng.integers(2)]
        payload = bytearray(records[-1].payload)
        payload[rng.integers(min(len(payload), 60))] = rng.integers(256)
        records[-1] = records[-1]._replace(payload=bytes(payload))
        write_file(path, [*changed, [Record(Kind.END, b"[null]")]])
        with htrise.open(path) as stream:
            inspection.readable(stream)
            for key in (np.s_[-1], np.s_[:, 1, 5:9]):
                with suppress(htrise.FormatError):
                    stream[key]


def in_rows(path, values):
    """The bytes of a file of one sample, with a subdomain for each row."""
    chunks = [commits_of(htrise.compress(row[None, None], 0))[-1][-1].payload for row in values]
    parts = [(row, 0, 1, values.shape[1], Kind.CHUNK, 1, chunk) for row, chunk in enumerate(chunks)]
    commits = commits_of(htrise.compress(values[None], 0))
    commits[-1][-1] = Record(Kind.SUBDOMAINS, new_payload(parts), 1)
    write_file(path, [*commits, [Record(Kind.END, b"[[1,0]]")]])
    return path.read_bytes()


def test_a_file_that_is_replaced_after_the_table_was_read(path):
    """Random bytes are stored as they are, so both files have their parts at the same places."""
    old, new = np.random.default_rng(0).integers(0, 256, (2, 2, 200_000), np.uint8)
    content = in_rows(path, new)
    assert len(in_rows(path, old)) == len(content)
    with path.open("rb", buffering=0) as file, htrise.open(file) as stream:
        assert_same_bits(stream[0, 0, :5], old[0, :5])
        path.write_bytes(content)
        with pytest.raises(htrise.FormatError, match="overwritten"):
            stream[0, 1, :5]


def test_the_headers_of_subdomains_are_fetched_at_once(path, monkeypatch):
    values = np.random.default_rng(0).integers(0, 256, (8, 200_000), np.uint8)
    rounds, keep = [], RemoteLog._keep
    with htrise.open(io.BytesIO(in_rows(path, values))) as stream:
        monkeypatch.setattr(RemoteLog, "_keep", lambda log, extents: rounds.append(extents) or keep(log, extents))
        assert_same_bits(stream[0, :, :5], values[:, :5])
    assert len(rounds) <= 3  # the table, the headers and the tiles
