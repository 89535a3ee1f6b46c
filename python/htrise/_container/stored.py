"""Hands a codec one record of the index, with a way to its bytes and to its neighbours."""

from htrise._codecs.interface import StoredRecord
from htrise._container.index import LOST, SampleRecord
from htrise._container.state import State
from htrise._storage.log import Fetch, Log
from htrise._storage.stored_log import DamageError


class LogRecord(StoredRecord):
    def __init__(self, log: Log, state: State, record: SampleRecord) -> None:
        self._log, self._state, self._record = log, state, record
        self.kind, self.settings, _, self.version = record.context[:4]
        self.samples, self.offset = record.samples, record.offset
        self.bases = state.bases_for(record.context)

    def payload(self) -> bytes:
        self._refuse_lost()
        return self._log.read(self.offset, self._record.checksum)

    def locate(self) -> tuple[int, Fetch]:
        self._refuse_lost()
        return self._log.locate(self.offset, self._record.checksum)

    def neighbour(self, step: int) -> "LogRecord | None":
        return _holding(self._log, self._state, self._record.start - 1 if step < 0 else self._record.stop)

    def _refuse_lost(self) -> None:
        if self.kind == LOST:
            raise DamageError(
                f"{self._log.name} is damaged at byte {self.offset}, and samples {self._record.start} to "
                f"{self._record.stop - 1} are lost; restore it from a copy. "
                "`htrise salvage` saves all that can still be read"
            )


def last_record(log: Log, state: State) -> LogRecord | None:
    return _holding(log, state, state.length - 1)


def _holding(log: Log, state: State, sample: int) -> LogRecord | None:
    return LogRecord(log, state, state.find(sample)) if 0 <= sample < state.length else None
