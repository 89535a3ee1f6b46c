"""Hands a codec one record of the index, with a way to its bytes and to its neighbours."""

from htrise._codecs.interface import StoredRecord
from htrise._container.index import LOST, SampleRecord
from htrise._container.state import State
from htrise._storage.file_log import DamageError
from htrise._storage.log import Fetch, Log


class LogRecord(StoredRecord):
    def __init__(self, log: Log, state: State, record: SampleRecord) -> None:
        self._log, self._state, self._record = log, state, record
        self.kind, self.settings, epoch, self.version, _ = record.context
        self.samples, self.offset = record.samples, record.offset
        self.bases = state.epochs[epoch - 1] if epoch else None

    def payload(self) -> bytes:
        self._refuse_lost()
        return self._log.read(self.offset, self._record.checksum)

    def locate(self) -> tuple[int, Fetch]:
        self._refuse_lost()
        return self._log.locate(self.offset, self._record.checksum)

    def neighbour(self, step: int) -> "LogRecord | None":
        return _numbered(self._log, self._state, self._record.number + step)

    def _refuse_lost(self) -> None:
        if self.kind == LOST:
            raise DamageError(
                f"{self._log.name} is damaged at byte {self.offset}, and samples {self._record.start} to "
                f"{self._record.stop - 1} are lost; restore it from a copy. "
                "`htrise verify` lists the samples that can still be read"
            )


def last_record(log: Log, state: State) -> LogRecord | None:
    return _numbered(log, state, state.record_count - 1)


def _numbered(log: Log, state: State, number: int) -> LogRecord | None:
    return LogRecord(log, state, state.record_index.record(number)) if 0 <= number < state.record_count else None
