"""Copies all that survives of a file into a sound one. Lost samples keep their places, and become missing values."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from htrise._api.batching import BATCH_VALUES, most_samples
from htrise._api.file import File
from htrise._codecs.binary import pack_json
from htrise._codecs.chunk import writing as chunk_writing
from htrise._codecs.chunk.splitting import layers_of
from htrise._codecs.interface import Job, SamplePayload
from htrise._codecs.options import Options
from htrise._codecs.registry import BASES_KINDS
from htrise._codecs.settings import Settings, pack_settings
from htrise._codecs.values import value_payloads
from htrise._container import arrays
from htrise._container.attributes import Encoded, encode_value
from htrise._container.catalog import DESCRIBING_KINDS
from htrise._container.contents import Variable, pack_variable
from htrise._container.index import SampleRecord
from htrise._container.index_tree import unpack_root
from htrise._container.opening import from_records
from htrise._container.reading import ReadCache, Reader
from htrise._container.saving import save
from htrise._container.state import State
from htrise._container.stored import LogRecord
from htrise._storage.log import Log
from htrise._storage.records import NONSENSE, Entry, FormatError, Kind, Record
from htrise._storage.stored_log import StoredLog
from htrise._types import Array, DType, Shape


class Salvaged(NamedTuple):
    """Of one variable."""

    samples: int | None  # None for a fixed array
    lost: list[range]  # of a fixed array: one range if it is lost
    has_shape: bool = True  # without it, lost samples cannot keep their places
    has_name: bool = True


class Losses(NamedTuple):
    variables: dict[str, Salvaged]
    attributes: list[str | None]  # the variables that have lost some; None is the file
    settings: list[str]  # the streams that have lost a record of them
    has_gaps: bool  # damage that no index covers may have held attributes or settings too


def salvage(
    file: File, path: str, advance: Callable[[int], None], if_lost: Callable[[str], Mapping[str, Any]] = lambda _: {}
) -> Losses:
    """What it writes comes from the records alone. `advance` is told how many samples are done.

    `if_lost` gives the attributes to add to a variable that has lost values.
    """
    log, found = file._archive.log, dict[str, Salvaged]()
    assert isinstance(log, StoredLog)
    log.mend()
    contents = from_records(log, file._archive.contents.mark.offset)
    _check_unchanged(log)
    if not contents.variables and not contents.attributes and (log.damage or not log.ended):
        raise FormatError(f"nothing in {log.name} can be read; restore it from a copy")
    if any(end >= contents.mark.offset for _, end in log.damage):
        contents = contents._replace(variables=_in_step(contents.variables))
    bases, broken, known = defaultdict[int, list[Entry]](list), list[Entry](), len(log.damage)
    named = set[int]()
    for entry in (it for _, entries in log.scan(contents.mark.offset) for it in entries):
        if entry.kind in BASES_KINDS:
            bases[entry.variable].append(entry)
        elif entry.kind == Kind.VARIABLE and log.is_intact(entry):
            named.add(entry.variable)
        elif entry.kind in DESCRIBING_KINDS and not log.is_intact(entry):
            broken.append(entry)
    gaps, root = log.damage[known:], log.last_index(contents.mark.offset)
    bare = dict.fromkeys(
        contents.variables[entry.variable].name if entry.kind == Kind.ATTRIBUTES else None
        for entry in _not_replaced(log, root, broken)
        if entry.kind in (Kind.ATTRIBUTES, Kind.FILE_ATTRIBUTES)
    )
    unsettled = dict.fromkeys(contents.variables[it.variable].name for it in broken if it.kind == Kind.SETTINGS)

    def commits() -> Iterator[list[Record]]:
        yield from _attributes(Kind.FILE_ATTRIBUTES, 0, contents.attributes)
        done = 0
        for number, (name, dims, body, attributes, _) in enumerate(contents.variables):
            if isinstance(body, State):
                stream = _StreamCopy(Reader(log, body, file._threads), number, bases[number], file._threads)
                yield [pack_variable(number, name, dims), *stream.with_settings(stream.first_settings)]
                yield from _attributes(Kind.ATTRIBUTES, number, attributes)
                for records in stream.commits():
                    yield records
                    advance(done + stream.length)
                found[name] = Salvaged(body.length, stream.lost, body.settings.dtype is not None, number in named)
                done += body.length
            else:
                fixed, payload, lost = _array(log, name, body)
                dims = dims if dims is None or len(dims) == len(fixed.shape) else None
                yield [pack_variable(number, name, dims, fixed), Record(Kind.ARRAY, payload, variable=number)]
                yield from _attributes(Kind.ATTRIBUTES, number, attributes)
                found[name] = Salvaged(None, [range(1)] * lost, has_name=number in named)
            added = if_lost(name) if found[name].lost else {}
            yield from _attributes(Kind.ATTRIBUTES, number, {key: encode_value(key, it) for key, it in added.items()})
        _check_unchanged(log)

    save(path, commits())
    settings = [name for name in unsettled if found[name].has_shape]
    return Losses(found, list(bare), settings, any(root is None or gap.end > root.offset for gap in gaps))


def _not_replaced(log: Log, root: Entry | None, entries: list[Entry]) -> list[Entry]:
    """The root's catalog leaves out the records of attributes that have later values."""
    with suppress(FormatError, *NONSENSE):
        if root is not None:
            live = {it.entry.offset for it in unpack_root(log.read(root.offset, root.checksum), root).catalog}
            return [entry for entry in entries if entry.offset in live or entry.offset > root.offset]
    return entries


def _check_unchanged(log: StoredLog) -> None:
    """The bytes of another file would pass for damage."""
    if log.has_changed():
        raise FormatError(
            f"{log.name} changed while it was read; wait until nothing writes to it, and salvage it again"
        )


def _in_step(variables: Sequence[Variable]) -> list[Variable]:
    """A lost end may take the last batch of only some streams. Those that share their first axis get equal lengths."""
    lengths, found = defaultdict[str, int](int), []
    for _, dims, body, _, _ in variables:
        if dims and isinstance(body, State):
            lengths[dims[0]] = max(lengths[dims[0]], body.length)
    for one in variables:
        if one.dims and isinstance(state := one.body, State) and state.length < lengths[one.dims[0]]:
            one = one._replace(body=state.with_lost(lengths[one.dims[0]] - state.length, 0))
        found.append(one)
    return found


def _attributes(kind: Kind, number: int, attributes: Mapping[str, Encoded]) -> list[list[Record]]:
    return [[Record(kind, pack_json(attributes), variable=number)]] if attributes else []


def _array(log: Log, name: str, fixed: arrays.Fixed) -> tuple[arrays.Fixed, bytes, bool]:
    """Its description and payload, and whether it is lost."""
    with suppress(FormatError, *NONSENSE):
        if fixed.place is not None:
            arrays.unpack(fixed, payload := log.read(*fixed.place))
            return fixed, payload, False
    if fixed.text is None:
        return *arrays.pack(name, _missing(fixed.shape, fixed.dtype, fixed.masked)), True
    texts = np.full(fixed.shape, "" if fixed.text == "str" else b"", object)
    return *arrays.pack(name, np.ma.MaskedArray(texts, True)), True


def _missing(shape: Shape, dtype: DType, masked: bool) -> Array:
    """NaN or NaT. They are masked if the type has neither, or if the variable has other masked values."""
    marker = {"f": np.nan, "c": complex(np.nan, np.nan), "m": "NaT", "M": "NaT"}.get(dtype.kind)
    values = np.broadcast_to(np.zeros((), dtype) if marker is None else np.array(marker, dtype), shape)
    return np.ma.MaskedArray(values, np.broadcast_to(True, shape)) if masked or marker is None else values


class _Alone(LogRecord):
    """A record without its neighbours, to see whether it needs them."""

    def neighbour(self, step: int) -> None:
        return None


class _StreamCopy:
    """Records are copied as they are. Samples that outlive a part of their record or chain are stored anew."""

    def __init__(self, reader: Reader, number: int, bases: list[Entry], threads: int) -> None:
        self._reader, self._log, self._state, self._number = reader, reader.log, reader.state, number
        self._bases, self._threads = bases[::-1], threads  # those that are yet to be passed, the next one last
        self.lost, self.length = list[range](), 0
        # Of the new stream.
        self._settings: Settings | None = None
        self._rewinds = self._epoch = self._mask_number = 0
        self._masked = False  # lost samples have been masked
        # Of the old stream: the epoch and revision, and the mask, that were copied last.
        self._copied_bases, self._copied_mask = (0, 0), tuple[Entry, ...]()

    @property
    def first_settings(self) -> Settings:
        return self._state.find(0).context.settings if self._state.length else self._state.settings

    def with_settings(self, settings: Settings) -> list[Record]:
        settings = settings._replace(masked=True) if self._masked else settings
        if settings == self._settings:
            return []
        self._settings = settings
        return [Record(Kind.SETTINGS, pack_settings(settings), variable=self._number)]

    def commits(self) -> Iterator[list[Record]]:
        state, commit, follows_copy = self._state, list[Record](), True
        if state.settings.dtype is None:
            self.lost = [range(state.length)] * bool(state.length)
            return
        for record in state.all_records():
            follows_copy = self._is_whole(record, alone=not follows_copy)
            if commit and (record.opens_batch or not follows_copy):
                yield commit
                commit = []
            if follows_copy:
                commit += self._copy(record)
                continue
            for samples, sound in self._runs(record):
                yield from self._stored_anew(record, samples) if sound else self._as_missing(samples)
        yield from filter(
            None, [commit, self.with_settings(state.settings) + self._bases_until(len(state.epochs), state.revision)]
        )

    def _runs(self, record: SampleRecord) -> Iterator[tuple[range, bool]]:
        for sound, group in itertools.groupby(self._reader.survey(record), lambda run: run[1]):
            runs = [samples for samples, _ in group]
            yield range(runs[0].start, runs[-1].stop), sound

    def _is_whole(self, record: SampleRecord, alone: bool) -> bool:
        """Whether it can be copied; `alone`, without the record before it."""
        with suppress(FormatError, *NONSENSE):
            self._reader.check(record)
            if alone:
                stored = _Alone(self._log, self._state, record)
                ReadCache(self._log).decoder(stored).check(stored, self._threads)
            return True
        return False

    def _copy(self, record: SampleRecord) -> list[Record]:
        old, masks = self._log.entry_at(record.offset), record.context.mask_records
        assert old is not None
        records = self.with_settings(record.context.settings)
        if masks and masks != self._copied_mask:
            self._copied_mask, self._mask_number = masks, self._mask_number + 1
            for entry in masks:
                with suppress(FormatError):  # the samples that need a lost one are lost
                    records.append(self._read(entry)._replace(mask_number=self._mask_number))
        records += self._bases_until(old.epoch, old.revision) if old.epoch else []
        epoch, mask_number = self._epoch * bool(old.epoch), self._mask_number * bool(masks)
        records.append(self._read(old)._replace(epoch=epoch, mask_number=mask_number, rewinds=self._rewinds))
        self.length += record.samples
        return records + self._rewound_to(record.stop)

    def _rewound_to(self, length: int) -> list[Record]:
        if length == self.length:
            return []
        self.length, self._rewinds = length, self._rewinds + 1
        return [Record(Kind.REWIND, b"", 0, length, self._number, rewinds=self._rewinds)] * 2

    def _bases_until(self, epoch: int, revision: int) -> list[Record]:
        """That epoch's records up to that revision. Epochs that no sample needs are left out."""
        records = []
        while self._bases and (self._bases[-1].epoch, self._bases[-1].revision) <= (epoch, revision):
            entry = self._bases.pop()
            if entry.epoch == epoch and (not entry.revision or self._copied_bases == (epoch, entry.revision - 1)):
                with suppress(FormatError):
                    record = self._read(entry)
                    self._epoch, self._copied_bases = self._epoch + (not entry.revision), (epoch, entry.revision)
                    records.append(record._replace(epoch=self._epoch))
        return records

    def _read(self, entry: Entry) -> Record:
        return entry.with_payload(self._log.read(entry.offset, entry.checksum))

    def _stored_anew(self, record: SampleRecord, samples: range) -> Iterator[list[Record]]:
        records = self.with_settings(record.context.settings)
        if record.context.kind == Kind.CHUNK:
            with suppress(ValueError):
                own = range(samples.start - record.start, samples.stop - record.start)
                payload, held = layers_of(*self._reader.stored(record).locate(), own)
                assert held.start == own.start
                records += self._labelled([SamplePayload(Kind.CHUNK, payload, len(held))])
                yield records + self._rewound_to(samples.stop)
                return
        for part in self._batches(samples):
            yield records + self._exactly(self._reader.read(np.arange(part.start, part.stop)))
            records = []

    def _as_missing(self, samples: range) -> Iterator[list[Record]]:
        joins = self.lost and self.lost[-1].stop == samples.start
        self.lost.append(range(self.lost.pop().start, samples.stop) if joins else samples)
        settings = self._settings if self._settings and self._settings.dtype is not None else self._state.settings
        for part in self._batches(samples):
            shape = (len(part), *(settings.options.sample_shape or ()))
            values = _missing(shape, np.dtype(settings.dtype), self._state.settings.masked)
            self._masked |= np.ma.isMaskedArray(values)
            yield self.with_settings(settings) + self._exactly(values)

    def _batches(self, samples: range) -> Iterator[range]:
        step = most_samples(self._state.sample_shape or (), BATCH_VALUES)
        return (samples[start : start + step] for start in range(0, len(samples), step))

    def _exactly(self, values: Array) -> list[Record]:
        dtype = values.dtype
        if dtype.char == "g":  # no chunk holds long doubles
            return self._labelled(value_payloads(np.asarray(values), dtype))
        options = Options(0.0, sample_shape=values.shape[1:], effort="fast")
        job = Job(values, Settings(options, dtype, dtype.itemsize), options.error_bound(), dtype, self._threads)
        return self._labelled(list(chunk_writing.encode(job).samples))

    def _labelled(self, payloads: list[SamplePayload]) -> list[Record]:
        records = []
        for kind, payload, samples, _ in payloads:
            records.append(Record(kind, payload, samples, self.length, self._number, rewinds=self._rewinds))
            self.length += samples
        return records
