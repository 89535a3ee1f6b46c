"""The first state of a stream: a new one, or what a file holds."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from htrise._model.tree import resolve_tree
from htrise._storage.file_log import MODES, FileLog
from htrise._storage.log import Log, MemoryLog
from htrise._storage.records import START, FormatError, Kind, Mark, Record
from htrise._stream import payloads
from htrise._stream.options import Options, check_options
from htrise._stream.payloads import Settings
from htrise._stream.state import Index, State, replay
from htrise._types import Path

_CHANGEABLE = ("rtol", "bound")


class UnfinishedFileWarning(UserWarning):
    """A file has no end mark."""


def start(log: Log, options: Options, at: Mark) -> State:
    settings = Settings(options)
    return State(log.commit([Record(Kind.SETTINGS, payloads.pack_settings(settings))], at)[0], settings, {}, Index())


def load_records(commits: Iterable[Sequence[Record]]) -> tuple[Log, State]:
    log, state = MemoryLog(), None
    for records in commits:
        state = replay(state, log, *log.commit(records, START if state is None else state.mark))
    assert state is not None
    return log, state


def load_file(
    path: Path, mode: str, given: Mapping[str, Any], until: int | None = None
) -> tuple[FileLog, State, Options]:
    """The file's log and state, and the options for further batches. A reader can stop at the offset `until`."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {path!r:.60}")
    if mode not in MODES:
        raise ValueError(f"mode must be one of {', '.join(map(repr, MODES))}, not {mode!r}")
    if mode == "r" and given:
        raise ValueError(f'{next(iter(given))} has no effect on reading; leave it out, or use mode "w" or "a"')
    if mode in "wx" or (mode == "a" and not os.path.exists(path)):
        check_options(given)  # before a file is made or emptied
    log = FileLog(path, mode)
    try:
        state = None
        for mark, entries in log.scan():
            if until is None or mark.offset <= until:
                state = replay(state, log, mark, entries)
        if state is None and not log.writable:
            raise FormatError(f"{log.name} stops before its first record; write it again")
        if state is None:
            state = start(log, check_options(given), START)
            return log, state, state.settings.options
        options = _options_for_appending(state, given, log.name)
        if log.writable:
            for chunk in state.all_chunks():  # never add to a damaged file
                log.read(chunk.offset, chunk.checksum)
        if not log.ended and until is None:
            message = f"{log.name} was not closed: its writer is still running, or was stopped. It has {state.length} "
            warnings.warn(
                message + 'whole samples; mode "a" carries on from there', UnfinishedFileWarning, stacklevel=4
            )
        return log, state, options
    except BaseException:
        log.release()
        raise


def _options_for_appending(state: State, given: Mapping[str, Any], name: str) -> Options:
    stored = state.settings.options
    # Checked apart from the file's shape and layout, so that a difference is named as one.
    asked = check_options({"rtol": stored.rtol, **given})
    for option in given.keys() - _CHANGEABLE:
        value, kept = getattr(asked, option), getattr(stored, option)
        if value not in (None, kept) and not _same_in_effect(state, option, value):
            raise ValueError(
                f"{name} was written with {option}={kept!r}, not {value!r}; leave it out, or use a new file"
            )
    return stored.updated({option: getattr(asked, option) for option in _CHANGEABLE if option in given})


def _same_in_effect(state: State, option: str, value: Any) -> bool:
    shape, options = state.sample_shape, state.settings.options
    if shape is None:
        return False
    layout = options.layout_for(shape) if state.epoch is None else state.epoch.cores.geometry.layout
    if option == "tree":
        return layout.tree == (resolve_tree(value, len(layout.reshape)) if isinstance(value, str) else value)
    if option == "field_axis":
        return bool(value + len(shape) == options.field_axis)
    return option == "reshape" and value == layout.reshape
