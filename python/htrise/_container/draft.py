"""The records of one change to a stream, before they are stored."""

from collections.abc import Iterable, Sequence

from htrise._codecs import payloads
from htrise._codecs.legacy.codebook import Codebook
from htrise._codecs.payloads import Epoch, Settings
from htrise._container.state import MOST_SAMPLES, SAMPLE_KINDS, State
from htrise._storage.records import Entry, Kind, Record


class Draft:
    """A codec adds payloads here. Each is labelled with its place and what it depends on, and `state` follows."""

    error = 0.0  # the figure that `rtol` bounds
    grew = False

    def __init__(self, variable: int, state: State, settings: Settings | None = None) -> None:
        """It begins with a record of `settings`, unless those are the state's."""
        self.variable, self.state = variable, state
        self.records: list[Record] = []
        self._length, self._holes = state.length, 0
        if settings is not None and settings is not state.settings:
            self.set_settings(settings)

    def set_settings(self, settings: Settings) -> None:
        self.state = self.state._replace(settings=settings)
        self.records.append(Record(Kind.SETTINGS, payloads.pack_settings(settings), variable=self.variable))

    def begin_epoch(self, kind: Kind, payload: bytes, epoch: Epoch | Codebook) -> None:
        self.state = self.state.with_epoch(epoch)
        self._add_bases(kind, payload)

    def revise_epoch(self, kind: Kind, payload: bytes, epoch: Epoch | Codebook) -> None:
        """For a record that changes the bases, and so is needed by all later samples of the epoch."""
        self.state = self.state.with_revision(epoch)
        self._add_bases(kind, payload)

    def add_holes(self, parts: Iterable[tuple[bytes, int]]) -> None:
        """A new set, for the samples to come. Each part is a payload and its number of samples, or 0 for any."""
        self._holes, start = self.state.holes[0].holes + 1 if self.state.holes else 1, self._length
        for payload, samples in parts:
            self.records.append(
                Record(Kind.HOLES, payload, samples, start * bool(samples), self.variable, holes=self._holes)
            )
            start += samples

    def share_holes(self) -> None:
        """The samples to come have the latest set."""
        self._holes = self.state.holes[0].holes

    def add_samples(self, kind: Kind, parts: Iterable[tuple[bytes, int]], needs_bases: bool) -> None:
        """Each part is a payload and its number of samples. They come last, after all that they depend on."""
        state = self.state
        bases = (len(state.epochs), state.revision) if needs_bases else (0, 0)
        for payload, samples in parts:
            record = Record(kind, payload, samples, self._length, self.variable, *bases, self._holes, state.rewinds)
            self.records.append(record)
            self._length += samples
        self.state = state.with_codec(kind, needs_bases)
        if self._length > MOST_SAMPLES:
            raise ValueError("the stream would pass the limit of 2**48 samples; start another")

    def rewind(self, length: int) -> None:
        self.state, self._length = self.state.rewound(length), length
        # Twice, since without it no earlier sample could be told from one that was dropped.
        self.records += [Record(Kind.REWIND, b"", 0, length, self.variable, rewinds=self.state.rewinds)] * 2

    def stored(self, entries: Sequence[Entry]) -> State:
        """The state once the records are in these places."""
        state, first = self.state, True
        for entry in entries:
            if entry.kind in SAMPLE_KINDS:
                state, first = state.with_samples(entry, first), False
            elif entry.kind == Kind.HOLES:
                state = state.with_holes(entry)
        return state

    def _add_bases(self, kind: Kind, payload: bytes) -> None:
        self.records.append(Record(kind, payload, 0, 0, self.variable, len(self.state.epochs), self.state.revision))
