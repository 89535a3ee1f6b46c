"""Numbers that are names stay exact, and a name that an output cannot hold does not vanish."""

import os

import h5py
import numpy as np
import pytest
import xarray as xr

import htrise

RNG = np.random.default_rng(0)
GRID = ("time", "y", "x")


CATEGORIES = {
    "k": ("i2", {"flag_masks": np.int16([1, 2, 4])}),
    "soil": ("f4", {"standard_name": "soil_type"}),
    "p": ("f4", {"units": "(Code table 4.201)"}),
    "LU_INDEX": ("f4", {"description": "LAND USE CATEGORY", "units": ""}),
    "slt": ("f4", {"long_name": "Soil type", "units": "~"}),
    "KMT": ("f8", {"long_name": "k Index of Deepest Grid Cell"}),
    "nv": ("i4", {"long_name": "nodes surrounding element"}),
    "QA_PIXEL": ("u2", {"units": "bit field"}),
    **dict.fromkeys(("cellID", "labels", "tmask", "landcover", "quality_level"), ("u1", {})),
}


@pytest.mark.parametrize("chosen", [[], ["u", *CATEGORIES], ["k"]])
def test_categories_stay_exact_however_large_and_however_chosen(ok, chosen):
    kinds = RNG.integers(0, 100, (4, 30, 30))
    given = xr.Dataset({name: (GRID, kinds.astype(dtype), attrs) for name, (dtype, attrs) in CATEGORIES.items()})
    given.assign(u=(("time", "x"), RNG.normal(size=(4, 30)))).to_netcdf("a.nc")
    ok("compress a.nc -o a.htr --rtol 0.05", *(f"--var={name}" for name in chosen))
    back = xr.load_dataset("a.htr")
    assert [name for name in CATEGORIES.keys() & (chosen or given) if (back[name] != kinds).any()] == []


@pytest.mark.parametrize(
    ("name", "attrs", "bound"), [("counts", {}, ""), ("index", {"units": "K"}, ""), ("ids", {}, "ids=")]
)
def test_measured_integers_and_those_with_a_bound_of_their_own_do_not(ok, name, attrs, bound):
    xr.Dataset({name: (GRID, RNG.integers(0, 1000, (4, 30, 30), "i4"), attrs)}).to_netcdf("a.nc")
    assert "worst error" in ok(f"compress a.nc -o a.htr --rtol {bound}0.05")


def test_a_mesh_comes_with_its_variable(ok):
    mesh = {"cf_role": "mesh_topology", "node_coordinates": "px py", "face_node_connectivity": "corners"}
    nodes = {name: ("node", RNG.normal(size=900)) for name in ("px", "py", "other")}
    given = xr.Dataset({"net": ((), 0, mesh), "corners": (("face", "three"), RNG.integers(0, 900, (1700, 3))), **nodes})
    given["h"] = ("time", "node"), RNG.normal(size=(2, 900)), {"mesh": "net"}
    given.to_netcdf("a.nc")
    ok("compress a.nc -o a.htr --rtol 0.05 --var h")
    xr.testing.assert_identical(xr.load_dataset("a.htr").drop_vars("h"), given.drop_vars(["h", "other"]))


def test_a_ragged_array_comes_with_its_counts_and_stations(ok):
    given = xr.Dataset({"n": ("station", [3, 6], {"sample_dimension": "obs"}), "h": ("obs", np.arange(9.0))})
    given["name"] = "station", ["a", "b"], {"cf_role": "timeseries_id"}
    given.to_netcdf("a.nc")
    ok("compress a.nc -o a.htr --rtol 0 --var h")
    xr.testing.assert_identical(xr.load_dataset("a.htr"), given)


def test_connectivity_and_enumerations_in_hdf5(ok):
    with h5py.File("a.h5", "w") as file:
        file["points"], file["tets"] = RNG.normal(size=(300, 3)), RNG.integers(0, 300, (1500, 4))
        kind = h5py.enum_dtype({"sea": 0, "sea ice": 9}, "i1")
        file.create_dataset("surface", data=9 * RNG.integers(0, 2, (1500, 40)), dtype=kind)
    ok("compress a.h5 -o a.htr --rtol 0.2")
    with h5py.File("a.h5") as given, htrise.File("a.htr") as file:
        for name in ("tets", "surface"):
            np.testing.assert_array_equal(file[name], given[name])
        assert file["surface"].attrs["flag_meanings"] == "sea sea_ice"


NAMES = {
    "b.nc": [".zarray", "a\0b", "(a)/b", "a/../b", "a ", "e\u0301", "a" * 300],
    "b.h5": [".zarray", "a\0b", "a/../b", "./b"],
    "b.zarr": [".zarray", ".zattrs", "zarr.json", "a\0b", "a/../b", "a\\b", "./b", "a" * 300],
    "b.npz": ["a\0b", "a/../b"],
}


@pytest.mark.parametrize(("output", "name"), [(output, name) for output, names in NAMES.items() for name in names])
def test_a_variable_keeps_its_name_or_is_refused_for_it(run, ok, output, name):
    if output == "b.zarr":
        pytest.importorskip("zarr")
    with htrise.File("a.htr", "w") as file:
        for own in ("u", name):
            file.create(own, 0, dims=("time", "x")).append(np.ones((2, 3)))
    result = run(f"decompress a.htr -o {output}")
    if result.status:
        assert "refuses the name" in result.err
        assert os.listdir() == ["a.htr"]
    else:
        ok(f"compress {output} -o b.htr --rtol 0")
        with htrise.File("b.htr") as file:
            assert set(file) == {"u", name}


@pytest.mark.parametrize("output", ["b.nc", "b.h5", "b.zarr"])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("a\0b", "c"),
        ("", "c"),
        ("a", "b\0c"),
        ("_ARRAY_DIMENSIONS", "c"),
        ("DIMENSION_LIST", "c"),
        ("a", "long" * 20_000),
    ],
    ids=range(6),
)
def test_an_attribute_comes_back_or_is_named_in_a_warning(run, ok, output, name, value):
    if output == "b.zarr":
        pytest.importorskip("zarr")
    with htrise.File("a.htr", "w") as file:
        file.create("u", 0, dims=("time", "x")).append(np.ones((2, 3)))
        file["u"].attrs[name] = value
    result = run(f"decompress a.htr -o {output}")
    assert result.status == 0
    if f"attribute {name!r}" not in result.err:
        ok(f"compress {output} -o b.htr --rtol 0")
        with htrise.open("b.htr") as stream:
            assert os.fsdecode(stream.attrs[name]) == value


@pytest.mark.parametrize(("output", "engine"), [("b.nc", "netcdf4"), ("b.zarr", "zarr")])
def test_an_attribute_in_latin_1(run, ok, output, engine):
    pytest.importorskip("zarr")
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", data=np.ones((2, 3))).attrs["units"] = np.bytes_("°C".encode("latin-1"))
    ok("compress a.h5 -o a.htr --rtol 0")
    assert "attribute 'units' is not UTF-8" in run(f"decompress a.htr -o {output}").err
    assert xr.load_dataset(output, engine=engine).u.units == "°C"


@pytest.mark.parametrize("output", ["b.nc", "b.h5", "b.zarr"])
def test_a_variable_that_is_named_as_one_of_its_dimensions(ok, output):
    if output == "b.zarr":
        pytest.importorskip("zarr")
    values = RNG.normal(size=(30, 64))
    xr.Dataset({"gate": (("time", "gate"), values)}).to_netcdf("a.nc")
    assert "worst error" in ok("compress a.nc -o a.htr --max-error 0.01")
    ok(f"decompress a.htr -o {output}")
    ok(f"compress {output} -o b.htr --rtol 0")
    with htrise.open("b.htr") as stream:
        assert stream.dims == ("time", "gate")
        assert np.abs(stream[...] - values).max() <= 0.01
