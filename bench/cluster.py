"""Two MPI processes of one thread each against one: the time of the appends, and the size of the file."""

import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import htrise
from htrise._types import Array

from .output import table
from .workloads import float32_streams, random_fields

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


def _write(path: Path, batches: Sequence[Array], offset: list[int] | None, **options: Any) -> _Run:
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
    shape, divisions = case.batches[0].shape[1:], _DIVISIONS[len(case.batches[0]) < 2 :]
    halves = {division: _half(case.batches, division, comm.rank) for division in divisions}
    for bound in _BOUNDS:
        options, runs = case.options | {"bound": bound}, defaultdict[str, list[_Run]](list)
        for _ in range(case.rounds):
            runs["one"].append(_Run(0, 0) if comm.rank else _write(folder / "one.htr", case.batches, None, **options))
            _meet(comm)
            for division, (own, offset) in halves.items():
                together = _write(folder / "two.htr", own, offset, sample_shape=shape, comm=comm, **options)
                runs[division].append(max(comm.allgather(together)))
                separate = _write(folder / f"{comm.rank}.htr", own, None, **options)
                runs[f"separate {division}"].append(max(comm.allgather(separate)))
        for division in divisions:
            one, two, separate = (min(runs[way]) for way in ("one", division, f"separate {division}"))
            if not comm.rank:
                speeds = [f"{one.seconds / other.seconds:.2f}" for other in (two, separate)]
                milliseconds = f"{1e3 * one.seconds / len(case.batches):.0f}"
                yield [case.name, bound, division, milliseconds, *speeds, f"{two.size / one.size - 1:+.1%}"]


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
    """Beside the streams, a solver's snapshots, which are large enough to hide the fixed cost of an append."""
    snapshots = np.split(random_fields(np.random.default_rng(seed), 4, (192, 192, 192), 11 / 6).astype(np.float32), 2)
    cases = [
        Case("snapshots", snapshots, {"rtol": _RTOL}),
        Case("snapshots, max_error", snapshots, {"max_error": 0.01}),
    ]
    compare([*cases, *(Case(name, batches, {"rtol": _RTOL}) for name, batches in float32_streams(data, seed))])


if __name__ == "__main__":
    _work(Path(sys.argv[1]))
