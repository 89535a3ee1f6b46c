"""The frozen reader of record kinds 12 to 15, beyond whole samples. What is expected is what its writer gave."""

import hashlib
import shutil
from pathlib import Path

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits
from htrise._api import inspection
from htrise._codecs.legacy.lossless import LosslessRecord
from htrise._codecs.legacy.record import Record
from htrise._storage.records import Kind

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    ("name", "var", "layout", "ranks", "cores"),
    [
        (
            "leaves.htr",
            "families",
            ((2, 9, 29), (0, 1, 2), None, ("identity", "learned", "lapped 6"), "cosine"),
            {(0,): 2, (1,): 9, (2,): 29},
            "3d7f81b61046ed07",
        ),
        (
            "leaves.htr",
            "edge blocks",
            ((7, 10), (0, 1), (7, 10), ("learned", "lapped 4"), "cosine"),
            {(0,): 7, (1,): 10},
            "046d2aa76f0640c8",
        ),
        (
            "growing-bases.htr",
            "tiles",
            ((4, 4, 12), ((0, 1), 2), (16, 12), None, "cosine"),
            {(0,): 3, (1,): 2, (0, 1): 3, (2,): 3},
            "8704053a6bfba02e",
        ),
        ("planned.htr", "scalars", ((1,), (0,), None, ("identity",), "cosine"), {(0,): 1}, "6c3c396ed6b5c36d"),
    ],
)
def test_layouts_ranks_and_cores(name, var, layout, ranks, cores):
    with htrise.open(HERE / name, var=var) as stream:
        found = stream.layout
        assert (found.reshape, found.tree, found.tile, found.leaves, found.batch_leaf) == layout
        assert stream.ranks == ranks
        assert hashlib.sha256(b"".join(core.tobytes() for core in stream.cores.values())).hexdigest()[:16] == cores


@pytest.mark.parametrize(
    "name", ["chains.htr", "growing-bases.htr", "leaves.htr", "lossless.htr", "max-error.htr", "subdomains.htr"]
)
def test_regions_in_any_order_have_the_bits_of_the_whole(name):
    rng = np.random.default_rng(0)
    with htrise.File(HERE / name) as file, htrise.File(HERE / name) as whole:
        for var, stream in file.items():
            values = whole[var][...]
            assert inspection.readable(stream) == [range(len(values))]
            for _ in range(6):
                key = tuple(slice(rng.integers(size), None, rng.integers(1, size + 1)) for size in values.shape)
                assert_same_bits(stream[key], values[key])


@pytest.mark.parametrize(
    ("name", "var", "owner", "key", "blocks"),
    [
        ("leaves.htr", "edge blocks", Record, np.s_[1, 6:8, [0, 20]], [0, 2, 3, 5]),
        ("lossless.htr", "blocks", LosslessRecord, np.s_[0, 64:, 63:65], [2, 3]),
    ],
)
def test_a_region_decodes_only_its_blocks(monkeypatch, name, var, owner, key, blocks):
    decoded, decode = [], owner.decode
    monkeypatch.setattr(owner, "decode", lambda self, at, *rest: decoded.append(at) or decode(self, at, *rest))
    with htrise.open(HERE / name, var=var) as stream:
        stream[key]
    assert sorted(decoded) == blocks


def test_a_damaged_record_costs_the_rest_of_its_chain_alone(path):
    shutil.copyfile(HERE / "chains.htr", path)
    with htrise.open(path, var="samples") as stream:
        values, reader = stream[...], stream._reader()
        records = [it for it in reader.state.all_records() if it.context.kind == Kind.CODED]
        payloads = [reader.payload(record) for record in records]
    next_key = next(at for at in range(6, len(payloads)) if not Record.follows(payloads[at]))
    data = bytearray(path.read_bytes())
    data[data.index(payloads[5]) + 4] ^= 1
    path.write_bytes(data)
    with htrise.open(path, var="samples") as stream:
        assert inspection.readable(stream) == [range(5), range(next_key, len(values))]
        assert_same_bits(stream[:5], values[:5])
        assert_same_bits(stream[next_key:], values[next_key:])
        with pytest.raises(htrise.FormatError):
            stream[next_key - 1]
