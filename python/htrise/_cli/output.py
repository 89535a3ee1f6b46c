"""What becomes of an output when a run fails or is interrupted."""

import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from htrise._api.file import File
from htrise._api.processes import Group
from htrise._api.safe_writing import replacement
from htrise._cli.messages import counted
from htrise._cli.paths import most_samples

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def reporting_failure(path: str) -> Iterator[None]:
    """For a block that changes `path` only if it succeeds. Ctrl-C then tells its state, and errors name it."""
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
def creating(path: str, force: bool, threads: int | None, group: Group) -> Iterator[File]:
    """A new file. An older one is replaced only on success. With none, Ctrl-C or a full disk keeps the batches."""
    with group.together("create"):
        replaces = group.any(force and os.path.exists(path))
    if replaces:
        with reporting_failure(path), replacement(path, threads, group) as file:
            yield file
        return
    # Written in place, so that the batches also survive a kill, and a second writer is refused.
    target, opened = os.path.realpath(path) if os.path.islink(path) else path, None
    is_done = False
    try:
        with File(target, "x", threads=threads, comm=group) as opened:
            yield opened
            is_done = True
    except BaseException as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        if opened is not None and most_samples(opened):
            samples = counted(most_samples(opened), "sample")
            held = f"{path} is valid and holds the first {samples}; to carry on, run the same command with --append"
            if is_done:  # --append would add the same samples again
                held = f"{path} holds all {samples}, but may lack its end mark; `htrise salvage` makes a closed copy"
            if interrupted:
                raise KeyboardInterrupt(held) from None
            if isinstance(error, OSError) and error.errno in _NO_ROOM:
                raise OSError(error.errno, f"{os.strerror(error.errno).lower()}, so make room; {held}", path) from None
        if not group.rank and not isinstance(error, FileExistsError | BlockingIOError):  # another writer's file
            with suppress(OSError):
                os.unlink(target)
        if interrupted:
            raise KeyboardInterrupt(f"{path} was not written") from None
        raise


def replace_folder(path: str, write: Callable[[str], object]) -> None:
    """Has `write` make a folder at a temporary path, and renames that to `path`."""
    target = os.path.realpath(path)
    work = tempfile.mkdtemp(".partial", f".{os.path.basename(target)[:50]}.", os.path.dirname(target))
    new, old = os.path.join(work, "new"), os.path.join(work, "old")
    try:
        write(new)
        if os.path.exists(target):
            os.rename(target, old)
        os.rename(new, target)
    finally:
        if os.path.exists(old) and not os.path.exists(target):
            os.rename(old, target)
        shutil.rmtree(work, ignore_errors=True)


def _inode(path: str) -> int | None:
    return os.stat(path).st_ino if os.path.exists(path) else None
