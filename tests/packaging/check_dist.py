"""What `make wheel` left in dist/. Name this file to pytest, in an environment that has pip, to run it."""

import email
import re
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def output(*command, **options):
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **options).stdout


def tracked(*folders):
    return set(output("git", "ls-files", *folders, cwd=ROOT).splitlines())


@pytest.fixture(scope="module")
def wheel():
    (path,) = (ROOT / "dist").glob("*.whl")
    return path


def test_the_sdist_holds_the_tracked_files_and_no_others():
    (path,) = (ROOT / "dist").glob("*.tar.gz")
    with tarfile.open(path) as sdist:
        names = {name.partition("/")[2] for name in sdist.getnames()}
    assert names == {"PKG-INFO"} | {name for name in tracked() if not name.startswith(".")}


def test_the_wheel_is_small_and_portable(wheel):
    assert wheel.stat().st_size < 15e6
    assert "manylinux" in wheel.name


def test_the_wheel_holds_the_package_and_its_licences(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = {re.sub(r"\.cpython-[^.]*|-.*\.dist", "", it.filename) for it in archive.infolist() if not it.is_dir()}
    assert names == {
        *(name.removeprefix("python/") for name in tracked("python")),
        *(f"htrise/{name}" for name in ("_core.so", "_hdf5_plugin/libh5htrise.so", "libhtrise_openblas.so")),
        *(f"htrise/_licenses/{name}.txt" for name in ("openblas", "pybind11")),
        *(f"htrise-info/{name}" for name in ("METADATA", "RECORD", "WHEEL", "entry_points.txt", "licenses/LICENSE")),
    }


def test_the_wheel_requires_little(wheel):
    with zipfile.ZipFile(wheel) as archive:
        (name,) = (name for name in archive.namelist() if name.endswith("/METADATA"))
        requirements = email.message_from_bytes(archive.read(name)).get_all("Requires-Dist")
    assert {re.match(r"\w+", it)[0] for it in requirements if "extra ==" not in it} == {"numpy", "tqdm"}


def test_the_demo_needs_no_compiler_and_no_blas_of_the_system(wheel, tmp_path):
    home = tmp_path / "clean"
    output(sys.executable, "-m", "venv", "--without-pip", home)
    output(sys.executable, "-m", "pip", "--python", home / "bin/python", "install", "--only-binary", ":all:", wheel)
    # The loader lists what it loads.
    environment = {"PATH": str(home / "bin"), "LD_DEBUG": "files", "LD_DEBUG_OUTPUT": str(tmp_path / "loaded")}
    assert "rtol" in output(home / "bin/htrise", "demo", env=environment, cwd=tmp_path)
    # The default codec needs no BLAS, so the paper's method has to load it.
    code = "import htrise, numpy; htrise.compress(numpy.arange(4e3).reshape(10, 20, 20), 0.01, quantize=False)"
    output(home / "bin/python", "-c", code, env=environment, cwd=tmp_path)
    loaded = re.findall(r"calling init: (.*)", "".join(log.read_text() for log in tmp_path.glob("loaded.*")))
    numerical = [Path(path) for path in loaded if re.search("blas|lapack|fortran|gomp", Path(path).name)]
    assert "libhtrise_openblas.so" in {path.name for path in numerical}
    assert all(path.is_relative_to(home) for path in numerical)
