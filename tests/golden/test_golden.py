"""Files that earlier versions wrote. If one of these fails, mend the reader: never the file, or what it must give."""

import functools
import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest

import htrise
from golden.describing import describe, digest
from helpers import NORMALISATIONS, assert_same_bits, assert_within, run_python, using_isa
from htrise import _core
from htrise._api import comparison, inspection
from htrise._datasets.measuring import is_within
from htrise._storage.records import Kind
from second_reader import quantised
from second_reader.coded import FLAGS
from second_reader.file import Reader

HERE = Path(__file__).parent
EXPECTED = json.loads((HERE / "expected.json").read_text())

FEATURES = [
    *(f"kind {kind.value}" for kind in Kind),
    *("unfinished", "several epochs", "moving mask", "shared mask", "differences"),
    *(f"missing kind {kind}" for kind in range(1, 5)),
    *("mask in several records", "rewind to nothing", "rewind with a mask", "deleted attribute", "empty array"),
    *(f"array of {dtype}" for dtype in ("|b1", "<c8", "<M8[D]", "<m8[s]", "|S3", "<U2", "str", "bytes")),
    *(f"normalize {name}" for name in NORMALISATIONS),
    *(f"budget {name}" for name in ("uniform", "adaptive")),
    *(f"dtype {name}" for name in (">f4", ">f8", "<m8[s]")),
    # quantize=False
    *("flags 4", "flags 5", "runs", "maps and corrections"),
    *("flags 0", "flags 1", "flags 3", "flags 7", "list", "bits", "order", "tiles moved back"),
    # Coded records
    *(f"change {change}" for change in range(1, 6)),
    *(f"flat: {flag}" for flag in FLAGS if flag != "growing"),
    *(f"growing: {flag}" for flag in FLAGS if flag not in ("growing", "field steps")),
    *(f"{family} leaf" for family in ("identity", "cosine", "lapped", "learned")),
    *(f"{family} stands in" for family in ("identity", "cosine", "lapped")),
    *("unequal parts", "leaf of several runs", "edge blocks", "edge tiles", "centres", "constants", "clamped"),
    *("long chain", "twelve factors", "ranks grow in a chain", "follows after a rewind", "nodes in a new order"),
    *("correcting steps", "exact values", "image with its own weights", "image with the usual weights"),
    *("longest chain", "corrections in a chain", "follows under another codebook", "block without corrections"),
    *(f"weights for use {use}" for use in range(4)),
    *(f"spread {spread}" for spread in range(4)),
    # Lossless records
    *(f"lossless {kind}{size}" for kind in "iuf" for size in (1, 2, 4, 8) if (kind, size) != ("f", 1)),
    *("lossless b1", "lossless M8", "another type", "raw block", "shift"),
    # Subdomains
    *(f"part of kind {kind}" for kind in (4, 5, 14, 15)),
    *("part follows", "part shorter than its tile", "part of several records"),
    *(f"subdomain of kind {kind}" for kind in (4, 5, 17, 20)),
    *(f"subdomain {feature}" for feature in ("in several parts", "with a mask", "shorter than its tile")),
    # Records of chunks; test_golden_chunks.py has the features within a chunk
    *("chunk after a rewind", "chunk after an epoch", "chunk with a mask", "chunk of dates"),
    *(f"chain of {it}" for it in ("32 chunks", "float32", "float64")),
    *("chain with leaves alone", "chain with leaves inherited twice"),
    *(f"chain from {it}" for it in ("a mean", "the last of several tiles", "dropped samples", "NaN", "masked values")),
    # Quantised bases
    *(f"latents flag {flag} {state}" for flag in quantised.FLAGS for state in ("set", "clear")),
    *("levels in coding 0", "levels in coding 1", "levels with a shift", "levels in several blocks"),
    *("several growths", "earlier growth", "quantised order changes", "quantised tiles", "gain of 0"),
    *("latents and a mask", "latents as a reference", "quantised part shorter than its tile"),
    # The index and the copies
    *("node of height 1", "node of height 2", "node cut by a rewind", "run after its mask", "run of several records"),
    *("run with kind 1", "run with kind 10", "partial copy of kind 17", "end mark with the root's checksum"),
    *(f"whole copy of kind {kind}" for kind in (1, 2, 3, 5, 7, 8, 9, 11)),
    # The entropy coder
    *(
        "paired",
        "unpaired",
        "several chunks",
        "merged axes",
        "full row",
        "escape",
        "over 32 plain bits",
        "fading counts",
    ),
    *(f"{part} {fate}" for part in ("row", "group", "owed group") for fate in ("kept", "skipped")),
]


@functools.cache
def second_readers(name):
    return [Reader(HERE / name, number) for number in range(len(EXPECTED[name]["variables"]))]


def test_each_file_is_listed():
    assert {path.name for path in HERE.glob("*.htr")} == EXPECTED.keys()


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("isa", _core.available_isas())
def test_they_decode_to_the_same_bits(isa, threads):
    with using_isa(isa):
        assert {name: describe(HERE / name, threads) for name in EXPECTED} == EXPECTED


@pytest.mark.filterwarnings("ignore::htrise.UnfinishedFileWarning")
@pytest.mark.parametrize("name", EXPECTED)
def test_so_does_each_sample_alone(name):
    with htrise.File(HERE / name) as file, htrise.File(HERE / name) as whole:
        for key, stream in file.items():
            values = whole[key][...]
            for sample in reversed(range(len(stream))) if isinstance(stream, htrise.Stream) else ():
                assert_same_bits(stream[sample : sample + 1], values[sample : sample + 1])


@pytest.mark.filterwarnings("ignore::htrise.UnfinishedFileWarning")
@pytest.mark.parametrize(
    ("name", "var"),
    [("unfinished.htr", None), ("chains.htr", "samples"), ("growing-bases.htr", "chain"), ("paper.htr", "tree")],
)
def test_they_can_be_carried_on(name, var, path):
    shutil.copyfile(HERE / name, path)
    with htrise.open(path, "a", 0.01, var=var) as stream:
        old = stream[...]
        stream.append(1.1 * old[-1:])
    with htrise.open(path, var=var) as stream:
        assert_same_bits(stream[:-1], old)
        assert_within(1.1 * old[-1:], stream[-1:], 0.01)


@pytest.mark.filterwarnings("ignore::htrise.UnfinishedFileWarning")
@pytest.mark.parametrize("name", EXPECTED)
def test_each_stream_takes_a_new_batch_and_keeps_its_bits(name, path):
    shutil.copyfile(HERE / name, path)
    with htrise.File(path, "a") as file:
        before = {key: one[...] for key, one in file.items() if isinstance(one, htrise.Stream) and len(one)}
        file.append(before)
    with htrise.File(path) as file:
        for key, values in before.items():
            stream, options = file[key], file[key].options
            assert_same_bits(stream[: len(values)], values)
            *_, (start, _, bound) = inspection.batches(stream)
            assert start == len(values)
            assert is_within(bound, comparison.measure(stream, start, values, bound)), key
            layout = options["tree"], options["reshape"], options["budget"]
            if options["quantize"] and options["effort"] != "small" and layout == (None, None, "sequential"):
                *_, last = stream._state.all_records()
                assert last.context.kind in (Kind.CHUNK, Kind.VALUES)


def test_the_index_is_used_and_the_copies_mend_the_first_page(path):
    with htrise.File(HERE / "indexed.htr") as file:
        assert [stream._state.record_count for name, stream in file.items() if name != "x"] == [0] * 5
        assert not inspection.all_damage(file)
        whole = {name: one[...] for name, one in file.items()}
    path.write_bytes(bytes(4096) + (HERE / "indexed.htr").read_bytes()[4096:])
    with pytest.warns(htrise.DamagedFileWarning), htrise.File(path) as file:  # noqa: PT031
        assert (list(file), dict(file.attrs)) == (list(whole), {"first": 4, "last": 3})
        for name, kept in [("x", ...), ("paper", -1), ("layers", -1), ("u", ...)]:
            assert_same_bits(file[name][kept], whole[name][kept])


def test_the_data_set_comes_back(tmp_path):
    source, out = HERE / "data-set.htr", tmp_path / "out.nc"
    done = run_python("from htrise._cli import main; exit(main())", "decompress", source, "-o", out)
    assert done.returncode == 0, done.stderr
    with netCDF4.Dataset(out) as data, htrise.File(source) as file:
        assert (data.title, data["time"].calendar, data["packed"].units) == ("two fields", "noleap", "K")
        assert data.dimensions["time"].isunlimited()
        assert data["turned"].dimensions == ("y", "time", "x")
        assert_same_bits(data["turned"][:].swapaxes(0, 1), file["turned"][...])
        packed = np.ma.filled(file["packed"][...], np.nan)
        np.testing.assert_allclose(data["packed"][:].filled(np.nan), packed, rtol=0, atol=0.001)


@pytest.mark.parametrize("name", EXPECTED)
def test_the_second_reader_agrees(name):
    for reader, (key, facts) in zip(second_readers(name), EXPECTED[name]["variables"].items(), strict=True):
        assert (reader.declared["name"], digest([] if reader.values is None else reader.values)) == (
            key,
            facts["sha256"],
        )
        if "mask" in facts:
            assert digest(reader.mask or np.ma.getmaskarray(reader.values)) == facts["mask"]


def test_they_have_every_feature():
    seen = set().union(*(reader.seen for name in EXPECTED for reader in second_readers(name)))
    assert not set(FEATURES) - seen
