"""The command and the example, each as a job of its own."""

import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

import htrise
from helpers import assert_same_bits, assert_within, smooth
from htrise._cli import main
from htrise._formats import reader_of
from htrise._formats.joined import Joined
from launching import launch

EXAMPLES = Path(__file__).parents[2] / "examples/cluster"
DATA = smooth(17, (16, 12))


@pytest.fixture
def runs(tmp_path):
    for number, part in enumerate(np.split(np.arange(17), [1, 6, 7, 13])):
        with h5py.File(tmp_path / f"run{number}.h5", "w") as file:
            file["u"], file["time"] = DATA[part], part * 0.5
    return [str(path) for path in sorted(tmp_path.glob("*.h5"))]


def test_the_command_writes_one_file(runs, path):
    command = ["-m", "htrise", "compress", "-o", path, "--rtol", 0.01, "--batch-axis", 0, "--mpi"]
    path.write_text("older")
    done = launch(4, *command, *runs[:4], "--batch-size", 3, "--force")
    assert (done.returncode, done.stderr, done.stdout.count("13 samples")) == (0, "", 1)
    assert launch(2, *command, runs[4], "--append").returncode == 0
    assert main(["verify", str(path), "--against", *runs]) == 0
    with htrise.File(path) as file:
        assert_within(DATA, file["u"][...], 0.01)
        assert_same_bits(file["time"][...], np.arange(17) * 0.5)


def test_bad_input_on_one_process_gives_one_message_and_no_file(runs, path):
    with h5py.File(runs[4], "w") as file:
        file["time"] = np.arange(13, 17) * 0.5
        chunk = file.create_dataset("u", data=DATA[13:], compression="gzip").id.get_chunk_info(0)
    with open(runs[4], "r+b") as file:
        file.seek(chunk.byte_offset + 20)
        file.write(bytes(40))
    done = launch(2, "-m", "htrise", "compress", *runs, "-o", path, "--rtol", 0.01, "--batch-axis", 0, "--mpi")
    assert (done.returncode, done.stderr.count("htrise:"), done.stdout) == (1, 1, "")
    assert "run4.h5" in done.stderr
    assert not path.exists()


@pytest.mark.parametrize("flags", [[], ["--force"], ["--append"]])
def test_a_second_writer_under_a_launcher_is_told_of_the_flag(runs, path, flags, monkeypatch, capsys):
    monkeypatch.setenv("PMI_SIZE", "4")
    with htrise.open(path, "w", 0.01):
        assert main(["compress", runs[1], "-o", str(path), "--rtol", "0.01", *flags]) == 2
    assert "add --mpi" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.tif", "a.mkv"])
def test_a_process_reads_only_its_share(tmp_path, name):
    values = np.arange(9 * 16 * 12, dtype="u1").reshape(9, 16, 12)
    if name == "a.tif":
        pytest.importorskip("tifffile").imwrite(tmp_path / name, values, compression="zlib")
    elif name == "a.mkv":
        av = pytest.importorskip("av")
        with av.open(tmp_path / name, "w") as video:
            stream = video.add_stream("ffv1", width=12, height=16, pix_fmt="gray")
            for frame in [*(av.VideoFrame.from_ndarray(it, "gray") for it in values), None]:
                video.mux(stream.encode(frame))
    else:
        (np.save if name == "a.npy" else np.savez_compressed)(tmp_path / name, values)
    (source,) = reader_of(name)(str(tmp_path / name)).sources.values()
    with Joined([source._replace(reading=None), source, source._replace(reading=None)], 0, 3) as joined:
        assert_same_bits(joined.take_part(13, range(11, 12)), values[2:3])
        assert not len(joined.take_part(1, range(1, 1)))
        assert_same_bits(joined.take_part(13, range(1, 4)), values[6:9])


# Runs the example, and kills a process in the midst of an append.
KILLING = """
import os, runpy, sys
from mpi4py import MPI
from htrise._mpi.appending import CollectiveWriter

def encode_or_die(self, state, *more, encode=CollectiveWriter._encode):
    if MPI.COMM_WORLD.rank == 1 and state.length == 13:
        os.kill(os.getpid(), 9)
    return encode(self, state, *more)

CollectiveWriter._encode = encode_or_die
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""


def test_the_solver_carries_on_after_a_kill_in_a_job_of_another_size(path):
    solver = [EXAMPLES / "in_situ.py", path, "--size", 50, "--steps", 20, "--checkpoint-every", 10]
    assert launch(3, "-c", KILLING, *solver).returncode
    with pytest.warns(htrise.UnfinishedFileWarning):
        file = htrise.File(path)
    with file:
        before = file["u"][...]
        assert len(before) == len(file["step"]) == 13
    done = launch(2, "-m", "mpi4py", *solver)
    assert (done.returncode, done.stdout[:14]) == (0, "steps 10 to 19"), done.stderr

    y, x = np.ogrid[:50, :50]
    steps = [np.exp(-200 * ((y / 50 - 0.3) ** 2 + (x / 50 - 0.4) ** 2))] * 2
    while len(steps) < 21:
        wide = np.pad(steps[-1], 1)
        steps.append(steps[-1] - steps[-2] + (wide[:-2, 1:-1] + wide[2:, 1:-1] + wide[1:-1, :-2] + wide[1:-1, 2:]) / 4)
    with htrise.File(path) as file:
        assert_within(np.array(steps[1:]), file["u"][...], 0.001)
        assert_same_bits(file["u"][:10], before[:10])
        assert file["step"][...].tolist() == list(range(20))


def test_the_slurm_script_parses():
    subprocess.run([shutil.which("bash"), "-n", EXAMPLES / "job.sbatch"], check=True)
