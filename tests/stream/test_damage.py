"""Damage is named, spares what does not depend on it, and is never decoded into wrong numbers."""

import os
import pickle
import warnings
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pytest

import htrise
from helpers import CODECS, assert_same_bits, noise, read, smooth, write
from htrise._api import inspection
from htrise._storage import records
from htrise._storage.file_log import FileLog
from htrise._storage.records import Kind

SHAPE = (2, 3)
EXTRA = noise(1, SHAPE, 5)


class Sound(NamedTuple):
    content: bytes
    entries: list
    moments: dict  # what the file held when it had each size
    closed: list  # its sizes when closed

    @property
    def values(self):
        return list(self.moments[len(self.content)].values())


def snapshot(file):
    """Each variable's samples as bytes; a fixed array is one."""
    return {
        name: [it.tobytes() for it in ([variable[...]] if name == "x" else variable[...])]
        for name, variable in file.items()
    }


@pytest.fixture(autouse=True)
def no_syncing(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # thousands of files are closed


@pytest.fixture(scope="module", autouse=True)
def tiny_chunks():
    """These batches are so small that they would be stored as plain values."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("htrise._codecs.chunk.writing._TINY_BATCH", 8)
        yield


@pytest.fixture(scope="module", params=CODECS, ids=str)
def sound(request, tiny_chunks, tmp_path_factory):
    """A small file with every kind of record."""
    path, moments, closed = tmp_path_factory.mktemp("sound") / "sound.htr", {records.PREAMBLE_SIZE: {}}, []
    u = smooth(8, SHAPE).astype(np.float32)
    u[2, 0, 1] = u[3, 1, 1] = u[5:7, 0, 0] = np.nan
    u[4] = noise(1, SHAPE)
    first = [
        lambda: file.create("u", 0.2, **request.param),
        lambda: file.create("t", 0, **request.param),
        lambda: file.store("x", [1, 2]),
        lambda: file.append({"u": u[:2], "t": [0, 1]}),
        lambda: file.attrs.update(a=1),
        lambda: file.append({"u": u[2:4], "t": [2, 3]}),
        lambda: file.append({"u": -u[:1], "t": [9]}),
    ]
    second = [
        lambda: file.rewind(3),
        lambda: file.require("u", 0.01).attrs.update(b=2),
        *(lambda at=at: file.append({"u": u[at : at + 1], "t": [at]}) for at in (4, 5, 6)),
    ]
    for steps in (first, second):
        with htrise.File(path, "a") as file:
            for step in steps:
                step()
                held = moments[file.stored_bytes] = snapshot(file)
        moments[file.stored_bytes] = held
        closed.append(file.stored_bytes)
    return Sound(path.read_bytes(), [it for _, commit in FileLog(path, "r").scan() for it in commit], moments, closed)


def replace(path, content):
    path.unlink(missing_ok=True)  # some file systems wait for the disk when a file is emptied
    path.write_bytes(content)


@contextmanager
def opened(path, mode="r"):
    """The file, and the classes of the warnings that opening it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        file = htrise.File(path, mode)
    with file:
        yield file, [it.category for it in caught]


def salvage(file, values):
    """Which samples of each variable can be read, once those have been seen to be right, and the others to raise."""
    found = []
    for variable, expected in zip(file.values(), values, strict=True):
        if isinstance(variable, htrise.FixedArray):
            readable = [0] * inspection.is_readable(variable)
            key, others = (..., []) if readable else (None, [...])
        else:
            key = readable = [sample for run in inspection.readable(variable) for sample in run]
            others = set(range(len(variable))) - set(readable)
            assert len(variable) == len(expected) or (expected is values[2] and not len(variable))
        assert not readable or variable[key].tobytes() == b"".join(expected[sample] for sample in readable)
        for other in others:
            with pytest.raises(htrise.FormatError, match="damaged"):
                variable[other]
        found.append(set(readable))
    return found


def test_a_cut_at_every_byte(path, sound):
    for size in range(len(sound.content)):
        replace(path, sound.content[:size])
        expected = sound.moments[max((end for end in sound.moments if end <= size), default=records.PREAMBLE_SIZE)]
        if not expected:
            with pytest.raises(htrise.FormatError, match="stops before its first record"):
                read(path)
        if size >= records.PREAMBLE_SIZE:
            with opened(path) as (file, warned):
                assert snapshot(file) == expected
                assert warned == [htrise.UnfinishedFileWarning] * (size not in sound.closed)
        with opened(path, "a") as (file, _):
            file.create("more", 0).append(EXTRA)
        with htrise.File(path) as file:
            assert snapshot(file) == expected | {"more": [EXTRA.tobytes()]}


def test_a_flipped_bit_in_every_byte(path, sound):
    whole = [set(range(len(samples))) for samples in sound.values]
    for at in range(len(sound.content)):
        damaged = bytearray(sound.content)
        damaged[at] ^= 1 << at % 8
        replace(path, damaged)
        hit = next((entry for entry in sound.entries if entry.offset <= at < entry.end), None)
        with opened(path) as (file, warned):
            found, named = salvage(file, sound.values), inspection.all_damage(file)
        if hit is sound.entries[-1]:  # a bad end mark is a torn tail
            assert (found, warned) == (whole, [htrise.UnfinishedFileWarning])
            continue
        assert named == [(0, records.PREAMBLE_SIZE) if hit is None else (hit.offset, hit.end)]
        assert warned in ([], [htrise.DamagedFileWarning])
        for number, (readable, samples) in enumerate(zip(found, whole, strict=True)):
            assert readable >= samples - at_risk(sound, hit, number), (at, hit)
        with pytest.raises(htrise.FormatError, match="damaged at byte"):
            htrise.File(path, "a")
        assert path.read_bytes() == damaged


def at_risk(sound, hit, variable):
    """The samples that may depend on a record."""
    harmless = (Kind.END, Kind.ATTRIBUTES, Kind.FILE_ATTRIBUTES, Kind.REWIND)
    if hit is None or hit.variable != variable or hit.kind in harmless:
        return set()
    if variable == 2:
        return {0}
    later = [it for it in sound.entries if it.variable == variable and it.offset >= hit.offset]
    if hit.kind == Kind.VARIABLE:
        later = []
    elif hit.kind in (Kind.LATENTS, Kind.VALUES, Kind.CHUNK):
        later = [hit]
    elif hit.kind == Kind.MISSING_MASK:
        later = [it for it in later if it.mask_number == hit.mask_number]
    return {sample for it in later for sample in range(it.start, it.start + it.samples)}


@pytest.mark.parametrize("size", [40, 300])
def test_a_run_of_bytes_that_is_lost(path, sound, size):
    salvaged = 0
    for at in range(records.PREAMBLE_SIZE, sound.entries[-1].offset - size, 13):
        replace(path, sound.content[:at] + bytes(size) + sound.content[at + size :])
        with opened(path) as (file, _):
            salvaged += sum(map(len, salvage(file, sound.values)))
            assert inspection.all_damage(file)
    assert salvaged


def test_without_its_rewind_no_earlier_sample_is_trusted(path, sound):
    first, second = [it for it in sound.entries if it.kind == Kind.REWIND and it.variable == 1]
    replace(path, sound.content[: first.offset] + bytes(second.end - first.offset) + sound.content[second.end :])
    with opened(path) as (file, warned):
        assert (salvage(file, sound.values)[1], warned) == ({3, 4, 5}, [htrise.DamagedFileWarning])


def test_a_damaged_file_is_named_and_pickles_but_is_not_copied(path):
    content = bytearray(write(path, [EXTRA, 2 * EXTRA, 3 * EXTRA], 0).read_bytes())
    hit = [it for _, commit in FileLog(path, "r").scan() for it in commit if it.samples][1]
    content[hit.offset] ^= 1
    replace(path, content)
    with pytest.warns(htrise.DamagedFileWarning, match=f"damaged in bytes {hit.offset} to {hit.end - 1}"):
        stream = htrise.open(path)
    assert_same_bits(pickle.loads(pickle.dumps(stream))[0], EXTRA[0])
    with pytest.raises(htrise.FormatError, match="samples 1 to 1 are lost"):
        stream[...]
    with pytest.raises(htrise.FormatError, match="damaged at byte"):
        stream.save(path.with_name("copy.htr"))
    assert os.listdir(path.parent) == [path.name]


def test_a_commit_that_is_missing_or_repeated(path, sound):
    content, (start, stop) = sound.content, list(sound.moments)[5:7]
    for damaged in [content[:start] + content[stop:], content[:stop] + content[start:]]:
        replace(path, damaged)
        with opened(path) as (file, warned):
            assert htrise.DamagedFileWarning in warned
            assert snapshot(file) in (sound.moments[start], sound.moments[stop])
        with pytest.raises(htrise.FormatError, match="damaged"):
            htrise.File(path, "a")
        assert path.read_bytes() == damaged


def test_a_file_stored_in_a_file_is_not_taken_for_its_records(path):
    inner = np.frombuffer(write(path, np.ones((20, 1, 1), np.uint8), 0, quantize=False).read_bytes(), np.uint8)
    content = bytearray(write(path, [inner[:, None], [[7]]], 0, quantize=False).read_bytes())
    content[next(it for _, commit in FileLog(path, "r").scan() for it in commit if it.samples).offset] ^= 1
    replace(path, content)
    with opened(path) as (file, _):
        assert inspection.readable(file["data"]) == [range(len(inner), len(inner) + 1)]


@pytest.mark.parametrize("codec", CODECS, ids=str)
def test_a_file_overwritten_beneath_a_reader(path, codec):
    with htrise.open(write(path, [EXTRA], 0.1, **codec)) as stream:
        write(path, [2 * EXTRA], 0.1, **codec)
        with pytest.raises(htrise.FormatError, match="overwritten"):
            stream[0]


@pytest.mark.parametrize("content", [b"\x93NUMPY" + bytes(100), b"hi", pickle.dumps([1, 2])])
def test_other_files_are_neither_read_nor_added_to(path, content):
    replace(path, content)
    for mode, rtol in [("r", None), ("a", 0.1)]:
        with pytest.raises(htrise.FormatError, match="not an htrise file"):
            htrise.open(path, mode, rtol)
    assert path.read_bytes() == content


@pytest.mark.parametrize("mode", "ra")
def test_a_newer_format_asks_for_a_newer_htrise(path, sound, mode):
    at = records.Mark(len(sound.content), len(sound.entries) % 256, 0)
    new_kind = sound.content + records.frame(records.Record(99, b"?"), at, True)[0] + b"?"
    for content in [records.preamble(records.VERSION + 1) + sound.content[records.PREAMBLE_SIZE :], new_kind]:
        replace(path, content)
        with pytest.raises(htrise.FormatError, match="upgrade htrise"):
            htrise.File(path, mode)
        assert path.read_bytes() == content
