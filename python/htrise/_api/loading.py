"""Opens a file: replays its records, warns of damage, and finds the stream that is asked for."""

import itertools
import os
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from htrise._api.reopening import options_for_appending
from htrise._codecs.options import Options, check_options
from htrise._container.archive import Archive
from htrise._container.contents import DEFAULT_NAME as DEFAULT_NAME  # the command names variables too
from htrise._container.contents import Contents, check_name
from htrise._container.replay import Replay
from htrise._container.state import State
from htrise._model.group import ALONE, Group
from htrise._mpi.mpi import MpiGroup
from htrise._mpi.shared_archive import archive_for
from htrise._mpi.shared_log import SharedLog, not_shared
from htrise._storage.file_log import MODES, FileLog
from htrise._storage.log import MemoryLog
from htrise._storage.records import START, FormatError, Record
from htrise._types import Path

_MOST_LISTED = 50

Handle = tuple[str, int, int]  # a file at one moment: its path, size and fingerprint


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
    log, mark = MemoryLog(), START
    replay = Replay(log, [])
    for records in commits:
        mark, entries = log.commit(records, mark)
        replay.add(mark, entries)
    return Archive(log, replay.contents())


def _check_arguments(path: Path, mode: str) -> None:
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {path!r:.60}")
    if mode not in MODES:
        raise ValueError(f"mode must be one of {', '.join(map(repr, MODES))}, not {mode!r}")


def _load_together(path: Path, mode: str, group: Group) -> tuple[FileLog, Archive]:
    """The first process opens the file for writing, and the others then read what it found."""
    if not isinstance(group, MpiGroup) or mode == "r":
        file, archive = _load(FileLog(path, mode))
        return file, archive if mode == "r" else archive_for(file, archive.contents, group)
    group.check_same("the path and mode", (os.fsdecode(os.path.abspath(path)), mode))
    with ExitStack() as undo:
        mark = None
        if not group.rank:
            log, archive = _load(SharedLog(path, mode, group))
            undo.callback(log.close)
            log.flush()  # which a network file system needs to show it to other machines
            mark = archive.contents.mark
        mark = group.broadcast(mark)
        if group.rank and os.path.exists(path):
            log, archive = _load(SharedLog(path, mode, group), mark.offset)
            undo.callback(log.close)
        elif group.rank:
            archive = Archive(MemoryLog(), Contents(mark._replace(offset=0)))
        if group.any(archive.contents.mark != mark):
            raise not_shared(os.fsdecode(path))
        undo.pop_all()
    return log, archive_for(log, archive.contents, group)


def _load(log: FileLog, until: int | None = None) -> tuple[FileLog, Archive]:
    try:
        replay = Replay(log, log.damage)
        for mark, entries in log.scan(until):
            for entry in entries if log.owned else ():  # never add to a damaged file
                log.read(entry.offset, entry.checksum)
            replay.add(mark, entries)
        if log.writable and log.damage:
            raise log.damaged(log.damage[0].offset)
        return log, Archive(log, replay.contents())
    except BaseException:
        log.close()
        raise


def _warn(log: FileLog, archive: Archive, stacklevel: int) -> None:
    if log.damage:
        first, *others = sorted(log.damage)
        message = f"{log.name} is damaged in bytes {first.offset} to {first.end - 1}"
        message += f" and {len(others)} more places" * bool(others)
        message += "; what does not depend on them can be read, and `htrise verify` lists it"
        warnings.warn(message, DamagedFileWarning, stacklevel)
    if not log.ended and not archive.group.rank and (archive.contents.variables or not log.writable):
        lengths = [variable.body.length for variable in archive.contents.variables if isinstance(variable.body, State)]
        message = f"{log.name} was not closed: its writer is still running, or was stopped. "
        message += f'It has {max(lengths, default=0)} whole samples; mode "a" carries on from there'
        warnings.warn(message, UnfinishedFileWarning, stacklevel)


def open_archive(path: Path, mode: str, group: Group = ALONE) -> Archive:
    _check_arguments(path, mode)
    log, archive = _load_together(path, mode, group)
    try:
        _warn(log, archive, 4)
    except BaseException:
        log.close()
        raise
    return archive


def open_stream(
    path: Path, mode: str, name: str | None, given: Mapping[str, Any], group: Group = ALONE
) -> tuple[Archive, int, Options]:
    """The archive, the stream's number in it, and the options for further batches."""
    _check_arguments(path, mode)
    name = None if name is None else check_name(name)
    if mode == "r" and given:
        raise ValueError(f'{next(iter(given))} has no effect on reading; leave it out, or use mode "w" or "a"')
    if mode in "wx" or (mode == "a" and not os.path.exists(path)):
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
    assert isinstance(archive.log, FileLog)
    mark = archive.contents.mark
    return archive.log.path, mark.offset, mark.fingerprint


def reopen(place: Handle) -> Archive:
    log, archive = _load(FileLog(place[0], "r"), place[1])
    if handle(archive) != place:
        log.close()
        raise ValueError(f"{log.name} was overwritten after this was pickled; open it again")
    return archive
