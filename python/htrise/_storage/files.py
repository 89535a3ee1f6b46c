"""The operating system's part: the writer's lock, and replacing a file only with a whole one."""

import errno
import fcntl
import io
import os
import stat
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from htrise._storage.records import MAGIC
from htrise._storage.sources import check_not_url, is_url, without_secrets
from htrise._types import Path

# How file systems say that they lack a feature. 524 is Linux's own ENOTSUPP, which Cray's DVS passes on.
_NOT_SUPPORTED = frozenset(
    {errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY, errno.EINVAL, 524}
)


def open_locked(path: Path, create: int, kind: int = fcntl.LOCK_EX) -> io.FileIO:
    """Open a file for writing, as it is. `create` has the `os.O_` flags that say if it may or must be new."""
    while True:
        file = io.FileIO(path, "r+", opener=lambda name, flags: os.open(name, flags | create, 0o666))
        try:
            status = os.fstat(file.fileno())
            if not stat.S_ISREG(status.st_mode):
                raise ValueError(f"{os.fspath(path)} is not a regular file; htrise cannot write to a pipe or device")
            _lock(file, path, kind)
            # The name may have been given to another file between the two steps.
            with suppress(FileNotFoundError):
                if os.path.samestat(status, os.stat(path)):
                    return file
        except BaseException:
            file.close()
            raise
        file.close()


def _lock(file: io.FileIO, path: Path, kind: int = fcntl.LOCK_EX) -> None:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        message = "another writer has this file open; close it first, or choose another path"
        raise BlockingIOError(errno.EAGAIN, message, os.fspath(path)) from None
    except OSError as error:
        if error.errno not in _NOT_SUPPORTED:
            raise
        if kind == fcntl.LOCK_EX:
            warnings.warn(f"the file system of {os.fspath(path)} has no locks; keep to one writer", stacklevel=2)


def share_lock(file: io.FileIO, path: Path) -> None:
    """For each process of a job that writes one file, after the first has had it alone. It keeps other writers out."""
    _lock(file, path, fcntl.LOCK_SH)


def drop_cache(file: io.FileIO, path: str) -> None:
    """Lets a file with a shared lock show what other machines have written. NFS looks again on opening and locking."""
    with suppress(OSError):
        os.close(os.open(path, os.O_RDONLY))
    with suppress(OSError):
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)


def unlock(file: io.FileIO) -> None:
    """Closing is not enough while a forked child has the descriptor too."""
    with suppress(OSError):
        fcntl.flock(file, fcntl.LOCK_UN)


def sync(file: io.FileIO) -> None:
    """Bring a file's bytes to the disk. On macOS, fsync leaves them in the drive's cache."""
    os.fsync(file)
    if hasattr(fcntl, "F_FULLFSYNC"):
        try:
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)
        except OSError as error:
            if error.errno not in _NOT_SUPPORTED:
                raise


def sync_folder(path: str) -> None:
    """Make a file's name as durable as its bytes, where the file system lets us."""
    with suppress(OSError):
        folder = os.open(os.path.dirname(path), os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _lock_to_replace(path: str) -> int:
    """On our files a shared lock is a writer's. On others it is a reader's, such as HDF5's, who keeps the old file."""
    if not os.path.isfile(path):
        return fcntl.LOCK_EX
    with io.FileIO(path) as file:
        return fcntl.LOCK_EX if MAGIC.startswith(file.read(len(MAGIC))) else fcntl.LOCK_SH


@contextmanager
def replacing(path: Path) -> Iterator[str]:
    """A path to write to, which becomes `path` if all goes well. Refuses while a writer has `path` open."""
    path = os.fsdecode(path)
    if is_url(path):
        raise ValueError(f"{without_secrets(path)} can only be read; write a local file, and copy that")
    check_not_url(path)
    if path.endswith(os.sep):  # which `realpath` would drop
        raise IsADirectoryError(errno.EISDIR, "this names a folder; add the name of a file", path)
    target = os.path.realpath(path)
    folder, name = os.path.split(target)
    if not os.path.isdir(folder):
        raise FileNotFoundError(errno.ENOENT, "its folder does not exist; create that first", path)
    partial = os.path.join(folder, f".{name[:50]}.{os.urandom(4).hex()}.partial")
    with ExitStack() as stack:
        old = stack.enter_context(open_locked(path, 0, _lock_to_replace(target))) if os.path.exists(target) else None
        try:
            yield partial
            with io.FileIO(partial) as written:
                sync(written)
            if old is not None:
                os.chmod(partial, stat.S_IMODE(os.fstat(old.fileno()).st_mode))
            os.replace(partial, target)
            sync_folder(target)
        except OSError as error:
            if error.filename == partial:
                error.filename = path
            raise
        finally:
            with suppress(OSError):
                os.unlink(partial)
