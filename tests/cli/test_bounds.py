"""--max-error, and the options of the coder."""

import json

import netCDF4
import numpy as np
import pytest

import htrise


@pytest.mark.parametrize("limit", [0.3, 0.7, 1, 2.7, 40])
@pytest.mark.parametrize("dtype", ["u1", ">i2", "i8", "f2", "f4"])
def test_max_error_holds_as_floats_and_in_the_type_of_the_source(ok, data, dtype, limit):
    values = np.clip(150 * data - 170, 0, 255).astype(dtype)
    np.save("a.npy", values)
    ok(f"compress a.npy -o a.htr --max-error {limit}")
    assert "worst absolute error" in ok("verify a.htr --against a.npy")
    for name, flag in (("floats.npy", ""), ("source.npy", "--dtype source")):
        ok(f"decompress a.htr -o {name} {flag}")
        assert np.abs(np.load(name).astype(float) - values).max() <= limit
    assert np.load("source.npy").dtype == values.dtype


@pytest.mark.parametrize("limit", [0.004, 0.01, 0.017, 0.1])
def test_max_error_holds_for_packed_values_beside_their_fill_value(ok, data, limit):
    with netCDF4.Dataset("a.nc", "w") as file:
        for dim, size in zip(("time", "z", "y", "x"), data.shape, strict=True):
            file.createDimension(dim, size)
        variable = file.createVariable("t", "i2", ("time", "z", "y", "x"), fill_value=0)
        variable.scale_factor, variable.add_offset = np.float32(0.01), np.float32(280)
        variable[:] = 279.6 + data / 5
    ok(f"compress a.nc -o a.htr --max-error t={limit}")
    ok("decompress a.htr -o b.nc --dtype source")
    with netCDF4.Dataset("a.nc") as given, netCDF4.Dataset("b.nc") as back:
        assert given["t"][:].mask.any()
        np.testing.assert_array_equal(back["t"][:].mask, given["t"][:].mask)
        assert np.abs(back["t"][:] - given["t"][:]).max() <= limit


def test_verify_finds_one_value_that_is_too_far_off(ok, fails, data):
    ok("compress a.npy -o a.htr --rtol 0.1 --max-error 0.02,0.5,0.5 --field-axis 0")
    data[7, 0, 3, 3] += 0.05
    np.save("b.npy", data)
    ok("verify a.htr --against a.npy")
    assert "sample 7" in fails(1, "verify a.htr --against b.npy")


def test_a_bound_of_its_own_overrides_a_general_zero(ok, data):
    np.savez("a.npz", u=data, v=data)
    ok("compress a.npz -o a.htr --rtol 0 --max-error u=0.1")
    ok("compress a.npz -o a.htr --append --max-error u=0.01")
    with htrise.File("a.htr") as file:
        assert np.abs(file["u"][12:] - data).max() <= 0.01 < np.abs(file["u"][:12] - data).max() <= 0.1
        np.testing.assert_array_equal(file["v"][12:], data)


@pytest.mark.parametrize("flags", ["", "--no-quantize"])
def test_info_shows_the_layout_and_the_epochs(ok, data, flags):
    ok(f"compress a.npy -o a.htr --rtol 0.05 --batch-size 5 --tile 3,4,5 {flags}")
    ok("verify a.htr --against a.npy")
    facts, text = json.loads(ok("info a.htr --json")), ok("info a.htr")
    with htrise.open("a.htr") as stream:
        layout = json.loads(json.dumps(vars(stream.layout)))
    assert {name: facts[name] for name in layout} == layout
    assert (facts["tile"], facts["quantize"]) == ([3, 4, 5], not flags)
    assert [sample for epoch in facts["epochs"] for sample in range(epoch["start"], epoch["stop"])] == list(range(12))
    assert all(part in text for part in ("(3, 4, 5)", "growing bases" if flags else "chunks"))
