"""Checks of the files that a command line names, and opening an .htr file."""

import argparse
import os
import stat
import warnings
from collections.abc import Sequence
from pathlib import Path

from htrise._api import inspection
from htrise._api.file import File
from htrise._api.loading import (
    DamagedFileWarning,
    UnfinishedFileWarning,
    check_not_url,
    is_url,
    unescaped,
    without_secrets,
)
from htrise._api.processes import Group
from htrise._api.stream import Stream
from htrise._cli.arguments import UsageError
from htrise._formats.zarr import is_store


class _UrlName(str):
    """A URL as messages and outputs show it. Only opening uses the whole."""

    url: str


def take_urls(arguments: argparse.Namespace) -> None:
    """An .htr file that a command reads may be a URL."""
    if is_url(output := getattr(arguments, "output", "")):
        raise UsageError(f"the output {without_secrets(output)} is a URL; write a local file, and copy that")
    if is_url(url := getattr(arguments, "file", "")):
        arguments.file = _UrlName(without_secrets(url))
        arguments.file.url = url


def hiding_secrets(message: str, arguments: Sequence[str]) -> str:
    """For a message that may repeat any of the arguments, as one of wrong usage does."""
    parts = (
        part.strip()
        for argument in arguments
        for part in (argument, argument.partition("=")[2], argument.removeprefix("-o"))
    )
    for part in sorted(parts, key=len, reverse=True):  # one URL may begin with another
        is_local = os.path.isdir(part.partition(":/")[0] + ":")
        url = part if is_url(part) or is_local else part.replace(":/", "://", 1)  # a `Path` leaves one slash of the two
        if (shown := without_secrets(url)) != url:
            message = message.replace(repr(part), repr(shown)).replace(part, shown)  # repr escapes a backslash
    return message


def check_local(path: str) -> None:
    if is_url(path):
        raise ValueError(f"{path} is a URL, but this input must be local; download it first")
    check_not_url(path)


def check_input(path: str) -> None:
    check_local(path)
    mode = os.stat(path).st_mode
    if stat.S_ISDIR(mode):
        raise ValueError(f"{path} is a folder; name a file in it")
    if not stat.S_ISREG(mode):
        raise ValueError(f"{path} is a pipe or device; save its content to a file first")


def check_output(
    path: str, inputs: Sequence[str], may_exist: bool, advice: str = "--force replaces it", store: bool = False
) -> bool:
    """Returns whether it exists. With `store`, it is to be a Zarr folder."""
    if not os.path.basename(path) or (os.path.isdir(path) and not (store and is_store(path))):
        raise UsageError(f"the output {path!r} is a folder; give -o the name of a file")
    check_not_url(path)
    real = Path(os.path.realpath(path))
    for name in inputs:
        if (local := _local_path(name)) is None:
            continue
        other = Path(os.path.realpath(local))
        if real.exists() and real.samefile(other):
            raise UsageError(f"the output {path} is also an input; give -o another name")
        if real in other.parents or other in real.parents:
            raise UsageError(f"the output {path} and the input {name} lie one in the other; give -o another name")
    if not real.exists():
        if not real.parent.is_dir():
            raise ValueError(f"the folder of {path} does not exist; create it first")
        return False
    if not real.is_dir() and (store or not real.is_file()):
        raise UsageError(
            f"the output {path} is a {'file' if real.is_file() else 'pipe or device'}; give -o another name"
        )
    if not may_exist:
        raise UsageError(f"{path} exists; {advice}")
    return True


def _local_path(name: str) -> str | None:
    """A URL may lead to a local file too, as "simplecache::file://run.htr" does."""
    if not is_url(name):
        return name
    url = unescaped(name.url if isinstance(name, _UrlName) else name)
    scheme, _, path = url.rpartition("::")[2].rpartition("://")
    return os.path.expanduser(path) if scheme in ("", "file", "local") else None


def open_file(path: str, mode: str = "r", threads: int | None = None, group: Group | None = None) -> File:
    """Opens a file without the library's warnings of an unfinished or damaged one: the commands print their own."""
    if not isinstance(path, _UrlName):
        check_input(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnfinishedFileWarning)
        warnings.simplefilter("ignore", DamagedFileWarning)
        return File(path.url if isinstance(path, _UrlName) else path, mode, threads=threads, comm=group)


def warn_if_unsound(path: str, file: File) -> None:
    if inspection.damage(file):
        warnings.warn(damaged(path), stacklevel=1)
    elif not inspection.was_closed(file):
        warnings.warn(not_closed(path, file), stacklevel=1)


def most_samples(file: File) -> int:
    return max((len(one) for one in file.values() if isinstance(one, Stream)), default=0)


def damaged(path: str) -> str:
    return f"{path} is damaged; `htrise verify` lists what can still be read, and `htrise salvage` saves it"


def not_closed(path: str, file: File) -> str:
    return (
        f"{path} was not closed: its writer is still running or was stopped, or its end is lost; the whole samples "
        f"in it ({most_samples(file):,}) can be read. `htrise compress --append` adds the rest; "
        "if none is missing, `htrise salvage` makes a closed copy"
    )
