"""Opening a long file beside a short one, the reads that a server would see, and the bytes of the index."""

import io
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import htrise
from htrise._storage.file_log import FileLog
from htrise._storage.records import DERIVED_KINDS

from .timing import best_times


class _Counted(io.FileIO):
    """htrise reads a file object as it does a URL, which takes one more request for its size."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.sizes: list[int] = []

    def read(self, size: int | None = -1, /) -> bytes:
        self.sizes.append(len(data := super().read(size)))
        return data


def _read_last(path: Path) -> None:
    with htrise.open(path) as stream:
        stream[-1]


def run(seed: int) -> None:
    print("\nArchives of single samples: opening and reading the last; requests for one in the middle")
    print(
        f"{'values':>7} {'appends':>8} {'bytes':>12} {'index':>6} {'ms':>6} {'ratio':>6} {'requests':>9} {'fetched':>8}"
    )
    rng = np.random.default_rng(seed)
    for values in (16, 1024):
        with tempfile.TemporaryDirectory() as folder:
            paths = {count: Path(folder, f"{count}.htr") for count in (1000, 100_000)}
            for count, path in paths.items():
                with htrise.open(path, "w", rtol=0.01) as stream:
                    for _ in range(count):
                        stream.append(rng.standard_normal((1, values), np.float32))
            times = best_times(*(partial(_read_last, path) for path in paths.values()), rounds=50, pause=0)
            for (count, path), seconds in zip(paths.items(), times, strict=True):
                with _Counted(path) as file:
                    htrise.open(file)[count // 2]
                entries = (entry for _, commit in FileLog(path, "r").scan() for entry in commit)
                index, size = sum(it.end - it.offset for it in entries if it.kind in DERIVED_KINDS), path.stat().st_size
                print(
                    f"{values:7} {count:8,} {size:12,} {index / size:6.2%} {1e3 * seconds:6.2f} "
                    f"{seconds / times[0]:6.2f} {1 + len(file.sizes):9} {sum(file.sizes):8,}"
                )
