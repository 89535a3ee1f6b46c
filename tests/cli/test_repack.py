import importlib.util
import json
import os
import re
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import htrise
from htrise._cli.repack.record import _chunks

HAS_ZARR = importlib.util.find_spec("zarr") is not None  # Zarr 3 needs Python 3.11
SUFFIXES = ["nc", "h5", pytest.param("zarr", marks=pytest.mark.skipif(not HAS_ZARR, reason="needs zarr"))]
DIMS = ("time", "lat", "lon")


def ocean(days=range(20), offset=0.0):
    t, y, x = np.ix_(np.array(days), np.linspace(-1, 1, 24), np.linspace(0, 6, 40))
    noise = np.random.default_rng(days[0]).normal(size=(len(days), 24, 40))
    values = 15 + offset + 10 * np.sin(3 * x - 0.2 * t) * np.cos(2 * y) * (1 + t / 10) + 0.2 * noise
    values[:, 5:9, 10:20] = np.nan
    variables = {
        "T": (DIMS, values.astype("f4"), {"units": "°C", "comment": "a <b> & c"}),
        "salt": (("lat", "lon", "time"), np.moveaxis(values, 0, 2) / 10 + 30),
        "kind": (DIMS, (noise > 0).astype("i1"), {"flag_values": np.int8([0, 1]), "flag_meanings": "sea ice"}),
        "label": ("time", [f"day {day}" for day in days]),
    }
    time = np.datetime64("2024-01-01", "ns") + np.array(days) * np.timedelta64(1, "D")
    return xr.Dataset(variables, {"time": time, "lat": y.ravel(), "lon": x.ravel()}, {"title": "ocean", "run": 7})


def save(dataset, path, **encoding):
    dataset.to_netcdf(path, unlimited_dims=["time"], encoding={"T": encoding or {"_FillValue": -999.9}})
    return xr.load_dataset(path)


def load(path, **options):
    """The commands have registered the filter with netCDF4, which also reads HDF5."""
    return xr.load_dataset(path, engine="zarr" if path.endswith("zarr") else "netcdf4", **options)


def error(back, original):
    np.testing.assert_array_equal(np.isnan(back), np.isnan(original))
    return np.nanmax(np.abs(np.asarray(back, float) - np.asarray(original, float)))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_folder_becomes_one_standard_file(ok, suffix):
    os.mkdir("in")
    original = xr.concat([save(ocean(range(at, at + 10)), f"in/{9 - at}.nc") for at in (0, 10)], "time")
    out = ok(f"repack in -o a.{suffix} --max-error 0.1 --max-error salt=0.001")
    assert re.search("bound of salt +max_error 0.001", out)
    back = load(f"a.{suffix}")
    assert 0.05 < error(back["T"], original["T"]) <= 0.1
    assert 0.0005 < error(back["salt"], original["salt"]) <= 0.001
    xr.testing.assert_equal(back.drop_vars(["T", "salt"]), original.drop_vars(["T", "salt"]))
    assert back.attrs == original.attrs
    assert back["T"].attrs.items() >= (original["T"].attrs | {"htrise_bound": "max_error 0.1"}).items()
    assert back["T"].encoding["_FillValue"] == np.float32(-999.9)
    out = ok(f"verify a.{suffix} --against in")
    assert f"T: max_error 0.1: worst absolute error {error(back['T'], original['T']):.4g}, within" in out
    assert "all checksums match" in ok(f"verify a.{suffix}")


def test_only_gridded_variables_need_the_plugin(ok):
    save(ocean(), "in.nc")
    ok("repack in.nc -o a.nc --max-error 0.1 --effort fast --threads 2")
    with h5py.File("a.nc") as file:
        assert [name for name, one in file.items() if "48210" in one._filters] == ["T", "salt"]
        assert file["T"]._filters["48210"][:4] == (1, 5, 1, 1)
        assert file["T"].id.get_storage_size() < file["T"].nbytes / 5
        assert file["T"].maxshape == (None, 24, 40)
    assert os.environ.get("HTRISE_NUM_THREADS") != "2"


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_rtol_and_range_error_hold_for_each_sample_or_each_chunk(ok, suffix):
    original = save(ocean(), "in.nc")["T"].values.astype(float)
    for scope, axes in {"sample": (1, 2), "chunk": None}.items():
        ok(f"repack in.nc -o a.{suffix} --force --var T --rtol 0.01 --range-error 0.01 --bound {scope}")
        errors = load(f"a.{suffix}")["T"].values - original
        assert np.all(np.nansum(errors**2, axes) <= 1e-4 * np.nansum(original**2, axes))
        assert np.all(np.nanmax(abs(errors), axes) <= 0.01 * (np.nanmax(original, axes) - np.nanmin(original, axes)))
        assert f"for each chunk of shape ({1 if axes else 20}, 24, 40)" in ok(f"verify a.{suffix} --against in.nc")


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    ("encoding", "bound", "dtype"),
    [
        ({"dtype": "i2", "scale_factor": 0.01, "add_offset": 5.0, "_FillValue": -32768}, "--max-error 0.1", "i2"),
        (
            {"dtype": "i2", "scale_factor": 0.01, "add_offset": 5.0, "_FillValue": -32768},
            "--pointwise-rtol 0.002",
            "f8",
        ),
        ({"dtype": "i4", "_FillValue": -999}, "--max-error 2", "i4"),
        ({"_FillValue": None, "missing_value": 12.345}, "--max-error 0.1", "f4"),
    ],
    ids=["packed", "unpacked", "integers", "missing_value"],
)
def test_packing_and_missing_values(ok, suffix, encoding, bound, dtype):
    original = save(ocean(), "in.nc", **encoding)
    ok(f"repack in.nc -o a.{suffix} --var T {bound}")
    back = load(f"a.{suffix}")["T"]
    assert back.encoding["dtype"] == dtype
    assert 0 < error(back, original["T"]) <= (2 if dtype == "i4" else 0.1)
    ok(f"verify a.{suffix} --against in.nc")


def test_inputs_that_differ_in_packing_become_floats(ok):
    packings = [{"dtype": "i2", "scale_factor": scale, "_FillValue": -1} for scale in (0.01, 0.003)]
    parts = [save(ocean(range(9 * at, 9 * at + 9)), f"{at}.nc", **packing) for at, packing in enumerate(packings)]
    ok("repack 0.nc 1.nc -o a.nc --var T --max-error 0.001")
    assert error(load("a.nc")["T"], xr.concat(parts, "time")["T"]) <= 0.001
    ok("verify a.nc --against 1.nc 0.nc")


def test_values_that_were_never_written_stay_so(ok):
    with netCDF4.Dataset("in.nc", "w") as file:
        for name, size in zip(DIMS, (6, 24, 40), strict=True):
            file.createDimension(name, size)
        file.createVariable("T", "f4", DIMS)[:4] = np.nan_to_num(ocean(range(4))["T"].values)
    ok("repack in.nc -o a.nc --pointwise-rtol 0.01 --keep-sign")
    with netCDF4.Dataset("a.nc") as file:
        assert file["T"][:].mask.sum((1, 2)).tolist() == [0] * 4 + [960] * 2
    ok("verify a.nc --against in.nc")


@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [
        ("f4", {"_FillValue": -999, "missing_value": 14}),
        ("f4", {"_FillValue": np.nan, "missing_value": 14}),
        ("f4", {"valid_range": [10, 20]}),
        ("i2", {"valid_min": 10}),
        ("i1", {"valid_max": 20}),
        ("i2", {"scale_factor": np.float32(-0.1), "add_offset": np.float32(280), "missing_value": -5}),
    ],
    ids=str,
)
def test_netcdf4_masks_the_same_values(run, dtype, attrs):
    typed = {name: np.asarray(it, getattr(it, "dtype", dtype)) for name, it in attrs.items()}
    with netCDF4.Dataset("in.nc", "w") as file:
        for name, size in zip(DIMS, (6, 24, 40), strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("T", dtype, DIMS, fill_value=typed.pop("_FillValue", None))
        variable[:] = np.nan_to_num(ocean(range(6))["T"].values, nan=-5).round()
        variable.setncatts(typed)
    for bound, limit in {"--max-error 2.5": 2.5, "--rtol 0": 0}.items():
        result = run(f"repack in.nc -o a.nc --force {bound}")
        assert (result.status, result.err.count("stored as missing")) == (0, bool(limit) and "valid" in str(attrs))
        with netCDF4.Dataset("in.nc") as source, netCDF4.Dataset("a.nc") as file:
            assert source["T"][:].mask.any()
            assert error(*(it["T"][:].astype(float).filled(np.nan) for it in (file, source))) <= limit
        if HAS_ZARR:
            assert run(f"repack in.nc -o a.zarr --force {bound}").status == 0
            assert run("verify a.zarr --against in.nc").status == 0


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_htr_file(ok, suffix):
    save(ocean(), "in.nc")
    ok("compress in.nc -o a.htr --max-error 0.2")
    stored = xr.load_dataset("a.htr")
    ok(f"repack a.htr -o exact.{suffix}")
    xr.testing.assert_equal(load(f"exact.{suffix}"), stored)
    ok(f"repack a.htr -o a.{suffix} --max-error 0.05")
    back = load(f"a.{suffix}")
    assert 0 < error(back["T"], stored["T"]) <= 0.05
    assert back["T"].attrs["htrise_bound"] == "max_error 0.2; then max_error 0.05"
    ok(f"verify a.{suffix} --against a.htr")


def test_arrays_with_no_names_and_its_own_output_as_input(ok, data):
    np.save("b.npy", data + 1)
    ok("repack a.npy b.npy -o a.h5 --max-error 0.01 --batch-axis new")
    with h5py.File("a.h5") as file:
        assert 0 < error(file["data"][...], [data, data + 1]) <= 0.01
    ok("verify a.h5 --against a.npy b.npy")
    ok("compress a.h5 -o a.htr --rtol 0")
    with htrise.open("a.htr") as stream, h5py.File("a.h5") as file:
        np.testing.assert_array_equal(stream[...], file["data"][...])


@pytest.mark.parametrize(
    ("bound", "change", "fault"),
    [
        ("--max-error 0.1", lambda it: it + 0.21, "OUTSIDE"),
        ("--rtol 0.01", lambda it: it + 50, "OUTSIDE"),
        ("--range-error 0.001", lambda it: it + 0.1, "OUTSIDE"),
        ("--pointwise-rtol 0.001", lambda it: it * 1.003, "OUTSIDE"),
        ("--max-error 0.1", lambda it: np.nan, "missing values differ"),
        ("--rtol 0", lambda it: it + 1e-5, "its values differ"),
    ],
)
def test_verify_finds_one_wrong_value(ok, run, bound, change, fault):
    save(dataset := ocean(), "in.nc")
    ok(f"repack in.nc -o a.nc {bound}")
    dataset["T"][19, 23, 39] = change(dataset["T"][19, 23, 39])
    save(dataset, "other.nc")
    result = run("verify a.nc --against other.nc")
    assert (result.status, result.out.count(fault)) == (1, 1)
    assert "outside its bound in 'T'" in result.err


def test_verify_finds_other_sources_and_damage(ok, run, fails):
    save(ocean(), "in.nc")
    ok("repack in.nc -o a.h5 --max-error 0.1")
    save(ocean(range(19)), "short.nc")
    assert "of shape (19" in fails(1, "verify a.h5 --against short.nc")
    save(ocean().assign_coords(lat=np.arange(24.0)), "moved.nc")
    assert "lat: its values differ" in run("verify a.h5 --against moved.nc").out
    assert "no variable that `htrise repack`" in fails(2, "verify in.nc")
    with h5py.File("a.h5", "r+") as file:
        chunk = file["T"].id.read_direct_chunk((0, 0, 0))[1]
        file["T"].id.write_direct_chunk((0, 0, 0), chunk[:-5] + bytes([chunk[-5] ^ 1]) + chunk[-4:])
    assert "fails its checksum" in fails(1, "verify a.h5")
    with h5py.File("a.h5", "r+") as file:
        record = json.loads(file["T"].attrs["_htrise_repack"])
        file["T"].attrs["_htrise_repack"] = json.dumps(record | {"chunks": [0, 1, 1]})
    assert "cannot be read here" in fails(1, "verify a.h5")


def test_wrong_usage(fails, stored):
    assert "end its name in .nc, .h5 or .zarr" in fails(2, "repack a.npy -o b.npy --rtol 0.1")
    assert "a bound is missing" in fails(2, "repack a.npy -o b.nc")
    assert "give it alone" in fails(2, "repack a.npy a.htr -o b.nc --rtol 0.1")
    assert "not a variable here" in fails(2, "repack a.htr -o b.nc --rtol u=0.1")
    np.save("rows.npy", np.ones((20_000, 3)))
    assert "give --bound chunk" in fails(2, "repack rows.npy -o b.nc --rtol 0.1")
    Path("b.nc").write_text("mine")
    assert "--force replaces it" in fails(2, "repack a.npy -o b.nc --rtol 0.1")
    assert sorted(os.listdir()) == ["a.htr", "a.npy", "b.nc", "rows.npy"]


def test_compress_warns_of_a_standard_name_and_points_here(run, ok, data):
    result = run("compress a.npy -o a.nc --rtol 0.1")
    assert result.status == 0
    assert "a.nc will be an .htr file, whatever its name; `htrise repack`" in result.err
    assert "within" in ok("verify a.nc --against a.npy")


@pytest.mark.parametrize(
    ("shape", "axis", "chunks"),
    [
        ((365, 721, 1440), 0, (16, 181, 360)),
        ((100, 100, 1000), 2, (100, 100, 100)),
        ((10**9,), 0, (1048219,)),
        ((50, 512, 512, 512), 0, (1, 64, 128, 128)),
    ],
)
def test_the_chunks(shape, axis, chunks):
    assert _chunks(shape, axis, False) == chunks
