import tracemalloc

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr

import htrise
from htrise._cli import main


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def weather(count=9, calendar="standard"):
    t, y, x = np.ogrid[:count, :70, :60]
    wave, grid = np.sin(0.2 * t + 0.1 * y) * np.cos(0.15 * x), ("time", "y", "x")
    times = xr.date_range("2001-01-01", periods=count, freq="7h", calendar=calendar).values
    variables = {
        "T": (grid, np.where(x > y, np.nan, 280 + 5 * wave).astype("f4"), {"units": "K"}),
        "u": (("y", "time", "x"), wave.swapaxes(0, 1)),
        "land": (("y", "x"), x[0] > y[0]),
        "label": ("time", np.array([f"día {step}" for step in range(count)], object)),
        "lead": ("time", np.arange(count).astype("m8[h]").astype("m8[ns]")),
        "time_bnds": (("time", "two"), np.stack([times, times + (times[1] - times[0])], 1)),
    }
    coords = {"time": ("time", times, {"bounds": "time_bnds"}), "x": np.arange(60) / 7, "lat": (("y", "x"), wave[0])}
    return xr.Dataset(variables, coords | {"height": 2.0}, {"title": "a run"})


def assert_within(back, given, **limits):
    for name, limit in limits.items():
        np.testing.assert_array_equal(back[name].isnull(), given[name].isnull())
        assert limit / 10 < abs(back[name] - given[name]).max() <= limit
        back[name].values = given[name].values
    xr.testing.assert_identical(back, given)


def load(path):
    return xr.load_dataset(path, decode_timedelta=True)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("chunks", [None, {"time": 2, "x": 25}])
def test_a_data_set_comes_back_within_each_bound(chunks, calendar):
    given = weather(calendar=calendar)
    htrise.save_dataset(given.chunk(chunks) if chunks else given, "a.htr", max_error={"T": 0.05, "u": 0.001})
    xr.testing.assert_identical(given, weather(calendar=calendar))
    assert (given.time.encoding, given.u.attrs) == ({}, {})
    assert_within(load("a.htr"), given, T=0.05, u=0.001)


@pytest.mark.parametrize("parts", [[slice(1), slice(1, 2), slice(2, 9)], list(range(9))])
def test_appends_of_slices_and_of_snapshots(parts):
    given = weather().drop_vars("land")
    for place, part in enumerate(parts):
        htrise.save_dataset(given.isel(time=part), "a.htr", append=True, **({} if place else {"max_error": 0.01}))
    assert_within(load("a.htr").transpose(*given.u.dims, ...), given.transpose(*given.u.dims, ...), T=0.01, u=0.01)


@pytest.mark.parametrize("options", [{}, {"decode_cf": False}, {"decode_coords": "all"}, {"chunks": {}}])
def test_it_stores_what_the_command_does(options):
    given = weather().drop_vars("lead").assign(basin=lambda data: (data.lat > 0) * data.land.where(data.x > 1))
    given.time.encoding["units"] = "hours since 2001-01-01"
    given.T.attrs["valid_range"] = np.array([-6000, 6000], "i2")
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 280.0, "_FillValue": -32768}
    given.to_netcdf("a.nc", encoding={"T": packing, "basin": {"dtype": "i1", "_FillValue": -1}})
    assert main(["compress", "a.nc", "-o", "a.htr", "--rtol", "0.001", "--normalize", "T=zscore"]) == 0
    with xr.open_dataset("a.nc", **options) as source:
        htrise.save_dataset(source, "b.htr", 0.001, normalize={"T": "zscore"})
    xr.testing.assert_identical(load("b.htr"), load("a.htr"))


def test_packing_from_before_a_change_is_not_applied():
    given = weather()[["u"]]
    given.u.encoding = {"dtype": "i1", "scale_factor": 0.5, "_FillValue": 0}
    htrise.save_dataset(given, "a.htr", 0)
    np.testing.assert_array_equal(load("a.htr").u, given.u)


def test_a_tree_is_saved_added_to_and_opened():
    whole = weather()
    nodes = {"/": xr.Dataset(coords=whole[["time", "x"]].coords, attrs={"a": 1}), "/empty": xr.Dataset(attrs={"b": 2})}
    tree = xr.DataTree.from_dict(nodes | {"/sea/top": whole[["u"]], "/air": whole[["T"]]})
    htrise.save_dataset(tree.isel(time=slice(4)), "a.htr", max_error={"/air/T": 0.05, "sea/top/u": 0.01})
    htrise.save_dataset(tree.isel(time=slice(4, 9)), "a.htr", append=True)
    with xr.open_datatree("a.htr") as back:
        assert {node.path: node.attrs for node in back.subtree} == {node.path: node.attrs for node in tree.subtree}
        assert_within(back["air"].to_dataset().load(), tree["air"].to_dataset(), T=0.05)
        assert_within(back["sea/top"].to_dataset().load(), tree["sea/top"].to_dataset(), u=0.01)
    with xr.open_datatree("a.htr", group="sea", chunks={}, decode_times=False) as back:
        assert back["top/u"].chunks[1] == (4, 5)
    htrise.save_dataset(tree["sea"], "b.htr", 0)
    with xr.open_datatree("b.htr") as back:
        xr.testing.assert_identical(back["top"].to_dataset(), tree["sea/top"].to_dataset())


def test_dask_is_computed_a_batch_at_a_time():
    made = []

    def frames(block_id):
        made.append(block_id[0])
        return np.sin(np.arange(4 * 200 * 200, dtype="f4").reshape(4, 200, 200) / 999 + block_id[0])

    lazy = dask.array.map_blocks(frames, chunks=((4,) * 40, (200,), (200,)), meta=np.empty((0, 0, 0), "f4"))
    given = xr.DataArray(lazy, dims=("time", "y", "x"))
    with dask.config.set(scheduler="synchronous"):
        htrise.save_dataset(given[:4], "a.htr", max_error=0.01)  # for what is imported on first use
        tracemalloc.start()
        htrise.save_dataset(given, "a.htr", max_error=0.01, batch_size=4)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert made == [0, *range(40)]
    assert peak < 6 * lazy.nbytes / 40
    assert abs(xr.load_dataarray("a.htr") - given).max() <= 0.01


@pytest.mark.parametrize("append", [False, True])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_error": -1}, "above 0"),
        ({"rtol": {"T": np.nan}}, "for 'T': rtol must"),
        ({"rtol": 0.1, "max_error": {"w": 1}}, "'w', which is not a variable"),
        ({"rtol": 0.1, "max_error": {"x": 1}}, "kept exactly"),
        ({"max_error": [1, 2], "field_axis": 0}, "2 numbers|field_axis"),
        ({"rtol": 0.1, "tolerance": 1}, "tolerance"),
        ({"rtol": 0.1, "batch_dim": "z"}, "batch_dim"),
    ],
)
def test_bad_options_change_no_file(tmp_path, options, cause, append):
    htrise.save_dataset(weather().isel(time=slice(4)), "a.htr", 0.1)
    before = (tmp_path / "a.htr").read_bytes()
    with pytest.raises(ValueError, match=cause) as raised:
        htrise.save_dataset(weather().isel(time=slice(4, 9)), tmp_path / "a.htr", append=append, **options)
    assert "--" not in str(raised.value)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_refusals(tmp_path):
    with pytest.raises(ValueError, match=r"no bound is given for 'u'; add rtol for all\. `htrise advise`"):
        htrise.save_dataset(weather(), "a.htr", {"T": 0.1})
    with pytest.raises(ValueError, match="and so no values"):
        htrise.save_dataset(weather().isel(time=slice(0)), "a.htr", 0.1)
    with pytest.raises(TypeError, match="not ndarray"):
        htrise.save_dataset(np.ones((3, 3)), "a.htr", 0.1)
    with pytest.raises(NotImplementedError, match="reset_index"):
        htrise.save_dataset(weather().stack(point=("y", "x")), "a.htr", 0.1)
    failing = weather().chunk(time=2).map_blocks(lambda _: 1 / 0, template=weather().chunk(time=2))
    with pytest.raises(ZeroDivisionError):
        htrise.save_dataset(weather().assign(u=failing.u.variable), "a.htr", 0.1)
    assert not list(tmp_path.iterdir())


def test_too_many_samples_are_refused_at_once(tmp_path):
    endless = xr.Dataset({"u": (("time", "x"), np.broadcast_to(np.float32(1), (2**48 + 1, 2)))})
    with pytest.raises(ValueError, match=r"limit of 2\*\*48 samples"):
        htrise.save_dataset(endless, tmp_path / "a.htr", 0.1)
    assert not list(tmp_path.iterdir())
