"""Checks of the files that a command line names, and opening an .htr file."""

import os
import stat
import warnings
from collections.abc import Sequence
from typing import Any

from htrise._cli.arguments import UsageError
from htrise._stream import functions
from htrise._stream.loading import UnfinishedFileWarning
from htrise._stream.stream import Stream


def check_input(path: str) -> None:
    mode = os.stat(path).st_mode
    if stat.S_ISDIR(mode):
        raise ValueError(f"{path} is a folder; name a file in it")
    if not stat.S_ISREG(mode):
        raise ValueError(f"{path} is a pipe or device; save its content to a file first")


def check_output(path: str, inputs: Sequence[str], may_exist: bool, way_out: str = "--force replaces it") -> bool:
    """Returns whether it exists."""
    if not os.path.basename(path) or os.path.isdir(path):
        raise UsageError(f"the output {path!r} is a folder; give -o the name of a file")
    if not os.path.exists(path):
        if not os.path.isdir(os.path.dirname(os.path.realpath(path))):
            raise ValueError(f"the folder of {path} does not exist; create it first")
        return False
    if any(os.path.samefile(path, name) for name in inputs):
        raise UsageError(f"the output {path} is also an input; give -o another name")
    if not os.path.isfile(path):
        raise UsageError(f"the output {path} is a pipe or device; give -o the name of a file")
    if not may_exist:
        raise UsageError(f"{path} exists; {way_out}")
    return True


def open_stream(path: str, mode: str = "r", **options: Any) -> Stream:
    """Without the library's warning for a file that was not closed: each command has its own words for that."""
    check_input(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnfinishedFileWarning)
        return functions.open(path, mode, **options)


def not_closed(path: str, stream: Stream) -> str:
    return (
        f"{path} was not closed: its writer is still running or was stopped, or its end is lost; "
        f"the whole samples in it ({len(stream):,}) can be read, and `htrise compress --append` carries on from there"
    )
