"""Chunks from earlier versions. If one of these fails, mend the decoder: never the chunk, or what it must give."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest

import htrise
from golden.chunks.describing import decode, describe, name_before
from golden.describing import digest
from helpers import DTYPES, assert_same_bits, cast, drifting, using_isa
from htrise import _core
from second_reader.chunks.chunk import TYPES, read_chunk, read_in_chain
from second_reader.chunks.tile import MODES

HERE = Path(__file__).parent / "chunks"
EXPECTED = json.loads((HERE / "expected.json").read_text())

FEATURES = [
    # The header
    *(f"chunk of {np.dtype(dtype).name}" for dtype in TYPES),
    *("big-endian", "no axes", "0 tiles", "2 tiles", "short tile"),
    *("field axis moved", "fields without samples", "fields in several tiles"),
    *("section 1", "section 2", "section 64", "unknown section"),
    *("tile of over 2^19 values", "reference in several tiles", "inherited leaf"),
    # Tiles
    *MODES,
    *(f"{mode} with a mask" for mode in MODES),
    *(f"{mode} with a table" for mode in ("bits", "whole", "grid")),
    *("whole with wide levels", "grid with wide levels", "grid with gains", "transform with gains"),
    *(f"bits of {name}" for name in ("float16", "float32", "float64", "int64", "uint64")),
    *(f"{mode} of float{bits}" for mode in ("grid", "transform") for bits in (16, 32, 64)),
    *(f"transform of {name}" for name in ("int8", "uint16", "int32", "int64")),
    *("grid of int16", "whole of float32", "whole of float64", "raw of uint64", "constant of int64"),
    *("merged axes", "moved axis", "32 segments", "128 segments", "padding"),
    *("cut before another axis", "cut after another axis"),
    *("missing nan", "missing inf", "missing -inf", "fill value", "masked floats", "masked integers"),
    "negative zeros left out",
    *("mask of several kinds", "low bits left out", "one wide plane", "two planes"),
    *("table", "wide table", "table out of order"),
    *("ranges of several fields", "gains of several fields", "constant group", "group of zeros"),
    *("centre within the range", "centre at low", "centre at high", "centre at 0"),
    *("packed of float32", "packed of float64", "packed with a mask", "several packings"),
    # Logarithmic grids
    *(f"logarithmic with {it}" for it in ("a mask", "gains", "a table", "wide levels", "signs")),
    *(f"logarithmic of {it}" for it in ("int16", "float16", "float32", "float64")),
    *(f"level {it}" for it in ("zero", "even", "logarithmic", "above the knee")),
    *("negative level", "section 3", "section 4", "section 5", "section 6"),
    # Transforms
    *("identity", "one block of cosines", "lapped cosines", "long and short inner blocks"),
    *("learned leaf", "long learned leaf", "leaf of several vectors", "unused leaf"),
    *(f"{count} {sort} axes" for sort in ("leading", "inner") for count in range(3)),
    *(f"short blocks along {place} axis" for place in ("a leading", "an inner", "the last")),
    *("row of one subband", "row of several subbands", "differenced means"),
    *("corrections", "no corrections needed", "multiple of a correction", "long gap", "dense corrections"),
    *("odd level", "trellis skips places", "trellis in a trimmed row", "differenced means with the trellis"),
    *("prediction with the trellis", "prediction without the trellis"),
    *(f"prediction with {it}" for it in ("NaN", "gains", "a mask", "a constant group", "padding", "a moved axis")),
    *(f"prediction with float{bits}" for bits in (16, 32, 64)),
    # Predicted arrays and rows
    *(f"order {order} along {place} axis" for order in range(4) for place in ("the last", "another")),
    *("base", "row of several axes", "missing places in rows", "missing places in shared contexts"),
    *("shared context", "shared context of a short piece", "piece of zeros", "plain coding"),
    *("trimmed counts", "trimmed row", "empty row", "long first row", "row gain", "places beside"),
    *(f"{count} neighbours" for count in range(1, 5)),
    "more neighbours than count",
    *("filter in one plane", "filter across planes", "filter across more axes"),
    # The coder
    *(f"{2**doublings} lanes" for doublings in range(6)),
    *(f"default table {table}" for table in range(16)),
    *("stored table", "escape", "over 4 plain bits", "over 20 plain bits", "highest class"),
]


@functools.cache
def second_reading(name):
    data, seen = (HERE / name).read_bytes(), set()
    before = name_before(name) and second_reading(name_before(name))[2]
    chunk = read_in_chain(data, seen, before and before.values, before)
    return describe(data, chunk.values, chunk.mask), seen, chunk


def test_each_chunk_is_listed():
    assert {path.name for path in HERE.glob("*.htc")} == EXPECTED.keys()


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("isa", _core.available_isas())
def test_they_decode_to_the_same_bits(isa, threads):
    chunks = {name: (HERE / name).read_bytes() for name in EXPECTED}
    with using_isa(isa):
        found = {name: decode(data, threads, chunks.get(name_before(name))) for name, data in chunks.items()}
    assert {name: describe(data, *found[name]) for name, data in chunks.items()} == EXPECTED


def test_so_they_do_through_unpack():
    for_streams = {"large-tile.htc", *filter(name_before, EXPECTED)}
    expected = {name: facts["sha256"] for name, facts in EXPECTED.items() if name not in for_streams}
    assert {name: digest(htrise.unpack((HERE / name).read_bytes())) for name in expected} == expected


@pytest.mark.parametrize("name", EXPECTED)
def test_the_second_reader_agrees(name):
    assert second_reading(name)[0] == EXPECTED[name]


def test_they_have_every_feature():
    assert not set(FEATURES).difference(*(second_reading(name)[1] for name in EXPECTED))


@pytest.mark.parametrize("effort", ["balanced", "small"])
@pytest.mark.parametrize("seed", range(24))
def test_the_second_reader_agrees_on_what_is_packed_today(seed, effort):
    rng = np.random.default_rng(seed)
    axes = 1 + seed % 5
    shape = tuple(rng.integers(2, 2.5 * 3000 ** (1 / axes), axes))
    array = cast(drifting(1, shape, seed)[0], [*DTYPES, *["f4"] * 12][seed])
    if seed % 4 == 1 and array.dtype.kind == "f":
        array[array > 0.7] = np.nan
    bound = [{"rtol": 0.05}, {"max_error": 0.01 * float(np.nanmax(abs(array)))}, {"rtol": 1e-4}][seed % 3]
    data = htrise.pack(array, **bound, effort=effort)
    assert_same_bits(read_chunk(data, set())[0], htrise.unpack(data))
