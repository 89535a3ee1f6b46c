"""Nonsense under good checksums raises nothing but FormatError: a fixed share of what fuzz/reading.py tries."""

import json
import os
import random
import runpy
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import pytest

from htrise._container.state import SAMPLE_KINDS
from htrise._storage.records import Record

fuzz = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "fuzz" / "reading.py")))
ODD_VALUES = [None, True, -1, 0, 1, 2**31, 10**400, 1e-320, 1e308, float("nan"), "", "<f2", "|b1", "<M8", [], [0], {}]


@pytest.fixture(scope="module")
def seeds(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: None)
        return list(fuzz.seeds(tmp_path_factory.mktemp("seeds") / "seed.htr"))


def changed_json(value):
    """With each of its parts replaced in turn."""
    yield from ODD_VALUES
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        for part in changed_json(value[key]):
            changed = value.copy()
            changed[key] = part
            yield changed


def changed_records(unframed, rng):
    front, payload = unframed[: fuzz.FRONT], unframed[fuzz.FRONT :]
    for at in range(fuzz.FRONT):
        yield from (
            unframed[:at] + bytes([byte]) + unframed[at + 1 :] for byte in (0, 1, 2, rng.randrange(16), 240, 255)
        )
    yield from (front + changed for changed in (b"", payload[:-1], payload + b"1"))
    if payload[:2] in (b'{"', b"[[", b"[n"):
        yield from (front + json.dumps(changed).encode() for changed in changed_json(json.loads(payload)))
    else:
        yield from (unframed[:at] + b"\x7f\xff" + unframed[at + 2 :] for at in range(fuzz.FRONT, len(unframed)))


def changed_files(seed, rng):
    unframed_records = seed.split(fuzz.SEPARATOR)
    for place, unframed in enumerate(unframed_records):
        for changed in [[], [unframed, unframed], *([it] for it in changed_records(unframed, rng))]:
            yield fuzz.SEPARATOR.join(unframed_records[:place] + changed + unframed_records[place + 1 :])


def test_the_seeds_are_sound_files(path, seeds):
    assert [fuzz.exercise(path, seed) for seed in seeds] == [1] * (len(seeds) - 2) + [5, 4]


@pytest.mark.parametrize(("shape", "samples"), [(b"[2000000000,", 3), (b"[2,", 240)])
def test_few_bytes_that_claim_many_blocks_or_samples(path, seeds, shape, samples):
    chosen = [seed for seed in seeds if b'"sample_shape":[2,' in seed]
    assert chosen
    for seed in chosen:
        unframed_records = seed.replace(b'"sample_shape":[2,', b'"sample_shape":' + shape).split(fuzz.SEPARATOR)
        last = next(at for at, unframed in enumerate(unframed_records) if unframed[0] in SAMPLE_KINDS)
        record = bytearray(unframed_records[last])
        record[Record._fields.index("samples")] = samples
        tracemalloc.start()
        try:
            assert fuzz.exercise(path, fuzz.SEPARATOR.join([*unframed_records[:last], record])) == 0
            assert tracemalloc.get_traced_memory()[1] < 1 << 24
        finally:
            tracemalloc.stop()


def test_changed_records(path, seeds):
    rng = random.Random(0)
    files = [data for seed in seeds for data in changed_files(seed, rng)]
    outcomes = [fuzz.exercise(path, data) for data in rng.sample(files, 1200)]
    assert 0 < outcomes.count(0) < len(outcomes)
