"""Beyond its input and output, `pack` or `unpack` needs at most 16 MB a thread."""

import sys

import numpy as np
import pytest

from helpers import run_python

from .cases import waves

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

# Each call has a process of its own, as a thread keeps its buffers. The input is read from a file, so that nothing
# larger has been in memory before it.
MEASURE = """if True:
    import ast, sys, numpy as np, htrise
    from pathlib import Path

    def held(name):
        lines = Path("/proc/self/status").read_text().splitlines()
        return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(name))

    path, options = Path(sys.argv[1]), ast.literal_eval(sys.argv[2])
    given = np.load(path) if path.suffix == ".npy" else path.read_bytes()
    call = htrise.pack if path.suffix == ".npy" else htrise.unpack
    before = held("VmRSS")
    result = memoryview(call(given, **options))
    print(held("VmHWM") - before - result.nbytes)
    if path.suffix == ".npy":
        path.with_suffix(".chunk").write_bytes(result)
"""


def extra_bytes(path, options):
    result = run_python(MEASURE, path, options)
    assert result.returncode == 0, result.stderr
    return int(result.stdout)


@pytest.mark.parametrize(
    ("dtype", "bounds", "has_nan", "threads"),
    [
        ("f4", {"rtol": 1e-3}, False, 1),
        ("f4", {"max_error": 1e-3}, True, 1),
        ("f8", {"rtol": 1e-3}, True, 1),
        ("f8", {"max_error": 1e-3}, False, 2),
        ("f8", {"max_error": 1e-13}, True, 1),
        ("f8", {"rtol": 0}, False, 1),
    ],
    ids=str,
)
def test_the_peak_of_the_whole_process(tmp_path, dtype, bounds, has_nan, threads):
    rng = np.random.default_rng(0)
    values = np.tile(waves(rng, (40, 200, 200)) + 1e-3 * rng.random((40, 200, 200)), (5, 1, 1)).astype(dtype)
    values[values > (0.6 if has_nan else 9)] = np.nan
    np.save(tmp_path / "values.npy", values)
    assert extra_bytes(tmp_path / "values.npy", bounds | {"threads": threads}) <= 16e6 * threads
    assert extra_bytes(tmp_path / "values.chunk", {"threads": threads}) <= 16e6 * threads
