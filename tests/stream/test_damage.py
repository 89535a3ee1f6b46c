"""Damage is reported, and never decoded into wrong numbers."""

import os
import pickle
import struct
import warnings
import zlib
from contextlib import suppress

import pytest

import htrise
from helpers import assert_same_bits, noise, read, smooth, write
from htrise._storage import records
from htrise._storage.file_log import FileLog, write_file

SHAPE = (2, 3)
EXTRA = noise(1, SHAPE, 5)


@pytest.fixture
def sound(path, monkeypatch):
    """A small file with every kind of record: its bytes, its values, and where each commit ends with what length."""
    monkeypatch.setattr(os, "fsync", lambda _: None)  # thousands of files are closed
    commits = {}
    for mode, rtol, batch in [("w", 0.2, smooth(2, SHAPE)), ("a", 0, noise(1, SHAPE)), ("a", 0.3, smooth(1, SHAPE, 1))]:
        with htrise.open(path, mode, rtol) as stream:
            commits[stream.stored_bytes] = len(stream)
            stream.attrs["rtol"] = rtol
            stream.append(batch)
            commits[stream.stored_bytes] = len(stream)
    return path.read_bytes(), read(path), commits


def test_a_cut_at_every_byte(path, sound):
    content, values, commits = sound
    closed = list(commits)[2::2]  # as the file was after an earlier writer
    for size in range(len(content)):
        path.write_bytes(content[:size])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            length = max((length for end, length in commits.items() if end <= size), default=None)
            if length is None:
                with pytest.raises(htrise.FormatError, match="stops before its first record"):
                    read(path)
            else:
                assert read(path).tobytes() == values[:length].tobytes()
                assert ["was not closed" in str(it.message) for it in caught] == [True] * (size not in closed)
            write(path, [EXTRA], 0, "a")
        assert read(path).tobytes() == values[: length or 0].tobytes() + EXTRA.tobytes()


def test_a_flipped_bit_in_every_byte(path, sound):
    content, values, commits = sound
    for at in range(len(content)):
        damaged = bytearray(content)
        damaged[at] ^= 1 << at % 8
        path.write_bytes(damaged)
        if at >= max(commits):  # a bad end mark is a torn tail
            with pytest.warns(UserWarning, match="was not closed"):
                assert_same_bits(read(path), values)
            continue
        for mode in "a":
            with pytest.raises(htrise.FormatError, match=r"damaged|not an htrise"), htrise.open(path, mode) as stream:
                stream[...]
        assert path.read_bytes() == damaged


def test_a_damaged_batch_spares_the_others_but_is_not_copied(path, sound):
    content, values, commits = sound
    at = list(commits)[3] - 1
    path.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
    with htrise.open(path) as stream:
        assert_same_bits(stream[[0, 1, 3]], values[[0, 1, 3]])
        for call in [lambda: stream[2], lambda: stream.save(path.with_name("copy.htr"))]:
            with pytest.raises(htrise.FormatError, match="damaged at byte"):
                call()
    assert os.listdir(path.parent) == [path.name]


def test_a_commit_that_is_missing_or_repeated(path, sound):
    content, _, commits = sound
    start, stop = list(commits)[2:4]
    for damaged in [content[:start] + content[stop:], content[:stop] + content[start:]]:
        path.write_bytes(damaged)
        with pytest.raises(htrise.FormatError, match="damaged"):
            htrise.open(path, "a")


def test_a_file_overwritten_beneath_a_reader(path):
    with htrise.open(write(path, [EXTRA], 0.1)) as stream:
        write(path, [2 * EXTRA], 0.1)
        with pytest.raises(htrise.FormatError, match="overwritten"):
            stream[0]


@pytest.mark.parametrize("content", [b"\x93NUMPY" + bytes(100), b"hi", pickle.dumps([1, 2])])
def test_other_files_are_neither_read_nor_added_to(path, content):
    path.write_bytes(content)
    for mode, rtol in [("r", None), ("a", 0.1)]:
        with pytest.raises(htrise.FormatError, match="not an htrise file"):
            htrise.open(path, mode, rtol)
    assert path.read_bytes() == content


def test_a_newer_format(path, sound):
    start = records.MAGIC + struct.pack("<I", records.VERSION + 1)
    path.write_bytes(start + struct.pack("<I", zlib.crc32(start)) + sound[0][records.PREAMBLE_SIZE :])
    with pytest.raises(htrise.FormatError, match="upgrade htrise"):
        read(path)


def test_nonsense_under_good_checksums_raises_nothing_but_format_errors(path, sound):
    log, tried, decoded = FileLog(path, "r"), 0, 0
    stored = [it.with_payload(log.read(it.offset, it.checksum)) for _, entries in log.scan() for it in entries]
    for place, record in enumerate(stored):
        payload = record.payload
        changes = [payload[:at] + byte + payload[at + 1 :] for at in range(len(payload)) for byte in (b"9", b"\xff")]
        variants = [record._replace(payload=changed) for changed in [*changes, payload[:-1], payload + b"1", b""]]
        variants += [record._replace(kind=kind) for kind in range(20)]
        variants += [record._replace(**{name: number}) for name in record._fields[2:] for number in (0, 1, 7, 2**55)]
        for changed in variants:
            write_file(path, [[it] for it in (*stored[:place], changed, *stored[place + 1 :])])
            tried += 1
            with warnings.catch_warnings(), suppress(htrise.FormatError):
                warnings.filterwarnings("ignore", ".*was not closed")
                with htrise.File(path) as file:
                    for variable in file.values():
                        assert variable[...].shape == variable.shape
                        decoded += len(dict(variable.attrs))
    assert 0 < decoded < tried / 2
