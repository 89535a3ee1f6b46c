"""The machine's limits: bandwidth and peak flops, on all cores."""

import ctypes
import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from htrise import _core
from htrise._types import Array

from .output import table
from .timing import best_time

_PROBE_BYTES = 1 << 30
# The probe may use no wider vectors than the kernels are held to.
_ISA_FLAGS = {"avx2": ["-mno-avx512f"]}


class Probe:
    def __init__(self, threads: int) -> None:
        self.threads, self._pool = threads, ThreadPoolExecutor(threads)
        self._cpus = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
        with tempfile.TemporaryDirectory() as folder:
            flags = ["-O2", "-march=native", "-ffp-contract=fast", *_ISA_FLAGS.get(_core.current_isa(), [])]
            source, library = Path(__file__).with_name("probe.c"), f"{folder}/probe.so"
            subprocess.run([os.environ.get("CC", "cc"), *flags, "-shared", "-fPIC", source, "-o", library], check=True)
            self._library = ctypes.CDLL(library)

    def _run(self, name: str, array: Array, rounds: int | None = None) -> float:
        function = self._library[name]
        function.argtypes, function.restype = (ctypes.c_void_p, ctypes.c_size_t), ctypes.c_double
        start, share = -(-array.ctypes.data // 64) * 64, (array.nbytes - 64) // self.threads // 64 * 64

        def work(part: int) -> float:
            # Threads that wake together can land on one CPU, which would understate the machine.
            if self._cpus:
                os.sched_setaffinity(0, {self._cpus[part % len(self._cpus)]})
            return float(function(start + part * share, rounds or share))

        return sum(self._pool.map(work, range(self.threads)))

    def read(self, array: Array) -> None:
        """One read of a contiguous array."""
        self._run("read_all", array)

    def write(self, array: Array) -> None:
        """One write of a contiguous array, with ordinary stores."""
        if array.size:
            self._run("write_all", array)

    def peak_flops(self, dtype: str) -> float:
        values = np.ones(1024 * self.threads, dtype)

        def work() -> float:
            return self._run(f"multiply_add_{dtype}", values, 10_000_000)

        return work() / best_time(work)


def run(probe: Probe) -> None:
    memory = np.ones(_PROBE_BYTES // 8)
    rates = [
        _PROBE_BYTES / best_time(lambda: probe.read(memory)),
        _PROBE_BYTES / best_time(lambda: probe.write(memory)),
    ]
    rates += [probe.peak_flops("float32"), probe.peak_flops("float64")]
    header = ["read GB/s", "write GB/s", "float32 Gflop/s", "float64 Gflop/s"]
    table("Machine", header, [[f"{rate / 1e9:.0f}" for rate in rates]])
