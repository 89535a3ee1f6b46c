import importlib.util
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from helpers import noise, smooth
from htrise import linalg

HERE = Path(__file__).parent
SHAPES = [(7, 12, 9), (3000, 20, 1), (1, 70, 900), (2, 50, 3), (0, 4, 3), (3, 0, 2)]


@pytest.fixture(scope="module")
def outside(tmp_path_factory):
    """The test's calls and the example, compiled as one module away from the checkout."""
    folder = tmp_path_factory.mktemp("outside")
    sources = HERE / "outside.pyx", HERE.parent.parent / "examples/denoise.pyx"
    (folder / "outside.pyx").write_text("\n".join(source.read_text() for source in sources))
    command = [sys.executable, "-m", "Cython.Build.Cythonize", "-i", "outside.pyx"]
    done = subprocess.run(command, cwd=folder, env=os.environ | {"CFLAGS": "-O0 -g0"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    spec = importlib.util.spec_from_file_location("outside", next(folder.glob("outside*.so")))
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("rank", [0, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_kernels_give_the_bits_of_pythons(outside, shape, rank, dtype):
    x, matrix = noise(shape[0], shape[1:]).astype(dtype), noise(rank, shape[1:2]).astype(dtype)
    product, gram = np.full((shape[0], rank, shape[2]), np.nan, dtype), np.full((shape[1],) * 2, np.nan, dtype)
    outside.contract(x, matrix, product, 2)
    outside.gram(x, gram)
    outside.residual(rest := x.copy(), matrix)
    np.testing.assert_array_equal(product, linalg.mode_dot(x, matrix, 1))
    np.testing.assert_array_equal(gram, linalg.gram(x, 1))
    np.testing.assert_array_equal(rest, linalg.residual(x, matrix.T, 1))


@pytest.mark.parametrize(("dtype", "rtol", "scale"), [("f4", 1e-3, 1), ("f8", 1e-8, 1), ("f8", 1e-8, 1e200)])
@pytest.mark.parametrize("most", [1, 70])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_svd_is_pythons(outside, shape, most, dtype, rtol, scale):
    x = (scale * smooth(shape[0], shape[1:])).astype(dtype)
    basis, values = np.empty((most, shape[1]), dtype), np.empty(most, dtype)
    rank = outside.truncated_svd(x, rtol, most, basis, values)
    u, s, _ = linalg.truncated_svd(linalg.unfold(x, 1), most, rtol=rtol)
    np.testing.assert_allclose(values[:rank], s, rtol=1e-6)
    np.testing.assert_allclose(np.abs(basis[:rank]), np.abs(u.T), atol=1e-6)


@pytest.mark.parametrize(
    ("value", "rtol", "most", "message"), [(np.nan, 0.1, 2, "NaN"), (1.0, -1, 2, "rtol"), (1.0, 0.1, -1, "negative")]
)
def test_a_failure_without_the_gil_is_an_exception(outside, value, rtol, most, message):
    with pytest.raises(ValueError, match=message):
        outside.truncated_svd(np.full((5, 2, 5), value), rtol, most, np.empty((2, 2)), np.empty(2))


def test_the_example_runs_in_several_threads(outside):
    x = smooth(40, (30, 200))
    with ThreadPoolExecutor(3) as pool:
        for basis, coefficients, residual in pool.map(outside.split, [x] * 6, [1e-4] * 6):
            assert len(basis) < 8
            assert np.linalg.norm(residual) <= 1e-4 * np.linalg.norm(x)
            np.testing.assert_allclose(basis.T @ coefficients + residual, x)
