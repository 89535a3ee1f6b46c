"""Archives as they really are: many files, which differ in more than their times."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr

import htrise

GRID = ("time", "lat", "lon")
CLOCK = {"units": "hours since 2000-01-01"}


def field(name, steps, **scalars):
    t, y, x = np.ix_(steps, range(70), range(60))
    values = np.sin(0.2 * t + 0.1 * y + len(name)) * np.cos(0.15 * x)
    coords = {
        "time": ("time", np.array(steps, float), CLOCK | {"bounds": "time_bnds"}),
        "lat": np.linspace(-70, 70, 70),
    }
    bounds = ("time", "two"), np.add.outer(steps, [0.0, 1.0])
    return xr.Dataset(
        {name: (GRID, values.astype("f4")), "time_bnds": bounds}, coords | {"lon": np.arange(60.0), **scalars}
    )


def save(path, data_set):
    data_set.to_netcdf(path)
    return path


def assert_holds(path, expected):
    back = xr.load_dataset(path, decode_times=False, decode_timedelta=False)
    assert set(back.variables) == set(expected.variables)
    for name in expected.variables:
        if expected[name].dtype.kind == "f":
            xr.testing.assert_allclose(back[name].variable, expected[name].variable, atol=0.01, rtol=0)
        else:
            xr.testing.assert_equal(back[name].variable, expected[name].variable)


@pytest.fixture
def archive():
    """One file for each variable, cut into years differently. Gives what they hold together."""
    os.mkdir("run")
    for name, steps in (("tas", range(4)), ("tas", range(4, 9)), ("uas", range(2)), ("uas", range(2, 9))):
        save(f"run/{name}_{steps[0]}.nc", field(name, steps, height=2.0 if name == "tas" else 10.0))
    orog = field("orog", [0]).isel(time=0, drop=True).drop_vars("time_bnds")
    save("run/a_orog.nc", orog)
    return field("tas", range(9), height=2.0).assign(uas=field("uas", range(9)).uas, height_uas=10.0, orog=orog.orog)


def test_one_file_for_each_variable(ok, fails, archive):
    ok("compress run -o a.htr --max-error 0.01 --max-error uas=0.005")
    assert_holds("a.htr", archive)
    assert xr.load_dataset("a.htr").uas.encoding["coordinates"] == "height_uas"
    ok("verify a.htr --against run")
    ok("verify a.htr --against run/uas* --var uas")
    assert "lack 'orog'" in fails(1, "verify a.htr --against run/?as*")
    assert "has already" in fails(1, "compress run/uas_2.nc -o a.htr --append")
    assert " samples and run/" in fails(1, "compress run/?as_0.nc -o b.htr --max-error 0.01")
    ok("compress run -o b.htr --max-error 0.01 --var uas")
    assert_holds("b.htr", field("uas", range(9), height=10.0))
    assert "no bound is given for" in fails(2, "compress run -o c.htr --max-error uas=0.01")
    assert "'pr', which is not a variable" in fails(2, "compress run -o c.htr --max-error 1 --max-error pr=1")


@pytest.mark.parametrize(
    "order",
    [
        "tas_0* a_orog* uas_0* uas_2* tas_4*",
        "tas_0* uas_0* tas_4*,uas_2*,a_orog*",
    ],
)
def test_variables_and_years_are_added_in_any_order(run, ok, archive, order):
    for step in order.split():
        result = run("compress -o a.htr --max-error 0.01 --append", *(f"run/{name}" for name in step.split(",")))
        assert ("fewer samples of 'uas'" in result.err) == (step == "uas_0*")
        assert result.status == 0, result.err
    assert result.err == ""
    assert_holds("a.htr", archive)
    ok("verify a.htr --against run")


@pytest.mark.parametrize("after", [1, 4, 7])
def test_a_stopped_run_of_several_series_is_finished(run, ok, archive, after):
    line = "compress run --max-error 0.01 --batch-size 2 -o"
    ok(f"{line} whole.htr")
    content = Path("whole.htr").read_bytes()
    Path("a.htr").write_bytes(content[: len(content) * after // 8])
    assert run(f"{line} a.htr --append").status == 0
    assert_holds("a.htr", archive)


def test_a_variable_of_the_same_files_is_added_later(ok):
    for name, steps in (("a.nc", range(4)), ("b.nc", range(4, 9))):
        save(name, field("u", steps).assign(v=field("v", steps).v))
    ok("compress a.nc -o a.htr --max-error 0.01 --var u")
    ok("compress a.nc -o a.htr --max-error 0.01 --var v --append")
    ok("compress b.nc -o a.htr --append")
    assert_holds("a.htr", field("u", range(9)).assign(v=field("v", range(9)).v))


@pytest.mark.parametrize(
    ("suffix", "runs"), [("npz", "u_0* v_0*,u_1* v_1*"), ("h5", "u_0*,v_*,u_1*"), ("h5", "u_* v_*")]
)
def test_one_file_for_each_variable_with_no_names_for_axes(ok, suffix, runs):
    given = {name: field(name, range(8))[name].values + (name == "v") for name in "uv"}
    for name, values in given.items():
        for part in (0, 1):
            arrays = {name: values[4 * part :][:4], "time": 4.0 * part + np.arange(4), "x": np.arange(60.0)}
            if suffix == "npz":
                np.savez(f"{name}_{part}.npz", **arrays)
            else:
                with h5py.File(f"{name}_{part}.h5", "w") as file:
                    file.update(arrays)
    for inputs in runs.split(","):
        ok(f"compress {inputs} -o a.htr --max-error 0.01 --append")
    ok("verify a.htr --against u_* v_*")
    ok("decompress a.htr -o b.npz")
    with np.load("b.npz") as back:
        for name, values in (given | {"time": np.arange(8), "x": np.arange(60)}).items():
            np.testing.assert_allclose(back[name], values, rtol=0, atol=0.01)


def test_save_dataset_adds_a_variable():
    htrise.save_dataset(field("u", range(4)), "a.htr", max_error=0.01)
    htrise.save_dataset(field("v", range(4)), "a.htr", max_error=0.01, append=True)
    assert_holds("a.htr", field("u", range(4)).assign(v=field("v", range(4)).v))


def test_series_share_a_formula_term(ok, fails):
    def on_levels(name, offset=0):
        given = field(name, range(4)).assign(ps=field("ps", range(4)).ps + offset)
        return given.assign_coords(lev=("lev", [0.5], {"formula_terms": "ps: ps"}))

    inputs = save("ta.nc", on_levels("ta")), save("ua.nc", on_levels("ua")), save("ps.nc", field("ps", range(4)))
    ok("compress -o a.htr --max-error 0.01", *inputs)
    ok("verify a.htr --against", *inputs)
    assert "'ps') differs" in fails(1, "compress -o a.htr --max-error 0.01 --append", save("va.nc", on_levels("va", 1)))


@pytest.mark.parametrize("append", [False, True])
@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (field("v", range(1, 5)), "'time"),
        (field("v", range(4)).assign_coords(lon=np.arange(60) + 0.5), "'lon') differs"),
    ],
)
def test_a_variable_on_another_grid_or_clock_is_refused(ok, fails, other, cause, append):
    ok("compress -o a.htr --rtol 0.01", save("u.nc", field("u", range(4))))
    before = Path("a.htr").read_bytes()
    assert cause in fails(
        1, f"compress {'--append' if append else '--force u.nc'} {save('v.nc', other)} -o a.htr --rtol 0.01"
    )
    assert Path("a.htr").read_bytes() == before


@pytest.mark.parametrize(("cut", "cause"), [({"lon": slice(9)}, "9 along 'lon'"), ({"time": [0]}, "1 samples and")])
def test_dimensions_with_no_coordinates_must_agree_too(fails, cut, cause):
    u, v = (field(name, range(4))[[name]].drop_vars(GRID) for name in "uv")
    assert cause in fails(1, "compress -o a.htr --rtol 0.01", save("u.nc", u), save("v.nc", v.isel(cut)))


@pytest.fixture(params=["together", "appended"])
def join(request, run):
    """Joins data sets, in one run or one at a time. Gives the last run's result."""

    def join(*data_sets):
        paths = [save(f"{place}.nc", one) for place, one in enumerate(data_sets)]
        runs = [paths] if request.param == "together" else [[path] for path in paths]
        result = [run("compress -o a.htr --max-error 0.01 --append", *inputs) for inputs in runs][-1]
        assert result.status or run("verify a.htr --against", *paths).status == 0
        return result

    return join


@pytest.mark.parametrize(
    ("change", "status"),
    [
        (lambda lat: np.nextafter(lat, 99), 0),
        (lambda lat: lat.astype("f4"), 0),
        (lambda lat: lat.astype("f4").astype("f8"), 0),
        (lambda lat: lat + 1e-3, 1),
    ],
)
def test_grids_must_be_equal_up_to_rounding(join, change, status):
    later = field("u", range(4, 8))
    assert join(field("u", range(4)), later.assign_coords(lat=change(later.lat.values))).status == status


def test_a_field_with_no_batch_axis_may_differ_by_rounding(join):
    area = field("area", [0]).area[0].variable.astype(float) / 3
    assert join(field("u", [0]).assign(area=area), field("u", [1]).assign(area=np.nextafter(area, 9))).status == 0


def test_a_scalar_coordinate_is_kept_for_each_sample(join, ok):
    def forecast(start, steps):
        since = {"units": f"hours since 2000-01-01 {start:02}", "standard_name": "forecast_reference_time"}
        return field("u", steps, run=((), 0, since), member=f"m{start}", height=2.0)

    assert join(forecast(0, [1, 2, 3]), forecast(2, [3, 4]), forecast(4, [5])).err == ""
    scalars = {"run": ("time", [0, 0, 0, 2, 2, 4]), "member": ("time", ["m0"] * 3 + ["m2"] * 2 + ["m4"])}
    assert_holds("a.htr", field("u", [1, 2, 3, 3, 4, 5], height=2.0, **scalars))
    ok("decompress a.htr -o b.nc --select 2:4")
    assert xr.load_dataset("b.nc").run.dt.hour.values.tolist() == [0, 2]
    for line in ("info a.htr", "report a.htr -o a.html"):
        ok(line)


def test_dates_in_an_auxiliary_coordinate(join, fails):
    def month(step):
        given = field("u", [step]).drop_vars("time_bnds")
        return given.assign_coords(date=("time", [step], CLOCK), time=("time", [0.0], {"axis": "T"}))

    assert join(month(1), month(2), month(3)).err == ""
    assert "the time 2.0 of 'date'" in fails(1, "compress 1.nc -o a.htr --append")


@pytest.mark.parametrize(
    ("name", "first", "later", "status"),
    [
        ("crs", {"standard_parallel": [30.0, 60.0]}, {"standard_parallel": [30.0, 50.0]}, 1),
        ("crs", {"crs_wkt": "one way"}, {"crs_wkt": "another"}, 0),
        ("crs", {}, {"false_easting": 5.0}, 0),
        ("u", {"flag_meanings": "sea ice"}, {"flag_meanings": "ice sea"}, 1),
        ("u", {"cell_methods": "time: mean"}, {"cell_methods": "time: maximum"}, 0),
        ("lat", {"positive": "up"}, {"positive": "down"}, 1),
    ],
)
def test_attributes_that_give_values_their_meaning(join, name, first, later, status):
    parts = [field("u", [step]).assign(crs=((), step, {"grid_mapping_name": "conic"})) for step in (0, 1)]
    for part, attrs in zip(parts, (first, later), strict=True):
        part[name].attrs.update(attrs)
        part.u.attrs.update(grid_mapping="crs", history=str(part.crs.values))
    result = join(*parts)
    assert (result.status, result.err.count("\n")) == (status, 1)
    assert f"(variable {name!r})" in result.err
    assert f"attribute {next(iter(later))!r}" in result.err


def test_units_that_one_file_lacks_and_axes_of_other_names_give_warnings(join):
    first, later = (field("u", [step]).drop_vars("lat") for step in (0, 1))
    first.u.attrs["units"] = "K"
    messages = join(first, later.rename(lat="depth")).err
    assert "attribute 'units' differs" in messages
    assert "the name of an axis differs" in messages


def test_one_files_marker_may_be_a_number_in_the_next(ok):
    for step, fill in enumerate((0, -9)):
        given = xr.Dataset({"u": (GRID, np.tile(np.float32([np.nan, 1 - step, 2]), (1, 3, 3)))})
        given.to_netcdf(f"{step}.nc", encoding={"u": {"_FillValue": fill}})
    ok("compress 0.nc 1.nc -o a.htr --rtol 0")
    ok("decompress a.htr -o b.nc")
    np.testing.assert_array_equal(xr.load_dataset("b.nc").u[:, 0, :3], [[np.nan, 1, 2], [np.nan, 0, 2]])


def test_geotiffs_may_differ_in_scale_but_not_in_place(ok, fails):
    for name, east, scale in (("a", 5e5, 0.01), ("b", 5e5, 0.1), ("c", 7e5, 0.1)):
        xml = f'<GDALMetadata><Item name="SCALE" sample="0" role="scale">{scale}</Item></GDALMetadata>'
        tags = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (0, 0, 0, east, 4e6, 0)), (42112, "s", 0, xml)]
        tifffile.imwrite(f"{name}.tif", np.full((9, 9), round(20 / scale), "i2"), extratags=tags, metadata=None)
    ok("compress a.tif b.tif -o a.htr --rtol 0")
    np.testing.assert_array_equal(xr.load_dataarray("a.htr"), np.full((2, 9, 9), 20))
    assert "'ModelTiepointTag'" in fails(1, "compress c.tif -o a.htr --append")
