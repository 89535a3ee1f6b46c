"""From stored records to what a file holds. What depends on damage is marked as lost, and the rest is kept."""

import json
from collections import defaultdict
from collections.abc import Callable, Sequence

from htrise._codecs.options import Options
from htrise._codecs.registry import BASES_KINDS, EPOCHS
from htrise._codecs.settings import Settings, unpack_settings
from htrise._container.arrays import Fixed
from htrise._container.attributes import Encoded, merged, unpack_changes
from htrise._container.contents import MOST_VARIABLES, Contents, Variable, check_axes, unpack_variable
from htrise._container.index import Index
from htrise._container.parsing import parsing
from htrise._container.state import MOST_SAMPLES, SAMPLE_KINDS, State, fixed_settings
from htrise._container.variables import Names
from htrise._storage.log import Log
from htrise._storage.records import DERIVED_KINDS, START, Damage, Entry, FormatError, Kind, Mark
from htrise._storage.stored_log import DamageError
from htrise._types import FLOAT32, FLOAT64

_SHORTEST_RECORD = 11  # bytes
_KNOWN = frozenset(Kind)
_UNKNOWN = Settings(Options(0.0))  # of a stream, until its record of settings is met


class Replay:
    def __init__(self, log: Log, damage: list[Damage], read: Callable[[Entry], bytes] | None = None) -> None:
        """`damage` is what the log has met so far. Records whose payloads prove bad are added to it.

        `read` is for a replay that begins with the catalog of an index. It gives payloads, and `versions` are kept.
        """
        self._log, self._damage, self._mark = log, damage, START
        self._read = read or (lambda entry: log.read(entry.offset, entry.checksum))
        self._keeps_versions = read is not None
        self.versions = defaultdict[int, dict[tuple[int, int], object]](dict)  # by variable, then epoch and revision
        self._variables: list[Variable] = []
        self._sizes: list[int] = []
        self._numbers = Names()
        self._attributes: dict[int | None, dict[str, Encoded]] = {}
        self._previous: Entry | None = None

    def add(self, mark: Mark, entries: Sequence[Entry]) -> None:
        """One more commit."""
        with parsing(self._log):
            for entry in entries:
                try:
                    self._add(entry)
                except DamageError:
                    self._damage.append(Damage(entry.offset, entry.end))
                self._previous = entry
        self._mark = mark

    def resume(self, number: int, body: State | Fixed, stored_bytes: int) -> None:
        """After the catalog of an index: a variable as it was where that index lies."""
        self._set(number, body)
        self._sizes[number], self._previous = stored_bytes, None

    def contents(self) -> Contents:
        variables = tuple(
            variable._replace(attributes=self._attributes.get(number, {}), stored_bytes=size)
            for number, (variable, size) in enumerate(zip(self._variables, self._sizes, strict=True))
        )
        return Contents(self._mark, variables, self._numbers, self._attributes.get(None, {}))

    def _add(self, entry: Entry) -> None:
        if entry.kind not in _KNOWN:
            self._read(entry)
            raise FormatError(f"{self._log.name} holds a kind of record that this htrise does not know; upgrade htrise")
        if entry.kind == Kind.END:
            self._end(json.loads(self._read(entry)), entry)
            return
        if entry.kind in DERIVED_KINDS:
            if entry.kind == Kind.INDEX:  # so that a bad one is told of
                self._read(entry)
            return
        if entry.kind == Kind.FILE_ATTRIBUTES:
            merged(self._attributes.setdefault(None, {}), unpack_changes(self._read(entry)))
            return
        number = entry.variable
        if entry.kind == Kind.VARIABLE:
            self._declare_lost_variables(number - 1, entry)
            if number < len(self._variables):
                raise ValueError("a variable is declared twice")
            self._declare(*unpack_variable(self._read(entry)))
        self._declare_lost_variables(number, entry)
        self._sizes[number] += entry.end - entry.offset
        variable = self._variables[number]
        if entry.kind == Kind.ATTRIBUTES:
            merged(self._attributes.setdefault(number, {}), unpack_changes(self._read(entry)))
        elif entry.kind == Kind.ARRAY and isinstance(variable.body, Fixed):
            self._set(number, variable.body._replace(place=(entry.offset, entry.checksum)))
        elif entry.kind == Kind.ARRAY:
            self._damage_offset("an array has no description")
            self._set(number, Fixed(FLOAT64, ()))
        elif entry.kind != Kind.VARIABLE:
            if not isinstance(variable.body, State):
                raise ValueError("a fixed array has a stream's records")
            self._set(number, state := self._after(variable.body, entry))
            if self._keeps_versions and entry.kind in BASES_KINDS and state.bases is not None:
                self.versions[number][len(state.epochs), state.revision] = state.bases.version
            if entry.kind == Kind.SETTINGS and state.sample_shape is not None:
                check_axes(variable.name, variable.dims, 1 + len(state.sample_shape))

    def _after(self, state: State, entry: Entry) -> State:
        if entry.kind in SAMPLE_KINDS:
            return self._with_samples(state, entry)
        if entry.kind == Kind.MISSING_MASK:
            return state.with_mask_record(entry)
        payload = self._read(entry)
        if entry.kind == Kind.SETTINGS:
            settings = unpack_settings(payload)
            if state.settings.dtype is not None and fixed_settings(settings) != fixed_settings(state.settings):
                raise ValueError("the samples' shape or type changes")
            return state._replace(settings=settings)
        if entry.kind == Kind.REWIND:
            if entry.rewinds != state.rewinds + 1:  # the second copy of a rewind, unless an earlier rewind is lost
                return self._with_lost_up_to(state, entry.start, entry.rewinds)
            return self._with_lost_up_to(state, max(entry.start, state.length), state.rewinds).rewound(
                entry.start, shared=False
            )
        if entry.kind in EPOCHS:
            return self._with_epoch(state, entry, payload)
        if state.bases is None or (entry.epoch, entry.revision) != (len(state.epochs), state.revision + 1):
            self._damage_offset("bases are out of order")
            return state
        return state.with_revision(state.bases.revised(entry.kind, payload))

    def _with_epoch(self, state: State, entry: Entry, payload: bytes) -> State:
        if not len(state.epochs) < entry.epoch <= entry.offset // _SHORTEST_RECORD:
            raise ValueError("epochs are out of order")
        if lost := entry.epoch - 1 - len(state.epochs):
            self._damage_offset("an epoch is missing")
            state = state._replace(epochs=state.epochs + (None,) * lost)
        if state.settings.dtype is None:
            self._damage_offset("a layout comes before the samples' type")
            return state
        if state.settings.dtype.newbyteorder("=") not in (FLOAT32, FLOAT64):
            raise ValueError("bases are for a type that is only stored exactly")
        return state.with_epoch(EPOCHS[entry.kind](payload, state.settings.options))

    def _with_samples(self, state: State, entry: Entry) -> State:
        if not 0 < entry.samples <= MOST_SAMPLES - entry.start:
            raise ValueError("a number of samples is out of range")
        if (entry.start, entry.rewinds) != (state.length, state.rewinds):
            state = self._with_lost_up_to(state, entry.start, entry.rewinds)
        has_bases = state.bases is not None and (entry.epoch, entry.revision) == (len(state.epochs), state.revision)
        has_mask = not entry.mask_number or (
            state.mask_records and state.mask_records[0].mask_number == entry.mask_number
        )
        if state.settings.dtype is None or (entry.epoch and not has_bases) or not has_mask:
            return state.with_lost(entry.samples, self._damage_offset("samples come before what they need"))
        return state.with_samples(entry, self._opens_batch(entry))

    def _opens_batch(self, entry: Entry) -> bool:
        return self._previous is None or not entry.follows(self._previous, SAMPLE_KINDS)

    def _with_lost_up_to(self, state: State, length: int, rewinds: int) -> State:
        """The state that a record says it follows, with the samples that were not met on the way marked as lost."""
        if rewinds != state.rewinds:
            self._damage_offset("a rewind is missing")
            state = state.rewound(0, shared=False)._replace(rewinds=rewinds)
        if not state.length <= length <= MOST_SAMPLES:
            raise ValueError("samples are out of order")
        if length > state.length:
            state = state.with_lost(length - state.length, self._damage_offset("samples are missing"))
        return state

    def _end(self, ends: list[list[int] | None], entry: Entry) -> None:
        self._declare_lost_variables(len(ends) - 1, entry)
        for number, (end, variable) in enumerate(zip(ends, self._variables, strict=True)):
            if end is not None and isinstance(variable.body, State):
                if not all(type(count) is int and 0 <= count <= MOST_SAMPLES for count in end):
                    raise ValueError("the end mark is out of range")
                self._set(number, self._with_lost_up_to(variable.body, *end))

    def _declare(self, name: str, dims: tuple[str, ...] | None, fixed: Fixed | None) -> None:
        if name in self._numbers:
            raise ValueError("two variables have one name")
        self._numbers = self._numbers.with_name(name)
        self._variables.append(Variable(name, dims, State(_UNKNOWN, Index()) if fixed is None else fixed))
        self._sizes.append(0)

    def _declare_lost_variables(self, number: int, entry: Entry) -> None:
        """Gives a name to each variable up to `number` whose own record was not met."""
        if number >= min(MOST_VARIABLES, entry.offset // _SHORTEST_RECORD):
            raise ValueError(f"a variable is past the limit of {MOST_VARIABLES}, or those that the file has room for")
        while len(self._variables) <= number:
            self._declare(f"lost-{len(self._variables)}-at-{self._damage_offset('a variable has no name')}", None, None)

    def _set(self, number: int, body: State | Fixed) -> None:
        name, dims = self._variables[number][:2]
        self._variables[number] = Variable(name, dims, body)

    def _damage_offset(self, fault: str) -> int:
        """The offset of the latest damage, which may explain a fault. With no damage, the fault is an error."""
        if not self._damage:
            raise ValueError(fault)
        return self._damage[-1].offset
