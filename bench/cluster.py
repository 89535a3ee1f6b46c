"""Two MPI processes of one thread each against one: the time of the appends, and the size of the file."""

import itertools
import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import htrise
from htrise._types import Array

from .output import table
from .workloads import contests

_RTOL = 0.01
_DIVISIONS, _BOUNDS = ("samples", "subdomains"), ("sample", "batch")
_LOCAL = {"UCX_TLS": "self,sm", "UCX_NET_DEVICES": "lo", "FI_PROVIDER": "shm", "OPENBLAS_NUM_THREADS": "1"}


class Case(NamedTuple):
    name: str
    batches: list[Array]
    options: dict[str, Any]  # of `htrise.open`
    rounds: int = 5


class _Run(NamedTuple):
    seconds: float
    size: int  # of the file, in bytes


def _half(batches: Sequence[Array], division: str, rank: int) -> tuple[list[Array], list[int] | None]:
    """One process's part of each batch, and its offset. Subdomains halve the longest axis of a sample."""
    shape = batches[0].shape[1:]
    axis = 0 if division == "samples" else 1 + shape.index(max(shape))
    halves = [np.ascontiguousarray(np.array_split(batch, 2, axis)[rank]) for batch in batches]
    offset = [rank * -(-size // 2) * (at == axis) for at, size in enumerate(shape, 1)]
    return halves, offset if axis else None


def _write(path: Path, batches: Sequence[Array], offset: list[int] | None = None, **options: Any) -> _Run:
    """Only the appends are timed, since closing waits for the disk."""
    with htrise.open(path, "w", threads=1, **options) as stream:
        began = time.perf_counter()
        for batch in batches:
            stream.append(batch, offset=offset)
        seconds = time.perf_counter() - began
    return _Run(seconds, path.stat().st_size)


def _meet(comm: Any) -> None:
    """A barrier at which a process sleeps, so that it takes no time from the other."""
    request = comm.Ibarrier()
    while not request.Test():
        time.sleep(0.002)
    comm.Barrier()


def _rows(comm: Any, folder: Path, case: Case) -> Iterable[list[str]]:
    """Each way of writing runs once in each round, and its best time counts."""
    for bound, division in itertools.product(_BOUNDS, _DIVISIONS):
        if division == "samples" and len(case.batches[0]) < 2:
            continue
        options, shape = case.options | {"bound": bound}, case.batches[0].shape[1:]
        halves, offset = _half(case.batches, division, comm.rank)
        ones, twos, separate = [], [], []
        for _ in range(case.rounds):
            ones.append(_Run(0, 0) if comm.rank else _write(folder / "one.htr", case.batches, **options))
            _meet(comm)
            run = _write(folder / "two.htr", halves, offset, sample_shape=shape, comm=comm, **options)
            twos.append(max(comm.allgather(run)))
            separate.append(max(comm.allgather(_write(folder / f"{comm.rank}.htr", halves, **options).seconds)))
        one, two = min(ones), min(twos)
        if not comm.rank:
            times = [f"{1e3 * one.seconds / len(halves):.1f}", f"{one.seconds / two.seconds:.2f}"]
            times.append(f"{one.seconds / min(separate):.2f}")
            yield [case.name, bound, division, *times, f"{two.size / one.size - 1:+.1%}"]


def _work(folder: Path) -> None:
    """In each of the two processes."""
    from mpi4py import MPI

    cases = [Case(*fields) for fields in pickle.loads((folder / "cases").read_bytes())]
    rows = [row for case in cases for row in _rows(MPI.COMM_WORLD, folder, case)]
    if not MPI.COMM_WORLD.rank:
        (folder / "rows").write_text(json.dumps(rows))


def compare(cases: Iterable[Case]) -> None:
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent)
    if launcher is None:
        raise SystemExit("this part needs the mpiexec of the bench extra; pip install '.[bench]'")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cases").write_bytes(pickle.dumps([tuple(case) for case in cases]))
        command = [launcher, "-launcher", "fork", "-hosts", "127.0.0.1", "-iface", "lo", "-n", "2", sys.executable]
        command += ["-m", "mpi4py", "-m", __name__, folder]
        subprocess.run(command, env=os.environ | _LOCAL, cwd=Path(__file__).parents[1], check=True, timeout=1800)
        rows = json.loads(Path(folder, "rows").read_text())
    header = ["stream", "bound", "divided by", "1 process, ms an append", "speed-up of 2", "in separate files", "bytes"]
    table("Two processes against one; separate files, written without MPI, show what the machine allows", header, rows)


def run(data: Path | None, seed: int) -> None:
    compare(Case(name, batches, {"rtol": _RTOL}) for name, batches in contests(data, seed))


if __name__ == "__main__":
    _work(Path(sys.argv[1]))
