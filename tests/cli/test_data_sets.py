"""Files of several variables, judged by what xarray reads from them."""

import json
import os
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import htrise


def month(number, days=4, calendar="noleap", has_nan=False):
    """Its times count from its own first day."""
    t, y, x = np.ogrid[10 * number : 10 * number + days, :70, :60]
    wave = (np.sin(0.2 * t + 0.1 * y) * np.cos(0.15 * x)).astype(np.float32)
    wave = np.where(has_nan & ((y + t) % 9 == x % 7), np.nan, wave)
    time_attrs = {"units": f"hours since 2001-{number:02}-01", "calendar": calendar, "bounds": "time_bnds"}
    hours = 24 * np.arange(days, dtype=np.int32)
    variables = {
        "u": (("time", "y", "x"), 5 * wave, {"units": "m s-1", "grid_mapping": "crs", "long_name": "vent zonal é"}),
        "v": (("y", "time", "x"), np.moveaxis(wave, 0, 1).astype(float) + 1, {"levels": np.array([1.5, 2], "f4")}),
        "depth": (("y", "x"), 100 * np.sin(0.1 * x[0] + 0.05 * y[0])),
        "land": (("y", "x"), (x[0] > y[0]).astype(np.int8)),
        "mean": ("time", np.random.default_rng(number).normal(size=days)),
        "label": ("time", [f"día {number}/{day}" for day in range(days)]),
        "time_bnds": (("time", "nv"), np.stack([hours, hours + 24], 1)),
        "crs": ((), np.int32(0), {"grid_mapping_name": "mercator"}),
    }
    lat = np.random.default_rng(0).normal(size=(70, 60))
    coords = {"time": ("time", hours + 12, time_attrs), "x": np.arange(60.0) / 7, "lat": (("y", "x"), lat)}
    return xr.Dataset(variables, coords, {"title": "a run", "version": np.int16(3), "authors": ["a", "b"]})


def save(data_set, path, **options):
    if path.endswith(".zarr"):
        pytest.importorskip("zarr")
        data_set = data_set.assign_attrs(version=3).drop_vars("label")
        return data_set.to_zarr(path, consolidated=False, **options)
    with warnings.catch_warnings():  # netCDF4 under NumPy 1.24, on the fill values that xarray gives it
        warnings.filterwarnings("ignore", "elementwise comparison failed", FutureWarning)
        return data_set.to_netcdf(path, engine="netcdf4", **options)


def load(path, **options):
    if path.endswith(".zarr"):
        pytest.importorskip("zarr")
        return xr.load_dataset(path, engine="zarr", consolidated=False, **options)
    return xr.load_dataset(path, engine="netcdf4", **options)


def joined(*paths):
    return xr.concat(map(load, paths), "time", data_vars="minimal", coords="minimal", compat="equals")


def without_history(attrs):
    return {name: value for name, value in attrs.items() if not name.startswith("htrise_")}


def assert_restored(back, given, rtol=0.01, lossy=("u", "v", "depth")):
    assert set(back.variables) == set(given.variables)
    for name in set(lossy) & set(given):
        others = set(given[name].dims) - {"time"}
        np.testing.assert_array_equal(back[name].isnull(), given[name].isnull())
        errors = ((back[name] - given[name]) ** 2).sum(others) / (given[name] ** 2).sum(others)
        assert 0 < errors.max() <= rtol**2
        back = back.assign({name: back[name].copy(data=given[name].values)})
        assert back[name].attrs.pop("htrise_version") == htrise.__version__
        assert back[name].attrs.pop("htrise_bound").startswith("rtol 0.0")
    xr.testing.assert_identical(back, given)


@pytest.fixture
def months():
    os.mkdir("run")
    for number, name in enumerate(("jan", "feb", "mar"), 1):
        save(month(number), f"run/{name}.nc", unlimited_dims="time")
    return "run/jan.nc", "run/feb.nc", "run/mar.nc"


@pytest.mark.parametrize("has_nan", [False, True])
@pytest.mark.parametrize(
    ("name", "options", "output"),
    [
        ("a.nc", {}, "b.nc"),
        ("a.nc", {"format": "NETCDF3_CLASSIC"}, "b.nc"),
        ("a.zarr", {"zarr_format": 2}, "b.zarr"),
        ("a.zarr", {"zarr_format": 3}, "b.zarr"),
    ],
)
def test_a_round_trip(ok, name, options, output, has_nan):
    given = month(1, has_nan=has_nan).assign_attrs(authors="a")
    save(given, name, encoding={"u": {"_FillValue": 1e20}}, **options)
    ok(f"compress {name} -o a.htr --rtol 0.01 --batch-size 3")
    ok(f"verify a.htr --against {name}")
    ok(f"decompress a.htr -o {output}")
    assert_restored(load(output), load(name))
    raw, back = (load(path, decode_cf=False) for path in (name, output))
    assert {name: back[name].dtype for name in raw.variables} == {name: raw[name].dtype for name in raw.variables}
    assert (back.time.attrs, without_history(back.u.attrs)) == (raw.time.attrs, raw.u.attrs)


@pytest.mark.parametrize("between", ["b.nc", "b.h5", "b.zarr"])
def test_every_format_that_is_written_keeps_all_for_the_next(ok, between):
    if between == "b.zarr":
        pytest.importorskip("zarr")
    save(month(1), "a.nc")
    ok("compress a.nc -o a.htr --rtol 0")
    ok(f"decompress a.htr -o {between}")
    ok(f"compress {between} -o b.htr --rtol 0")
    ok("decompress b.htr -o c.nc")
    xr.testing.assert_identical(load("c.nc"), load("a.nc"))


def test_a_folder_is_joined_in_the_order_of_its_times_on_the_first_clock(ok, months):
    Path("run/README.txt").write_text("notes")
    assert "3 files, along time" in ok("compress run -o run/a.htr --rtol 0.01 --batch-size 5")
    ok("verify run/a.htr --against run")
    ok("decompress run/a.htr -o b.nc")
    assert_restored(load("b.nc"), joined(*months))
    with netCDF4.Dataset("b.nc") as file:
        assert (file["time"].units, file["time"].dtype) == ("hours since 2001-01-01", np.int32)
        assert file.dimensions["time"].isunlimited()


def test_append_adds_a_month_and_refuses_one_that_is_stored(ok, fails, months):
    ok("compress run/jan.nc -o a.htr --rtol 0.01")
    ok("compress run/feb.nc -o a.htr --append")
    before = Path("a.htr").read_bytes()
    assert "which a.htr has already" in fails(1, "compress run/feb.nc run/mar.nc -o a.htr --append")
    assert "which run/mar.nc has already" in fails(1, "compress run/mar.nc run/mar.nc -o a.htr --append")
    assert Path("a.htr").read_bytes() == before
    ok("compress run/mar.nc -o a.htr --append --rtol 0.005")
    ok("decompress a.htr -o b.nc")
    assert_restored(load("b.nc"), joined(*months))


def test_an_earlier_month_is_added_with_a_warning(run, ok, months):
    ok("compress run/feb.nc -o a.htr --rtol 0.01")
    assert "out of order" in run("compress run/jan.nc -o a.htr --append").err
    ok("verify a.htr --against run/jan.nc run/feb.nc")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: data.assign_coords(x=data.x + 1e-9), "'x') differs"),
        (lambda data: data.assign(depth=data.depth * 1.000001), "'depth') differs"),
        (lambda data: data.isel(x=slice(1, None)), "shape"),
        (lambda data: data.drop_vars("v"), "lacks 'v'"),
        (lambda data: data.assign(u=data.u.assign_attrs(units="knots")), "'knots'"),
        (lambda data: month(2, calendar="360_day"), "calendars"),
        (lambda data: data.assign(u=data.u.transpose("time", "x", "y")), "transpose"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(ok, fails, change, cause):
    save(month(1), "a.nc")
    save(change(month(2)), "b.nc")
    assert cause in fails(1, "compress a.nc b.nc -o a.htr --rtol 0.01")
    ok("compress a.nc -o a.htr --rtol 0.01")
    before = Path("a.htr").read_bytes()
    assert cause in fails(1, "compress b.nc -o a.htr --append")
    assert Path("a.htr").read_bytes() == before


def test_var_keeps_its_coordinates(ok, months):
    ok("compress run/jan.nc -o a.htr --rtol 0.01 --var u")
    ok("compress run/feb.nc -o a.htr --append")
    ok("compress run/jan.nc run/feb.nc -o all.htr --rtol 0.01")
    ok("decompress a.htr -o a.nc")
    ok("decompress all.htr -o b.nc --var u")
    for name in ("a.nc", "b.nc"):
        assert_restored(load(name), joined(*months[:2])[["u", "crs", "time_bnds"]])


def test_a_bound_for_each_variable(ok, fails, months):
    assert "no bound is given for 'v', 'depth'" in fails(2, "compress run -o a.htr --rtol u=0.1")
    assert "use 'u', 'v', 'depth'" in fails(2, "compress run -o a.htr --rtol 0.1 --rtol w=0.1")
    assert "kept exactly" in fails(2, "compress run -o a.htr --rtol 0.1 --rtol time=0.1")
    ok("compress run -o a.htr --rtol u=0.1 --rtol 0.02 --rtol depth=0")
    variables = json.loads(ok("info a.htr --json"))["variables"]
    assert [variables[name]["rtol"] for name in ("u", "v", "depth", "time", "mean")] == [0.1, 0.02, 0, 0, 0]
    assert "v (y, time, x)" in ok("info a.htr")


def test_select_reaches_the_coordinates(ok, fails, months):
    ok("compress run -o a.htr --rtol 0")
    ok("decompress a.htr -o b.nc --select 3:9:2,5,::-7")
    xr.testing.assert_identical(load("b.nc"), joined(*months).isel(time=slice(3, 9, 2), y=5, x=slice(None, None, -7)))
    assert "choose with --var" in fails(2, "decompress a.htr -o b.npy")
    ok("decompress a.htr -o b.npy --var v --select 2,1:")
    np.testing.assert_array_equal(np.load("b.npy"), joined(*months).v[2, 1:])


def packed(number, offset):
    encoding = {"dtype": "i2", "scale_factor": 0.001, "add_offset": offset, "_FillValue": -32767}
    save(month(number, has_nan=True)[["u", "mean"]], f"{number}.nc", encoding={"u": encoding, "mean": dict(encoding)})
    return f"{number}.nc"


def test_packing_is_applied_once(ok):
    ok(f"compress {packed(1, 2.0)} -o a.htr --rtol 0.01")
    ok("decompress a.htr -o floats.nc")
    assert_restored(load("floats.nc"), load("1.nc"))
    ok("decompress a.htr -o packed.nc --dtype source")
    xr.testing.assert_allclose(load("packed.nc"), load("floats.nc"), atol=0.00051)
    assert without_history(load("packed.nc", decode_cf=False).u.attrs) == load("1.nc", decode_cf=False).u.attrs
    ok("compress 1.nc -o a.htr --rtol 0 --force")
    ok("decompress a.htr -o exact.nc")
    xr.testing.assert_identical(load("exact.nc", decode_cf=False), load("1.nc", decode_cf=False))


def test_each_file_may_have_its_own_packing(run, ok):
    ok(f"compress {packed(1, 2.0)} -o a.htr --rtol 0")
    ok(f"compress {packed(2, -3.00025)} -o a.htr --append")
    assert "'u' stays float64" in run("decompress a.htr -o b.nc --dtype source").err
    xr.testing.assert_identical(load("b.nc"), joined("1.nc", "2.nc"))


def test_netcdf4_masks_the_same_values_afterwards(ok):
    values = np.clip(month(1).u.values, 0, 1)
    with netCDF4.Dataset("a.nc", "w") as file:
        for dim, size in zip(("time", "y", "x"), values.shape, strict=True):
            file.createDimension(dim, size)
        variable = file.createVariable("u", "f4", ("time", "y", "x"))
        variable.valid_range = np.array([0, 1], "f4")
        variable[:, :50] = values[:, :50]  # the rest is never written
    ok("compress a.nc -o a.htr --rtol 0.05")
    ok("decompress a.htr -o b.nc")
    with netCDF4.Dataset("a.nc") as given, netCDF4.Dataset("b.nc") as back:
        np.testing.assert_array_equal(back["u"][:].mask, given["u"][:].mask)
        assert np.linalg.norm(back["u"][:, :50] - values[:, :50]) <= 0.05 * np.linalg.norm(values[:, :50])
        assert back["u"].ncattrs() == ["valid_range", "htrise_version", "htrise_bound"]


def test_categories_are_kept_exactly(ok):
    save(month(1)[["u"]], "a.nc")
    kinds = np.random.default_rng(0).integers(2, size=(4, 70, 60), dtype=np.uint8)
    with netCDF4.Dataset("a.nc", "a") as file:
        surface = file.createEnumType(np.uint8, "surface", {"sea": 0, "ice": 1})
        file.createVariable("kind", surface, ("time", "y", "x"), fill_value=0)[:] = kinds
    ok("compress a.nc -o a.htr --rtol 0.1")
    with htrise.File("a.htr") as file:
        np.testing.assert_array_equal(file["kind"][...], kinds, strict=True)
        assert file["kind"].attrs["flag_meanings"] == "sea ice"


def test_netcdf_refuses_a_dimension_of_two_lengths(fails):
    with htrise.File("a.htr", "w") as file:
        for name, count in (("u", 2), ("v", 3)):
            file.create(name, rtol=0, dims=("time", "x")).append(np.ones((count, 4)))
    assert "differ in the length of 'time'" in fails(1, "decompress a.htr -o b.nc")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "kill"])
def test_a_signal_leaves_whole_samples_and_append_finishes_the_run(run, ok, months, stop):
    script = f"""
import os, signal, sys, htrise, htrise._cli
signal.signal(signal.SIGINT, signal.default_int_handler)
append = htrise.File.append
def stopping(file, batches):
    if len(file["u"]) == 6:
        os.kill(os.getpid(), {int(stop)})
    return append(file, batches)
htrise.File.append = stopping
sys.exit(htrise._cli.main())
"""
    line = "compress run -o a.htr --rtol 0.01 --batch-size 3"
    done = subprocess.run([sys.executable, "-c", script, *line.split()], capture_output=True)
    assert done.returncode == (130 if stop == signal.SIGINT else -stop)
    assert run("decompress a.htr -o part.nc --select 0:6").status == 0
    assert_restored(load("part.nc"), joined(*months).isel(time=slice(6)))
    ok(f"{line} --append")
    ok("verify a.htr --against run")


def test_groups(ok):
    save(month(1)[["mean"]], "a.nc")
    save(month(1)[["u", "v"]].drop_vars("time").assign_attrs(title="sea"), "a.nc", mode="a", group="model/ocean")
    ok("compress a.nc -o a.htr --rtol 0.01 --rtol /model/ocean/v=0.005")
    ok("decompress a.htr -o b.nc")
    for group in (None, "model/ocean"):
        assert_restored(load("b.nc", group=group), load("a.nc", group=group))


def test_snapshots_with_a_time_of_their_own(ok):
    whole = xr.decode_cf(month(1, days=12))[["u", "mean"]]
    for step in range(12):
        time_attrs = {"units": f"days since 2001-01-{step + 1:02} 12:00" if step % 2 else "days since 2001-01-01 12:00"}
        save(whole.isel(time=step).drop_encoding(), f"step{step}.nc", encoding={"time": time_attrs})
    ok("compress step0.nc -o a.htr --rtol 0.01")
    ok("decompress a.htr -o one.nc")
    assert_restored(load("one.nc"), load("step0.nc"))
    ok("compress step[1-9]*.nc -o a.htr --append")
    ok("compress step*.nc -o b.htr --rtol 0.01")
    for name in "ab":
        ok(f"decompress {name}.htr -o {name}.nc")
        assert_restored(load(f"{name}.nc"), whole)


def test_later_times_may_fall_between_the_integers_of_the_first(ok):
    first = month(1)[["u"]]
    save(first.assign_coords(time=first.time.assign_attrs(units="days since 2000-01-01")), "a.nc")
    save(month(2)[["u"]], "b.nc")
    ok("compress a.nc -o a.htr --rtol 0.01")
    ok("compress b.nc -o a.htr --append")
    ok("decompress a.htr -o c.nc")
    assert_restored(load("c.nc"), joined("a.nc", "b.nc"))


def test_batch_axis_takes_a_name(ok, fails):
    save(month(1)[["u", "v"]], "a.nc")
    assert "'time', 'x', 'y', a number, or new" in fails(2, "compress a.nc -o a.htr --rtol 0 --batch-axis z")
    ok("compress a.nc -o a.htr --rtol 0 --batch-axis x")
    with htrise.File("a.htr") as file:
        assert (file["u"].dims, file["v"].dims) == (("x", "time", "y"), ("x", "y", "time"))
    ok("decompress a.htr -o b.nc")
    xr.testing.assert_identical(load("b.nc"), load("a.nc"))


def test_a_snapshot_with_no_time_is_not_appended_along_its_grid(ok, fails):
    save(month(1)[["u"]].isel(time=0, drop=True).transpose("x", "y"), "a.nc")
    ok("compress a.nc -o a.htr --rtol 0.01")
    assert "--batch-axis new" in fails(2, "compress a.nc -o a.htr --append")
    ok("compress a.nc -o b.htr --rtol 0.01 --batch-axis new")
    assert "2 samples of shape (60, 70)" in ok("compress a.nc -o b.htr --append")


def test_the_members_of_an_ensemble(ok):
    for member in (1, 2):
        save(month(1)[["u"]] * member, f"{member}.nc")
    ok("compress 1.nc 2.nc -o a.htr --rtol 0 --batch-axis new")
    ok("decompress a.htr -o b.nc")
    xr.testing.assert_equal(load("b.nc"), xr.concat([load("1.nc"), load("2.nc")], "sample"))


def test_hdf5_with_no_names_for_its_axes(run, ok):
    values = np.random.default_rng(0).normal(size=(10, 5, 5))
    for part in (0, 1):
        with h5py.File(f"{part}.h5", "w") as file:
            samples = slice(5 * part, 5 * part + 5)
            file["fields/u"], file["t"], file["x"], file["seed"] = (
                values[samples],
                np.arange(10)[samples],
                range(5),
                part,
            )
            file["table"] = np.zeros(2, "f4,i4")
            file["fields"].attrs["solver"] = np.bytes_("rk4")
    assert "'table' left out" in run("compress 0.h5 1.h5 -o a.htr --rtol 0").err
    ok("decompress a.htr -o b.h5")
    with h5py.File("b.h5") as file:
        np.testing.assert_array_equal(file["fields/u"], values)
        assert [file[name][:].tolist() for name in ("t", "x", "seed")] == [list(range(10)), list(range(5)), [0, 1]]
        assert dict(file["fields"].attrs) == {"solver": b"rk4"}


def test_hdf5_snapshots_keep_the_time_that_is_their_attribute(ok, fails, data):
    for step, sample in enumerate(data):
        with h5py.File(f"{step}.h5", "w") as file:
            file["u"], file.attrs["time"], file.attrs["note"] = sample, step / 2 or 0, np.bytes_("a")
    ok("compress ?.h5 -o a.htr --rtol 0 --var u")
    ok("compress 1?.h5 -o a.htr --append")
    assert "has the time 1.5" in fails(1, "compress 3.h5 -o a.htr --append")
    with htrise.File("a.htr") as file:
        np.testing.assert_array_equal(file["u"], data)
        np.testing.assert_array_equal(file["time"], np.arange(12) / 2)
        assert "time" not in file.attrs


@pytest.mark.parametrize("after", range(1, 7))
def test_a_run_that_was_stopped_anywhere_is_finished(run, ok, months, after):
    ok("compress run -o whole.htr --rtol 0.01 --batch-size 5")
    content = Path("whole.htr").read_bytes()
    Path("a.htr").write_bytes(content[: len(content) * after // 7])
    assert run("compress run -o a.htr --rtol 0.01 --batch-size 5 --append").status == 0
    ok("verify a.htr --against run")


def test_a_file_from_the_library_is_written_and_added_to(ok):
    with htrise.File("a.htr", "w") as file:
        file.create("u", rtol=0.01, dims=("time", "y", "x"))
        file.create("time", rtol=0, dims=("time",)).attrs.update(month(1).time.attrs)
        file.store("x", month(1).x.values, dims=("x",))
        file.append({"u": month(1).u.values, "time": month(1).time.values})
    for number in (1, 2):
        save(month(number)[["u"]].drop_vars("lat"), f"{number}.nc")
    ok("compress 2.nc -o a.htr --append --rtol 0.005")
    ok("verify a.htr --against 1.nc 2.nc")
    ok("decompress a.htr -o b.nc")
    xr.testing.assert_allclose(load("b.nc"), joined("1.nc", "2.nc"), atol=0.3)


def test_a_zarr_folder_is_replaced_only_by_a_whole_one(ok, fails, months):
    pytest.importorskip("zarr")
    ok("compress run -o a.htr --rtol 0.01")
    ok("decompress a.htr -o b.zarr/")
    assert "--force" in fails(2, "decompress a.htr -o b.zarr")
    assert "one in the other" in fails(2, "compress b.zarr -o b.zarr/.zgroup --rtol 0 --force")
    shutil.copytree("run", "other.zarr")
    assert "is a folder" in fails(2, "decompress a.htr -o other.zarr --force")
    ok("decompress a.htr -o b.zarr --force --var u")
    assert set(load("b.zarr").data_vars) == {"u", "crs", "time_bnds"}
    assert sorted(os.listdir()) == ["a.htr", "b.zarr", "other.zarr", "run"]


@pytest.mark.parametrize("first", ["run/jan.nc", "run/jan.nc run/feb.nc"])
def test_a_bound_for_a_static_variable_leaves_the_batch_axis(ok, months, first):
    ok(f"compress {first} -o a.htr --rtol 0.01 --rtol depth=0.005")
    ok("compress run/mar.nc -o a.htr --append")
    ok("decompress a.htr -o b.nc")
    assert_restored(load("b.nc"), joined(*first.split(), "run/mar.nc"))


def test_a_bound_does_not_join_a_static_variable_with_no_names_for_its_axes(ok):
    for number in (1, 2):
        np.savez(f"{number}.npz", u=month(number).u, depth=month(number).depth)
    ok("compress 1.npz 2.npz -o a.htr --rtol 0.01 --rtol depth=0")
    with htrise.File("a.htr") as file:
        assert file["u"].shape == (8, 70, 60)
        np.testing.assert_array_equal(file["depth"], month(1).depth)


def test_rewind_takes_a_month_back_and_leaves_the_grid(ok, months):
    ok("compress run/jan.nc run/feb.nc -o a.htr --rtol 0.01")
    with htrise.File("a.htr", "a") as file:
        file.rewind(4)
    ok("decompress a.htr -o b.nc")
    assert_restored(load("b.nc"), load("run/jan.nc"))


@pytest.mark.parametrize("count", [1, 3])
def test_the_mask_of_snapshots_stays_exact(ok, count):
    whole = xr.decode_cf(month(1))[["u", "land"]]
    for step in range(count):
        save(whole.isel(time=step).drop_encoding(), f"step{step}.nc")
    ok("compress step*.nc -o a.htr --rtol 0.01")
    with htrise.File("a.htr") as file:
        np.testing.assert_array_equal(file["land"][-1], whole.land.values, strict=True)


@pytest.mark.parametrize("append", [False, True])
@pytest.mark.parametrize("packing", [{}, {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -32767}])
def test_the_valid_range_of_the_first_file_does_not_mask_the_next(run, ok, append, packing):
    for number in (1, 2):
        data_set, most = month(number)[["u"]] * number, np.int16(5000 * number) if packing else 5.0 * number
        data_set.u.attrs["valid_range"] = np.array([-most, most])
        data_set.time.attrs.update(valid_min=np.int32(12), valid_max=np.int32(84))
        save(data_set, f"{number}.nc", encoding={"u": dict(packing)})
    if append:
        ok("compress 1.nc -o a.htr --rtol 0.01")
    messages = run(f"compress {'2.nc --append' if append else '1.nc 2.nc'} -o a.htr --rtol 0.01 --batch-size 2").err
    assert messages.count("differ in the valid range") == messages.count("\n") == 2
    for options in ("", "--dtype source"):
        ok(f"decompress a.htr -o b.nc --force {options}")
        with netCDF4.Dataset("b.nc") as file:
            assert file["u"][:].count() == 8 * 70 * 60
            assert file["time"][:].count() == 8
            assert file["u"][:].max() > 9


def test_a_time_attribute_that_append_cannot_keep_gives_a_warning(run, ok, data):
    for step in (0, 1):
        with h5py.File(f"{step}.h5", "w") as file:
            file["u"], file.attrs["time"] = data[step], step / 2
    ok("compress 0.h5 -o a.htr --rtol 0 --batch-axis new")
    assert "attribute 'time' differs" in run("compress 1.h5 -o a.htr --append").err


def test_volumes_that_lie_elsewhere_give_a_warning(run, ok, data):
    nibabel = pytest.importorskip("nibabel")
    for step, size in enumerate((1.0, 1.0, 2.0)):
        nibabel.save(nibabel.Nifti1Image(data[step], np.diag([size, 1, 1, 1])), f"{step}.nii")
    ok("compress 0.nii 1.nii -o a.htr --rtol 0")
    for line in ("2.nii -o a.htr --append", "?.nii -o b.htr --rtol 0"):
        assert "2.nii: attribute 'affine' differs" in run(f"compress {line}").err


def test_names_that_netcdf_refuses(run, ok, data):
    with h5py.File("a.h5", "w") as file:
        file["u"], file["(v)"] = data, data
        for holder in (file, file["u"]):
            holder.attrs.update({"CLASS": "ARRAY", "TITLE": "as PyTables writes", "m/s": 1})
    ok("compress a.h5 -o a.htr --rtol 0")
    result = run("decompress a.htr -o b.nc")
    assert (result.status, os.path.exists("b.nc")) == (1, False)
    assert "netCDF refuses the name of '(v)'" in result.err
    result = run("decompress a.htr -o b.nc --var u")
    assert result.status == 0
    assert all(f"attribute {name!r} left out" in result.err for name in ("CLASS", "m/s"))
    with xr.open_dataset("b.nc") as back:
        assert back.attrs == back.u.attrs == {"TITLE": "as PyTables writes"}
        np.testing.assert_array_equal(back.u, data)
