"""Seeded GRIB files, compared with what ecCodes reads from them."""

import os

import numpy as np
import pytest
import xarray as xr

eccodes = pytest.importorskip("eccodes")


def write(path, fields, edition=2, seed=0):
    """Each field is its keys. Returns their values, as ecCodes decodes them."""
    rng, decoded = np.random.default_rng(seed), []
    with open(path, "wb") as file:
        for keys in fields:
            message = eccodes.codes_grib_new_from_samples(
                f"regular_ll_{'pl' if 'level' in keys else 'sfc'}_grib{edition}"
            )
            eccodes.codes_set_key_vals(message, {"bitsPerValue": int(rng.choice([12, 16])), "bitmapPresent": 1, **keys})
            values = rng.normal(280, 5, (31, 16))
            eccodes.codes_set_values(message, np.where(rng.random(values.shape) < 0.1, 9999, values).ravel())
            eccodes.codes_write(message, file)
            values = eccodes.codes_get_values(message).reshape(31, 16)
            decoded.append(np.where(values == 9999, np.nan, values))
            eccodes.codes_release(message)
    return np.array(decoded, "f4")


@pytest.mark.parametrize("seed", [0, 3])
def test_days_are_joined(ok, seed):
    edition, limit, days = 1 + seed % 2, 0.1 * (seed // 2), []
    for day in (1, 2):
        keys = [
            {"dataDate": 20200100 + day, "dataTime": hour, "shortName": "t", "level": level}
            for hour in (0, 1200)
            for level in (850, 500)
        ]
        days.append(write(f"day{day}" + ".grib" * (seed < 2), keys, edition, seed + day).reshape(2, 2, 31, 16))
    ok(f"compress day* -o a.htr --max-error {limit}")
    ok("verify a.htr --against day*")
    back = xr.load_dataset("a.htr", decode_timedelta=False)
    np.testing.assert_allclose(back.t, np.concatenate(days), rtol=0, atol=limit)
    np.testing.assert_array_equal(back.time, np.arange("2020-01-01T00", "2020-01-03T00", 12, "M8[h]"))
    assert len(os.listdir()) == 3


@pytest.mark.parametrize("append", [False, True])
def test_the_steps_of_a_forecast_on_several_kinds_of_level(ok, append):
    kinds = [{"shortName": "t", "level": 850}, {"shortName": "t", "level": 500}, {"shortName": "2t"}]
    steps = np.array(
        [write(f"f{step}.grb2", [{**keys, "step": step} for keys in kinds], seed=step) for step in range(3)]
    )
    for inputs in ("f0.grb2", "f1.grb2", "f2.grb2") if append else ["f*"]:
        ok(f"compress {inputs} -o a.htr --rtol 0 --append")
    with xr.open_datatree("a.htr", decode_timedelta=False) as back:
        np.testing.assert_array_equal(back["isobaricInhPa/t"], steps[:, :2])
        np.testing.assert_array_equal(back["heightAboveGround/t2m"], steps[:, 2])
        for group in back.children.values():
            assert group.step.values.tolist() == [0, 1, 2]
            assert group.valid_time.dims == group.step.dims == next(iter(group.data_vars.values())).dims[:1]


def test_messages_that_would_be_lost(run, fails):
    write("a.grib", [{"shortName": "2t"}] * 2)
    assert "1 of 2 messages left out" in run("compress a.grib -o a.htr --rtol 0").err
    os.truncate("a.grib", os.path.getsize("a.grib") - 9)
    assert "a.grib cannot be read as GRIB" in fails(1, "compress a.grib -o b.htr --rtol 0")
