"""Seeded netCDF files, compared after `compress` and `decompress` with what netCDF4 reads from the source."""

import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray as xr

import htrise
from htrise._formats import cf

SHAPE, DIMS = (4, 9, 12), ("time", "y", "x")


def read(path, name="u"):
    with warnings.catch_warnings(), netCDF4.Dataset(path) as file:
        warnings.simplefilter("ignore")  # of the attributes that netCDF4 ignores
        return np.ma.array(file[name][:])


def write(path, numbers, attrs, form="NETCDF4", fill=None):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for dim, size in zip(DIMS, numbers.shape, strict=True):
            file.createDimension(dim, size)
        variable = file.createVariable("u", numbers.dtype, DIMS, fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable[:] = numbers
        variable.setncatts(attrs)


def random_file(rng, path):
    """Returns the size of a step of its numbers."""
    dtype = np.dtype(rng.choice(["i1", "u1", "i2", "u2", "i4", "u4", "i8", "f4", "f4", "f8"]))
    numbers, attrs, fill, step = rng.uniform(20, 100, SHAPE).astype(dtype), {"units": "K"}, None, 1

    def sprinkle(value):
        if rng.random() < 0.7:
            numbers[rng.random(SHAPE) < 0.1] = value

    def in_some_type(value):
        return [dtype.type(value), np.float64(value), np.float32(value), np.int16(value)][rng.integers(4)]

    if rng.random() < 0.4:
        sprinkle(fill := dtype.type(np.nan if dtype.kind == "f" and rng.random() < 0.3 else rng.choice([0, 60, 127])))
    elif rng.random() < 0.3:
        fill = False
    if (fill is None or fill is False) and rng.random() < 0.5 and dtype != "i8":
        sprinkle(netCDF4.default_fillvals[dtype.str[1:]])
    if rng.random() < 0.4:
        attrs["missing_value"] = in_some_type(110) if rng.random() < 0.7 else np.array([110, 111], dtype)
        sprinkle(110)
    if rng.random() < 0.4:
        limits = {"valid_min": in_some_type(30), "valid_max": in_some_type(90.5)}
        choices = [limits, dict([limits.popitem()]), {"valid_range": np.array([25, 95], dtype)}, {"valid_min": "30"}]
        attrs |= choices[rng.integers(4)]
    if dtype.itemsize < 4 and rng.random() < 0.4:
        step, kind = 0.25, rng.choice([np.float32, np.float64])
        attrs |= {"scale_factor": kind(step * rng.choice([1, -1])), "add_offset": kind(1e5)}
    if dtype.str[1:] in ("i1", "i2") and fill and rng.random() < 0.5:
        attrs["_Unsigned"] = "true"
        sprinkle(-100)
    classic = dtype.kind != "u" and dtype != "i8" and rng.random() < 0.4
    write(path, numbers, attrs, "NETCDF3_64BIT_OFFSET" if classic else "NETCDF4", fill)
    return step


def assert_same(back, given, limit):
    np.testing.assert_array_equal(np.ma.getmaskarray(back), np.ma.getmaskarray(given))
    np.testing.assert_allclose(*(one.astype(float).filled(0) for one in (back, given)), rtol=0, atol=limit)


@pytest.mark.parametrize("seed", range(36))
def test_what_netcdf4_masks_is_missing_and_nothing_else(run, seed):
    rng = np.random.default_rng(seed)
    name = str(rng.choice(["a.nc", "a.h5", "a"]))
    limit = random_file(rng, name) * rng.choice([0, 0.3, 2.2])
    given = read(name)
    assert run(f"compress {name} -o a.htr --max-error {limit} --batch-size 3").status == 0
    assert run(f"verify a.htr --against {name}").status == 0
    for output in ("b.nc", "c.nc --dtype source", "b.npy"):
        assert run(f"decompress a.htr -o {output}").status == 0
    for back in (read("b.nc"), read("c.nc"), np.ma.masked_invalid(np.load("b.npy"))):
        assert_same(back, given, limit)


@pytest.mark.parametrize("name", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_the_default_fill_values(name):
    assert cf.default_fill(np.dtype(name)) == np.array(netCDF4.default_fillvals[name], name)


@pytest.mark.parametrize("attribute", ["missing_value", "_FillValue"])
@pytest.mark.parametrize(
    ("dtype", "marker", "value"),
    [("f", np.float64(1e20), 1e20), ("f", "-99.9f", -99.9), ("d", "1.d30", 1e30), ("h", "-999s", -999)],
)
def test_a_marker_that_netcdf4_ignores_comes_back_and_spoils_no_bound(run, ok, attribute, dtype, marker, value):
    numbers = np.random.default_rng(0).uniform(20, 100, SHAPE).astype(dtype)
    numbers[:, :4] = value
    with scipy.io.netcdf_file("a.nc", "w") as file:
        for dim, size in zip(DIMS, SHAPE, strict=True):
            file.createDimension(dim, size)
        file.createVariable("u", dtype, DIMS)[:] = numbers
        setattr(file.variables["u"], attribute.swapcase(), marker)
    # No library writes a _FillValue of text.
    Path("a.nc").write_bytes(Path("a.nc").read_bytes().replace(attribute.swapcase().encode(), attribute.encode()))
    assert "missing_value or _FillValue that netCDF4 ignores" in run("compress a.nc -o a.htr --rtol 0.01").err
    for output in ("b.nc", "c.nc --dtype source", "b.npy"):
        ok(f"decompress a.htr -o {output}")
    for back in (read("b.nc"), read("c.nc"), np.ma.masked_invalid(np.load("b.npy"))):
        assert_same(back, read("a.nc"), 3)
        np.testing.assert_array_equal(back[:, :4], numbers[:, :4])


@pytest.mark.parametrize("rtol", [0, 0.01])
def test_nan_beside_a_fill_value_is_not_masked(ok, rtol):
    numbers = np.where(np.eye(9, 12), np.nan, np.ones(SHAPE, "f4"))
    write("a.nc", numbers, {}, fill=-9)
    ok(f"compress a.nc -o a.htr --rtol {rtol}")
    ok("decompress a.htr -o b.nc")
    assert_same(read("b.nc"), read("a.nc"), 0.1)


@pytest.mark.parametrize(
    ("dtype", "fill", "attrs", "others"),
    [
        ("f4", -9, {"missing_value": np.float32([-8, -7])}, [-9, -8, -7, np.nan]),
        ("f8", np.nan, {"missing_value": -8.0}, [-8, np.nan]),
        ("f4", None, {"missing_value": np.float32(-8)}, [-8, netCDF4.default_fillvals["f4"]]),
        ("f4", -9, {"missing_value": 1e20}, [-9, 1e20]),
        ("i2", -9, {"missing_value": np.int16(-8), "_Unsigned": "true"}, [-9, -8]),
    ],
)
def test_several_markers_come_back_as_they_were_if_nothing_is_lost(run, ok, dtype, fill, attrs, others):
    numbers = np.random.default_rng(0).uniform(20, 9000, SHAPE).astype(dtype)
    numbers[:, :9, : len(others)] = others
    write("a.nc", numbers, attrs, fill=fill)
    assert run("compress a.nc -o a.htr --rtol 0").status == 0
    assert run("verify a.htr --against a.nc").status == 0
    ok("decompress a.htr -o b.nc")
    np.testing.assert_array_equal(xr.load_dataset("b.nc", decode_cf=False).u, numbers, strict=True)
    assert_same(read("b.nc"), read("a.nc"), 0)


def test_unwritten_values_of_exact_variables_are_missing_too(ok):
    pytest.importorskip("zarr")
    with netCDF4.Dataset("a.nc", "w") as file:
        for dim, size in zip(DIMS, SHAPE, strict=True):
            file.createDimension(dim, size)
        file.createVariable("u", "f4", DIMS)[:] = 1
        for name, dtype, dims in (("flag", "i2", DIMS), ("mean", "f4", DIMS[:1]), ("depth", "f8", DIMS[1:])):
            file.createVariable(name, dtype, dims)[:2] = 3
    ok("compress a.nc -o a.htr --rtol 0.01")
    for output in ("b.nc", "b.npz", "b.zarr"):
        ok(f"decompress a.htr -o {output}")
    for name in ("flag", "mean", "depth"):
        assert_same(read("b.nc", name), read("a.nc", name), 0)
        with np.load("b.npz") as arrays:
            for back in (arrays[name], xr.load_dataset("b.zarr", engine="zarr")[name].values):
                assert_same(np.ma.masked_invalid(back), read("a.nc", name), 0)


@pytest.mark.parametrize("output", ["b.zarr", "b.h5"])
@pytest.mark.parametrize(("dtype", "rtol"), [("f4", 0.01), ("i2", 0.01), ("i2", 0)])
def test_unwritten_values_are_missing_in_formats_with_no_default_fill(ok, output, dtype, rtol):
    pytest.importorskip("zarr")
    write("a.nc", np.where(np.eye(9, 12), netCDF4.default_fillvals[dtype], np.ones(SHAPE)).astype(dtype), {})
    ok(f"compress a.nc -o a.htr --rtol {rtol}")
    ok(f"decompress a.htr -o {output}")
    back = xr.load_dataset(output, engine="zarr" if output == "b.zarr" else "netcdf4")
    np.testing.assert_array_equal(back.u.isnull(), read("a.nc").mask)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "i4", "u8", "all"])
def test_integers_of_another_format_are_not_masked_in_netcdf(ok, dtype):
    if dtype == "all":
        numbers = np.arange(2**16, dtype="u2").reshape(4, -1)
    else:
        numbers = np.array(
            [[0, 1, np.iinfo(dtype).min, np.iinfo(dtype).max, netCDF4.default_fillvals[dtype]]] * 3, dtype
        )
    np.save("a.npy", numbers)
    ok("compress a.npy -o a.htr --rtol 0")
    ok("decompress a.htr -o b.nc")
    assert read("b.nc", "data").tolist() == numbers.tolist()
    assert read("b.nc", "data").dtype == ("i4" if dtype == "all" else dtype)


def test_a_range_in_unpacked_units_masks_nothing(ok):
    numbers = np.random.default_rng(0).integers(-22000, -18000, SHAPE, "i2")
    attrs = {"scale_factor": np.float32(0.01), "add_offset": np.float32(202.66), "valid_range": np.float32([-125, 160])}
    write("a.nc", numbers, attrs)
    ok("compress a.nc -o a.htr --max-error 0.1")
    ok("decompress a.htr -o b.nc")
    assert_same(read("b.nc"), np.ma.array(xr.load_dataset("a.nc").u.values), 0.1)


@pytest.mark.parametrize(("marker", "share"), [(-9999, 0.3), (1e20, 0.0001), (-3e38, 0.9)])
def test_a_marker_that_nothing_declares_gives_a_warning(run, ok, marker, share):
    rng = np.random.default_rng(0)
    values = rng.normal(280, 5, (5, 200, 200)).astype("f4")
    np.save("a.npy", np.where(rng.random(values.shape) < share, marker, values).astype("f4"))
    messages = run("compress a.npy -o a.htr --rtol 0.001 --batch-size 2").err
    assert messages.count(f"nearly all of its norm in the repeated value {marker:g}") == 1
    ok("compress a.npy -o b.htr --rtol 0")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("names", ["u", "uv"])
@pytest.mark.parametrize("records", [None, 3])
def test_netcdf3_that_lacks_its_last_value_is_refused(run, ok, fails, form, names, records):
    with netCDF4.Dataset("a.nc", "w", format=form) as file:
        file.title = "é" * 7
        for dim, size in zip(DIMS, (records, 3, 5), strict=True):
            file.createDimension(dim, size)
        for name in names:
            file.createVariable(name, "i2", DIMS)[:3] = np.full((3, 3, 5), 0x7B7B)
    ok("compress a.nc -o a.htr --rtol 0")
    content = Path("a.nc").read_bytes()
    Path("cut.nc").write_bytes(content[: content.rindex(b"\x7b")])
    assert "cut.nc is damaged" in fails(1, "compress cut.nc -o b.htr --rtol 0")
    if records is None:
        Path("stale.nc").write_bytes(content.replace(b"\0\0\0\3", b"\0\0\0\2", 1))
        assert "more records than the 2" in run("compress stale.nc -o b.htr --rtol 0").err


@pytest.mark.filterwarnings("ignore:variable 'u' has multiple fill values")
@pytest.mark.parametrize(("kind", "files"), [(np.float32, 5), (np.float64, 1)])
def test_packed_integers_are_no_larger_than_their_source(ok, kind, files):
    rng, paths = np.random.default_rng(0), [f"{number}.nc" for number in range(files)]
    for path in paths:
        numbers = rng.normal(0, 6000, (3, 100, 120)).astype("i2")
        numbers[:, :5], numbers[:, 5] = -32768, 32767
        attrs = {"scale_factor": kind(rng.uniform(1e-3, 2e-3)), "add_offset": kind(rng.normal(280, 5))}
        attrs["missing_value"] = np.int16(32767)
        write(path, numbers, attrs, "NETCDF3_CLASSIC", -32768)
    ok("compress -o a.htr --rtol 0", *paths)
    np.testing.assert_array_equal(xr.load_dataset("a.htr").u, np.concatenate([read(it).filled(np.nan) for it in paths]))
    htrise.save_dataset(xr.load_dataset("0.nc"), "b.htr", 0)
    assert Path("a.htr").stat().st_size < sum(Path(path).stat().st_size for path in paths)
    assert Path("b.htr").stat().st_size < Path("0.nc").stat().st_size
