"""The records of one change to a stream, before they are stored."""

from collections.abc import Iterable

from htrise._codecs.interface import Encoded
from htrise._codecs.registry import EPOCHS
from htrise._codecs.settings import Settings, pack_settings
from htrise._container.state import State
from htrise._storage.records import Kind, Record


class PendingCommit:
    """Labels each payload with its place in the stream and with what it depends on.

    `state` is the stream's with these settings and bases. It gains the samples when the archive has stored them.
    """

    error = 0.0  # the relative error that `rtol` bounds
    grew = False
    memory: object = None  # the codec's, for the next batch

    def __init__(self, variable: int, state: State, settings: Settings | None = None) -> None:
        """It begins with a record of `settings`, unless those are the state's."""
        self.variable, self.state = variable, state
        self.records: list[Record] = []
        self._mask_number = 0
        if settings is not None and settings is not state.settings:
            self.state = state._replace(settings=settings, memory=None)
            self.records.append(Record(Kind.SETTINGS, pack_settings(settings), variable=variable))

    def add_mask(self, parts: Iterable[tuple[bytes, int]]) -> None:
        """A new mask of missing values, for the batch to come. Each part is a payload and its samples, or 0 for any."""
        latest, start = self.state.mask_records, self.state.length
        number = self._mask_number = latest[0].mask_number + 1 if latest else 1
        for payload, samples in parts:
            first = start if samples else 0
            self.records.append(Record(Kind.MISSING_MASK, payload, samples, first, self.variable, mask_number=number))
            start += samples

    def share_mask(self) -> None:
        """The batch to come has the stream's latest mask."""
        self._mask_number = self.state.mask_records[0].mask_number

    def add_batch(self, encoded: Encoded) -> None:
        """Once, after its mask if it has one: samples come after all that they depend on."""
        state, start = self.state, self.state.length
        for kind, change, bases in encoded.bases:
            state = state.with_epoch(bases) if kind in EPOCHS else state.with_revision(bases)
            self.records.append(Record(kind, change, 0, 0, self.variable, len(state.epochs), state.revision))
        for kind, payload, samples, needs_bases in encoded.samples:
            epoch, revision = (len(state.epochs), state.revision) if needs_bases else (0, 0)
            self.records.append(
                Record(kind, payload, samples, start, self.variable, epoch, revision, self._mask_number, state.rewinds)
            )
            start += samples
        self.state, self.error, self.grew, self.memory = state, encoded.error, encoded.grew, encoded.memory

    def rewind(self, length: int) -> None:
        self.state = self.state.rewound(length)
        # Stored twice: if it were lost, no earlier sample could be told from one that was dropped.
        self.records += [Record(Kind.REWIND, b"", 0, length, self.variable, rewinds=self.state.rewinds)] * 2
