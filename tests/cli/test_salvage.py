"""htrise salvage. tests/stream/test_index.py has it after damage at every page of larger files."""

from pathlib import Path

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits, noise
from htrise._api import inspection
from htrise._storage.file_log import FileLog
from htrise._storage.records import Kind
from soak.damage import assert_same, opened

GOLDEN = Path(__file__).parents[1] / "golden"


def entries(path, *kinds):
    return [it for _, commit in FileLog(path, "r").scan() for it in commit if it.kind in kinds or not kinds]


def flip(path, *offsets):
    content = bytearray(Path(path).read_bytes())
    for offset in offsets:
        content[offset] ^= 4
    Path(path).write_bytes(content)
    return bytes(content)


def test_lost_samples_are_listed_and_the_file_takes_appends(ok, fails, stored):
    content = flip("a.htr", entries("a.htr", Kind.CHUNK)[1].end - 1)
    assert "htrise salvage" in fails(1, "verify a.htr")
    assert ok("salvage a.htr -o b.htr").splitlines()[1:] == [
        "data: samples 5:10 are lost, and read as missing (5 of 12)"
    ]
    assert Path("a.htr").read_bytes() == content
    ok("compress a.npy -o b.htr --append")
    ok("verify b.htr")
    ok("decompress b.htr -o b.npy")
    stored[5:10] = np.nan
    assert_same_bits(np.load("b.npy")[:12], stored)


def test_a_sound_or_unfinished_file_loses_nothing(ok, stored):
    assert ok("salvage a.htr -o b.htr").splitlines()[1:] == ["no sample is lost"]
    Path("a.htr").write_bytes(Path("a.htr").read_bytes()[:-30])
    assert "was not closed" in ok("salvage a.htr -o b.htr --force")
    with htrise.open("b.htr") as stream:
        assert_same_bits(stream, stored[:10])


def test_streams_stay_in_step_when_the_last_page_takes_a_batch_of_one(ok):
    u, v = np.random.default_rng(0).integers(0, 256, (2, 25, 1, 1500), np.uint8)
    with htrise.File("a.htr", "w") as file:
        for name in "uv":
            file.create(name, 0, dims=("time", "x"))
        for step in range(25):
            file.append({"u": u[step], "v": v[step]})
    with open("a.htr", "r+b") as damaged:
        damaged.seek(start := entries("a.htr", Kind.CHUNK)[-1].offset)
        damaged.write(bytes(Path("a.htr").stat().st_size - start))
    assert "v: samples 24:25 are lost" in ok("salvage a.htr -o b.htr")
    with htrise.File("b.htr") as file:
        assert_same_bits(file["u"], u[:, 0])
        assert (len(file["v"]), file["v"][24].mask.all()) == (25, True)


def test_refusals(fails, stored):
    content = Path("a.htr").read_bytes()
    for name in ("a.htr", f"file://{Path('a.htr').absolute()}"):
        assert "also an input" in fails(2, f"salvage {name} -o a.htr --force")
    assert "--force" in fails(2, "salvage a.htr -o a.npy")
    assert "not an htrise file" in fails(1, "salvage a.npy -o b.htr")
    assert Path("a.htr").read_bytes() == content
    Path("a.htr").write_bytes(content[:16] + bytes(99))
    assert "nothing in a.htr can be read" in fails(1, "salvage a.htr -o b.htr")
    assert not Path("b.htr").exists()


@pytest.mark.parametrize("dtype", ["?", ">i2", "f2", ">f8", "g", "c8", "M8[s]"])
def test_every_type_has_a_way_to_be_missing(ok, dtype):
    values = np.abs(9 * noise(6, (3,))).astype("i8").astype(dtype)
    with htrise.File("a.htr", "w") as file:
        file.store("x", values, dims=("a", "b"))
        file.store("text", np.array(["a", "bc"], object))
        file.create("u", 0)
        for batch in np.split(values, 3):
            file.append({"u": batch})
    flip("a.htr", *(it.end - 1 for it in [*entries("a.htr", Kind.ARRAY), entries("a.htr")[-3]]))
    assert "x: lost, and reads as missing" in ok("salvage a.htr -o b.htr")
    with htrise.File("b.htr") as file:
        assert file["text"][...].mask.all()
        assert_same_bits(file["u"][[0, 1, 4, 5]], values[[0, 1, 4, 5]])
        for lost in (file["x"][...], file["u"][2:4]):
            assert lost.dtype == dtype
            assert lost.mask.all() if dtype in ("?", ">i2") else np.isnan(lost).all()


@pytest.mark.parametrize("source", sorted(GOLDEN.glob("*.htr")), ids=lambda path: path.stem)
def test_the_survivors_of_every_kind_of_record_keep_their_bits(ok, source):
    """With no damage, and with a bad byte in a tenth of the records."""
    found, rng = entries(source), np.random.default_rng(0)
    for count in (0, 1 + len(found) // 10):
        Path("a.htr").write_bytes(source.read_bytes())
        flip(
            "a.htr", *(rng.integers(found[at].offset, found[at].end) for at in rng.choice(len(found) - 1, count, False))
        )
        ok("salvage a.htr -o b.htr --force")
        with opened("a.htr") as damaged, htrise.File("b.htr", "a") as saved, opened(source) as sound:
            assert (list(saved), repr(saved.attrs)) == (list(damaged), repr(damaged.attrs))
            for one, theirs, true in zip(saved.values(), damaged.values(), sound.values(), strict=False):
                if isinstance(theirs, htrise.Stream) and (
                    kept := [it for run in inspection.readable(theirs) for it in run]
                ):
                    assert (len(one), one.options) == (len(theirs), theirs.options)
                    assert_same(one[...][kept], true[kept])
                    one.append(true[kept[-1:]])
                elif isinstance(theirs, htrise.Stream) and not count:
                    assert one.ranks == true.ranks


def test_lost_names_and_attributes_are_listed(ok):
    with htrise.File("a.htr", "w") as file:  # too small for copies
        for name in "uv":
            file.create(name, 0).attrs["units"] = "m"
        file.append({"u": [1.0], "v": [2.0]})
    content, last = Path("a.htr").read_bytes(), entries("a.htr", Kind.ATTRIBUTES)[1]
    for offset, line in [
        (entries("a.htr", Kind.VARIABLE)[0].end - 1, "lost-0-at-16: its own name is lost"),
        (last.end - 1, "v: attributes may be lost"),
        (last.offset, "any attributes or changes of bound that lay within the damage are lost"),
    ]:
        Path("a.htr").write_bytes(content)
        flip("a.htr", offset)
        assert ok("salvage a.htr -o b.htr --force").splitlines()[1:] == ["no sample is lost", line]


def test_a_lost_change_of_bound_is_listed(ok):
    for rtol in (0.001, 0.1):
        with htrise.open("a.htr", "a", rtol) as stream:
            stream.append(noise(1, (900,)))
    flip("a.htr", entries("a.htr", Kind.SETTINGS)[-1].end - 1)
    assert "data: settings are lost, so its samples may not keep the bound it shows" in ok("salvage a.htr -o b.htr")


def test_an_attribute_that_has_a_later_value_is_not_called_lost(ok):
    with htrise.open("a.htr", "w", 0) as stream:
        for step in range(3):
            stream.attrs["step"] = step
        stream.append(noise(1, (20_000,)))
    flip("a.htr", entries("a.htr", Kind.ATTRIBUTES)[1].end - 1)
    assert ok("salvage a.htr -o b.htr").splitlines()[1:] == ["no sample is lost"]
    with htrise.open("b.htr") as stream:
        assert dict(stream.attrs) == {"step": 2}


@pytest.mark.parametrize("kind", ["int16", "lossy int16", "uint8", "int64", "bool", "packed", "time"])
def test_lost_integers_are_missing_in_xarray_and_netcdf(ok, run, kind):
    xarray = pytest.importorskip("xarray")
    counts = np.arange(12 * 2000).reshape(12, 2000) % 256
    values = {"int64": counts + 2**62, "bool": counts > 9, "packed": counts / 8, "time": counts}.get(kind)
    values = counts.astype(kind.split()[-1]) if values is None else values
    given = xarray.Dataset({"u": (("time", "x"), values)}, {"time": np.arange(12).astype("M8[D]").astype("M8[ns]")})
    packed = given.assign(u=(("time", "x"), np.int16(counts), {"scale_factor": 0.125}))
    (packed if kind == "packed" else given).to_netcdf("a.nc")
    ok(f"compress a.nc -o a.htr --batch-size 4 {'--max-error 0.4' if 'lossy' in kind else '--rtol 0'}")
    name = "time" if kind == "time" else "u"
    with htrise.File("a.htr") as file:
        record = file[name]._state.find(5)
    flip("a.htr", FileLog("a.htr", "r").entry_at(record.offset).end - 1)
    assert f"{name}: samples 4:8 are lost" in ok("salvage a.htr -o b.htr")
    ok("decompress b.htr -o b.nc")
    assert "lost to damage" in run("decompress b.htr -o c.nc --dtype source").err
    for path in ("b.htr", "b.nc", "c.nc"):
        found = xarray.load_dataset(path)[name]
        assert found.isnull().values.reshape(12, -1).all(1).tolist() == [4 <= at < 8 for at in range(12)]
        if kind == "int64":
            found = xarray.load_dataset(path, mask_and_scale=False)[name]
        assert np.array_equal(found[8:].round() if "lossy" in kind else found[8:], given[name][8:])
