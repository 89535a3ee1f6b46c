"""What becomes of an output when a run fails or is interrupted."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from htrise._cli.wording import counted
from htrise._storage.files import replacing
from htrise._stream import functions
from htrise._stream.stream import Stream


@contextmanager
def keeping(path: str) -> Iterator[None]:
    """For a block that changes `path` only if it succeeds: says so after Ctrl-C, and names it if writing fails."""
    before = _inode(path)
    try:
        yield
    except KeyboardInterrupt:
        if _inode(path) != before:  # it came just after the new file took the name
            raise KeyboardInterrupt(f"{path} was written whole") from None
        raise KeyboardInterrupt(f"{path} {'was not written' if before is None else 'is as it was'}") from None
    except OSError as error:
        error.filename = error.filename or path
        raise


@contextmanager
def creating(path: str, force: bool, **options: Any) -> Iterator[Stream]:
    """A new stream. An older file gives way only to a whole one; with none, Ctrl-C keeps the batches so far."""
    if force and os.path.exists(path):
        with keeping(path), replacing(path) as partial, functions.open(partial, "x", **options) as stream:
            yield stream
        return
    # Written in place, so that the batches also survive a kill, and a second writer is refused.
    target, opened = os.path.realpath(path) if os.path.islink(path) else path, None
    try:
        with functions.open(target, "x", **options) as opened:
            yield opened
    except BaseException as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        if interrupted and opened is not None and len(opened):
            held = f"{path} is valid and holds the first {counted(len(opened), 'sample')}"
            raise KeyboardInterrupt(f"{held}; run again with --force for all") from None
        if not isinstance(error, FileExistsError | BlockingIOError):  # those are another writer's file
            with suppress(OSError):
                os.unlink(target)
        if interrupted:
            raise KeyboardInterrupt(f"{path} was not written") from None
        raise


def _inode(path: str) -> int | None:
    return os.stat(path).st_ino if os.path.exists(path) else None
