"""The bounds on values in the command, and what it tells of their cost."""

import os
import re

import numpy as np
import pytest
import xarray as xr

import htrise
from helpers import assert_kept_by_field, noise, swirling
from htrise._api.inspection import Bound
from htrise._api.loss import Loss

DIMS = ("time", "lat", "lon")
TEMPERATURE = (250 + 50 * np.cos(np.linspace(-1.5, 1.5, 40))[:, None] + 2 * noise(8, (40, 60))).astype(np.float32)
RAIN = (1e-7 * (swirling(8, (40, 60)) - 0.5).clip(0) ** 3).astype(np.float32)


@pytest.fixture(autouse=True)
def climate(in_own_folder):
    variables = {"T": (DIMS, TEMPERATURE, {"units": "K"}), "rain": (DIMS, RAIN, {"units": "m/s"})}
    xr.Dataset(variables).to_netcdf("a.nc", encoding={"rain": {"zlib": True}})


def stored(name):
    with htrise.open("a.htr", var=name) as stream:
        return stream[...]


def figures(text, name):
    (line,) = (
        line
        for line in text.splitlines()
        if "absolute error" in line and "RMS" in line and name in line.split(" largest")[0]
    )
    return [float(it) for it in re.findall(r"(?<= )\d[\d.e+-]*", line)]


@pytest.mark.parametrize("rtol", ["", "--rtol 0.1"])
@pytest.mark.parametrize(
    ("flag", "limit", "words", "scale"),
    [
        ("--max-error", 1e-11, "absolute", 1),
        ("--range-error", 1e-3, "of the range", np.ptp(RAIN, axis=(1, 2), keepdims=True)),
        ("--pointwise-floor 1e-12 --pointwise-rtol", 0.01, "of the value", RAIN.clip(1e-12)),
    ],
    ids=["max", "range", "pointwise"],
)
def test_the_worst_error_is_the_one_that_the_bound_limits(ok, flag, limit, words, scale, rtol):
    out = ok(f"compress a.nc -o a.htr --var rain --batch-size 3 {flag} {limit} {rtol}")
    errors = np.abs(stored("rain").astype(float) - RAIN)
    limited, rest = re.search(r"worst error.*?  (.*) \((.*)", out).groups()
    assert limit >= float(re.search(rf"(\S+) {words}", limited)[1]) == pytest.approx((errors / scale).max(), 1e-3, 0)
    in_norm = (np.linalg.norm(errors, axis=(1, 2)) / np.linalg.norm(RAIN, axis=(1, 2))).max()
    shown = re.search(r"(\S+) relative in the norm", limited if rtol else rest)[1]
    assert float(shown) == pytest.approx(in_norm, rel=0.02)


def test_a_small_variable_takes_a_bound_and_a_coordinate_does_not(ok, fails):
    xr.Dataset({"T": (DIMS, TEMPERATURE), "depth": ("lat", np.arange(40.0))}, {"lat": np.arange(40.0)}).to_netcdf(
        "b.nc"
    )
    message = fails(2, "compress b.nc -o a.htr --max-error 0.01 --max-error lat=0.1")
    assert ("is a coordinate" in message, "small" in message) == (True, False)
    assert "worst error in depth" in ok("compress b.nc -o a.htr --max-error 0.01 --max-error depth=0.1")


def test_each_variable_gets_its_bounds(ok):
    ok(
        "compress a.nc -o a.htr --range-error T=1e-3 --pointwise-rtol rain=0.01 "
        "--pointwise-floor 1e-12 --keep-sign rain"
    )
    assert_kept_by_field(TEMPERATURE[:, None], stored("T")[:, None], range_error=1e-3)
    assert_kept_by_field(
        RAIN[:, None], stored("rain")[:, None], pointwise_rtol=0.01, pointwise_floor=1e-12, keep_sign=True
    )
    out = ok("verify a.htr --against a.nc")
    assert re.search(r"T: range_error 0.001: .*worst share of the range 0.000\d+ at sample \d, within", out)
    assert re.search(r"rain: pointwise_rtol 0.01 and pointwise_floor 1e-12 and keep_sign: .*worst pointwise error", out)
    ok("recompress a.htr -o b.htr --range-error T=5e-3 --pointwise-rtol rain=0.1 --pointwise-floor rain=1e-11")
    assert "keep_sign" in ok("verify b.htr --against a.nc")
    assert os.path.getsize("b.htr") < os.path.getsize("a.htr")


@pytest.mark.parametrize(
    ("flags", "change"),
    [
        ("--range-error 1e-3", 2e-3 * RAIN.max()),
        ("--pointwise-rtol 0.01", 1e-30),
        ("--max-error 1e-11 --keep-sign", -1e-30),
    ],
)
def test_verify_notices_each_kind_of_fault(ok, run, flags, change):
    """A zero and a small value of the source change, by more than that one bound allows."""
    np.save("rain.npy", RAIN)
    ok(f"compress rain.npy -o a.htr {flags}")
    other, decoded = RAIN.copy(), stored("data")
    at = (
        np.argwhere(decoded[5] > 0)[decoded[5][decoded[5] > 0].argmin()] if change < 0 else np.argwhere(RAIN[5] == 0)[0]
    )
    other[(5, *at)] = change
    np.save("other.npy", other)
    result = run("verify a.htr --against other.npy")
    assert result.status == 1
    assert "outside its bound at sample 5" in result.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--range-error -1", "range_error must be above 0"),
        ("--pointwise-rtol nan", "pointwise_rtol must be"),
        ("--range-error 0.1,0.1 --field-axis 0", "2 numbers"),
        ("--range-error 0.1 --pointwise-rtol snow=0.1", "'snow', which is not a variable"),
        ("--range-error 0.1 --keep-sign snow", "'snow', which is not a variable"),
        ("--max-error 1 --pointwise-floor 1", "part of pointwise_rtol"),
        ("--range-error 0.1 --no-quantize", "range_error cannot be kept"),
        ("--keep-sign", "htrise advise"),
    ],
)
def test_a_bad_bound_is_refused_before_anything_is_written(fails, flags, message):
    assert message in fails(2, f"compress a.nc -o a.htr {flags}")
    assert not os.path.exists("a.htr")


@pytest.mark.parametrize("bound", ["range_error", "pointwise_rtol"])
def test_a_share_holds_after_an_export_has_rounded(ok, bound):
    np.save("counts.npy", counts := (300 * swirling(4, (40, 60))).astype(np.int16))
    ok(f"compress counts.npy -o a.htr --{bound.replace('_', '-')} 0.012")
    ok("decompress a.htr -o back.nc")
    with xr.open_dataset("back.nc") as back:
        assert_kept_by_field(counts[:, None], back["data"].values[:, None], **{bound: 0.012})


def test_the_errors_are_told_in_the_units_beside_the_variation(ok):
    written = ok("compress a.nc -o a.htr --max-error T=0.1 --range-error rain=1e-3 --batch-size 3")
    errors, values = stored("T") - TEMPERATURE.astype(float), TEMPERATURE.astype(float)
    expected = [abs(errors).max(), np.sqrt(np.mean(errors**2)), *(np.sqrt(values.var(it).mean()) for it in (0, (1, 2)))]
    ratio = f"{os.path.getsize('a.nc') / os.path.getsize('a.htr'):.2f} against the inputs'"
    for text in written, ok("verify a.htr --against a.nc"):
        np.testing.assert_allclose(figures(text, "T"), expected, rtol=5e-3)
        assert " K in time and " in text
        assert ratio in text


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ("--max-error 0.05", "erases 'rain'"),
        ("--rtol T=0.01 --rtol rain=0.001", "erases much of the variation in time of 'T'"),
    ],
)
def test_a_bound_that_erases_is_warned_of(run, flags, warning):
    for result in run(f"compress a.nc -o a.htr {flags}"), run("verify a.htr --against a.nc"):
        assert result.status == 0
        assert warning in result.err
        assert result.err.count("erases") == 1


def test_variation_in_space_and_fields_are_named(run):
    seasons = 100 * np.sin(np.arange(8))[:, None, None]
    np.save("b.npy", np.stack([100 * noise(8, (40, 60)), seasons + 0.1 * noise(8, (40, 60))], axis=1))
    assert "variation in space of 'data', field 1" in run("compress b.npy -o b.htr --max-error 1 --field-axis 0").err


@pytest.mark.parametrize("scale", [1, 1e-250, 1e250])
def test_losses_add_up_over_batches_and_processes(scale):
    values, bound = np.ma.masked_greater(1e6 + noise(9, (3, 50)), 1e6 + 1), Bound(0.1, True, 0, None)
    errors, parts = 0.1 * noise(9, (3, 50), 1), [Loss(), Loss()]
    for loss, part in zip([*parts, parts[0]], (np.s_[:1], np.s_[1:5], np.s_[5:]), strict=True):
        loss.add(scale * values[part], scale * (values + errors)[part], bound)
    found, own = Loss.joined(parts).by_field()[2], values[:, 2]
    errors = np.ma.array(errors[:, 2], mask=own.mask)
    spreads = [np.sqrt(np.mean(np.square(own - own.mean(axis, keepdims=True)))) for axis in (None, 0, 1)]
    expected = [abs(errors).max(), np.sqrt(np.mean(errors**2)), own.min(), own.max(), *spreads]
    np.testing.assert_allclose(np.divide([*found[:4], *found.of_values], scale), expected, rtol=1e-6)


def test_the_report_draws_spectra_and_the_mean_error(ok):
    ok("compress a.nc -o a.htr --range-error 1e-3")
    ok("report a.htr -o a.html --against a.nc")
    with open("a.html") as file:
        page = file.read()
    assert page.count('aria-label="power spectra"') == page.count('alt="mean of decoded - original"') == 2
    assert f"<span>{abs((stored('T') - TEMPERATURE.astype(float)).mean(0)).max():.4g}</span>" in page


@pytest.mark.parametrize("output", ["b.nc", "b.h5"])
def test_repack_and_its_verify_tell_the_loss(run, output):
    for line in (f"repack a.nc -o {output} --max-error 0.05", f"verify {output} --against a.nc"):
        result = run(line)
        assert (result.status, result.err.count("\n")) == (0, 1)
        assert "the bound erases 'rain'" in result.err
        errors = xr.load_dataset(output, engine="netcdf4")["T"].values - TEMPERATURE
        expected = [abs(errors).max(), np.sqrt(np.mean(errors**2)), np.sqrt(TEMPERATURE.var(axis=0).mean())]
        assert figures(result.out, "T")[:3] == pytest.approx(expected, rel=0.01)


def test_repack_warns_of_a_marker_that_loosens_its_bound(run):
    np.save("marked.npy", np.where(RAIN > 0, np.float32(1e20), TEMPERATURE))
    assert "the repeated value 1e+20" in run("repack marked.npy -o b.h5 --rtol 0.01").err


def test_recompress_warns_too(ok, run):
    ok("compress a.nc -o a.htr --range-error 1e-3 --var T")
    result = run("recompress a.htr -o b.htr --range-error 0.3")
    assert result.status == 0
    assert "the bound erases much of the variation in time of 'T'" in result.err


def test_save_dataset_warns_too():
    with pytest.warns(UserWarning, match="the bound erases 'rain'") as caught:
        htrise.save_dataset(xr.load_dataset("a.nc"), "a.htr", max_error=0.05)
    assert len(caught) == 1
    assert not stored("rain").any()


@pytest.mark.parametrize(
    "line", ["compress a.nc -o b.htr", "compress a.nc -o b.htr --max-error T=1", "repack a.nc -o b.nc"]
)
def test_each_missing_bound_points_to_advise(fails, line):
    assert "`htrise advise`" in fails(2, line)
