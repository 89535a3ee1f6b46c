"""Past a stated limit comes a refusal that needs no memory, and so does a file that claims more than it holds."""

import json
import resource
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest

import htrise
from helpers import CODECS, exit_code, fork
from htrise._storage.file_log import write_file
from htrise._storage.records import START, Kind, Record, frame, preamble

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="reads /proc"),
    pytest.mark.filterwarnings("ignore::htrise.UnfinishedFileWarning", "ignore::htrise.DamagedFileWarning"),
]


def assert_refused_under_a_cap(call, error, message):
    def child():
        cap = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() + (100 << 20)
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        with pytest.raises(error, match=message):
            call()

    assert exit_code(fork(child)) == 0


class Lazy:
    shape, dtype, __array__ = (1 << 49,), np.dtype(float), None

    def __getitem__(self, key):
        raise AssertionError("a batch was read")


@pytest.mark.parametrize("codec", CODECS, ids=str)
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda make: make().append(np.ones((1,) * 32)), "30 axes"),
        (lambda make: make().append(np.broadcast_to(1.0, (1, 1 << 21, 1 << 20))), r"2\*\*40 values"),
        (lambda make: make(sample_shape=(1 << 41,)), r"2\*\*40 values"),
        (lambda make: make().append(np.broadcast_to(1.0, ((1 << 48) + 1, 2))), r"2\*\*48 samples"),
        (lambda make: make().append(Lazy()), r"2\*\*48 samples"),
        (lambda make: htrise.compress(np.broadcast_to(1.0, 1 << 49), 0.1), r"2\*\*48 samples"),
        (lambda make: make(reshape=(1,) * 32), "limit of 31"),
        (lambda make: make().attrs.update(a=np.broadcast_to(1.0, 1 << 40)), "1 MiB"),
        (lambda make: make().attrs.update(a="x" * (1 << 21)), "1 MiB"),
        (lambda make: make().attrs.update({"x" * (1 << 21): 1}), "1 MiB"),
    ],
)
def test_writing_past_a_limit(codec, call, message):
    assert_refused_under_a_cap(lambda: call(lambda **more: htrise.Stream(0.1, **codec, **more)), ValueError, message)


def test_a_writer_keeps_to_the_limits_of_readers(path, monkeypatch):
    monkeypatch.setattr("htrise._codecs.paper.records.MOST_BASIS_VALUES", 30)
    monkeypatch.setattr("htrise._container.archive.MOST_VARIABLES", 1)
    with htrise.File(path, "w") as file:
        with pytest.raises(ValueError, match="bases pass the limit"):
            file.create("u", 0.1, quantize=False).append(np.eye(6)[None])
        with pytest.raises(ValueError, match="limit of 1 variables"):
            file.store("x", 1)
        assert (list(file), len(file["u"])) == (["u"], 0)


def text(kind, value, **numbers):
    return Record(kind, json.dumps(value).encode(), **numbers)


def stream_of(shape, *more):
    settings = {"rtol": 0.1, "sample_shape": shape, "dtype": "<f8", "source_itemsize": 8, "quantize": False}
    return [text(Kind.VARIABLE, {"name": "u"}), text(Kind.SETTINGS, settings), *more]


def growth(ranks, values, revision):
    payload = np.array([ranks, range(len(ranks))], "<u4").tobytes() + np.ones(values).tobytes()
    return Record(Kind.GROWTH, payload, epoch=1, revision=revision)


def array_of(shape, size, payload):
    fields = {"name": "u", "dtype": "|u1", "shape": shape, "size": size}
    return [text(Kind.VARIABLE, fields), Record(Kind.ARRAY, payload)]


def bomb():
    """Inflates to 200 MiB."""
    deflater = zlib.compressobj(1)
    return b"".join([deflater.compress(bytes(1 << 20)) for _ in range(200)]) + deflater.flush()


WIDE = text(Kind.EPOCH, {"reshape": [2] * 30, "tree": [list(range(29)), 29]}, epoch=1)
ONE = Record(Kind.VALUES, bytes(8), 1, mask_number=1)
FILES = {
    "axes": (lambda: stream_of([1] * 31), "30 axes"),
    "sample": (lambda: stream_of([1 << 41]), r"2\*\*40"),
    "samples": (lambda: stream_of([], Record(Kind.VALUES, b"", 1 << 50)), "out of range"),
    "values that are not there": (lambda: stream_of([1 << 30], Record(Kind.VALUES, b"", 1 << 10)), "shorter"),
    "vectors that are not there": (lambda: stream_of([2] * 30, WIDE, growth([2] * 26 + [1] * 5, 0, 1)), "shorter"),
    "ranks": (
        lambda: stream_of([2] * 30, WIDE, growth([1] * 31, 61, 1), growth([2] * 29 + [1, 1], 58, 2)),
        r"limit of 2\*\*28",
    ),
    "mask": (
        lambda: stream_of([], Record(Kind.MISSING_MASK, b"\1\0\0\0\0" + bomb(), mask_number=1), ONE),
        "wrong size",
    ),
    "array": (lambda: array_of([1 << 20, 1 << 20], 1, b""), "1 GiB"),
    "array that is not there": (lambda: array_of([1 << 30], 1 << 30, zlib.compress(b"")), "wrong size"),
    "array that inflates": (lambda: array_of([1], 1, bomb()), "wrong size"),
    "variables": (lambda: [text(Kind.VARIABLE, {"name": "u"}, variable=1 << 40)], "limit of 65536"),
    "epochs": (lambda: stream_of([2] * 30, WIDE._replace(epoch=1 << 40)), "out of order"),
    "nesting": (lambda: [Record(Kind.FILE_ATTRIBUTES, b"[" * 100_000)], "cannot be read"),
}


@pytest.mark.parametrize("name", FILES)
def test_reading_a_file_that_claims_too_much(path, name):
    def read():
        variable = htrise.File(path)["u"]
        if isinstance(variable, htrise.FixedArray):
            return variable[...]
        reader = variable._reader()  # indexing would first make room for the samples that were asked for
        return [reader.check(chunk) for chunk in reader.state.all_records()]

    write_file(path, [FILES[name][0]()])
    assert_refused_under_a_cap(read, htrise.FormatError, FILES[name][1])


def test_a_header_that_claims_more_than_the_file_holds(path):
    class Vast(bytes):
        def __len__(self):
            return 1 << 50

    path.write_bytes(preamble() + frame(Record(Kind.VARIABLE, Vast()), START, True)[0])
    assert_refused_under_a_cap(lambda: htrise.open(path), htrise.FormatError, "stops before")
