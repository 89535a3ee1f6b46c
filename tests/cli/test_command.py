"""Usage, messages, and the command as a process."""

import os
import re
import subprocess
import sys
import tempfile
import types

import numpy as np
import pytest

import htrise
from htrise._cli import demo, terminal

COMMAND = [sys.executable, "-m", "htrise"]


def test_version(ok):
    assert ok("--version") == f"htrise {htrise.__version__}\n"


@pytest.mark.parametrize("command", ["", "demo", "compress", "recompress", "decompress", "info", "verify", "report"])
def test_help_has_examples(ok, command):
    assert f"examples:\n  htrise {command}" in ok(f"{command} --help")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "htrise --help"),
        ("squash", "compress"),
        ("compress a.npy --rtol 0.1", "--output"),
        ("compress a.npy -o b.htr", "--rtol"),
        ("compress a.npy -o b.htr --append", "--rtol"),
        ("compress a.npy -o b.htr --rtol 1", "below 1"),
        ("compress a.npy -o b.htr --rtol nan", "below 1"),
        ("compress a.npy -o b.htr --rtol 0.1 --append --force", "not allowed"),
        ("compress a.npy -o b.htr --rtol 0.1 --batch-size 0", "positive"),
        ("compress a.npy -o b.htr --rtol 0.1 --batch-axis 4", "0 to 3"),
        ("compress a.npy -o b.htr --rtol 0.1 --field-axis 3", "not an axis"),
        ("compress a.npy -o b.htr --rtol 0.1 --reshape 7,7", "holds 240"),
        ("compress a.npy -o b.htr --rtol 0.1 --tree (0,1)", "misses mode 2"),
        ("compress a.npy -o b.htr --rtol 0.1 --tree bushy", "balanced"),
        ("compress a.npy -o b.htr --rtol 0.1 --var u", "no name"),
        ("compress a.npy -o . --rtol 0.1 --force", "folder"),
        ("compress a.htr -o b.htr --rtol 0.1", "`htrise recompress` makes it smaller"),
        ("decompress a.htr -o b.txt", ".npy, .npz, .raw, .nc"),
        ("verify a.htr --var u", "--against"),
    ],
)
def test_wrong_usage(fails, stored, line, cause):
    assert cause in fails(2, line)
    assert sorted(os.listdir()) == ["a.htr", "a.npy"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("compress gone.npy -o b.htr --rtol 0.1", "gone.npy: no such file"),
        ("compress *.nc -o b.htr --rtol 0.1", "no file matches"),
        ("compress a.npy -o gone/b.htr --rtol 0.1", "create it first"),
        ("decompress a.htr -o gone/b.npy", "create it first"),
        ("decompress gone.htr -o b.npy", "gone.htr: no such file"),
        ("info .", "folder"),
        ("info a.npy", "not an htrise file"),
        ("verify a.htr --against gone.npy", "gone.npy: no such file"),
    ],
)
def test_wrong_files(fails, stored, line, cause):
    assert cause in fails(1, line)


def test_progress_is_shown_on_a_terminal_and_then_cleared(run, data, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(terminal, "_REDRAWN_AFTER", 0)
    result = run("compress a.npy -o a.htr --rtol 0.1 --batch-size 6")
    assert re.search(r"compressing: +50%.*<\d\d:\d\d, .*B/s, ratio \d", result.err)
    assert result.err.endswith(" \r")
    assert "compressing" not in result.out


@pytest.mark.parametrize("arguments", [["info", "a.htr"], ["--help"]])
def test_a_closed_pipe_gives_one_message(stored, arguments):
    reader, writer = os.pipe()
    os.close(reader)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    with open(writer, "wb") as pipe:
        done = subprocess.run([*COMMAND, *arguments], stdout=pipe, stderr=subprocess.PIPE, text=True, env=environment)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert done.stderr.startswith("htrise: standard output: broken pipe")


def test_names_that_the_terminal_cannot_encode(stored):
    os.rename("a.htr", "é.htr")
    done = subprocess.run(
        [*COMMAND, "info", "é.htr"], capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"\xe9.htr" in done.stdout


def test_the_demo_prints_what_its_file_holds(ok):
    output = ok("demo -o wave.htr")
    ratio, error = (
        float(re.search(rf"{name} +([\d.,]+\d)", output)[1].replace(",", "")) for name in ("ratio", "worst error")
    )
    values = np.concatenate(list(demo.simulate()))
    with htrise.open("wave.htr") as stream:
        errors = [
            np.linalg.norm(found - given) / np.linalg.norm(given) for found, given in zip(stream, values, strict=True)
        ]
    assert ratio == pytest.approx(values.nbytes / os.path.getsize("wave.htr"), abs=0.01)
    assert ratio > 20
    assert error == pytest.approx(max(errors), rel=1e-3)
    assert error <= 0.01


def test_the_demo_leaves_nothing_behind(ok, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(demo, "_BATCHES", 1)
    assert "MB/s" in ok("demo")
    assert os.listdir() == []


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("compress --keep-sign a.npy -o b.htr --rtol 0.1", "--keep-sign took it for a variable's name"),
        ("repack --keep-sign a.npy -o b.nc --max-error 0.1", "--keep-sign took it"),
        ("recompress --keep-sign a.htr -o b.htr --rtol 0.1", "--keep-sign took it"),
        ("verify --against a.npy a.htr", "--against took it for a source"),
        ("compress a.npy --keep-sign --rtol 0.1", "required: -o"),
        ("recompress a.htr -o b.htr --quantize", "a bound is missing"),
    ],
)
def test_what_is_missing_is_named_with_its_cause(fails, line, cause):
    assert cause in fails(2, line)


def test_mpi4py_without_its_library(fails, data, monkeypatch):
    def load(name):
        if name == "MPI":
            raise RuntimeError("cannot load MPI library\nlibmpi.so: cannot open shared object file")
        raise AttributeError(name)

    monkeypatch.setitem(sys.modules, "mpi4py", module := types.ModuleType("mpi4py"))
    module.__getattr__ = load
    message = fails(1, "compress a.npy -o a.htr --rtol 0.1 --mpi")
    assert "(cannot load MPI library)" in message
    assert "pip install mpich" in message
