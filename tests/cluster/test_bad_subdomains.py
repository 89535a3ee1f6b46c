"""Records of subdomains that pass their checksums and hold nonsense. This needs no MPI."""

import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits, read, smooth
from htrise._api import inspection
from htrise._codecs.binary import sized, varints
from htrise._storage.file_log import write_file
from htrise._storage.records import Kind, Record

GOLDEN = Path(__file__).parents[1] / "golden"
VALUES = smooth(2, (4, 3))
TOP, BOTTOM = VALUES[:, :1].tobytes(), VALUES[:, 1:].tobytes()


def old_payload(parts):
    return varints(len(parts)) + b"".join(varints(*numbers) + sized(data) for *numbers, data in parts)


def new_payload(parts):
    entries = (varints(*numbers, len(data)) + zlib.crc32(data).to_bytes(4, "little") for *numbers, data in parts)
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
