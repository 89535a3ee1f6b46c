"""An archive that several processes change together. Each holds the same contents, and `SharedLog` stores them."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from htrise._container.archive import Archive
from htrise._container.contents import Contents
from htrise._container.indexing import Indexer
from htrise._container.state import SAMPLE_KINDS
from htrise._model.group import Group
from htrise._mpi.mpi import MpiGroup
from htrise._storage.file_log import FileLog
from htrise._storage.log import Log
from htrise._storage.records import DERIVED_KINDS, START, Entry, Mark, Record, frame


def archive_for(log: Log, contents: Contents, group: Group, indexer: Indexer | None = None) -> Archive:
    return (SharedArchive if isinstance(group, MpiGroup) else Archive)(log, contents, group, indexer)


class SharedArchive(Archive):
    group: MpiGroup

    @contextmanager
    def changing(self, action: str) -> Iterator[None]:
        with self.lock:
            self.readable()
            with self.group.together(action):
                yield

    def _write(self, records: Sequence[Record]) -> tuple[Mark, list[Entry]]:
        if records[-1].kind not in DERIVED_KINDS:
            # Samples are left out, since every process has made their records from the same exchanged results.
            same = [it for it in records if it.kind not in SAMPLE_KINDS]
            checksum = zlib.crc32(b"".join(frame(it, START, False)[0] for it in same))
            if len(set(self.group.gather(checksum))) > 1:
                raise ValueError(
                    "the processes give different options, names, lengths or values; all must give the same"
                )
        return super()._write(records)

    def write_index(self, closing: bool = False) -> None:
        """In a file the first process writes it, and tells the others where it ends and when the next is due."""
        if not isinstance(self.log, FileLog):
            super().write_index(closing)
            return
        indexer = self.indexer
        with self.group.together():
            super().write_index(closing)
            facts = self.group.broadcast((self.contents.mark, indexer.schedule, indexer.records))
            self.contents, indexer.schedule, indexer.records = self.contents._replace(mark=facts[0]), *facts[1:]
            if self.group.rank:
                indexer.catalog.noted.clear()

    def finish(self) -> None:
        """The first process ends the file even if the others are gone."""
        try:
            if not self.group.broken:
                with self.lock, self.group.together("close"):
                    self.group.gather(None)  # so that the end mark is written only once all have come to close
                    super().finish()
                    self.contents = self.contents._replace(mark=self.group.broadcast(self.contents.mark))
        finally:
            if self.group.broken:
                super().finish()

    def close(self, error: BaseException | None = None) -> None:
        if error is not None and not self.closed:
            self.group.leave(error)
        if self.closed or not isinstance(self.log, FileLog):
            return
        super().close()
        if not self.group.broken:
            with self.group.together("unlock"):  # so that any process may open the file at once
                pass
