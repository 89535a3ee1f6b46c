"""Folders, patterns, snapshots and raw files."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from helpers import read


def save_steps(samples, folder="é steps"):
    os.mkdir(folder)
    for step, sample in enumerate(samples):
        np.save(f"{folder}/step{step}.npy", sample)


@pytest.mark.parametrize("given", ["é steps", "é steps/step*.npy"])
def test_snapshots_are_joined_in_natural_order(ok, data, given):
    save_steps(data[:, 0])
    Path("é steps/._step1.npy").write_bytes(b"from another system")
    assert "12 files, each one sample (--batch-axis 0 joins their rows)" in ok("compress -o a.htr --rtol 0", given)
    np.testing.assert_array_equal(read("a.htr"), data[:, 0])
    ok("verify a.htr --against", given)


def test_a_pattern_that_the_shell_has_expanded(run, data):
    save_steps(data[:, 0], "s")
    assert "order of their numbers" in run("compress -o a.htr --rtol 0", *sorted(map(str, Path("s").iterdir()))).err
    np.testing.assert_array_equal(read("a.htr"), data[:, 0])


@pytest.mark.parametrize("given", ["s", "s/*.npy", "by the shell"])
@pytest.mark.parametrize(
    ("names", "doubtful"),
    [
        ("t0 t0.05 t0.1 t0.15 t1 t2.5 t10", True),
        ("v1.10_0.25 v1.10_0.5", True),
        ("t0.05 t0.10 t2.00 t10.50", False),
        ("t5e-05 t0.0001 t1e+06", True),
        ("t9.0e-01 t1.0e+00 t2.0e+00 t1.0e+01", False),
        ("z_-10 z_-2 z_0 z_3", False),
        ("step-1 step-2 step-10", False),
        ("run1.2 run1.9 run1.10 run1.11 run2.0", False),
        ("2024.2.9 2024.2.11 2024.11.1", False),
    ],
)
def test_the_numbers_in_names_need_not_be_whole(run, names, doubtful, given):
    os.mkdir("s")
    for place, name in enumerate(names.split()):
        np.save(f"s/{name}.npy", np.full((2, 3), place))
    inputs = sorted(map(str, Path("s").iterdir())) if given == "by the shell" else [given]
    assert ("read as decimals" in run("compress -o a.htr --rtol 0", *inputs).err) == doubtful
    assert read("a.htr")[:, 0, 0].tolist() == list(range(len(names.split())))


def test_folders_in_a_folder_are_not_left_out_in_silence(run, ok, fails, data):
    os.makedirs("s/b/c")
    np.save("s/b/c/2.npy", data[2, 0])
    assert "a pattern such as" in fails(1, "compress s -o a.htr --rtol 0")
    np.save("s/b/1.npy", data[1, 0])
    np.save("s/0.npy", data[0, 0])
    for line in ("compress s -o a.htr --rtol 0", "verify a.htr --against s"):
        assert "s: 'b' left out; for the files in its folders, give a pattern such as 's/**/*.npy'" in run(line).err
    ok("compress s/**/*.npy -o b.htr --rtol 0")
    np.testing.assert_array_equal(read("b.htr"), data[:3, 0])


def test_an_unknown_format_leads_to_raw_input(fails, data):
    data.tofile("a.xyz")
    assert "give --shape and --dtype" in fails(2, "compress a.xyz -o b.htr --rtol 0.5")


def test_volumes_are_snapshots_if_the_user_says_so(ok, data):
    save_steps(data, "s")
    assert "along axis 0 (--batch-axis new makes each one sample)" in ok("compress s -o b.htr --rtol 0")
    np.testing.assert_array_equal(read("b.htr"), np.concatenate(data))
    ok("compress s -o a.htr --rtol 0 --batch-axis new")
    ok("compress s/step3.npy -o a.htr --append")
    np.testing.assert_array_equal(read("a.htr"), data[[*range(12), 3]])


def test_a_folder_of_images(ok, fails):
    frames = np.random.default_rng(0).integers(0, 255, (11, 6, 8, 3), np.uint8)
    os.mkdir("s")
    assert "has no file that htrise reads" in fails(1, "compress s -o a.htr --rtol 0")
    for step, frame in enumerate(frames):
        Image.fromarray(frame).save(f"s/frame {step}.PNG")
    ok("compress s -o a.htr --rtol 0")
    np.testing.assert_array_equal(read("a.htr"), frames, strict=True)
    np.save("s/b.npy", frames)
    assert "choose one of 's/*.PNG', 's/*.npy'" in fails(2, "compress s -o b.htr --rtol 0")


@pytest.mark.parametrize("shape", ["12,3,8,10", "3,8,10"])
def test_raw_values(ok, data, shape):
    data.astype(">f4").tofile("a.bin")
    ok(f"compress a.bin -o a.htr --rtol 0 --shape {shape} --dtype >f4")
    np.testing.assert_array_equal(read("a.htr"), data)
    ok("verify a.htr --against a.bin")
    ok("decompress a.htr -o b.raw --dtype source")
    assert Path("b.raw").read_bytes() == Path("a.bin").read_bytes()


def test_a_folder_of_raw_snapshots(ok, fails, data):
    os.mkdir("s")
    for step, sample in enumerate(data):
        sample.tofile(f"s/u.{step}")
    assert "no multiple of" in fails(1, "compress s -o a.htr --rtol 0 --shape 3,8,11 --dtype f4")
    assert "for raw files" in fails(2, "compress a.npy -o a.htr --rtol 0 --shape 3,8,10 --dtype f4")
    ok("compress s -o a.htr --rtol 0 --shape 3,8,10 --dtype f4")
    np.testing.assert_array_equal(read("a.htr"), data)


@pytest.mark.parametrize("line", ["compress a.nc -o b.htr --rtol 0", "decompress a.htr -o b.nc"])
def test_a_missing_library_gives_the_command_that_installs_it(fails, stored, monkeypatch, line):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    Path("a.nc").touch()
    assert fails(1, line).endswith("pip install netCDF4\n")
    assert sorted(os.listdir()) == ["a.htr", "a.nc", "a.npy"]


@pytest.mark.parametrize("rtol", [0, 0.01])
def test_values_that_are_not_finite_come_back(ok, data, rtol):
    data[7, 1, 6, 2:5] = np.nan, np.inf, -np.inf
    np.save("b.npy", data)
    ok(f"compress b.npy -o a.htr --rtol {rtol} --batch-axis 2")
    ok("verify a.htr --against b.npy")
    ok("decompress a.htr -o c.npy --dtype source")
    np.testing.assert_allclose(np.load("c.npy"), data, atol=0.2)


def test_the_warning_of_an_offset_leads_to_a_bound_for_that_variable_alone(run, ok, data):
    np.savez("air.npz", wind=data, kelvin=data + 288)
    assert "use --max-error kelvin=E, or" in run("compress air.npz -o a.htr --rtol 0.01").err
    ok("compress air.npz -o b.htr --rtol 0.01 --max-error kelvin=0.01")


def test_a_large_offset_gives_a_warning(run, ok, data):
    np.save("kelvin.npy", data + 288)
    result = run("compress kelvin.npy -o a.htr --rtol 0.01 --batch-size 4")
    assert (result.status, result.err.count("\n")) == (0, 1)
    assert "use --max-error, or --normalize zscore" in result.err
    ok("compress kelvin.npy -o b.htr --rtol 0.01 --normalize zscore")
    ok("compress kelvin.npy -o c.htr --rtol 0.0001")


def test_files_of_different_variables_are_not_joined_into_one(ok, fails, data):
    for name in ("u0", "u1", "v", "arr_0"):
        np.savez(f"{name}.npz", **{name: data})
    ok("compress u0.npz v.npz -o b.htr --rtol 0")
    assert "(12, 3, 8, 10)" in ok("decompress b.htr -o b.npy --var v")
    assert "holds 'v' and the earlier input 'u0'" in fails(2, "compress a.npy u0.npz v.npz -o a.htr --rtol 0")
    ok("compress u0.npz u1.npz a.npy arr_0.npz -o a.htr --rtol 0")
    assert "no bound is given" in fails(2, "compress v.npz -o a.htr --append")
    ok("compress v.npz -o a.htr --append --var v")
    ok("verify a.htr --against u0.npz u1.npz a.npy arr_0.npz v.npz")
    np.testing.assert_array_equal(read("a.htr"), np.concatenate([data] * 5))
