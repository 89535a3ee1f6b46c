"""What `decompress` writes beside the values: their history, and how they are compressed."""

import os

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import htrise
from htrise._formats.source import Export

OUTPUTS = ["b.nc", "b.h5", "b.zarr"]


def opened(path, name):
    """The values and attributes, as the format's own library reads them."""
    if path.endswith(".zarr"):
        array = pytest.importorskip("zarr").open_array(f"{path}/{name}", mode="r")
        return array[...], dict(array.attrs)
    with (h5py.File if path.endswith(".h5") else netCDF4.Dataset)(path) as file:
        return file[name][...], dict(file[name].attrs) if path.endswith(".h5") else vars(file[name])


@pytest.fixture(params=OUTPUTS)
def output(request):
    if request.param.endswith(".zarr"):
        pytest.importorskip("zarr")
    return request.param


def test_a_lossy_variable_states_the_version_and_each_bound(ok, data, output):
    np.savez("a.npz", u=data, v=data)
    ok("compress a.npz -o a.htr --max-error u=0.05 --rtol v=0")
    ok("compress a.npz -o a.htr --append --max-error u=0.01")
    ok(f"decompress a.htr -o {output}")
    attrs = opened(output, "u")[1]
    assert attrs["htrise_version"] == htrise.__version__
    assert attrs["htrise_bound"] == "max_error 0.05 in samples 0:12, max_error 0.01 in samples 12:24"
    assert "htrise" not in str(opened(output, "v")[1])


def test_the_history_grows_with_each_loss(ok, data):
    np.save("b.npy", (100 * data).astype("i2"))
    ok("compress b.npy -o a.htr --max-error 2")
    ok("decompress a.htr -o b.nc --dtype source")
    ok("compress b.nc -o b.htr --max-error 0.25")
    ok("decompress b.htr -o c.nc")
    assert opened("c.nc", "data")[1]["htrise_bound"] == "max_error 2, before rounding to int16; then max_error 0.25"


@pytest.mark.parametrize("axis", [0, 1])
def test_exports_are_compressed_unless_the_level_is_0(ok, output, axis):
    values = np.arange(40 * 50 * 60, dtype="f4").reshape(40, 50, 60)
    np.save("a.npy", values)
    ok(f"compress a.npy -o a.htr --rtol 0 --batch-axis {axis}")
    for path, flag in ((output, ""), (f"plain_{output}", "--level 0")):
        ok(f"decompress a.htr -o {path} {flag}")
        np.testing.assert_array_equal(opened(path, "data")[0], values)
        size = sum(os.path.getsize(f"{folder}/{name}") for folder, _, names in os.walk(path) for name in names)
        assert (size or os.path.getsize(path)) / values.nbytes == pytest.approx(1.1 if flag else 0.1, abs=0.1)


def test_parts_are_regrouped_into_whole_chunks():
    values = np.arange(46).reshape(2, 23)
    export = Export(values.shape, values.dtype, 1, np.split(values, [2, 4, 13, 15], axis=1), chunks=(1, 5))
    placed = list(export.placed())
    assert [(index[1].start, index[1].stop) for index, _ in placed] == [(0, 10), (10, 15), (15, 23)]
    assert all(np.array_equal(values[index], part) for index, part in placed)


@pytest.mark.parametrize("name", ["b.npy", "b.npz"])
def test_a_valid_range_holds_in_outputs_that_have_no_attributes(ok, data, name):
    xr.Dataset({"data": (list("tfyx"), np.maximum(data - 2, 0), {"valid_min": np.float32(0)})}).to_netcdf("a.nc")
    ok("compress a.nc -o a.htr --rtol 0.1 --no-quantize")
    ok(f"decompress a.htr -o {name}")
    with htrise.open("a.htr") as stream, open(name, "rb") as file:
        assert stream[...].min() < 0
        back = np.load(file)["data"] if name.endswith("z") else np.load(file)
        np.testing.assert_array_equal(back, np.maximum(stream[...], 0))


def test_normalize_takes_a_name(ok, fails, data):
    np.savez("a.npz", u=data, v=data)
    ok("compress a.npz -o a.htr --rtol 0.01 --normalize maxabs --normalize v=zscore")
    with htrise.File("a.htr") as file:
        assert [one.options["normalize"] for one in file.values()] == ["maxabs", "zscore"]
    assert "not a variable" in fails(2, "compress a.npz -o b.htr --rtol 0.01 --normalize w=zscore")
    assert "zscore" in fails(2, "compress a.npz -o b.htr --rtol 0.01 --normalize v=minmax")
