"""Fuzzes the reading of whole files: python fuzz/reading.py CORPUS [libFuzzer's options]. It needs atheris.

An input is a list of records with no checksums. It is framed anew, so that mutations reach the payloads' parsers;
flags then damage a record, or pass bytes through as they are. Anything but `FormatError` is a finding.
"""

import itertools
import math
import sys
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

import htrise
from htrise._api import inspection
from htrise._storage.file_log import FileLog
from htrise._storage.records import START, Kind, Record, frame, preamble

CODECS: list[dict[str, Any]] = [{"quantize": False}, {"quantize": True}, {"effort": "small"}]
SEPARATOR = b"\xfeREC"
FRONT = 9  # bytes: the kind, flags, and the seven numbers of a `Record`
COMMITS, BAD_HEADER, BAD_PAYLOAD, UNFRAMED = 1, 2, 4, 8
DEFLATED_FROM: dict[int, int] = {Kind.ARRAY: 0, Kind.MISSING_MASK: 5}
MOST_VALUES = 1 << 16  # a sound file can describe more than fits in memory
LONGEST_LEAF = 100  # whose matrix is asked for


def mended(data: bytes) -> bytes:
    content, at = bytearray(preamble()), START
    for unframed in data.split(SEPARATOR):
        (kind, flags, *numbers), payload = unframed[:FRONT].ljust(FRONT, b"\0"), unframed[FRONT:]
        if flags & UNFRAMED:
            content += payload
            at = at._replace(offset=len(content))
            continue
        if (start := DEFLATED_FROM.get(kind)) is not None:
            payload = payload[:start] + zlib.compress(payload[start:])
        numbers = [number if number < 208 else 1 << number - 200 for number in numbers]
        header, entry = frame(Record(kind % 128, payload, *numbers), at, bool(flags & COMMITS))
        content += header + payload
        content[entry.offset] ^= flags & BAD_HEADER
        content[-1] ^= flags & BAD_PAYLOAD
        at = at.after(entry)
    return bytes(content)


def unframed(path: Path) -> bytes:
    """The input that `mended` turns into this file."""
    log, unframed_records = FileLog(path, "r"), []
    for entry in (entry for _, commit in log.scan() for entry in commit):
        payload = log.read(entry.offset, entry.checksum)
        kind, _, *numbers = entry.with_payload(payload)
        if (start := DEFLATED_FROM.get(kind)) is not None:
            payload = payload[:start] + zlib.decompress(payload[start:])
        unframed_records.append(bytes([kind, entry.commits, *numbers]) + payload)
    return SEPARATOR.join(unframed_records)


def seeds(path: Path) -> Iterator[bytes]:
    """Small files that between them have every kind of record."""
    waves = np.sin(np.arange(72).reshape(6, 3, 4) / 9)
    with_missing = np.where(waves > 0.9, np.nan, waves)
    cases: list[tuple[float, Any, dict[str, Any]]] = [
        (0.1, with_missing, {}),
        (0.01, waves.astype(np.float32), {"field_axis": 0, "normalize": "zscore"}),
        (0.1, waves, {"field_axis": 1, "reshape": (3, 2, 2), "tree": ((2, 0), 1)}),
        (1e-17, np.ones((6, 3, 4)) * np.arange(4) / 7, {}),
        (0, np.ma.array(np.ones((6, 3), ">i2"), mask=[[False, True, False]] * 6), {}),
    ]
    for codec in CODECS:
        for rtol, data, options in cases:
            with htrise.File(path, "w") as file:
                stream = file.create("u", rtol, **codec, **options)
                stream.append(data[:4])
                stream.rewind(3)
                stream.append(data[4:5])
                stream.append(data[5:])
            yield unframed(path)
    yield from _larger_seeds(path)
    # Nothing writes record kinds 12 to 15 any more, so these files are kept.
    yield from map(unframed, sorted(Path(__file__).with_name("seeds").glob("*.htr")))
    yield unframed(
        Path(__file__).parents[1] / "tests/golden/subdomain-tables.htr"
    )  # only several processes write kind 22
    with htrise.File(path, "w") as file:
        file.attrs.update(a="text", b=np.array(["x", "yz"]), c=0.5, d=b"raw")
        file.store("g/x", np.ma.masked_equal([[1, 2]], 2), dims=("y", "x")).attrs["n"] = np.int8(1)
        file.store("names", np.array(["a", "bc"], object))
        file.store("letters", np.array(["a", "bc"]))
        file.create("time", 0, dims=("time",)).append(np.arange(3).astype("M8[s]"))
    yield unframed(path)


def _larger_seeds(path: Path) -> Iterator[bytes]:
    """What only `quantize=True` writes, and only for more values."""
    time, field, row, column = np.ogrid[:6, :2, :9, :14]
    frames = (np.sin(row / 2 + field) * np.cos(column**2 / 9 + time / 40) * 10.0**field).astype(np.float32)
    wide = np.repeat(frames[:, 0], 40, axis=2)
    cases: list[tuple[float | None, Any, dict[str, Any]]] = [
        (1e-3, frames, {}),
        (1e-3, frames + 1e3, {"field_axis": 0, "normalize": "zscore"}),
        (1e-3, frames * np.float32(4) ** time, {"tree": "balanced", "field_axis": 0}),
        (1e-2, frames, {"tree": "train", "tile": (2, 5, 8)}),
        (1e-2, np.where(frames > 9, np.nan, frames), {"tree": "balanced"}),
        (1e-11, frames[..., :4, :5].astype(float) + 1e3, {"tree": "flat", "field_axis": 0, "normalize": "zscore"}),
        (1e-1, wide, {"tile": (9, 512)}),
        (None, frames, {"max_error": (0.1, 0.3), "field_axis": 0}),
        (0, frames[..., :4, :4].round().astype(np.float64), {}),
        (0, (3 * wide).astype(np.int8), {"tile": (9, 512)}),
    ]
    for (rtol, data, options), effort in itertools.product(cases, ("small", "balanced")):
        if "tree" in options and effort != "small":  # bases are the same at any effort
            continue
        with htrise.open(path, "w", rtol, effort=effort, **options) as stream:
            for batch in np.split(data, [3, 4, 5]):
                stream.append(batch)
        yield unframed(path)


def exercise(path: Path, data: bytes) -> int:
    """Reads all that an input's file offers. Returns how many of its variables could be read whole."""
    path.unlink(missing_ok=True)  # some file systems wait for the disk when a file is emptied
    path.write_bytes(mended(data))
    whole = 0
    with warnings.catch_warnings(), suppress(htrise.FormatError):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", htrise.UnfinishedFileWarning)
        warnings.simplefilter("ignore", htrise.DamagedFileWarning)
        with htrise.File(path, threads=1) as file:
            repr((file, file.attrs, inspection.all_damage(file)))
            for variable in file.values():
                repr((variable, variable.attrs, variable.dims, variable.nbytes))
                with suppress(htrise.FormatError):
                    if isinstance(variable, htrise.Stream):
                        _exercise_stream(variable)
                    if math.prod(filter(None, variable.shape)) <= MOST_VALUES:
                        values = variable[...]
                        assert (values.shape, values.dtype) == (variable.shape, variable.dtype)
                        whole += 1
    return whole


def _exercise_stream(stream: htrise.Stream) -> None:
    repr((stream.options, stream.layout, stream.ranks, list(inspection.batches(stream))))
    with suppress(htrise.FormatError):
        assert max(stream.shape[1:], default=1) > LONGEST_LEAF or stream.cores.keys() == stream.ranks.keys()
    runs = inspection.readable(stream)
    for run in runs[:4] if math.prod(stream.shape[1:]) <= MOST_VALUES else ():
        try:
            stream[run[-1]]
            stream[(run[0], *[-1] * (stream.ndim - 1))]
        except htrise.FormatError as error:
            raise AssertionError("a sample that was called readable is not") from error


def main() -> None:
    import atheris

    corpus = Path(sys.argv[1])
    corpus.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fuzzed.htr")

        def one_input(data: bytes) -> None:
            exercise(path, data)

        for number, seed in enumerate(seeds(path)):
            (corpus / f"seed{number}").write_bytes(seed)
        atheris.instrument_all()
        atheris.Setup([sys.argv[0], "-timeout=20", "-malloc_limit_mb=512", "-max_len=4096", *sys.argv[1:]], one_input)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
