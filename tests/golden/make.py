"""Makes the golden files that are missing, and adds what they decode to to expected.json.

It never overwrites a file or an entry: every later release must read those of earlier ones, so they are never
regenerated. For a new feature add a recipe here, and run `python -m golden.make` in tests/.

Most files have no recipe: they hold records of kinds 12 to 15, which release 390ebec wrote and nothing writes now.
"""

import json
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np

import htrise
from golden.describing import describe
from helpers import cast, noise, smooth
from launching import launch

HERE = Path(__file__).parent
RECIPES = {}

SMOOTH = smooth(6, (4, 3, 5))
GROWING = [SMOOTH[:1], SMOOTH[1:]]


def recipe(make):
    RECIPES[make.__name__.replace("_", "-") + ".htr"] = make


def waves(count, shape, roughness=0.01):
    """They drift slowly, so that one sample predicts the next."""
    phase = sum(grid * (0.03, 0.7, 0.4, 0.3)[axis % 4] for axis, grid in enumerate(np.indices((count, *shape))))
    return (np.sin(phase) * smooth(1, shape) + roughness * noise(count, shape)).astype(np.float32)


def add(file, name, batches, rtol=None, **options):
    stream = file.create(name, rtol, **options)
    for batch in batches:
        stream.append(batch)
    return stream


# quantize=False


@recipe
def paper(path):
    singles, sparse = SMOOTH.astype(np.float32), np.zeros((1, 8, 8, 8))
    sparse[:, :2, :2, :2] = noise(1, (2, 2, 2))
    rank_one = np.einsum("i,j,k,l->ijkl", *(2 + np.sin(np.arange(size)) for size in (3, 4, 5, 6)))
    with htrise.File(path, "w") as file:
        for name, batches, rtol, options in [
            ("float32 arithmetic", GROWING, 0.001, {}),
            ("float32 latents", GROWING, 0.01, {"tree": "flat", "budget": "uniform"}),
            ("tree", GROWING, 1e-7, {"reshape": (2, 2, 3, 5), "tree": ((3, 0), (2, 1))}),
            ("order", [smooth(1, (3, 12, 32))], 0.1, {"tree": "flat"}),
            ("zscore", [singles], 0.01, {"field_axis": 1, "normalize": "zscore"}),
            ("huge and subnormal", [1e200 * SMOOTH, 1e-310 * SMOOTH], 0.01, {}),
            ("clamped", [(singles > 0.2) * np.finfo("f4").max], 0.3, {}),
            ("zeros first", [0 * SMOOTH, SMOOTH], 0.01, {"bound": "batch"}),
            ("scalars", [SMOOTH[:, 0, 0, 0]], 0.01, {}),
            ("tiles", GROWING, 0.01, {"tile": (3, 2, 9), "field_axis": 1}),
            ("max_error", [smooth(2, (20, 21)) + 0.05 * np.eye(20, 21, 20)], None, {"max_error": 0.01, "tile": (8, 8)}),
            ("many corrections", [rank_one], 1e-17, {}),
            ("few corrections", [sparse], 1e-30, {}),
            ("values", [singles.astype(">f4")], 0, {}),
        ]:
            add(file, name, batches, rtol, quantize=False, **options)


@recipe
def saved_basis(path):
    htrise.compress(SMOOTH, 0.001, field_axis=0, quantize=False).basis().save(path)


@recipe
def paper_rare(path):
    spiky = smooth(2, (20, 21)) + 0.05 * np.eye(20, 21, 20)
    with htrise.File(path, "w") as file:
        for name, batches, rtol, options in [
            ("float64 maps", GROWING, 1e-7, {"normalize": "maxabs"}),
            ("float32 latents and maps", GROWING, 0.01, {"normalize": "unitvec", "budget": "adaptive"}),
            ("maps and corrections", [spiky], None, {"max_error": 0.01, "normalize": "zscore", "tile": (8, 8)}),
        ]:
            add(file, name, batches, rtol, quantize=False, **options)
        with patch("htrise._codecs.values.RECORD_BYTES", 200):
            add(file, "latents in several records", [SMOOTH], 0.001, quantize=False)
            add(file, "values in several records", [SMOOTH.astype(np.float16)], 0, quantize=False)


# Chunks


@recipe
def chunk_streams(path):
    values = waves(7, (2, 12, 20))
    moving = np.ma.masked_greater(np.where(values < -0.3, np.nan, values), 0.4)
    uneven = values * np.float32([1, 100])[:, None, None]
    with htrise.File(path, "w") as file:
        for name, batches, rtol, options in [
            ("batches", np.split(values, [1, 5]), 0.02, {}),
            ("masked", [values[:1], moving[1:4], values[4:5]], 0.02, {}),
            ("masked integers", [np.ma.array(cast(values[:2], "i1"), mask=moving.mask[:2])], 0, {}),
            ("fields", [np.moveaxis(uneven, 1, -1)], 0.05, {"field_axis": -1, "normalize": "zscore"}),
            ("max_error", [uneven[:3]], None, {"max_error": (0.01, 2), "field_axis": 0, "effort": "fast"}),
            ("tiles", [waves(2, (100, 90), 0)], 0.1, {"tile": (64, 64)}),
            ("big-endian", [values[:2].astype(">f8")], 0.02, {"bound": "batch"}),
            ("dates", [np.arange(300).astype("M8[h]")], 0, {}),
        ]:
            add(file, name, batches, rtol, **options)
        stream = add(file, "rewound", [moving[:4], moving[4:]], 0.02)
        stream.rewind(2)  # within a chunk
        stream.append(1.1 * values[5:])


@recipe
def value_bounds(path):
    values = waves(4, (2, 12, 15))
    with htrise.File(path, "w") as file:
        add(file, "range", [values], None, range_error=(0.01, 0.001), keep_sign=(True, False), field_axis=0)
        add(file, "pointwise", [values], None, pointwise_rtol=0.01, pointwise_floor=1e-3)
        add(file, "complex", [values[:3] + 1j * values[1:], values[3:]], 0.02)
        add(file, "few complex", [np.array([1 + 2j, np.nan], ">c16")], 0)


@recipe
def chunk_chains(path):
    lasting = 0.2 * noise(1, (14, 20)).astype(np.float32)
    values = waves(34, (14, 20)) + lasting
    with_missing = np.where(np.eye(14, 20), np.nan, values[:6]).astype(">f8")
    with_missing[1, 5, 9:12], with_missing[3, 0, 1] = np.nan, np.inf
    mixed = np.einsum("ri,rj,srk->sijk", noise(2, (5,)), noise(2, (6,), 1), noise(4, (2, 150), 2).cumsum(-1))
    mixed[3] += 3 * mixed[2]
    many = waves(133, (8, 10), 0) + lasting[:, :8, :10]
    with htrise.File(path, "w") as file, patch("htrise._codecs.bases.choice._ADOPTED_RATIO", 0):  # chunks alone
        for name, batches, rtol, options in [
            ("longest", np.split(values[:, :8], 34), 0.1, {}),
            ("missing", [with_missing[:3], np.ma.masked_greater(with_missing[3:5], 0.7), with_missing[5:]], 0.05, {}),
            ("leaves", np.split(mixed, 4), 0.05, {"bound": "batch"}),
            ("several tiles", [many[:131], many[131:]], 0.05, {}),
        ]:
            add(file, name, batches, rtol, effort="small", **options)
        stream = add(file, "rewound", [values[:2], values[2:7]], 0.05, effort="small")
        stream.rewind(4)  # within a chunk
        stream.append(values[8:10])


# Quantised bases


def always_in_bases():
    """These samples are too few to repay their bases."""
    return patch("htrise._codecs.bases.choice._GIVEN_RATIO", np.inf)


@recipe
def quantised_bases(path):
    singles, uneven = SMOOTH.astype(np.float32), SMOOTH * np.array([1, 300, 1e-3])[:, None]
    drifted = uneven[3:] * np.array([[1, 1, 1], [1, 0, 1], [1e-2, 1, 1]])[:, None, :, None]
    with htrise.File(path, "w") as file, always_in_bases():
        for name, batches, rtol, options in [
            ("growing", [singles[:1], singles[1:], singles[2:3]], 0.001, {"tree": "balanced"}),
            ("tree", GROWING, 1e-11, {"reshape": (2, 2, 3, 5), "tree": ((3, 0), (2, 1))}),
            ("order", [smooth(1, (3, 12, 32))], 0.1, {"tree": "flat", "bound": "batch"}),
            ("fields", [uneven[:3], drifted], 0.01, {"tree": "train", "field_axis": 1}),
            ("offsets", [SMOOTH + np.array([1e9, -1e9, 0])[:, None]], 0.01, {"field_axis": 1, "normalize": "zscore"}),
            ("tiles", [it.astype(">f4") for it in GROWING], 0.01, {"tile": (3, 2, 9), "field_axis": 1}),
            ("clamped", [np.sign(waves(2, (9, 8))) * np.finfo("f4").max], 0.3, {}),
            ("tiny and huge", [1e-150 * SMOOTH[:2], 1e150 * SMOOTH[:2]], 0.01, {}),
            ("scalars", [SMOOTH[:, 0, 0, 0]], 0.01, {}),
            ("several blocks", [np.repeat(smooth(1, (2,)), 16500, axis=1)], 0.1, {"tile": (1,)}),
        ]:
            add(file, name, batches, rtol, **{"tree": "balanced", **options})
        with patch("htrise._codecs.bases.fitting._RECORD_VALUES", 120):
            stream = add(file, "several records", [SMOOTH], 1e-4, tree="balanced")
        stream.rewind(3)  # within a record
        stream.append(SMOOTH[4:])


@recipe
def quantised_bases_with_chunks(path):
    values = np.float32(np.einsum("si,sj->sij", *(noise(4, (size,), size) for size in (24, 40))))
    spiky, moving = values.copy(), np.where(values < -1.5, np.nan, values)
    spiky[:, 5, 7] += 0.03
    steady = np.where(np.arange(40) % 9 == 4, np.inf, values)
    with htrise.File(path, "w") as file, always_in_bases():
        for name, batches, rtol, options in [
            ("max_error", [spiky[:1], spiky[1:]], None, {"max_error": 0.02}),
            ("moving", [moving[:2], np.ma.masked_invalid(moving[2:])], 0.05, {"tile": (24, 16), "effort": "small"}),
            ("steady", [steady[:2], steady[2:3], values[3:]], 0.05, {}),
        ]:
            add(file, name, batches, rtol, tree="flat", **options)


# Several processes


def write_subdomain_tables(path):
    """In each of three processes."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    box = [np.s_[0:2, 0:7, 0:15], np.s_[0:2, 7:12, 0:2], np.s_[0:2, 7:12, 2:15]][comm.rank]
    values, simple = waves(6, (2, 12, 15), 0.001), smooth(6, (2, 12, 15))
    masked = np.ma.masked_greater(np.where(values < -0.3, np.nan, values), 0.4)
    with htrise.File(path, "w", comm=comm) as file, always_in_bases(), patch("htrise._codecs.values.RECORD_BYTES", 400):
        for name, source, rtol, options in [
            ("chunks", values, 0.01, {"field_axis": 0}),
            ("masked", masked, None, {"max_error": 0.01}),
            ("lossless", cast(values, "i1"), 0, {}),
            ("bases", simple, 0.01, {"tile": (2, 4, 8), "reshape": (2, 4, 2, 4)}),
            ("paper", np.where(values > 0.5, np.nan, simple), 0.05, {"tile": (2, 4, 4), "quantize": False}),
        ]:
            stream = file.create(name, rtol, sample_shape=source.shape[1:], **options)
            for batch in np.split(source, [1]):
                stream.append(batch[(slice(None), *box)], offset=[side.start for side in box])
        file["chunks"].rewind(4)  # within a record
        file["chunks"].append(values[comm.rank :][:1] if comm.rank else None)


@recipe
def subdomain_tables(path):
    done = launch(3, "-c", "import sys, golden.make; golden.make.write_subdomain_tables(sys.argv[1])", path)
    assert done.returncode == 0, done.stderr


@recipe
def indexed(path):
    """With small runs and nodes, frequent indexes and room for them all, so that a small file has every part."""
    limits = {"_RUN_BYTES": 100, "_LEAST_IN_NODE": 3, "_LEAST_INTERVAL": 3000, "_INTERVAL_ROOTS": 1, "_ALL_SHARE": 0.5}
    striped, frames = np.where(np.arange(5) == 1, np.nan, SMOOTH), waves(40, (2, 24), 0.1)
    with patch.multiple("htrise._container.indexing", **limits), htrise.File(path, "w") as file:
        file.attrs.update(first=1, gone=2, last=3)
        file.store("x", np.arange(24.0), dims="x")
        add(file, "paper", [striped[:2], striped[2:]], 0.01, quantize=False)
        add(file, "layers", [np.int8(np.tile(3 * noise(1, (5000,)), (40, 1)))], 0)
        add(file, "filler", [cast(noise(1, (52000,)), "u1")], 0, quantize=False)
        file.create("time", 0)
        file.create("u", 0.01)
        for step in range(200):
            file.append({"time": [step / 4], "u": frames[step % 40][None]})
            if step in (31, 90, 150):
                file["time"].rewind(len(file["time"]) - (45 if step == 150 else 1))
                file.require("u", 0.01 + step / 1e4)
        file["paper"].append(striped[:1])
        del file.attrs["gone"]
        file.attrs["first"] = 4


@recipe
def index_checksum(path):
    """Just large enough for an index, whose checksum the end mark repeats."""
    with htrise.File(path, "w") as file:
        add(file, "filler", [cast(noise(1, (60_000,)), "u1")], 0, quantize=False)


def main():
    listing = HERE / "expected.json"
    expected = json.loads(listing.read_text()) if listing.exists() else {}
    for name, make in RECIPES.items():
        if name not in expected and not (HERE / name).exists():
            with tempfile.TemporaryDirectory(dir=HERE) as folder:
                make(path := Path(folder, name))
                expected[name] = describe(path)
                path.rename(HERE / name)
            listing.write_text(json.dumps(expected, indent=1) + "\n")
            print("made", name)


if __name__ == "__main__":
    main()
