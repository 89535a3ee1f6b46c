from typing import NamedTuple

import numpy as np
import pytest

import htrise
from htrise._cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """Runs a command line, split at spaces, and any further arguments as they are."""

    def run(line, *more):
        status = main([*line.split(), *more])
        return Result(status, *capsys.readouterr())

    return run


@pytest.fixture
def ok(run):
    """The output of a command that must succeed with no message."""

    def ok(line, *more):
        result = run(line, *more)
        assert (result.status, result.err) == (0, "")
        return result.out

    return ok


@pytest.fixture
def fails(run):
    """The one line that a command must fail with."""

    def fails(status, line, *more):
        result = run(line, *more)
        assert result.status == status, result
        assert result.err.startswith("htrise: ")
        assert result.err.count("\n") == 1
        return result.err

    return fails


@pytest.fixture
def data():
    """Smooth values with a little noise, of shape (12, 3, 8, 10), also saved as a.npy."""
    t, f, y, x = np.ogrid[:12, :3, :8, :10]
    values = np.sin(0.3 * t + 0.5 * y + f) * np.cos(0.4 * x - 0.1 * t) + 2
    values = (values + 0.02 * np.random.default_rng(0).normal(size=values.shape)).astype(np.float32)
    np.save("a.npy", values)
    return values


@pytest.fixture
def stored(ok, data):
    """The decoded values of a.htr, which is made from a.npy."""
    ok("compress a.npy -o a.htr --rtol 0.05 --batch-size 5")
    with htrise.open("a.htr") as stream:
        return stream[...]
