"""Opens a file: replays its records, warns of damage, and finds the stream that is asked for."""

import itertools
import os
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, cast

from htrise._api.reopening import options_for_appending
from htrise._codecs.options import Options, check_options
from htrise._container.archive import Archive
from htrise._container.contents import DEFAULT_NAME as DEFAULT_NAME  # the command names variables too
from htrise._container.contents import Contents, check_name
from htrise._container.opening import for_reading, for_writing
from htrise._container.saving import rebuilt
from htrise._container.state import State
from htrise._model.group import ALONE, Group
from htrise._mpi.mpi import MpiGroup
from htrise._mpi.shared_archive import archive_for
from htrise._mpi.shared_log import SharedLog, not_shared
from htrise._storage.file_log import MODES, FileLog
from htrise._storage.log import MemoryLog
from htrise._storage.records import FormatError, Record, joined
from htrise._storage.remote_log import RemoteLog
from htrise._storage.sources import FileObject, FsspecFile, Source, Url
from htrise._storage.sources import check_not_url as check_not_url
from htrise._storage.sources import is_file_object as is_file_object
from htrise._storage.sources import is_fsspec_file as is_fsspec_file
from htrise._storage.sources import is_url as is_url
from htrise._storage.sources import unescaped as unescaped
from htrise._storage.sources import without_secrets as without_secrets
from htrise._storage.stored_log import StoredLog
from htrise._types import Path, PathOrFile

_MOST_LISTED = 50
DECOMPOSITION = "decomposition"  # the attribute that describes a saved one

Place = Path | Source
Handle = tuple[Place, int, int]  # a file at one moment: where it is, its size and fingerprint


class UnfinishedFileWarning(UserWarning):
    """A file was not closed: its writer is still running, or was stopped. Its whole batches can be read."""

    __module__ = "htrise"


class DamagedFileWarning(UserWarning):
    """Some of a file is damaged. Reading what depends on that raises `FormatError`; the rest can be read."""

    __module__ = "htrise"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(names: Collection[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" * (len(names) > _MOST_LISTED)
    return ", ".join(map(repr, itertools.islice(names, _MOST_LISTED))) + more or "no variables"


def load_records(commits: Iterable[Sequence[Record]]) -> Archive:
    return rebuilt(MemoryLog(), commits)


def place_of(path: PathOrFile, mode: str, storage_options: Mapping[str, Any] | None = None) -> Place:
    """Checks these arguments of `open` and `File`."""
    if not (is_file_object(path) or is_fsspec_file(path) or isinstance(path, str | bytes | os.PathLike)):
        # Only its type, since its text may hold a URL's secrets.
        raise TypeError(f"path must be the name of a file, a URL or a file object, not {type(path).__name__}")
    if mode not in MODES:
        raise ValueError(f"mode must be one of {', '.join(map(repr, MODES))}, not {mode!r}")
    if isinstance(path, str) and is_url(path):
        source: Source = Url(path, storage_options or {})
    elif storage_options is not None:
        raise ValueError("storage_options are for a URL; leave them out")
    elif is_file_object(path):
        source = FileObject(path)
    elif is_fsspec_file(path):
        source = FsspecFile(path)
    else:
        check_not_url(os.fsdecode(cast(Path, path)))
        return cast(Path, path)
    if mode != "r":
        raise ValueError(f"{source.name} can only be read; write a local file, and copy that")
    return source


def _load_together(path: Place, mode: str, group: Group) -> tuple[StoredLog, Archive]:
    """The first process opens the file for writing, and the others then read what it found."""
    if isinstance(path, Source) or mode == "r":
        return _load(_reading(path))
    if not isinstance(group, MpiGroup):
        return _load(FileLog(path, mode), None, group)
    group.check_same("the path and mode", (os.fsdecode(os.path.abspath(path)), mode))
    with ExitStack() as undo:
        mark = None
        if not group.rank:
            log, archive = _load(SharedLog(path, mode, group), None, group)
            undo.callback(log.close)
            log.flush()  # which a network file system needs to show it to other machines
            mark = archive.contents.mark
        mark = group.broadcast(mark)
        if group.rank and os.path.exists(path):
            log, archive = _load(SharedLog(path, mode, group), mark.offset, group)
            undo.callback(log.close)
        elif group.rank:
            archive = Archive(MemoryLog(), Contents(mark._replace(offset=0)))
        if group.any(archive.contents.mark != mark):
            raise not_shared(os.fsdecode(path))
        undo.pop_all()
    return log, archive


def _reading(place: Place) -> StoredLog:
    return RemoteLog(place) if isinstance(place, Source) else FileLog(place, "r")


def _load(log: StoredLog, until: int | None = None, group: Group = ALONE) -> tuple[StoredLog, Archive]:
    try:
        if not log.writable:
            return log, Archive(log, for_reading(log, until))
        contents, indexer = for_writing(log, until)
        return log, archive_for(log, contents, group, indexer)
    except BaseException:
        log.close()
        raise


def _warn(log: StoredLog, archive: Archive, stacklevel: int) -> None:
    if log.damage:
        first, *others = joined(log.damage)
        message = f"{log.name} is damaged in bytes {first.offset} to {first.end - 1}"
        message += f" and {len(others)} more places" * bool(others)
        message += "; what does not depend on them can be read, and `htrise salvage` saves it"
        warnings.warn(message, DamagedFileWarning, stacklevel)
    if not log.ended and not archive.group.rank and (archive.contents.variables or not log.writable):
        lengths = [variable.body.length for variable in archive.contents.variables if isinstance(variable.body, State)]
        message = f"{log.name} was not closed: its writer is still running, or was stopped. "
        message += f'It has {max(lengths, default=0)} whole samples; mode "a" carries on from there'
        warnings.warn(message, UnfinishedFileWarning, stacklevel)


def open_archive(path: Place, mode: str, group: Group = ALONE) -> Archive:
    log, archive = _load_together(path, mode, group)
    try:
        _warn(log, archive, 4)
    except BaseException:
        log.close()
        raise
    return archive


def open_stream(
    path: Place, mode: str, name: str | None, given: Mapping[str, Any], group: Group = ALONE
) -> tuple[Archive, int, Options]:
    """The archive, the stream's number in it, and the options for further batches."""
    name = None if name is None else check_name(name)
    if mode == "r" and given:
        raise ValueError(f'{next(iter(given))} has no effect on reading; leave it out, or use mode "w" or "a"')
    if mode in "wx" or (mode == "a" and not os.path.exists(cast(Path, path))):
        check_options(given)  # before a file is made or emptied
    log, archive = _load_together(path, mode, group)
    try:
        names = archive.contents.numbers
        if log.writable and (name not in names if name else not names):
            options = check_options(given)
            _warn(log, archive, 4)
            return archive, archive.add_stream(name or DEFAULT_NAME, None, options), options
        if not names and log.damage:
            raise log.damaged(log.damage[0].offset)
        if not names and not log.ended:
            raise FormatError(f"{log.name} stops before its first record; write it again")
        if DECOMPOSITION in archive.contents.attributes and not any(
            isinstance(variable.body, State) for variable in archive.contents.variables
        ):
            raise ValueError(f"{log.name} holds a decomposition, not a stream; read it with htrise.load_decomposition")
        if name not in names if name else len(names) != 1:
            problem = f"has no variable {name!r}" if name else f"has {len(names)} variables"
            raise ValueError(f"{log.name} {problem}; open it with htrise.File, or give var= one of: {listed(names)}")
        number = names[name] if name else 0
        variable = archive.contents.variables[number]
        if not isinstance(variable.body, State):
            raise ValueError(f"{variable.name!r} in {log.name} is a fixed array, not a stream; use htrise.File")
        options = options_for_appending(variable.body, given, log.name)
        _warn(log, archive, 4)
        return archive, number, options
    except BaseException:
        log.close()
        raise


def handle(archive: Archive) -> Handle:
    assert isinstance(archive.log, StoredLog)
    mark = archive.contents.mark
    return archive.log.place, mark.offset, mark.fingerprint


def reopen(place: Handle) -> Archive:
    log, archive = _load(_reading(place[0]), place[1])
    if handle(archive) != place:
        log.close()
        raise ValueError(f"{log.name} was overwritten after this was pickled; open it again")
    return archive
