"""An append stays cheap, and easy to follow: docs/architecture.md lists the files that it passes."""

import os
import sys
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest

import htrise
from helpers import drifting

PACKAGE = Path(htrise.__file__).parent
FRAMES = drifting(32, (256, 256))
WITH_NANS = np.where(FRAMES > 0.3, np.nan, FRAMES)

pytestmark = pytest.mark.parametrize(
    ("values", "options"),
    [(FRAMES, {"rtol": 0.01}), (FRAMES, {"max_error": 0.01}), (WITH_NANS, {"rtol": 0.01})],
    ids=["rtol", "max_error", "NaNs"],
)


def steady_append(path, values, options):
    """Each Python call of a fourth append as (caller's file, own file), and how many precede the last write."""
    calls, writes = [], []

    def note(frame, event, function):
        if event == "call":
            calls.append((Path(frame.f_back.f_code.co_filename), Path(frame.f_code.co_filename)))
        elif event == "c_call" and function is os.pwrite:
            writes.append(len(calls))

    *earlier, batch = np.split(values, 4)
    with htrise.open(path, "w", **options) as stream:
        for first in earlier:
            stream.append(first)
        sys.setprofile(note)
        try:
            stream.append(batch)
        finally:
            sys.setprofile(None)
    return calls, writes[-1]


def test_it_takes_few_python_calls(path, values, options):
    assert len(steady_append(path, values, options)[0]) <= 120


def test_it_reaches_the_disk_through_eight_files_and_enters_none_twice(path, values, options):
    calls, written = steady_append(path, values, options)
    entered = [callee for caller, callee in calls[:written] if callee != caller and callee.is_relative_to(PACKAGE)]
    files = [file.relative_to(PACKAGE).as_posix() for file, _ in groupby(entered)]
    assert len(set(files)) == len(files) <= 8, files
