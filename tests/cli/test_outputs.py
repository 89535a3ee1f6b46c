"""What becomes of files when a run is refused, fails or is interrupted."""

import os
import platform
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import htrise
from helpers import room_for


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def interrupt(monkeypatch, method, after):
    owner = htrise.File if method == "append" else htrise.Stream
    original, calls = getattr(owner, method), iter(range(after, -1, -1))

    def interrupted(*arguments):
        if next(calls, None) == 0:
            signal.default_int_handler(signal.SIGINT, None)
        return original(*arguments)

    monkeypatch.setattr(owner, method, interrupted)


@pytest.mark.parametrize("line", ["compress a.npy --rtol 0.1 -o old.npy", "decompress a.htr -o old.npy"])
def test_only_force_replaces_a_file(ok, fails, stored, line):
    Path("old.npy").write_bytes(b"old")
    assert "--force" in fails(2, line)
    assert Path("old.npy").read_bytes() == b"old"
    ok(f"{line} --force")
    assert Path("old.npy").read_bytes()[1:4] in (b"HTR", b"NUM")


@pytest.mark.parametrize("link", [os.link, os.symlink])
@pytest.mark.parametrize(
    "line", ["compress a.npy --rtol 0.1 --force", "compress a.npy --append", "decompress a.htr --force"]
)
def test_an_input_is_never_the_output(fails, stored, line, link):
    link(line.split()[1], "link.npy")
    before = contents()
    for output in (line.split()[1], "link.npy"):
        assert "also an input" in fails(2, f"{line} -o {output}")
    assert contents() == before


@pytest.mark.parametrize("output", ["new.htr", "a.htr --force", "a.htr --append"])
def test_bad_data_late_in_a_run_changes_no_file(fails, data, stored, output):
    np.savez("b.npz", data)
    with open("b.npz", "r+b") as file:
        file.seek(data.nbytes)
        file.write(b"bad!")
    before = contents()
    assert "damaged" in fails(1, f"compress b.npz --rtol 0.01 --batch-size 2 -o {output}")
    assert contents() == before


@pytest.mark.parametrize(
    "line",
    [
        "compress a.npy --rtol 0 -o new.htr",
        "compress a.npy --rtol 0 --batch-size 2 --force -o a.htr",
        "compress a.npy --rtol 0 --batch-size 2 --append -o a.htr",
        "decompress a.htr --force -o a.npy",
        "decompress a.htr -o new.npz",
        "decompress a.htr -o new.raw",
    ],
)
def test_a_full_disk_changes_no_file(fails, stored, line):
    before = contents()
    with room_for(5000):
        message = fails(1, line)
    assert message.startswith(f"htrise: {line.split()[-1]}: file too large")
    assert contents() == before


@pytest.mark.parametrize("lacking", [1, 30, 5000])
def test_a_full_disk_keeps_the_batches_of_a_new_file(ok, fails, run, data, lacking):
    line = "compress a.npy --rtol 0 --batch-size 2"
    ok(f"{line} -o whole.htr")
    with room_for(os.path.getsize("whole.htr") - lacking):
        message = fails(1, f"{line} -o a.htr")
    if lacking == 1:
        assert "a.htr: file too large, so make room; a.htr holds all 12 samples" in message
        assert "`htrise salvage` makes a closed copy" in fails(1, "verify a.htr")
        ok("salvage a.htr -o b.htr")
        ok("verify b.htr --against a.npy")
        with pytest.warns(htrise.UnfinishedFileWarning):
            htrise.File("a.htr", "a").close()
    else:
        assert f"a.htr is valid and holds the first {10 if lacking == 30 else 4} samples" in message
        assert run(f"{line} -o a.htr --append").status == 0
    ok("verify a.htr --against a.npy")


@pytest.mark.parametrize("output", ["new.nc", "new.h5", "new.zarr"])
def test_a_full_disk_under_another_library(stored, output):
    if output.endswith(".zarr"):
        pytest.importorskip("zarr")
    before = contents()
    with room_for(5000):
        done = subprocess.run(
            [sys.executable, "-Bm", "htrise", "decompress", "a.htr", "-o", output], capture_output=True
        )
    assert (done.returncode, done.stderr.count(b"\n")) == (1, 1)
    assert done.stderr.startswith(f"htrise: {output}: ".encode())
    assert contents() == before


def test_an_append_with_no_room_for_its_end_mark_is_undone(ok, fails, stored):
    Path("b.htr").write_bytes(Path("a.htr").read_bytes())
    ok("compress a.npy -o b.htr --append")
    before = contents()
    with room_for(len(before["b.htr"]) - 1):
        fails(1, "compress a.npy -o a.htr --append")
    assert contents() == before


@pytest.mark.parametrize("flag", ["--force", "--append"])
def test_a_second_writer_is_refused(fails, stored, flag):
    before = contents()
    with htrise.open("a.htr", "a"):
        assert "another writer" in fails(1, f"compress a.npy -o a.htr --rtol 0.1 {flag}")
    assert contents() == before


def test_ctrl_c_keeps_the_batches_of_a_new_file(ok, fails, data, monkeypatch):
    interrupt(monkeypatch, "append", after=2)
    assert "first 8 samples; to carry on, run the same command with --append" in fails(
        130, "compress a.npy -o a.htr --rtol 0.05 --batch-size 4"
    )
    np.save("part.npy", data[:8])
    ok("verify a.htr --against part.npy")
    assert "4 of them new" in ok("compress a.npy -o a.htr --rtol 0.05 --batch-size 4 --append")
    ok("verify a.htr --against a.npy")


@pytest.mark.parametrize(
    ("line", "method", "after", "fate"),
    [
        ("compress a.npy --rtol 0.1 -o new.htr", "append", 0, "new.htr was not written"),
        ("compress a.npy --rtol 0.1 --batch-size 4 -o a.htr --force", "append", 2, "a.htr is as it was"),
        ("compress a.npy --batch-size 4 -o a.htr --append", "append", 2, "a.htr is as it was"),
        ("decompress a.htr -o a.npy --force", "__getitem__", 0, "a.npy is as it was"),
        ("decompress a.htr -o new.npz", "__getitem__", 0, "new.npz was not written"),
    ],
)
def test_ctrl_c_otherwise_changes_no_file(fails, stored, monkeypatch, line, method, after, fate):
    before = contents()
    interrupt(monkeypatch, method, after)
    assert fails(130, line) == f"htrise: interrupted; {fate}\n"
    assert contents() == before


@pytest.mark.parametrize("output", ["b.h5", "b.nc"])
def test_a_reader_of_an_export_is_no_writer(ok, fails, stored, output):
    ok(f"decompress a.htr -o {output}")
    with h5py.File(output) as reading:
        ok(f"decompress a.htr -o {output} --force --select 0:2")
        np.testing.assert_array_equal(reading["data"], stored)
    with h5py.File(output, "a") as writing:
        assert len(writing["data"]) == 2
        assert "another writer" in fails(1, f"decompress a.htr -o {output} --force")


@pytest.mark.parametrize("command", [[sys.executable, "-m", "htrise"], [str(Path(sys.executable).with_name("htrise"))]])
def test_ctrl_c_while_the_command_loads(command, tmp_path):
    """It comes from a stand-in for a module that NumPy imports."""
    Path("platform.py").write_text(
        f"import os, signal\nos.kill(os.getpid(), signal.SIGINT)\nexec(open({platform.__file__!r}).read())"
    )
    done = subprocess.run(
        [*command, "--version"],
        capture_output=True,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert (done.returncode, done.stderr) == (130, b"htrise: interrupted\n")
