"""The manual's examples run, as docs/contributing.md describes, and it names all that there is."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib.metadata import metadata
from pathlib import Path

import pytest

import htrise
import launching

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SCRIPTS = sorted(ROOT.glob("examples/*.py"))
# tests/packaging/check_plugins.py runs these.
NEED_SYSTEM_PACKAGES = ["c.md", "fortran.md", "netcdf.md"]
# These take minutes, and work on the clone.
BUILDING = re.compile(r"^(\w+=\S+ )*(make|cmake|pip|git|\.ci/|fuzz/|python (-m bench|fuzz/))", re.MULTILINE)


def blocks(page):
    """(line, language, text). One with no language is a shell's if it starts with a command."""
    text = page.read_text()
    for block in re.finditer(r"^```(\w*)\n(.*?)^```$", text, re.DOTALL | re.MULTILINE):
        shell = block[1] in ("bash", "shell") or (not block[1] and re.match("(htrise|mpiexec|python) ", block[2]))
        yield text.count("\n", 0, block.start(2)), "sh" if shell else block[1], block[2]


def statements(page):
    """Python that carries out a page's blocks. A traceback names the page's lines."""
    for line, language, text in blocks(page):
        if name := re.match(r"(?:#|//|!) (\w+\.\w+)\n", text):
            yield f"pathlib.Path({name[1]!r}).write_text({text!r})"
        elif language == "python":
            source = "\n" * line + text
            yield f"exec(compile({source!r}, {str(page)!r}, 'exec'))"
        elif language == "sh" and not BUILDING.search(text):
            yield f"subprocess.run(['bash', '-exo', 'pipefail', '-c', {text!r}], check=True)"
        else:
            assert language not in ("c", "cython", "fortran"), f"{page.name}:{line} needs a file name"


def run(folder, *arguments, **options):
    command = [sys.executable, "-Werror", *arguments]
    done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    assert "warning:" not in done.stderr


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    (folder / "examples").symlink_to(ROOT / "examples")
    run(folder, "examples/ocean.py")
    return folder


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """This Python's programs come first, and mpiexec stays on the loopback."""
    mpiexec = tmp_path_factory.mktemp("bin") / "mpiexec"
    mpiexec.write_text(f'#!/bin/sh\nexec {shlex.join(launching.MPIEXEC)} "$@"\n')
    mpiexec.chmod(0o755)
    path = os.pathsep.join([str(mpiexec.parent), os.path.dirname(sys.executable), os.environ["PATH"]])
    return os.environ | launching.ENVIRONMENT | {"PATH": path, "CFLAGS": "-O0 -g0 -w"}


def needs_pytorch(path):
    return "\nimport torch\n" in path.read_text()


@pytest.mark.parametrize("path", list(filter(needs_pytorch, [*PAGES, *SCRIPTS])), ids=lambda path: path.name)
def test_those_that_need_pytorch_run(path, tmp_path):
    pytest.importorskip("torch")
    run(tmp_path, *([path] if path in SCRIPTS else ["-c", "\n".join(statements(path))]))


@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if any(statements(page)) and not needs_pytorch(page) and page.name not in NEED_SYSTEM_PACKAGES
    ],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, inputs, environment, tmp_path):
    if any("zarr" in statement for statement in statements(page)):
        pytest.importorskip("zarr")  # Zarr 3 needs Python 3.11
    shutil.copytree(inputs, tmp_path, symlinks=True, dirs_exist_ok=True)
    run(tmp_path, "-c", "\n".join(["import pathlib, subprocess", *statements(page)]), env=environment)


@pytest.mark.parametrize("script", [it for it in SCRIPTS if not needs_pytorch(it)], ids=lambda script: script.name)
def test_the_scripts_run(script, tmp_path):
    run(tmp_path, script)


def test_the_targets_exist():
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    texts = [text for page in PAGES for text in re.findall(r"`(make [^`]*)`", page.read_text())]
    texts += [text for page in PAGES for _, _, text in blocks(page)]
    named = {name for text in texts for run in re.findall(r"^make((?: [a-z]+\b)+)", text, re.M) for name in run.split()}
    assert {"demo", "test", "docs"} <= named <= set(targets)


def test_install_commands_name_real_extras_and_never_the_project():
    """It is not on PyPI, where its name could be anyone's."""
    files = [*PAGES, *(path for folder in ("bench", "examples", "python") for path in (ROOT / folder).rglob("*.py"))]
    commands = [command for path in files for command in re.findall(r"pip install [^`\n#]*", path.read_text())]
    assert [command for command in commands if re.search(r"""[ '"]htrise\b(?! @)""", command)] == []
    extras = {name for command in commands for names in re.findall(r"\.\[(.*?)]", command) for name in names.split(",")}
    assert {"all"} <= extras <= set(metadata("htrise").get_all("Provides-Extra"))


def test_every_page_name_and_flag_is_listed():
    readme, api, command = ((ROOT / name).read_text() for name in ("README.md", "docs/api.md", "docs/command.md"))
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
    assert set(re.findall(r"::: htrise\.(\w+)", api)) == set(htrise.__all__) - {"__version__"}
    flags = re.findall(r"^\$ htrise \w+ (-o|--[\w-]+)", (ROOT / "tests/interface.txt").read_text(), re.MULTILINE)
    assert flags
    assert [flag for flag in flags if not re.search(rf"[ `]{flag}\b", command)] == []
