"""The installed wheel and C library, with the system's compilers, HDF5, netCDF and MPI. `.ci/run plugins` runs this.

It needs htrise.pc on PKG_CONFIG_PATH, and runs everything outside the checkout.
"""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import htrise
import launching
from test_docs import NEED_SYSTEM_PACKAGES, ROOT, statements

PATH = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
MPIEXEC = shlex.join(["mpiexec.mpich", *launching.MPIEXEC[1:]])
READERS = """
import sys, h5py, netCDF4, numpy as np, xarray, zarr
original = xarray.load_dataset("output/january.nc").salt.values
found = [netCDF4.Dataset(path)["salt"][:31].filled(np.nan) for path in ("a.nc", "a.h5")]
found += [h5py.File(path)["salt"][:31] for path in ("a.nc", "a.h5")]
found += [xarray.open_dataset("a.nc").salt[:31].values]
assert "htrise.hdf5" not in sys.modules and "htrise._numcodecs" not in sys.modules
found += [zarr.open("a.zarr")["salt"][:31], xarray.open_zarr("a.zarr", chunks=None).salt[:31].values]
for values in found:
    assert (np.isnan(values) == np.isnan(original)).all() and 0 < np.nanmax(abs(values - original)) <= 0.01
np.save("salt.npy", found[0])
"""


@pytest.fixture
def shell(tmp_path):
    """Runs a script in a folder that has the manual's inputs, and returns its stdout; or its stderr, if it `fails`."""

    def shell(script, fails=False):
        command, environment = ["bash", "-eo", "pipefail", "-c", script], os.environ | launching.ENVIRONMENT
        options = {"cwd": tmp_path, "env": environment | {"PATH": PATH}, "stdin": subprocess.DEVNULL}
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == (1 if fails else 0), done.stdout + done.stderr
        return done.stderr if fails else done.stdout

    (tmp_path / "examples").symlink_to(ROOT / "examples")
    return shell


@pytest.fixture(params=["htrise plugin-path", "pkg-config --variable=plugindir htrise"], ids=["wheel", "cmake"])
def with_plugin(request, shell):
    folder = shell(request.param).strip()
    return lambda script, **more: shell(f"export HDF5_PLUGIN_PATH={shlex.quote(folder)}; {script}", **more)


def python(code):
    return f"python -c {shlex.quote(code)}"


@pytest.mark.parametrize("page", NEED_SYSTEM_PACKAGES)
def test_the_pages_run(shell, page):
    shell("python examples/ocean.py")
    code = "\n".join(["import pathlib, subprocess", *statements(ROOT / "docs" / page)])
    shell(python(code.replace("mpiexec ", f"{MPIEXEC} ")))


def test_all_readers_open_what_repack_wrote(shell, tmp_path):
    shell("python examples/ocean.py; for to in nc h5 zarr; do htrise repack output -o a.$to --max-error 0.01; done")
    plugin = 'export HDF5_PLUGIN_PATH="$(htrise plugin-path)";'
    shell(plugin + python(READERS))
    salt = np.load(tmp_path / "salt.npy")
    for path in ("a.nc", "a.h5"):
        shell(f"{plugin} h5dump -d salt -b LE -o salt.bin {path}")
        np.testing.assert_array_equal(np.fromfile(tmp_path / "salt.bin", "<f4", salt.size), salt.ravel())
        text = shell(f"{plugin} ncdump -p 9 -v salt {path}").rpartition("salt =")[2].partition(";")[0]
        printed = [np.nan if it.strip() in ("_", "NaNf") else float(it) for it in text.split(",")[: salt.size]]
        np.testing.assert_array_equal(np.float32(printed), salt.ravel())


@pytest.mark.parametrize(
    "command",
    ["nccopy -c u:7,20,30 -F u,48210,1,0,5,2 in.nc out.nc", "h5repack -f u:UD=48210,0,4,1,0,5,2 in.nc out.nc"],
)
def test_the_tools_compress_and_keep_missing_values(with_plugin, tmp_path, command):
    """nccopy does not tell HDF5 the fill value, and writes each chunk a record at a time."""
    with_plugin(
        python("""if True:
            import numpy as np, xarray
            u = np.random.default_rng(0).normal(size=(20, 45, 60)).cumsum(1).astype("f4")
            encoding = {"u": {"_FillValue": -99.99}}
            dataset = xarray.Dataset({"u": (("t", "y", "x"), np.where(u > 9, np.nan, u))})
            dataset.to_netcdf("in.nc", encoding=encoding, unlimited_dims=["t"])
        """)
        + f"; {command}; "
        + python("""if True:
            import xarray
            before, after = (xarray.load_dataset(path).u for path in ("in.nc", "out.nc"))
            assert before.isnull().any() and before.isnull().equals(after.isnull())
            assert 0 < abs(after - before).max() <= 0.05
        """)
    )
    assert (tmp_path / "out.nc").stat().st_size < (tmp_path / "in.nc").stat().st_size / 3


def test_the_tools_say_why_they_fail(with_plugin):
    with_plugin("python examples/ocean.py; htrise repack march.nc -o a.h5 --var salt --max-error 0.01")
    assert "errors would add up" in with_plugin("nccopy -F salt,48210,1,0,0,0,0,0,0,0,1,3 march.nc b.nc", fails=True)
    cut = "import h5py; u = h5py.File('a.h5', 'r+')['salt'].id; u.write_direct_chunk((0, 0, 0), b'HTC'); u.close()"
    with_plugin(python(cut))
    stack = with_plugin("h5dump --enable-error-stack -d salt a.h5", fails=True)
    assert "in filter(): htrise: not a whole chunk" in stack
    assert "htrise: not a whole chunk" in with_plugin("ncdump -v salt a.h5", fails=True)


def test_the_fortran_solver_writes_netcdf(with_plugin, tmp_path):
    with_plugin("gfortran -Wall -Werror examples/fortran_netcdf/heat.f90 $(nf-config --fflags --flibs) -o heat; ./heat")
    assert (tmp_path / "heat.nc").stat().st_size < 4 * 160 * 120 * 40 / 10


def test_the_c_solver_writes_one_file_from_three_processes(with_plugin):
    with_plugin("h5pcc.mpich -shlib -Wall -Wextra -Werror examples/mpi_hdf5/wave.c -lm -o wave")
    assert float(with_plugin(f"{MPIEXEC} -n 3 ./wave").split()[2].rstrip(",")) > 10


def test_a_cmake_project_uses_c_and_fortran(shell, tmp_path):
    source, prefix = Path(__file__).with_name("solver"), "$(pkg-config --variable=libdir htrise)/cmake/htrise"
    shell(f"cmake -S {shlex.quote(str(source))} -B . -Dhtrise_DIR={prefix}; cmake --build .; ctest --output-on-failure")
    k, j, i = np.ogrid[1:8, 1:13, 1:21]
    assert np.abs(htrise.unpack((tmp_path / "sections.htc").read_bytes()) - (i + 100 * j + 10000 * k)).max() < 0.36


def test_the_library_has_a_soname_needs_no_blas_and_shows_only_its_functions(shell):
    library = "$(pkg-config --variable=libdir htrise)/libhtrise.so"
    dynamic = shell(f"readelf -d {library}")
    assert "soname: [libhtrise.so.1]" in dynamic
    assert not any(name in dynamic for name in ("blas", "lapack", "python", "hdf5"))
    names = shell(f"nm -D --defined-only --format=just-symbols {library}").split()
    assert len(names) == (ROOT / "include/htrise.h").read_text().count("\nHTRISE_API ")
