"""A new archive from the commits of another, with an index and copies of its own."""

from collections.abc import Iterable, Sequence

from htrise._codecs.registry import BASES_KINDS
from htrise._container.archive import Archive
from htrise._container.contents import Contents
from htrise._container.replay import Replay
from htrise._container.state import SAMPLE_KINDS, State
from htrise._storage.file_log import FileLog
from htrise._storage.files import replacing
from htrise._storage.log import Log
from htrise._storage.records import Entry, Record
from htrise._types import Path


class _WithoutBases(Replay):
    """An index needs none, and building them would take as much memory as the stream that is saved."""

    def _after(self, state: State, entry: Entry) -> State:
        if entry.kind in SAMPLE_KINDS:
            return state.with_samples(entry, self._opens_batch(entry))
        return state if entry.kind in BASES_KINDS else super()._after(state, entry)


def rebuilt(log: Log, commits: Iterable[Sequence[Record]], replaying: type[Replay] = Replay) -> Archive:
    """In an empty log, as if the commits were appended to it one by one."""
    archive, replay = Archive(log, Contents()), replaying(log, [])
    mark = archive.contents.mark
    for records in commits:
        mark, entries = log.commit(records, mark)
        replay.add(mark, entries)
        archive.indexer.note(entries)
        if archive.indexer.is_due(mark.offset):
            archive.contents = replay.contents()
            archive.write_index()
            mark = archive.contents.mark
    archive.contents = replay.contents()._replace(mark=mark)
    return archive


def save(path: Path, commits: Iterable[Sequence[Record]]) -> None:
    """Write a whole, closed file. An older one stays as it is unless all goes well."""
    with replacing(path) as partial:
        log = FileLog(partial, "x")
        try:
            rebuilt(log, commits, _WithoutBases).close()
        finally:
            log.close()
