"""The command's peak memory on an input far larger than that: python -m bench.large. Linux only.

It writes a netCDF file with a land mask, compresses it, measures the errors, and restores it. It needs twice the
input's size, and a little more, in the temporary folder.
"""

import argparse
import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

_GRID = (16, 256, 512)
_LIMIT = 10**9  # bytes


def _write(path: Path, size: float) -> None:
    z, y, x = (axis.astype(np.float32) for axis in np.ogrid[: _GRID[0], : _GRID[1], : _GRID[2]])
    land = np.sin(x / 40) * np.cos(y / 30) + z / 40 > 0.7
    random = np.random.default_rng(0)
    with importlib.import_module("netCDF4").Dataset(path, "w") as file:
        for dim, length in zip(("time", "z", "y", "x"), (None, *_GRID), strict=True):
            file.createDimension(dim, length)
        time = file.createVariable("time", "f8", ("time",))
        time.units = "hours since 2000-01-01"
        fields = [file.createVariable(name, "f4", ("time", "z", "y", "x"), fill_value=1e20) for name in "uv"]
        for step in range(int(np.ceil(size / (land.size * 4 * len(fields))))):
            time[step] = step
            for number, field in enumerate(fields):
                waves = np.sin(x / 23 + y / 31 - step / 9 + number) * np.cos(
                    y / 17 + z / 5 + np.sin(x / 50 + step / 20)
                )
                noise = random.standard_normal(_GRID, np.float32) / 500
                field[step] = np.where(land, 1e20, waves + noise)


def _peak(*arguments: object) -> int:
    """Of the command's resident memory, in bytes."""
    process = subprocess.Popen([sys.executable, "-m", "htrise", *map(str, arguments)])
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"htrise {arguments[0]} failed")
    return 1024 * usage.ru_maxrss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=4)
    size = 1e9 * parser.parse_args().gigabytes
    with tempfile.TemporaryDirectory() as folder:
        source, stored, back = (Path(folder) / name for name in ("run.nc", "run.htr", "back.nc"))
        _write(source, size)
        peaks = {
            "compress": _peak("compress", source, "-o", stored, "--rtol", 0.01),
            "verify": _peak("verify", stored, "--against", source),
            "decompress": _peak("decompress", stored, "-o", back),
        }
        print(f"\n{source.stat().st_size:,} bytes in, {back.stat().st_size:,} out. Peak resident memory:")
    for command, peak in peaks.items():
        print(f"{command:12}{peak / 1e6:6,.0f} MB")
    if max(peaks.values()) >= _LIMIT:
        sys.exit("that is over the limit of 1 GB")


if __name__ == "__main__":
    main()
