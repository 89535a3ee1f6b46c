"""A log and what it holds, shared by a file and its variables. All changes go through here."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any

from htrise._codecs.binary import pack_json
from htrise._codecs.options import Options
from htrise._codecs.settings import Settings, pack_settings
from htrise._container import arrays
from htrise._container.attributes import Attributes, Encoded, merged
from htrise._container.contents import MOST_VARIABLES, Contents, Dims, Variable, check_axes, pack_variable
from htrise._container.index import Index
from htrise._container.indexing import Indexer
from htrise._container.pending import PendingCommit
from htrise._container.state import State
from htrise._container.variables import with_item
from htrise._container.writer import Writer
from htrise._model.group import ALONE, Group
from htrise._storage.log import Log
from htrise._storage.records import PAGE, Entry, Kind, Mark, Record, unchecked_entry
from htrise._storage.stored_log import StoredLog
from htrise._threads import Locked


class Archive(Locked):
    """`contents` changes by one assignment, once the log has the records, so a change is all or nothing."""

    def __init__(self, log: Log, contents: Contents, group: Group = ALONE, indexer: Indexer | None = None) -> None:
        """To take changes, a log that holds records needs the `indexer` that has noted them."""
        super().__init__()
        self.log, self.contents, self.group, self.indexer = log, contents, group, indexer or Indexer(log)
        self._saved_size: tuple[Mark, int] | None = None
        self._is_staged = False
        self.closed = False
        self.commits = True  # False while staging, when a change is only the first part of a commit

    def changing(self, action: str) -> AbstractContextManager[object]:
        """Hold this for all of a call that changes the archive, the checks of its arguments included."""
        return self.lock

    def readable(self) -> Contents:
        if self.closed:
            raise ValueError(f"{self.log.name} is closed; open it again with htrise.open or htrise.File")
        return self.contents

    def writable(self) -> Contents:
        if self.log.remote:
            raise ValueError(f"{self.log.name} can only be read; copy it to a local file to add to it")
        if not self.log.writable:
            raise ValueError(f'{self.log.name} is open for reading; open it with mode "a" to add to it')
        return self.readable()

    @property
    def stored_bytes(self) -> int:
        """In memory, those of a saved copy."""
        if isinstance(self.log, StoredLog):
            return self.contents.mark.offset
        with self.lock:
            contents = self.contents
            if self._saved_size is None or self._saved_size[0] is not contents.mark:
                end, at = self.indexer.end_mark(contents, self.indexer.at_closing(contents))
                self._saved_size = contents.mark, unchecked_entry(end, at, True).end
            return self._saved_size[1]

    def stored_bytes_of(self, number: int) -> int:
        variables = self.contents.variables
        return self.stored_bytes if len(variables) == 1 else variables[number].stored_bytes

    def add_stream(self, name: str, dims: Dims, options: Options) -> int:
        if dims == ():
            raise ValueError(f"a stream has an axis of samples; name it in the dims of {name!r}, or use store")
        if options.sample_shape is not None:
            check_axes(name, dims, 1 + len(options.sample_shape))
        state = State(Settings(options), Index())
        return self._add(Variable(name, dims, state), Record(Kind.SETTINGS, pack_settings(state.settings)))

    def add_array(self, name: str, dims: Dims, array: Any) -> int:
        fixed, payload = arrays.pack(name, array)
        check_axes(name, dims, len(fixed.shape))
        return self._add(Variable(name, dims, fixed), Record(Kind.ARRAY, payload))

    def _add(self, variable: Variable, record: Record) -> int:
        with self.changing("create"):
            contents, (name, dims, body) = self.writable(), variable[:3]
            number, fixed = len(contents.variables), None if isinstance(body, State) else body
            self._check_free(name)

            def added(mark: Mark, entries: Sequence[Entry]) -> Contents:
                placed = body if fixed is None else fixed._replace(place=(entries[1].offset, entries[1].checksum))
                variables = with_item(contents.variables, number, Variable(name, dims, placed, {}, _size(entries)))
                return Contents(mark, variables, contents.numbers.with_name(name), contents.attributes)

            self._commit([pack_variable(number, name, dims, fixed), record._replace(variable=number)], added)
            return number

    def _check_free(self, name: str) -> None:
        names = self.contents.numbers
        if name in names:
            raise ValueError(f"{self.log.name} already has {name!r}; use file[{name!r}], or choose another name")
        if len(names) >= MOST_VARIABLES:
            raise ValueError(f"{self.log.name} has reached the limit of {MOST_VARIABLES} variables; start another file")
        if (other := names.clash(name)) is not None:
            raise ValueError(f"{name!r} and {other!r} would make one name a variable and a group; choose another")

    def append(self, writer: Writer, batch: Any, offset: Any) -> PendingCommit:
        """One batch of one stream, as one commit."""
        with self.changing("append"):
            pending = writer.prepare(self.writable().variables[writer.number], batch, offset)
            self.store([pending])
        return pending

    def store(self, changes: Sequence[PendingCommit]) -> None:
        """In one commit. The caller has held the lock, and known the archive to be `writable`, since it began them."""
        records: list[Record] = []
        if len(changes) > 1:
            # Small changes first: a time that ended the file would need a page of padding before its copy.
            changes = sorted(changes, key=lambda it: sum(len(record.payload) for record in it.records) > PAGE)
        for pending in changes:
            records += pending.records
        if records:
            self._commit(records, partial(self._with_stored, changes))

    def _with_stored(self, changes: Sequence[PendingCommit], mark: Mark, entries: Sequence[Entry]) -> Contents:
        contents, done = self.contents, 0
        variables = contents.variables
        for pending in changes:
            own, done = entries[done : done + len(pending.records)], done + len(pending.records)
            pending.state = pending.state.with_stored(own, pending.memory)
            name, dims, _, attributes, size = variables[pending.variable]
            variable = Variable(name, dims, pending.state, attributes, size + _size(own))
            variables = with_item(variables, pending.variable, variable)
        return Contents(mark, variables, contents.numbers, contents.attributes)

    @contextmanager
    def staging(self) -> Iterator["Archive"]:
        """A second archive on this log, for a commit written in parts. No reader sees them until the block ends."""
        staged = Archive(self.log, self.writable(), self.group, self.indexer)
        staged._is_staged = True
        try:
            yield staged
            self.contents = staged.contents
        except BaseException:
            with suppress(OSError):
                self.log.cut(self.contents.mark)
            raise
        if self.indexer.is_due(self.contents.mark.offset):
            self.write_index()

    def attributes(self, number: int | None) -> Attributes:
        """A variable's, or the file's."""
        return Attributes(
            lambda: (self.contents if number is None else self.contents.variables[number]).attributes,
            partial(self._store_attributes, number),
            partial(self.changing, "attrs"),
        )

    def _store_attributes(self, number: int | None, changes: dict[str, Encoded | None]) -> None:
        def changed(mark: Mark, entries: Sequence[Entry]) -> Contents:
            contents = self.contents._replace(mark=mark)
            if number is None:
                return contents._replace(attributes=merged(dict(contents.attributes), changes))
            name, dims, body, attributes, size = contents.variables[number]
            variable = Variable(name, dims, body, merged(dict(attributes), changes), size + _size(entries))
            return contents._replace(variables=with_item(contents.variables, number, variable))

        with self.lock:
            self.writable()
            kind = Kind.FILE_ATTRIBUTES if number is None else Kind.ATTRIBUTES
            self._commit([Record(kind, pack_json(changes), variable=number or 0)], changed)

    def _commit(self, records: Sequence[Record], after: Callable[[Mark, Sequence[Entry]], Contents]) -> None:
        self._change(records, after)
        if not self._is_staged and self.indexer.is_due(self.contents.mark.offset):
            self.write_index()

    def write_index(self, closing: bool = False) -> None:
        """With the copies that are due. The file is whole without them, so a full disk is no error here."""
        if isinstance(self.log, StoredLog) and not self.log.owned:
            return
        with suppress(OSError):
            plan = self.indexer.at_closing if closing else self.indexer.at_interval
            if records := plan(self.contents):
                self._change(records, self._with_mark)

    def _with_mark(self, mark: Mark, entries: Sequence[Entry]) -> Contents:
        return self.contents._replace(mark=mark)

    def _change(self, records: Sequence[Record], after: Callable[[Mark, Sequence[Entry]], Contents]) -> None:
        try:
            self.contents = after(*self._write(records))
        except BaseException:
            # Wherever an error or Ctrl-C comes, `contents` has either none or all of the change: cut the log to match.
            with suppress(OSError):
                self.log.cut(self.contents.mark)
            raise

    def _write(self, records: Sequence[Record]) -> tuple[Mark, list[Entry]]:
        mark, entries = self.log.commit(records, self.contents.mark, self.commits)
        self.indexer.note(entries)
        return mark, entries

    def copy_of(self, number: int) -> Iterator[list[Record]]:
        """The commits of a file with that variable alone, without the index and the end mark."""
        contents = self.readable()
        alone = len(contents.variables) == 1

        def is_own(record: Record) -> bool:
            return alone if record.kind == Kind.FILE_ATTRIBUTES else record.variable == number

        commits = (filter(is_own, records) for records in self.log.commits(contents.mark))
        return filter(None, ([it._replace(variable=0) if number else it for it in records] for records in commits))

    def flush(self) -> None:
        with self.changing("flush"):
            is_due = self.readable().mark.offset >= self.indexer.schedule.earliest
            if is_due and isinstance(self.log, StoredLog) and self.log.writable:
                self.write_index()
            self.log.flush()

    def finish(self) -> None:
        """Write the end mark, and keep the lock."""
        with self.lock:
            if isinstance(self.log, StoredLog) and self.log.owned and not self.log.ended:
                Archive.write_index(self, closing=True)  # by this process alone
                self.log.flush()  # first, so that an end mark never reaches the disk before the data
                self._change([self.indexer.end_mark(self.contents)[0]], self._with_mark)
                self.log.flush()

    def close(self, error: BaseException | None = None) -> None:
        """`error` is what ends the block that had it open."""
        with self.lock:
            if not self.closed and isinstance(self.log, StoredLog):
                try:
                    self.closed = True
                    self.finish()
                finally:
                    self.log.close()


def _size(entries: Sequence[Entry]) -> int:
    return entries[-1].end - entries[0].offset if entries else 0
