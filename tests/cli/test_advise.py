import json
import os
import shlex

import numpy as np
import pytest
import xarray as xr

import htrise
from helpers import noise, swirling

DIMS = ("time", "lat", "lon")
WEATHER = swirling(12, (40, 60))


@pytest.fixture
def climate():
    temperature = np.float32(250 + 50 * np.cos(np.linspace(-1.5, 1.5, 40))[:, None] + 20 * WEATHER)
    variables = {
        "T": (DIMS, temperature, {"units": "K"}),
        "rain": (DIMS, np.float32(1e-6 * (WEATHER - 0.5).clip(0) ** 3), {"units": "m/s"}),
        "sea level": (DIMS, np.where(WEATHER[0] > 0.6, np.nan, WEATHER - 0.5)),
        "nothing": (DIMS, np.full(WEATHER.shape, np.nan)),
        "constant": (DIMS, np.full(WEATHER.shape, 3.0)),
    }
    xr.Dataset(variables, {"lat": np.arange(40.0)}).to_netcdf("a b.nc")
    return temperature


def advice(ok, *arguments):
    return json.loads(ok("advise --json", *arguments))


def test_its_command_runs_and_erases_nothing(ok, climate):
    found = advice(ok, "a b.nc")
    assert found["variables"].keys() == {"T", "rain", "sea level", "nothing", "constant"}
    assert shlex.split(ok("advise", "a b.nc").splitlines()[-1]) == found["command"]
    ok("", *found["command"][1:])
    ok("verify", "a b.htr", "--against", "a b.nc")
    with htrise.File("a b.htr") as file:
        assert file["rain"].options["keep_sign"]
        assert file["rain"].options["pointwise_rtol"] == 0.01
        assert 0.004 < file["T"].options["max_error"] / np.sqrt(climate.var(0).mean()) <= 0.01
    assert "a b-2.htr" in advice(ok, "a b.nc")["command"]


def test_the_figures_are_measured(ok, climate):
    found, values = advice(ok, "a b.nc", "--var", "T")["variables"]["T"], climate.astype(float)
    assert (found["units"], found["range"]) == ("K", [values.min(), values.max()])
    assert found["variation"]["in_time"] == pytest.approx(np.sqrt(values.var(0).mean()))
    assert found["variation"]["in_space"] == pytest.approx(np.sqrt(values.var((1, 2)).mean()))
    assert list(found["trials"]) == ["tight", "middle", "loose"]
    for trial in found["trials"].values():
        stream = htrise.compress(climate, **trial["bound"])
        errors = stream[...] - values
        slopes = [np.hypot(*(np.linalg.norm(np.diff(it, axis=axis)) for axis in (1, 2))) for it in (errors, values)]
        expected = [stream.compression_ratio, abs(errors).max(), np.sqrt(np.mean(errors**2)), slopes[0] / slopes[1]]
        figures = [trial[name] for name in ("ratio", "largest_error", "rms_error", "gradient_error")]
        assert figures == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("deviation", "step"), [(0.02, 0), (0, 0.1), (0.5, 0.25)])
def test_it_finds_noise_and_rounding(ok, deviation, step):
    values = 280 + 9 * np.sin(np.arange(6)[:, None, None] + np.arange(80)[:, None] / 9 + np.arange(90) / 13)
    values = values + deviation * noise(6, (80, 90))
    np.save("a.npy", np.float32(np.rint(values / step) * step if step else values))
    found = advice(ok, "a.npy")["variables"]["data"]
    assert found["rounding"] == pytest.approx(step, rel=1e-3)
    assert found["noise"] == pytest.approx(np.hypot(deviation, step / 12**0.5), rel=0.2)


@pytest.mark.parametrize("shape", [(1 << 20, 40, 60), (3, 1 << 11, 1 << 11, 1 << 8)], ids=str)
def test_it_reads_only_a_part(ok, shape):
    """Of a sparse file of about 10 GB, which the time limit and the memory would not allow to be read."""
    values = np.lib.format.open_memmap("big.npy", "w+", np.float32, shape)
    values[(-1, *(size // 2 for size in shape[1:]))] = 7
    del values
    assert advice(ok, "big.npy")["variables"]["data"]["range"] == [0, 7]
    os.remove("big.npy")


def test_raw_input_keeps_its_description(ok):
    np.float32(WEATHER).tofile("a.raw")
    ok("", *advice(ok, "a.raw", "--shape", "12,40,60", "--dtype", "f4")["command"][1:])
    ok("verify a.htr --against a.raw")


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_any_scale(ok, scale):
    np.save("a.npy", scale * (WEATHER - 0.5))
    assert advice(ok, "a.npy")["variables"]["data"]["trials"]["loose"]["ratio"] > 8


@pytest.mark.parametrize(("marker", "dtype"), [(1e20, "f4"), (-9999, "f8"), (-32768, "i2")])
def test_an_undeclared_marker_does_not_loosen_the_advice(ok, run, marker, dtype):
    values, land = (500 * WEATHER).astype(dtype), np.broadcast_to(WEATHER[0] > 0.6, WEATHER.shape)
    np.save("marked.npy", np.where(land, np.array(marker, dtype), values))
    np.save("clean.npy", np.where(land, np.nan, values))
    result = run("advise --json marked.npy")
    assert f"the repeated value {marker:g}" in result.err
    assert json.loads(result.out)["command"][5:] == advice(ok, "clean.npy")["command"][5:]
