"""The memory that an append takes beyond its batch. Each case runs in a new process. Linux only."""

import multiprocessing
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import htrise

from .output import Plots, table
from .workloads import flow, scenes

_OPTIONS: dict[str, dict[str, Any]] = {
    "rtol 0.1": {"rtol": 0.1},
    "rtol 0.03": {"rtol": 0.03},
    "zscore": {"rtol": 0.1, "normalize": "zscore"},
}
_DTYPES = ("float64", "float32", "int16", "uint8")


def resident(field: str = "VmRSS") -> int:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return 1024 * int(line.split()[1])


def _extra(path: Path, options: dict[str, Any]) -> float:
    batch = np.load(path)
    # Loads the BLAS and starts the threads.
    htrise.compress(batch[:2].reshape(-1)[:8192].reshape(-1, 64, 64), 0.1, quantize=False)
    with htrise.open(path.with_suffix(".htr"), "w", quantize=False, **options) as stream:
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = resident()
        stream.append(batch)
        return float((resident("VmHWM") - before) / batch.nbytes)


def run(seed: int, plots: Plots) -> None:
    shares: dict[str, list[float]] = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        for make in (flow, scenes):
            work, path = make(np.random.default_rng(seed)), Path(folder) / "batch.npy"
            batch = work.batches[0] if make is flow else np.concatenate(work.batches)
            for dtype in _DTYPES:
                shift = batch.min() if dtype == "uint8" else 0
                np.save(path, ((batch - shift) * (255 / np.ptp(batch))).astype(dtype))
                for name, options in _OPTIONS.items():
                    shares.setdefault(f"{work.name}, {name}", []).append(pool.apply(_extra, (path, options)))
    rows = [[name, *(f"{share:.2f}" for share in row)] for name, row in shares.items()]
    table("Memory: peak extra in a first append, in batches", ["stream", *_DTYPES], rows)
    plots.bars("memory", _DTYPES, shares, "peak extra memory, in batches")
