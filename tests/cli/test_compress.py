import json
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import htrise
from helpers import read
from htrise._formats import slabs

SAVERS = {
    "in.npy": np.save,
    "IN.NPY": np.save,
    "stored.npz": np.savez,
    "DEFLATED.NPZ": np.savez_compressed,
}


def save(name, values):
    with open(name, "wb") as file:
        SAVERS[name](file, values)


def test_the_summary_has_the_real_bytes_ratio_and_error(ok, data):
    rows = dict(line.split("  ", 1) for line in ok("compress a.npy -o a.htr --rtol 0.05").splitlines())
    size = os.path.getsize("a.htr")
    errors = np.linalg.norm((read("a.htr") - data).reshape(12, -1), axis=1) / np.linalg.norm(
        data.reshape(12, -1), axis=1
    )
    assert rows["source"].strip() == f"{data.nbytes:,} bytes"
    assert rows["stored"].strip() == f"{size:,} bytes"
    assert float(rows["ratio"]) == pytest.approx(data.nbytes / size, abs=0.01)
    assert float(rows["worst error"].split()[0]) == pytest.approx(errors.max(), rel=0.02)
    assert errors.max() <= 0.05


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("axis", [0, 1, 2, -1])
@pytest.mark.parametrize(("dtype", "order"), [("<f4", "C"), (">f8", "C"), (">i2", "F"), ("<f4", "F")])
def test_every_way_to_store_an_array_gives_its_values(ok, data, name, axis, dtype, order):
    values = np.asarray(100 * data, dtype, order=order)
    save(name, values)
    ok(f"compress {name} -o out.htr --rtol 0 --batch-size 5 --batch-axis {axis}")
    np.testing.assert_array_equal(read("out.htr"), np.moveaxis(values, axis, 0))
    ok(f"decompress out.htr -o back{name}")
    with open(f"back{name}", "rb") as file:
        back = np.load(file)
        back = back if isinstance(back, np.ndarray) else back["arr_0"]
    np.testing.assert_array_equal(back, values, strict=True)


@pytest.mark.parametrize("skipped_from", [1, 400])
@pytest.mark.parametrize("axis", range(4))
def test_arrays_larger_than_the_buffers(ok, data, monkeypatch, axis, skipped_from):
    for name, value in {"_MOVED_AT_ONCE": 1000, "_SKIPPED_FROM": skipped_from, "_READ_AHEAD": 4000}.items():
        monkeypatch.setattr(slabs, name, value)
    monkeypatch.setattr("htrise._cli.decompress._PART_VALUES", 500)
    ok(f"compress a.npy -o a.htr --rtol 0 --batch-size 2 --batch-axis {axis}")
    ok("decompress a.htr -o back.npy")
    np.testing.assert_array_equal(read("a.htr"), np.moveaxis(data, axis, 0))
    np.testing.assert_array_equal(np.load("back.npy"), data)


@pytest.mark.parametrize("name", ["in.npy", "DEFLATED.NPZ"])
@pytest.mark.parametrize("axis", [0, 1])
def test_memory_stays_far_below_the_array(ok, monkeypatch, name, axis):
    monkeypatch.setattr(slabs, "_READ_AHEAD", 1 << 20)
    monkeypatch.setattr(slabs, "_MOVED_AT_ONCE", 1 << 18)
    monkeypatch.setattr("htrise._cli.decompress._PART_VALUES", 1 << 17)
    values = np.ones((128, 128, 256))
    save(name, values)
    tracemalloc.start()
    try:
        ok(f"compress {name} -o a.htr --rtol 0.01 --batch-size 4 --batch-axis {axis}")
        ok(f"verify a.htr --against {name}")
        ok(f"decompress a.htr -o back{name}")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < values.nbytes / 3


def test_tiny_samples_come_in_several_batches(ok):
    np.save("a.npy", np.arange(150_000.0))
    ok("compress a.npy -o a.htr --rtol 0.01")
    ok("verify a.htr --against a.npy")
    assert json.loads(ok("info a.htr --json"))["batches"] == 3


def test_inputs_are_joined_in_the_order_given(ok, data):
    np.save("z.npy", data[:5])
    np.save("empty.npy", data[:0])
    np.savez("b é.npz", u=data[5:].astype(">f4"))
    ok("compress -o a.htr --rtol 0 --batch-size 4 z.npy empty.npy", "b é.npz")
    np.testing.assert_array_equal(read("a.htr"), data)
    assert json.loads(ok("info a.htr --json"))["batches"] == 3


def test_options_reach_the_library(ok, data):
    flags = "--bound batch --field-axis 0 --reshape 3,8,2,5 --tree ((0,2),(1,3)) --budget uniform --normalize zscore"
    ok(f"compress a.npy -o a.htr --rtol 0.1 --batch-size 5 --threads 1 {flags}")
    options = {"bound": "batch", "field_axis": 0, "reshape": (3, 8, 2, 5), "tree": ((0, 2), (1, 3))}
    expected = htrise.compress(data, 0.1, batch_size=5, threads=1, budget="uniform", normalize="zscore", **options)
    np.testing.assert_array_equal(read("a.htr"), expected[...])


def test_var_chooses_from_an_archive(ok, fails, data):
    np.savez("two.npz", u=data, v=2 * data, notes=np.array([{}]))
    assert "no variable 'w'; choose with --var from 'u', 'v', 'notes'" in fails(
        2, "compress two.npz -o a.htr --rtol 0 --var w"
    )
    assert "object" in fails(1, "compress two.npz -o a.htr --rtol 0 --var notes")
    ok("compress two.npz -o a.htr --rtol 0 --var v")
    np.testing.assert_array_equal(read("a.htr"), 2 * data)
    assert "equal" in ok("verify a.htr --against two.npz")


def test_append_takes_its_options_from_the_file(ok, data):
    np.savez("first.npz", u=data[:, :, :5], v=data)
    np.savez("second.npz", u=data[:, :, 5:], v=data)
    ok("compress first.npz -o a.htr --rtol 0.02 --var u --batch-axis 2 --append")
    assert "8 samples of shape (12, 3, 10), 3 of them new" in ok("compress second.npz -o a.htr --append")
    assert "rtol 0.02" in ok("verify a.htr --against first.npz second.npz")


def test_append_finishes_a_run_whose_tail_is_torn(ok, stored):
    Path("a.htr").write_bytes(Path("a.htr").read_bytes()[:-50])
    assert "12 samples of shape (3, 8, 10), 2 of them new" in ok("compress a.npy -o a.htr --append")
    ok("verify a.htr --against a.npy")


def test_other_values_go_after_a_torn_tail(run, ok, data, stored):
    Path("a.htr").write_bytes(Path("a.htr").read_bytes()[:-50])
    np.save("b.npy", -data)
    np.save("a.npy", data[:10])
    result = run("compress b.npy -o a.htr --append")
    assert result.err == "htrise: warning: a.htr was not closed; adding after its 10 whole samples\n"
    assert "22 samples, closed" in ok("verify a.htr --against a.npy b.npy")


@pytest.mark.parametrize(
    ("status", "arguments", "cause"),
    [
        (2, "a.npy --batch-axis 1", "--batch-axis 0"),
        (2, "a.npy --normalize zscore", "normalize"),
        (1, "narrow.npy", "samples of shape (3, 8, 9)"),
        (1, "double.npy", "float64"),
    ],
)
def test_append_refuses_what_does_not_fit(fails, data, stored, status, arguments, cause):
    np.save("narrow.npy", data[..., 1:])
    np.save("double.npy", data.astype(float))
    before = Path("a.htr").read_bytes()
    assert cause in fails(status, f"compress {arguments} -o a.htr --append")
    assert Path("a.htr").read_bytes() == before


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.array([{}, {}]), "object"),
        (np.array(["a"]), "real numbers"),
        (np.zeros(2, "f4,i4"), "real numbers"),
        (np.array(1.0), "single number"),
        (np.ones((0, 3)), "no values"),
        (np.ones((3, 0)), "no values"),
    ],
)
@pytest.mark.parametrize("name", ["in.npy", "stored.npz"])
def test_arrays_that_cannot_be_stored(fails, name, values, cause):
    save(name, values)
    message = fails(1, f"compress {name} -o a.htr --rtol 0.1")
    assert name in message
    assert cause in message
    assert os.listdir() == [name]


@pytest.mark.parametrize(
    ("index", "dtype", "cause"), [((0, 0), "f4", "shape"), (np.s_[:, 1:], "f4", "shape"), (..., "f8", "one type")]
)
def test_inputs_must_agree(fails, data, index, dtype, cause):
    np.save("b.npy", data[index].astype(dtype))
    assert cause in fails(1, "compress a.npy b.npy -o a.htr --rtol 0.1")


@pytest.mark.parametrize("name", ["in.npy", "stored.npz", "DEFLATED.NPZ"])
def test_a_cut_input_is_refused(fails, data, name):
    save(name, data)
    whole = Path(name).read_bytes()
    for size in (0, 3, 7, 9, 60, 200, len(whole) - 1):
        Path(name).write_bytes(whole[:size])
        assert name in fails(1, f"compress {name} -o a.htr --rtol 0.1")
        assert not os.path.exists("a.htr")


@pytest.mark.parametrize("name", ["stored.npz", "DEFLATED.NPZ"])
def test_a_flipped_bit_in_an_archive_never_gives_wrong_values(run, name):
    values = np.arange(6, dtype=np.uint8).reshape(3, 2)
    save(name, values)
    whole = Path(name).read_bytes()
    for place in range(len(whole)):
        Path(name).write_bytes(whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :])
        result = run(f"compress {name} -o a.htr --rtol 0")
        if result.status == 0:
            np.testing.assert_array_equal(read("a.htr"), values)
            os.unlink("a.htr")
        else:
            assert (result.status, result.err.count("\n")) == (1, 1)
            assert name in result.err


@pytest.mark.parametrize("axis", [0, 1])
def test_damage_deep_in_an_archive_is_found_by_its_checksum(fails, axis):
    np.savez("a.npz", np.zeros((100, 1000), np.uint8))
    whole = bytearray(Path("a.npz").read_bytes())
    whole[50_000] = 1
    Path("a.npz").write_bytes(whole)
    assert "damaged" in fails(1, f"compress a.npz -o a.htr --rtol 0 --batch-size 30 --batch-axis {axis}")
    assert os.listdir() == ["a.npz"]


def test_bytes_after_an_array_give_a_warning(run, data):
    with open("a.npy", "ab") as file:
        np.save(file, data)
    result = run("compress a.npy -o a.htr --rtol 0.1")
    assert result.status == 0
    assert result.err == f"htrise: warning: a.npy has {data.nbytes + 128:,} bytes after its array, which are left out\n"
