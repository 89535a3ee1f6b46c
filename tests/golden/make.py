"""Makes the golden files that are missing, and adds what they decode to to expected.json.

It never overwrites a file or an entry: every later release must read those of earlier ones, so they are never
regenerated. For a new feature add a recipe here, and run `python -m golden.make` in tests/.

The files without records of kind 17 were written by the package of commit 390ebec. It had no `effort`, and always
wrote what `effort="small"` writes now; that option has since been added to their recipes.
"""

import json
import tempfile
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import netCDF4
import numpy as np

import htrise
from golden.describing import describe
from helpers import DTYPES, cast, noise, run_python, smooth, write
from htrise._codecs.legacy import blocks, levels
from htrise._codecs.legacy.blocks import Blocks
from htrise._codecs.legacy.codebook import Codebook, Use
from htrise._codecs.legacy.drafting import draft
from htrise._codecs.legacy.encoding import Habits
from htrise._codecs.legacy.leaves import COSINE, IDENTITY, Family, Leaf
from htrise._codecs.legacy.planner import Planner
from htrise._codecs.legacy.reviewing import grown
from htrise._codecs.paper import paper_writing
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


def add(file, name, batches, rtol=None, effort="small", **options):
    stream = file.create(name, rtol, effort=effort, **options)
    for batch in batches:
        stream.append(batch)
    return stream


@contextmanager
def planning(leaves, order=None, block=None):
    """A flat tree with these choices, which the planner would make only for larger samples, or never."""

    def encode(_, demand, book, chain, stored):
        shape, axis = demand.values.shape[1:], demand.bound.field_axis
        if book is None:
            book = Codebook.blank(Blocks(shape, block or shape), block or shape, axis)
            book = replace(book, leaves=tuple(leaves), order=order or book.order)
        return draft(demand, book, False, leaves[0], chain, Habits())

    with patch.object(Planner, "encode", encode):
        yield


@contextmanager
def growing(across=IDENTITY):
    """The bases of the given layout, even where a flat tree is smaller."""

    def encode(planner, demand, book, chain, stored):
        book = grown(demand, book or planner._first_book(demand), planner._habits, "sequential", 1 << 20)
        return draft(demand, book, True, across, chain, planner._habits)

    with patch.object(Planner, "encode", encode):
        yield


@contextmanager
def as_if_large():
    """Levels in several chunks, and with no weights within a row."""

    def cut(grid, *_):
        longest = max(grid.shape[:3])
        return grid._replace(cuts=(longest // 3, longest - 2))

    with patch.object(levels.Grid, "cut", cut), patch.multiple(levels, _IN_ROW_SIZE=0, _IN_ROW_DENSITY=0):
        yield


@contextmanager
def weighted(weights):
    """Codebooks have these weights for the entropy coder, which it would fit only to larger records."""
    encode = Planner.encode

    def with_weights(planner, demand, book, chain, stored):
        book = book or replace(encode(planner, demand, None, chain, stored).book, weights=weights)
        return encode(planner, demand, book, chain, stored)

    with patch.object(Planner, "encode", with_weights):
        yield


def lapped(length):
    return Leaf(Family.LAPPED, length)


def learned(count, length):
    values = np.rint(40 * noise(count, (length,)))
    values[1] = 0
    return Leaf.learned(values * (np.arange(length) < length - np.arange(count)[:, None]) + 0.0)


# The file


@recipe
def variables(path):
    with htrise.File(path, "w") as file:
        file.attrs.update(title="Caf\xe9 run", gone=1, version=3)
        del file.attrs["gone"]
        u = file.create("ocean/deep/u", 0.01, effort="small", dims=("time", "z", "y", "x"))
        u.attrs.update(units="m/s", valid=True, step=0.5, fill=np.float32("nan"), raw=b"\0\xff", phase=1j)
        u.attrs.update(levels=np.array([[1, 2]], ">i2"), names=np.array(["a", "bc"]), day=np.datetime64("2001-02-03"))
        file.create("ocean/v", 0.01, quantize=False)
        file.create("time", 0, dims=("time",))
        file.create("empty", 0.1)
        file.store("x", np.linspace(0, 1, 5), dims=("x",)).attrs["units"] = "km"
        file.store("land", np.ma.masked_less(np.arange(30, dtype=">i2").reshape(2, -1), 9))
        file.store("scalar", np.float16(1.5))
        file.store("text", np.array(["a", "b\xe9"], object))
        file.store("bytes", np.array([b"a", b"\xff\xfe"], object))
        file.store("codes", np.array(["ab", "c"]))
        for start in (0, 3):
            part = SMOOTH[start : start + 3]
            file.append({"ocean/deep/u": part, "ocean/v": -part, "time": np.arange(start, start + 3).astype("M8[s]")})


@recipe
def missing_values(path):
    values = waves(6, (7, 9))
    moving = np.select([values > 0.2, values < -0.2, abs(values) < 0.02], [np.inf, -np.inf, np.nan], values)
    land = np.broadcast_to(np.arange(9) % 4 == 1, values.shape)
    with htrise.File(path, "w") as file:
        for codec, quantize in ("coded", True), ("paper", False):
            add(file, f"{codec}/moving", [moving[:2], values[:1], moving[2:]], 0.01, quantize=quantize)
            add(file, f"{codec}/land", np.split(np.ma.array(values, mask=land), 2), 0.01, quantize=quantize)
            add(file, f"{codec}/integers", [np.ma.array(cast(values, "i2"), mask=land)], 0, quantize=quantize)


@recipe
def rewinds(path):
    values = waves(9, (8, 12))
    with htrise.File(path, "w") as file, planning([IDENTITY, COSINE, COSINE]):
        streams = {"coded": 0.01, "lossless": 0, "paper": 0.01}
        for name, rtol in streams.items():
            file.create(name, rtol, quantize=name != "paper", effort="small")
        for sample in values[:5]:
            file.append(dict.fromkeys(streams, sample[None]))
        file.rewind(3)
        for batch in values[3:4], values[4:8]:
            file.append(dict.fromkeys(streams, 1.01 * batch))
        file.rewind(6)  # within a record
        file.append(dict.fromkeys(streams, values[8:]))


@recipe
def reopened(path):
    values = waves(6, (8, 12))
    write(path, values[:2, None], 0.01, effort="small")
    write(path, values[2:4, None], 0.001, "a")
    write(path, [values[4:]], 0, "a")


@recipe
def unfinished(path):
    with htrise.open(path, "w", 0.01, effort="small") as stream:
        for batch in np.split(waves(6, (8, 12)), 3):
            stream.append(batch)
        stream.flush()
        data = path.read_bytes()
    path.write_bytes(data[:-20])


@recipe
def data_set(path):
    """From the command, with the attributes by which it gives a netCDF file back."""
    source, values = path.with_suffix(".nc"), waves(6, (16, 20))
    with netCDF4.Dataset(source, "w") as data:
        data.title = "two fields"
        for name, size in ("time", None), ("y", 16), ("x", 20):
            data.createDimension(name, size)
            data.createVariable(name, "f8", (name,))[:] = np.arange(size or 6)
        data["time"].setncatts({"units": "days since 2001-01-01", "calendar": "noleap"})
        packed = data.createVariable("packed", "i2", ("time", "y", "x"), fill_value=-999)
        packed.setncatts({"scale_factor": np.float32(0.001), "add_offset": np.float32(1), "units": "K"})
        packed[:] = np.ma.masked_greater(values, 0.3)
        data.createVariable("turned", "f4", ("y", "time", "x"))[:] = values.swapaxes(0, 1)
    flags = "-o", path, "--rtol", 0.02, "--effort", "small"
    done = run_python("from htrise._cli import main; exit(main())", "compress", source, *flags)
    assert done.returncode == 0, done.stderr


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


# quantize=True


@recipe
def planned(path):
    """As the planner chose."""
    values = waves(12, (2, 16, 24))
    with htrise.File(path, "w") as file:
        add(file, "batches", np.split(values, 3), 0.02)
        add(file, "samples", values[:6, None], 0.02, field_axis=0)
        add(file, "epochs", [values[:1], values[1:9], 5 + noise(2, (2, 16, 24)), values[9:]], 0.05, bound="batch")
        add(file, "scalars", [smooth(200, ())], 0.1, bound="batch")


@recipe
def leaves(path):
    with htrise.File(path, "w") as file:
        for name, values, rtol, plan in [
            ("families", waves(3, (2, 9, 29)), 0.01, ([COSINE, IDENTITY, learned(4, 9), lapped(6)], (2, 0, 1, 3))),
            ("across", waves(14, (6,)), 0.01, ([lapped(4), COSINE], (1, 0))),
            ("float64", smooth(3, (5, 13)), 1e-13, ([learned(3, 3), COSINE, lapped(4)],)),
            ("identity", waves(3, (4, 5)), 0.01, ([IDENTITY] * 3,)),
            ("long", waves(1, (140, 2)), 0.01, ([IDENTITY, COSINE, COSINE],)),
            ("too long", waves(1, (530,)), 0.05, ([IDENTITY, COSINE],)),
            ("edge blocks", waves(2, (17, 21)), 0.01, ([COSINE, learned(3, 7), lapped(4)], None, (7, 10))),
            ("six axes", waves(2, (3, 2, 3, 2, 4)), 0.01, ([COSINE] * 6,)),
        ]:
            with planning(*plan):
                add(file, name, [values], rtol)


@recipe
def coder(path):
    dense, plan = waves(3, (20, 50), 0.1), [COSINE, lapped(8), lapped(16)]
    sparse = 0.01 * noise(6, (24, 70)) + (noise(6, (24, 70), 1) > 2.6) * (np.arange(24)[:, None] < 14)
    with htrise.File(path, "w") as file:
        for name, context in ("unpaired", ExitStack), ("paired", as_if_large):
            with context(), planning(plan):
                add(file, f"{name}/dense", [dense, 1.02 * dense], 0.003)
            with context(), planning([IDENTITY] * 3), patch.object(levels, "_LEAST_TO_FIT", 10):
                add(file, f"{name}/sparse", [sparse.astype(np.float32)], 0.3, bound="batch")
        with planning([IDENTITY] * 2):
            add(file, "steady", [np.tile(np.float32([1, -1]), (30, 300))], 0.1, bound="batch")


@recipe
def scaling(path):
    values, plan = waves(4, (3, 6, 8)), [IDENTITY, IDENTITY, COSINE, COSINE]
    uneven = values * np.float32([1, 100, 1e-3, 7])[:, None, None, None] * np.float32([1, 50, 0.1])[:, None, None]
    offset = np.where(np.arange(3)[:, None, None] == 1, np.float32(4), 280 + values)
    with htrise.File(path, "w") as file:
        with planning(plan, (2, 1, 0, 3)):
            add(file, "steps", [uneven], 0.01, field_axis=0)
            add(file, "zscore", [offset], 0.01, field_axis=0, normalize="zscore")
            add(file, "huge and subnormal", [it * values.astype(float) for it in (1e200, 1e-310, 0)], 0.01)
            add(file, "clamped", [(values > 0.2) * np.finfo("f4").max], 0.2)
        with planning([COSINE, *plan[1:]]):
            add(file, "mixed samples", [uneven], 0.01, field_axis=0)
            add(file, "big-endian", [values.astype(">f8")], 0.01, bound="batch")


@recipe
def chains(path):
    values = waves(36, (9, 18), 0.002)
    with htrise.File(path, "w") as file:
        with planning([IDENTITY, COSINE, lapped(6)], block=(9, 12)):
            add(file, "samples", values[:, None], 0.01)
            add(file, "unpredicted", noise(3, (1, 9, 18)), 0.3)
            add(file, "scaled", 1e200 * values[:3, None].astype(float), 1e-7)
        with planning([COSINE, COSINE, lapped(6)], (1, 0, 2)):
            add(file, "batches", np.split(values[:12] + noise(1, (9, 18)), 4), 0.005)


@recipe
def growing_bases(path):
    drifting = smooth(1, (10, 14)) + 0.02 * np.cumsum(smooth(8, (10, 14), 1) ** 3, axis=0)
    with htrise.File(path, "w") as file:
        with growing():
            add(file, "chain", drifting[:, None], 1e-4, reshape=(2, 5, 14), tree="flat")
            add(file, "float64", GROWING, 1e-7, reshape=(2, 2, 3, 5), tree=((3, 0), (2, 1)))
            add(file, "order", [smooth(1, (3, 12, 32))], 0.1, tree=(1, 0, 2))
            add(file, "fields", [SMOOTH * [1, 10, 1e3, 1, 0.1]], 0.01, tree="train", field_axis=-1)
        with growing(COSINE):
            add(file, "tiles", np.split(smooth(4, (70, 75)), 2), 0.01, tile=(16, 12), reshape=(4, 4, 12))
            add(file, "max_error", [waves(4, (10, 14))], max_error=0.02, tree=(1, 0))


@recipe
def max_error(path):
    values = waves(3, (2, 10, 18), 0.05)
    with htrise.File(path, "w") as file, planning([COSINE, IDENTITY, COSINE, lapped(6)], (1, 0, 3, 2), (2, 6, 18)):
        add(file, "fields", [values], max_error=(0.05, 0.002), field_axis=0)
        add(file, "with rtol", [values], 0.01, max_error=1)
        add(file, "near the spacing", [116 + values], max_error=1e-5)
        add(file, "subnormal", [1e-310 * values.astype(float)], max_error=1e-312)
        add(file, "at the limit", [(values > 0.2) * np.finfo("f4").max], max_error=1e37)


@recipe
def lossless(path):
    values = smooth(2, (9, 20)) - 0.4
    odd = values.astype(np.float32)
    odd[0, 0, :5] = np.nan, np.inf, -np.inf, -0.0, 1e-42
    with htrise.File(path, "w") as file:
        for dtype in [*DTYPES, ">i4"]:
            add(file, np.dtype(dtype).name + "-big" * (dtype == ">i4"), [cast(values, dtype)], 0)
        add(file, "odd values", [odd], 0)
        add(file, "dates", [np.arange(99).astype("M8[h]")], 0)
        add(file, "shifted", [odd.astype(float)], 0)
        add(file, "noise", [np.random.default_rng(0).integers(0, 256, (2, 40), np.uint8)], 0)
        add(file, "other types", [cast(values, dtype) for dtype in ("f8", "f2", "i2", "u1", "?")], 0)
        add(file, "whole numbers", [np.rint(20 * values).astype(np.int16)], 1e-4)
        with as_if_large():
            add(file, "blocks", [cast(smooth(1, (70, 75)), "u2")], 0, tile=(64, 64))


def write_subdomains(path):
    """In each of three processes."""
    from mpi4py import MPI

    box = [np.s_[0:2, 0:7, 0:15], np.s_[0:2, 7:12, 0:2], np.s_[0:2, 7:12, 2:15]][MPI.COMM_WORLD.rank]
    values = waves(6, (2, 12, 15), 0.001)
    holed = np.where(values > 0.5, np.nan, values)
    for name, source, rtol, options in [
        ("coded", values, 0.01, {}),
        ("bases", smooth(6, (2, 12, 15)), 0.01, {"tile": (2, 4, 8), "reshape": (2, 4, 2, 4)}),
        ("max_error", holed, None, {"max_error": (0.01, 0.02), "field_axis": 0}),
        ("lossless", cast(values, "i1"), 0, {}),
        ("paper", smooth(6, (2, 12, 15)), 0.05, {"tile": (2, 4, 4), "quantize": False}),
    ]:
        options |= {"var": name, "sample_shape": source.shape[1:], "comm": MPI.COMM_WORLD}
        with htrise.open(path, "a", rtol, **options) as stream:
            for batch in np.split(source, [1, 2, 3]):
                stream.append(batch[(slice(None), *box)], offset=[side.start for side in box])


@recipe
def subdomains(path):
    done = launch(3, "-c", "import sys, golden.make; golden.make.write_subdomains(sys.argv[1])", path)
    assert done.returncode == 0, done.stderr


# What the files above leave out


@recipe
def rare_records(path):
    values = waves(6, (7, 9))
    moving = np.ma.masked_greater(np.where(values < -0.2, np.nan, values), 0.3)
    with htrise.File(path, "w") as file:
        file.store("flags", np.array([True, False]))
        file.store("complex", np.complex64([1 + 2j, -0.5j]))
        file.store("days", np.array(["2001-02-03", "NaT"], "M8[D]"))
        file.store("waits", np.array([1, -2], "m8[s]"))
        file.store("words", np.array([b"abc", b""]))
        file.store("none", np.zeros((0, 3), np.float32))
        with patch("htrise._container.missing_masks._RECORD_VALUES", 100):
            add(file, "holes in several records", [moving], 0.01)
            add(file, "masked and lossless", [moving], 0)
        stream = add(file, "rewound", [moving, moving[:1], moving[:1]], 0.01)
        stream.attrs.update(gone=1, kept=2)
        del stream.attrs["gone"]
        stream.rewind(0)
        stream.append(moving[2:])
        stream.rewind(3)
        stream.append(values[:1])
        add(file, "durations", [np.arange(30).astype("m8[s]"), np.array([5, "NaT"], "m8[s]")], 0)
        add(file, "big-endian", [values.astype(">f8")], 0)
        add(file, "integers past 2**53", [cast(values, "i8")], 1e-3)
        for name in "maxabs", "unitvec":
            add(file, name, [values], 0.01, normalize=name, field_axis=0, bound="batch")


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
        with patch("htrise._codecs.values.RECORD_BYTES", 200), patch.object(paper_writing, "RECORD_BYTES", 200):
            add(file, "latents in several records", [SMOOTH], 0.001, quantize=False)
            add(file, "values in several records", [SMOOTH.astype(np.float16)], 0, quantize=False)


@recipe
def chains_rare(path):
    values, plan = waves(66, (9, 18), 0.002), [IDENTITY, COSINE, lapped(6)]
    weights = {use: tuple(range(use, use + 13)) * 4 for use in Use}
    half = values[:4] * (np.arange(18) < 9)
    drifting = smooth(1, (10, 14)) + 0.02 * np.cumsum(smooth(8, (10, 14), 1) ** 3, axis=0)
    with htrise.File(path, "w") as file:
        with planning(plan), patch("htrise._codecs.legacy.drafting._CHAIN_SAMPLES", 64):
            add(file, "longest", values[:, None], 0.02)
        with planning(plan, block=(9, 9)):
            add(file, "corrected", half[:, None], max_error=0.002)
        with planning(plan), weighted(weights):
            add(file, "flat weights", values[:3, None], 0.01)
        with growing(), weighted(weights):
            add(file, "growing weights", drifting[:3, None], 1e-4, reshape=(2, 5, 14), tree="flat")
        with growing():
            add(file, "rank over 128", [noise(160, (12, 11))], 0.03, reshape=(132,))
        with planning(plan), patch.object(Codebook, "revises", lambda book, old: False):
            add(file, "new codebooks", values[:3, None], 0.01)


def write_moving_subdomains(path):
    """In each of two processes."""
    from mpi4py import MPI

    values, rank = np.ma.masked_greater(waves(10, (12, 15), 0.001), 0.4), MPI.COMM_WORLD.rank
    options = {"sample_shape": (12, 15), "comm": MPI.COMM_WORLD}
    with htrise.open(path, "w", 0.01, **options) as stream, patch.object(blocks, "_RECORD_SAMPLES", 2):
        for batch, cut in zip(np.split(values, [4, 8]), (5, 5, 9), strict=True):
            stream.append(batch[:, cut:] if rank else batch[:, :cut], offset=(cut * rank, 0))
        stream.append(values[rank : rank + 1])


@recipe
def moving_subdomains(path):
    done = launch(2, "-c", "import sys, golden.make; golden.make.write_moving_subdomains(sys.argv[1])", path)
    assert done.returncode == 0, done.stderr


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
            add(file, name, batches, rtol, **{"effort": "balanced"} | options)
        stream = add(file, "rewound", [moving[:4], moving[4:]], 0.02, "balanced")
        stream.rewind(2)  # within a chunk
        stream.append(1.1 * values[5:])


@recipe
def chunks_among_others(path):
    values = waves(10, (12, 20))
    holed = np.ma.masked_greater(values, 0.4)
    write(path, [holed[:1], holed[1:2]], 0.01, effort="small")
    write(path, [holed[2:4], values[4:5]], 0.01, "a", effort="balanced")
    write(path, [holed[5:7]], 0.01, "a", effort="small")
    write(path, [values[7:8]], 0, "a", effort="fast")
    with htrise.open(path, "a", 0.02, effort="balanced") as stream:
        stream.append(values[8:])
        stream.rewind(9)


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
