import gc
import pickle
import shutil

import numpy as np
import pytest
import xarray as xr

import htrise
from htrise._cli import main
from htrise._container.reading import Reader

_LOSSY = ("u", "packed", "turned")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("xarray")
    t, y, x = np.ogrid[:9, :70, :60]
    wave = np.sin(0.2 * t + 0.1 * y) * np.cos(0.15 * x)
    with_missing, grid = np.where((y + t) % 9 == x % 7, np.nan, wave), ("time", "y", "x")
    variables = {
        "u": (grid, with_missing.astype(np.float32), {"units": "m s-1"}),
        "packed": (grid, 20 + 5 * with_missing),
        "turned": (("y", "time", "x"), wave.swapaxes(0, 1)),
        "small": ("time", np.arange(9) / 2),
        "label": ("time", [f"día {day}" for day in range(9)]),
        "names": ("pair", ["é", "bc"]),
        "time_bnds": (("time", "pair"), np.arange(9)[:, None] + [0, 1]),
        "crs": ((), np.int32(3), {"grid_mapping_name": "mercator"}),
    }
    clock = {"units": "days since 2001-01-01", "calendar": "noleap", "bounds": "time_bnds"}
    coords = {"time": ("time", np.arange(9), clock), "x": np.arange(60) / 7, "lat": (("y", "x"), wave[0])}
    packing = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 20.0, "_FillValue": -32768}
    encoding = {"u": {"_FillValue": 1e20}, "packed": packing, "small": packing | {"add_offset": 1.0}}
    given = xr.Dataset(variables, coords, {"title": "a run"})
    given.to_netcdf(folder / "a.nc", encoding=encoding, unlimited_dims="time")
    xr.Dataset({"u": (grid, wave)}, attrs={"depth": 3}).to_netcdf(folder / "a.nc", "a", group="sea/top")
    for name, rtol in (("a", "0.01"), ("exact", "0")):
        arguments = ["-o", str(folder / f"{name}.htr"), "--rtol", rtol, "--batch-size", "4"]
        assert main(["compress", str(folder / "a.nc"), *arguments]) == 0
    return folder


@pytest.fixture
def decoded(monkeypatch):
    """The shapes of the boxes of gridded variables that are decoded."""
    shapes, read = [], Reader.read

    def noting(*arguments, **options):
        box = read(*arguments, **options)
        shapes.extend([box.shape] * (box.ndim == 3))
        return box

    monkeypatch.setattr(Reader, "read", noting)
    return shapes


@pytest.mark.parametrize(
    "options",
    [{}, {"decode_times": False}, {"drop_variables": ["u", "lat"]}, {"decode_coords": "all"}, {"group": "/sea/top"}],
)
def test_it_is_the_source_within_the_bound(folder, options):
    back, given = (xr.load_dataset(folder / name, **options) for name in ("a.htr", "a.nc"))
    assert {name: back[name].dtype for name in back.variables} == {name: given[name].dtype for name in given.variables}
    assert back.encoding["unlimited_dims"] == given.encoding["unlimited_dims"]
    for name in set(_LOSSY) & set(given):
        np.testing.assert_array_equal(back[name].isnull(), given[name].isnull())
        errors = ((back[name] - given[name]) ** 2).sum(("y", "x")) / (given[name] ** 2).sum(("y", "x"))
        assert 0 < errors.max() <= 0.01**2
        back[name].values = given[name].values
    xr.testing.assert_identical(back, given)


@pytest.mark.parametrize("options", [{}, {"decode_cf": False}, {"mask_and_scale": False}])
def test_a_lossless_file_is_its_source(folder, options):
    xr.testing.assert_identical(*(xr.load_dataset(folder / name, **options) for name in ("exact.htr", "a.nc")))


def test_only_what_is_asked_for_is_decoded(folder, decoded):
    with xr.open_dataset(folder / "a.htr") as data_set:
        assert "turned" in repr(data_set)
        assert decoded == []
        data_set.u.isel(time=5, x=slice(10, 20)).load()
        data_set.turned.isel(time=[8, 0], y=[3, 60], x=[1, 2, 50]).load()
    assert decoded == [(1, 70, 10), (2, 2, 3)]


@pytest.mark.parametrize(
    "key",
    [
        {"time": -1, "y": 3, "x": 4},
        {"time": slice(None, None, -2), "x": [5, 5, 1]},
        {"time": [7, 2], "y": 3},
        {"time": 2, "x": [3, 9]},
        {"x": slice(0), "y": []},
        {"time": xr.DataArray([1, 6], dims="p"), "x": xr.DataArray([9, 2], dims="p")},
    ],
)
def test_indexing(folder, key):
    with xr.open_dataset(folder / "a.htr") as lazy:
        xr.testing.assert_identical(lazy.isel(key).load(), xr.load_dataset(folder / "a.htr").isel(key))


def test_chunks_follow_the_batches(folder):
    whole = xr.load_dataset(folder / "a.htr")
    with xr.open_dataset(folder / "a.htr", chunks={}) as lazy:
        assert lazy.turned.chunks == ((70,), (4, 4, 1), (60,))
        xr.testing.assert_identical(lazy.compute(), whole)
    with xr.open_dataset(folder / "a.htr", chunks={"time": 8, "x": 25}) as lazy:
        assert lazy.u.chunks == ((8, 1), (70,), (25, 25, 10))
        xr.testing.assert_identical(lazy.compute(), whole)


def test_it_is_opened_again_as_it_was(folder, tmp_path):
    path, whole = shutil.copy(folder / "a.htr", tmp_path / "no suffix"), xr.load_dataset(folder / "a.htr")
    with xr.open_dataset(path) as lazy:
        pickled = pickle.dumps(lazy)
    with htrise.File(path, "a") as file:
        file["u"].append(whole.u.values)
    with lazy, pickle.loads(pickled) as copy:
        xr.testing.assert_identical(lazy.u, whole.u)
        xr.testing.assert_identical(copy.load(), whole)
    shutil.copy(folder / "exact.htr", path)
    with pytest.raises(ValueError, match="overwritten"):
        pickle.loads(pickled).load()


def test_what_it_gives_can_be_saved(folder, tmp_path):
    back = xr.load_dataset(folder / "a.htr")
    back.to_netcdf(tmp_path / "b.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "b.nc"), back)


@pytest.mark.parametrize("shape", [(5,), (5, 6, 7), (0, 3)])
def test_a_single_stream(tmp_path, shape):
    stream = htrise.compress(np.random.default_rng(0).normal(size=shape), 0.1)
    stream.attrs["units"] = "K"
    stream.save(tmp_path / "a.htr")
    array = xr.load_dataarray(tmp_path / "a.htr")
    np.testing.assert_array_equal(array, stream[...], strict=True)
    assert array.attrs == {"units": "K"}


def test_a_file_of_the_library(tmp_path):
    days, counts = np.arange("2001-01-01", "2001-01-04", dtype="M8[D]"), np.ma.masked_equal([[1, 2], [3, 0], [5, 6]], 0)
    with htrise.File(tmp_path / "a.htr", "w") as file:
        file.create("time", 0, dims=("time",)).append(days)
        file.create("exact", 0, dims=("time", "x")).append(counts)
        file.create("near", 1e-6, dims=("time", "x")).append(counts)
        file.store("fixed", counts, dims=("time", "x"))
        file.store("x", ["a", "bé"], dims=("x",))
    back = xr.load_dataset(tmp_path / "a.htr")
    np.testing.assert_array_equal(back.time, days)
    assert back.x.values.tolist() == ["a", "bé"]
    for name in ("exact", "near", "fixed"):
        np.testing.assert_allclose(back[name], counts.astype(float).filled(np.nan), rtol=1e-5)


def test_refusals_name_the_cause(folder, tmp_path):
    with pytest.raises(ValueError, match="no group 'land'; choose from '/', '/sea', '/sea/top'"):
        xr.open_dataset(folder / "a.htr", group="land")
    with pytest.raises(htrise.FormatError, match="not an htrise file"):
        xr.open_dataset(folder / "a.nc", engine="htrise")
    with pytest.raises(FileNotFoundError):
        xr.open_dataset(tmp_path / "none.htr")
    with pytest.raises(TypeError, match="a path, a URL or a file object"):
        xr.open_dataset((folder / "a.htr").read_bytes(), engine="htrise")
    gc.collect()  # a file that was left open would warn
