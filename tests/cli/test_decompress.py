import os
from pathlib import Path

import numpy as np
import pytest

import htrise

SELECTIONS = {
    "2:9,:,5": np.s_[2:9, :, 5],
    "3": np.s_[3],
    "-5:": np.s_[-5:],
    "::-2,...,7:1:-3": np.s_[::-2, ..., 7:1:-3],
    "1,-1,2,3": np.s_[1, -1, 2, 3],
    "0,:,::-1": np.s_[0, :, ::-1],
    ":,:,4:4": np.s_[:, :, 4:4],
    "...,:100": np.s_[..., :100],
}


@pytest.mark.parametrize("text", SELECTIONS)
@pytest.mark.parametrize("axis", [0, 2])
def test_select_indexes_the_axes_of_the_source(ok, data, monkeypatch, text, axis):
    monkeypatch.setattr("htrise._cli.decompress._PART_VALUES", 50)
    ok(f"compress a.npy -o a.htr --rtol 0.05 --batch-axis {axis}")
    with htrise.open("a.htr") as stream:
        expected = np.moveaxis(stream[...], 0, axis)[SELECTIONS[text]]
    ok(f"decompress a.htr -o out.npy --select {text}")
    ok(f"decompress a.htr -o out.npz --select {text}")
    np.testing.assert_array_equal(np.load("out.npy"), expected, strict=True)
    with np.load("out.npz") as archive:
        np.testing.assert_array_equal(archive["data"], expected, strict=True)


@pytest.mark.parametrize("text", ["12", "0,-4", "0,0,0,0,0", "a", "1:2:0", "1:2:3:4", "...,...", "1,,2", ""])
def test_a_wrong_selection(fails, stored, text):
    assert "--select" in fails(2, "decompress a.htr -o out.npy --select", text)
    assert not os.path.exists("out.npy")


@pytest.mark.parametrize("dtype", ["u1", "i1", ">i2", "u4", "i8", "u8", "?", "f2", ">f4"])
def test_dtype_source_gives_the_nearest_values_of_that_type(ok, dtype):
    kind = np.dtype(dtype).kind
    limits = np.finfo("f2") if kind == "f" else np.iinfo(dtype if kind != "b" else "u1")
    values = np.array([limits.min, limits.max], dtype)[np.random.default_rng(0).integers(2, size=(6, 9, 9))]
    np.save("a.npy", values)
    ok("compress a.npy -o a.htr --rtol 0.3 --no-quantize")  # whose errors overshoot every type
    ok("decompress a.htr -o floats.npy")
    ok("decompress a.htr -o out.npy --dtype source")
    ok("decompress a.htr -o one.npy --dtype source --select 1,2,3")
    floats, out = np.load("floats.npy"), np.load("out.npy")
    assert out.dtype == values.dtype
    assert np.load("one.npy") == out[1, 2, 3]
    if kind == "f":
        np.testing.assert_allclose(out, floats if out.itemsize > 2 else floats.clip(limits.min, limits.max), rtol=1e-3)
    else:
        low, high = int(values.min()), int(values.max())
        assert floats.max() > high
        assert out.ravel().tolist() == [min(max(round(value), low), high) for value in floats.ravel().tolist()]


@pytest.mark.parametrize("values", [np.array([1, "NaT", 5], "M8[s]"), np.array([2**63 - 1, 3]), np.array([True])])
def test_lossless_values_of_one_axis(ok, values):
    np.save("a.npy", values)
    ok("compress a.npy -o a.htr --rtol 0")
    ok("verify a.htr --against a.npy")
    ok("decompress a.htr -o out.npy --dtype source")
    np.testing.assert_array_equal(np.load("out.npy"), values, strict=True)


def test_a_file_from_the_library(ok, fails, data):
    stream = htrise.compress(data, 0.1)
    stream.save("a.htr")
    ok("decompress a.htr -o out.npy")
    np.testing.assert_array_equal(np.load("out.npy"), stream[...])
    assert "does not record" in fails(2, "decompress a.htr -o other.npy --dtype source")


def test_a_file_with_no_samples(ok):
    htrise.open("a.htr", "w", rtol=0.1).close()
    ok("decompress a.htr -o out.npy")
    assert np.load("out.npy").shape == (0,)
    assert "0 samples" in ok("verify a.htr")
    assert "0 batches" in ok("info a.htr")


def test_an_unfinished_file_gives_its_whole_batches_and_one_warning(run, stored):
    Path("a.htr").write_bytes(Path("a.htr").read_bytes()[:-50])
    result = run("decompress a.htr -o out.npy")
    assert (result.status, result.err.count("\n")) == (0, 1)
    assert result.err.startswith("htrise: warning: a.htr was not closed")
    np.testing.assert_array_equal(np.load("out.npy"), stored[:10])


@pytest.mark.parametrize(
    ("name", "value"),
    [("batch_axis", 4), ("batch_axis", "1"), ("source_dtype", "O"), ("source_dtype", "<f3")],
)
def test_nonsense_in_the_attributes_of_the_command(fails, stored, name, value):
    with htrise.open("a.htr", "a") as stream:
        stream.attrs[f"_htrise_{name}"] = value
    assert "_htrise attributes" in fails(1, "decompress a.htr -o out.npy")
