import re
from pathlib import Path

import numpy as np
import pytest

import htrise


def figures(output):
    return [float(figure) for figure in re.findall(r"worst error (\S+)", output)]


@pytest.mark.parametrize(
    ("flags", "summed", "centred"),
    [
        ("", (1, 2, 3), False),
        ("--field-axis 0", (2, 3), False),
        ("--bound batch", None, False),
        ("--field-axis 0 --normalize zscore", (2, 3), True),
    ],
)
def test_the_measured_error_is_that_of_the_bound(ok, data, monkeypatch, flags, summed, centred):
    values = data * np.array([1, 100, 0.01])[:, None, None] * np.arange(1, 13)[:, None, None, None]
    np.save("a.npy", values)
    ok(f"compress a.npy -o a.htr --rtol 0.1 --batch-size 6 {flags}")
    with htrise.open("a.htr") as stream:
        errors = stream[...] - values
    reference = values - centred * values.mean(axis=summed, keepdims=True)
    halves = np.s_[:6], np.s_[6:]
    expected = max(np.max((errors[at] ** 2).sum(summed) / (reference[at] ** 2).sum(summed)) for at in halves) ** 0.5
    monkeypatch.setattr("htrise._datasets.measuring.BATCH_VALUES", 1000)
    monkeypatch.setattr("htrise._api.comparison._DECODED_AT_ONCE", 300)
    assert figures(ok("verify a.htr --against a.npy")) == [pytest.approx(expected, rel=1e-3)]


def test_a_batch_of_several_records_is_measured_as_one(ok):
    values = np.random.default_rng(0).normal(size=(2400, 64))
    values[1200:] *= 1e-6  # these lose far more than 1%
    values[:1200, :8] = 0
    np.save("a.npy", values)
    ok("compress a.npy -o a.htr --rtol 0.01 --bound batch --tree flat --no-quantize")
    assert Path("a.htr").stat().st_size > 1 << 18
    assert figures(ok("verify a.htr --against a.npy"))[0] <= 0.01


def test_each_batch_is_held_to_its_own_bound(ok, fails, data):
    ok("compress a.npy -o a.htr --rtol 0.2")
    ok("compress a.npy -o a.htr --append --rtol 0.001")
    ok("compress a.npy -o a.htr --append --rtol 0")
    output = ok("verify a.htr --against a.npy a.npy a.npy")
    loose, tight = figures(output)
    assert tight <= 0.001 < loose <= 0.2
    assert "all values are equal" in output
    data[7] *= 1.01
    np.save("b.npy", data)
    ok("verify a.htr --against b.npy a.npy a.npy")
    assert "sample 19" in fails(1, "verify a.htr --against a.npy b.npy a.npy")
    assert "sample 31" in fails(1, "verify a.htr --against a.npy a.npy b.npy")


def test_lossless_means_every_digit(ok, fails):
    np.save("a.npy", np.array([5, 2**60 + 1]))
    np.save("b.npy", np.array([5, 2**60]))
    ok("compress a.npy -o a.htr --rtol 0")
    assert "sample 1" in fails(1, "verify a.htr --against b.npy")
    htrise.compress(np.load("a.npy"), 0).save("a.htr")
    np.save("c.npy", np.array([5, 2**60], float))
    np.save("d.npy", np.array([5, 0.5]))
    for other in "cd":
        assert "sample 1" in fails(1, f"verify a.htr --against {other}.npy")


def test_sources_that_cannot_be_the_right_ones(fails, data, stored):
    np.save("narrow.npy", data[..., 1:])
    data[6, 1, 2, 3] = np.nan
    np.save("nan.npy", data)
    assert "12 samples and the sources hold 24" in fails(1, "verify a.htr --against a.npy a.npy")
    assert "shape (3, 8, 9)" in fails(1, "verify a.htr --against narrow.npy")
    assert "sample 6" in fails(1, "verify a.htr --against nan.npy")


def test_var_and_batch_axis_describe_the_sources_of_a_file_from_the_library(ok, data):
    htrise.compress(np.moveaxis(data, 3, 0), 0.05).save("a.htr")
    np.savez("two.npz", u=data, v=-data)
    assert "within the bound" in ok("verify a.htr --against two.npz --var u --batch-axis 3")


def test_a_flipped_bit_or_a_cut_anywhere_fails(ok, fails):
    np.save("a.npy", np.arange(8.0).reshape(2, 4))
    ok("compress a.npy -o a.htr --rtol 0.1 --batch-size 1")
    whole = Path("a.htr").read_bytes()
    for place in range(0, len(whole), 7):
        flipped = whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :]
        for content in (flipped, whole[:place]):
            Path("bad.htr").write_bytes(content)
            assert "bad.htr" in fails(1, "verify bad.htr")


def test_a_file_that_is_still_being_written_fails(fails, data):
    with htrise.open("a.htr", "w", rtol=0.1) as stream:
        stream.append(data)
        assert "was not closed" in fails(1, "verify a.htr")


def test_the_samples_that_survive_damage_are_named_and_can_be_read(run, data):
    run("compress a.npy -o a.htr --rtol 0 --batch-size 4")
    content = bytearray(Path("a.htr").read_bytes())
    content[len(content) // 2] ^= 1
    Path("a.htr").write_bytes(content)
    result = run("verify a.htr")
    assert (result.status, result.out) == (1, "data: samples 0:4, 8:12 can be read; 4:8 are lost\n")
    assert run("decompress a.htr -o b.npy").status == 1
    assert run("decompress a.htr -o b.npy --select 8:12").status == 0
    np.testing.assert_array_equal(np.load("b.npy"), data[8:])
