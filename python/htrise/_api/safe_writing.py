"""Ways for the command to change a file, so that a failure leaves the older one as it was."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress

from htrise._api.file import File
from htrise._model.group import Group
from htrise._storage.file_log import FileLog
from htrise._storage.files import replacing


def replace_file(path: str, write: Callable[[str], object]) -> None:
    """Calls `write` with a temporary path, and renames that to `path`. Refuses while a writer has `path` open."""
    with replacing(path) as partial:
        write(partial)


@contextmanager
def replacement(path: str, threads: int | None, group: Group) -> Iterator[File]:
    """A new file for all the group to write, which takes the place of `path` if the block succeeds."""
    with (
        group.together("replace"),
        nullcontext(None) if group.rank else replacing(path) as partial,
        File(group.broadcast(partial), "x", threads=threads, comm=group) as file,
    ):
        yield file


@contextmanager
def all_or_nothing(file: File) -> Iterator[None]:
    """Closes the file after the block, or, if that fails, cuts it back to where it ended before."""
    archive = file._archive
    log, before = archive.log, archive.contents
    assert isinstance(log, FileLog)
    try:
        yield
        archive.finish()  # not `close`, which would give up the lock even if the end mark does not fit on the disk
    except BaseException:
        archive.closed, archive.contents = True, before
        with suppress(OSError):
            log.cut(before.mark)
        log.close()
        raise
    archive.close()
