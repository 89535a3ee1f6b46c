"""From a file's bytes to what it holds: through its index if that serves, and else by replaying all its records."""

from collections.abc import Sequence
from contextlib import suppress

from htrise._container.contents import Contents
from htrise._container.index import Index
from htrise._container.index_tree import Root, root_checksum, unpack_root
from htrise._container.indexing import Indexer
from htrise._container.replay import Replay
from htrise._container.state import State
from htrise._container.stored_index import Fallback, StoredIndex, agrees
from htrise._storage.records import LONGEST_HEADER, NONSENSE, Damage, Entry, FormatError, Kind, Mark
from htrise._storage.stored_log import StoredLog

_NOTED_AT_ONCE = 1 << 12  # records


def for_reading(log: StoredLog, until: int | None = None) -> Contents:
    """What the file held when it ended at `until`."""
    with suppress(FormatError, *NONSENSE):
        if not log.damage and (entry := log.last_index(until)) is not None:
            contents = _through_index(log, entry, until, True)
            if not log.damage:
                return contents
    return from_records(log, until)


def for_writing(log: StoredLog, until: int | None = None) -> tuple[Contents, Indexer]:
    """The process that owns the file checks all its bytes, so that nothing is added to a damaged one."""
    replay, indexer = Replay(log, log.damage), Indexer(log)
    for mark, entries in log.scan(until):
        for entry in entries if log.owned else ():
            log.read(entry.offset, entry.checksum)
        replay.add(mark, entries)
        indexer.note(entries)
        if len(indexer.catalog.noted) > _NOTED_AT_ONCE:
            indexer.catalog.digest(mark.offset)
    if log.damage:
        raise log.damaged(log.damage[0].offset)
    contents = replay.contents()
    indexer.inherited = contents.mark.offset
    return contents, indexer


def from_records(log: StoredLog, until: int | None) -> Contents:
    if log.remote:
        log.check_preamble()
    was_mended = log.is_mended
    try:
        contents = _replayed(log, until)
        if was_mended or not log.damage or not log.mend():
            return contents
    except FormatError:
        if was_mended or not log.damage or not log.mend():
            raise
    finally:
        log.forget()  # so that all values come from one file, if it was replaced meanwhile
    return _replayed(log, until)


def _replayed(log: StoredLog, until: int | None) -> Contents:
    replay = Replay(log, log.damage)
    for mark, entries in log.scan(until):
        replay.add(mark, entries)
    return replay.contents()


def _through_index(log: StoredLog, entry: Entry, until: int | None, may_fall_back: bool) -> Contents:
    root = unpack_root(log.read(entry.offset, entry.checksum), entry)
    replay, checksum = _replayed_catalog(log, root), root_checksum(entry)
    fallback = Fallback(lambda: _bodies(log, entry, end), root.records) if may_fall_back else None
    for number, (variable, summary) in enumerate(zip(replay.contents().variables, root.summaries, strict=True)):
        body = variable.body
        if isinstance(body, State):
            stored = StoredIndex(log, number, body, replay.versions[number], summary.children, fallback)
            if stored.length and body.settings.dtype is None:
                raise ValueError("the index has samples of no type")
            body = body._replace(record_index=Index(stored, stored.length), length=stored.length)
            body = body._replace(rewinds=summary.rewinds, source_bytes=summary.source_bytes, chunked=summary.chunked)
        replay.resume(number, body, summary.stored_bytes)
    for mark, entries in log.scan(until, root.mark):
        last = entries[-1]
        if last.kind == Kind.END and last.start == last.offset - entry.offset and last.samples not in (0, checksum):
            raise ValueError("the file was closed with another index")
        replay.add(mark, entries)
    contents = replay.contents()
    end = contents.mark
    return contents


def _replayed_catalog(log: StoredLog, root: Root) -> Replay:
    """In a local file the records themselves are read. From a server, only those that the root does not hold."""
    held = {one.entry.offset: one.payload for one in root.catalog if log.remote and one.payload is not None}
    entries = [one.entry for one in root.catalog]
    unread = [it for it in entries if it.offset not in held and it.kind not in (Kind.ARRAY, Kind.MISSING_MASK)]
    spans = [(it.offset, it.end - it.offset + LONGEST_HEADER) for it in unread]
    if not all(one.is_true for one in root.catalog) or not (
        log.remote or all(log.entry_at(it.offset) == it for it in entries)
    ):
        raise ValueError("the index describes other records")

    def read(entry: Entry) -> bytes:
        if entry.offset in held:
            return held[entry.offset]
        if log.remote and entry.offset in places:
            at = places[entry.offset]
            log.read_ahead(spans[at : at + 1], (spans[later] for later in range(at + 1, len(spans))))
        return log.read(entry.offset, entry.checksum)

    places = {entry.offset: at for at, entry in enumerate(unread)}
    replay = Replay(log, log.damage, read)
    replay.add(root.mark, entries)
    return replay


def _bodies(log: StoredLog, root: Entry, end: Mark) -> Sequence[object]:
    """By the records of the file that was opened through that root. Another file would contradict the index too."""
    ended = log.ended
    try:
        contents = from_records(log, end.offset)
    finally:
        log.ended = ended
    # Damage changes the fingerprint too, but leaves the root, whose checksum covers the fingerprint before it.
    if contents.mark != end and log.entry_at(root.offset) != root:
        raise log.damaged(root.offset)
    return [variable.body for variable in contents.variables]


def index_damage(log: StoredLog, until: int) -> list[Damage]:
    """For a file whose checksums all match: its index, if that says anything else than the records."""
    log = log.afresh()
    if (entry := log.last_index(until)) is None:
        return []
    with suppress(FormatError, *NONSENSE):
        theirs, ours = _through_index(log, entry, until, False), _replayed(log, until)
        if _facts(theirs) == _facts(ours) and all(
            agrees(indexed.body.find, true.body, true.body.length)
            for indexed, true in zip(theirs.variables, ours.variables, strict=True)
            if isinstance(indexed.body, State) and isinstance(true.body, State)
        ):
            return []
    return [Damage(entry.offset, entry.end)]


def _facts(contents: Contents) -> list[object]:
    """All but where the samples are."""
    facts: list[object] = [contents.mark, list(contents.attributes.items())]
    for name, dims, body, attributes, size in contents.variables:
        facts += [name, dims, list(attributes.items()), size]
        if isinstance(body, State):
            facts += [body.settings, len(body.epochs), body.revision, body.rewinds, body.length, body.source_bytes]
        else:
            facts.append(body)
    return facts
