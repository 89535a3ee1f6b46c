"""Two MPI processes of one thread against one, the bytes that they send, and a model of larger jobs."""

import json
import math
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import htrise
from htrise._mpi.mpi import _NOTE, MpiGroup
from htrise._storage.file_log import FileLog
from htrise._storage.records import START, Kind, Record
from htrise._types import Array

from .output import table
from .timing import best_time
from .workloads import scenes

_PAPER: dict[str, Any] = {"quantize": False, "bound": "batch", "reshape": (12, 10, 12, 10, 12)}
# Options, the batches that come first, and the one that is timed.
_CASES: dict[str, tuple[dict[str, Any], list[int], int]] = {
    "skip": (_PAPER, [0, 0], 0),
    "growth": (_PAPER, [], 0),
    "coded": ({"effort": "small"}, [0, 1, 2], 0),  # past the first appends, which try taking turns
}
_ROUNDS, _RTOL = 5, 0.1
# The model's network and file system: seconds for a message, and bytes a second.
_LATENCY, _NETWORK, _DISK = 2e-6, 1e10, 1e9
_LOCAL = {"UCX_TLS": "self,sm", "UCX_NET_DEVICES": "lo", "FI_PROVIDER": "shm", "OPENBLAS_NUM_THREADS": "1"}


class _Append(NamedTuple):
    seconds: float
    stored: int
    sent: int = 0
    exchanges: int = 0


def _patches(folder: Path | None, seed: int) -> list[Array]:
    """Batches of 100 images: a folder's sentinel2 patches, turned and mirrored, or generated ones of that shape."""
    rng, found = np.random.default_rng(seed), sorted(folder.glob("sentinel2.np[yz]")) if folder else []
    if not found:
        return scenes(rng).batches[:3]
    images = np.load(found[0])
    images = images if isinstance(images, np.ndarray) else images[images.files[0]]
    turned = np.concatenate([np.rot90(it, turns, (1, 2)) for it in (images, images[:, ::-1]) for turns in range(4)])
    return np.split(turned[rng.permutation(len(turned))[:300]].astype(float), 3)


def _timed(comm: Any, path: Path, batches: list[Array], case: str) -> _Append:
    options, earlier, number = _CASES[case]
    pieces = [batch if comm is None else np.array_split(batch, comm.size)[comm.rank] for batch in batches]
    with htrise.open(path, "w", _RTOL, threads=1, comm=comm, **options) as stream:

        def counts() -> Array:
            group = stream._archive.group
            traffic = (group.sent, group.exchanges) if isinstance(group, MpiGroup) else (0, 0)
            return np.array([time.perf_counter(), stream.stored_bytes, *traffic])

        for at in earlier:
            stream.append(pieces[at])
        stream.flush()
        before, grew = counts(), stream.append(pieces[number]).grew
        seconds, *others = (counts() - before).tolist()
    assert case == "coded" or grew == (case == "growth")
    return _Append(seconds, *map(int, others))


def _work(folder: Path) -> None:
    """In each of two processes. One and two take turns, and the second sleeps while the first works alone."""
    from mpi4py import MPI

    comm, batches = MPI.COMM_WORLD, list(np.load(folder / "batches.npy"))
    results = {}
    for case in _CASES:
        ones, twos = [], []
        for _ in range(3 if case == "coded" else _ROUNDS):
            ones += [] if comm.rank else [_timed(None, folder / "one.htr", batches, case)]
            request = comm.Ibarrier()
            while not request.Test():
                time.sleep(0.01)
            both = comm.allgather(_timed(comm, folder / "two.htr", batches, case))
            twos.append(both[1]._replace(seconds=max(it.seconds for it in both)))
        results[case] = min(ones, default=None), min(twos)
    if not comm.rank:
        (folder / "results.json").write_text(json.dumps(results))


def _measured(folder: Path) -> dict[str, tuple[_Append, _Append]]:
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent)
    if launcher is None:
        raise SystemExit("this part needs the mpiexec of the bench extra; pip install '.[bench]'")
    command = [launcher, "-launcher", "fork", "-hosts", "127.0.0.1", "-iface", "lo", "-n", "2", sys.executable]
    command += ["-m", "mpi4py", "-m", __name__, str(folder)]
    subprocess.run(command, env=os.environ | _LOCAL, cwd=Path(__file__).parents[1], check=True, timeout=600)
    results = json.loads((folder / "results.json").read_text())
    return {case: (_Append(*one), _Append(*two)) for case, (one, two) in results.items()}


def _first_process(folder: Path) -> tuple[float, float]:
    """The seconds that it takes to unpickle, checksum and write a byte; and that any takes to read one note."""
    sent, log = (
        pickle.dumps([Record(Kind.VALUES, os.urandom(1 << 17), 1) for _ in range(256)]),
        FileLog(folder / "log", "w"),
    )
    per_byte = best_time(lambda: log.commit(pickle.loads(sent), START)) / len(sent)
    log.close()
    notes = _NOTE.pack(1, 0, 0, 0, pickle.dumps(0.5)) * 1024
    return per_byte, best_time(
        lambda: [pickle.loads(it[4]) for it in _NOTE.iter_unpack(notes) if it[:3] != (0,)]
    ) / 1024


def _projected(one: _Append, two: _Append, size: int, per_byte: float, per_note: float) -> dict[str, float]:
    """The seconds of an append in which each of `size` processes brings as much as each of the two did."""
    serial, hops = min(max(2 * two.seconds - one.seconds, 0), two.seconds), math.log2(size)
    stored = two.stored / 2
    return {
        "own samples": two.seconds - serial,
        "serial work": serial,
        "messages": two.exchanges * (2 * hops * _LATENCY + size * per_note)
        + max(two.sent - stored, 0) * hops / _NETWORK,
        "the one writer": size * stored * (1 / _NETWORK + per_byte + 1 / _DISK),
    }


def run(data: Path | None, seed: int) -> None:
    batches = _patches(data, seed)
    raw = batches[0].nbytes
    with tempfile.TemporaryDirectory() as name:
        np.save(Path(name) / "batches.npy", batches)
        del batches
        results, costs = _measured(Path(name)), _first_process(Path(name))
    header = [
        "append",
        "1 process, ms",
        "2 processes, ms",
        "speed-up",
        "sent by the second, kB",
        "exchanges",
        "stored by 1, kB",
        "by 2, kB",
    ]
    rows = [
        [
            case,
            f"{1e3 * one.seconds:.0f}",
            f"{1e3 * two.seconds:.0f}",
            f"{one.seconds / two.seconds:.2f}",
            f"{two.sent / 1e3:,.0f}",
            two.exchanges,
            f"{one.stored / 1e3:,.0f}",
            f"{two.stored / 1e3:,.0f}",
        ]
        for case, (one, two) in results.items()
    ]
    table(f"A batch of {raw / 1e6:.0f} MB at rtol {_RTOL}, with one thread in each process", header, rows)
    rows, parts = [], {}
    for case, (one, two) in results.items():
        for size in (64, 1024):
            parts = _projected(one, two, size, *costs)
            total, limit = sum(parts.values()), max(list(parts)[1:], key=parts.__getitem__)
            rows.append(
                [
                    case,
                    f"{size:,}",
                    *(f"{1e3 * it:.1f}" for it in parts.values()),
                    f"{size * raw / 2e9 / total:,.0f}",
                    limit,
                ]
            )
    header = ["append", "processes", *(f"{part}, ms" for part in parts), "GB/s", "largest overhead"]
    table(f"A model: each process brings {raw / 2e6:.0f} MB", header, rows)


if __name__ == "__main__":
    _work(Path(sys.argv[1]))
