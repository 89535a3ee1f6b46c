"""From a file's numbers to the values that a variable stores."""

import hashlib
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np

from htrise._formats import cf, nan_kinds
from htrise._formats.source import Attrs, Read, Source
from htrise._formats.times import TimeUnits
from htrise._formats.variable import Variable
from htrise._types import EXACT_INTEGERS, FLOAT32, FLOAT64, Array, Shape

_HASHED_AT_ONCE = 1 << 22  # values
_ANY = (-np.inf, np.inf)
RANGE_TOO_NARROW = "outgrown"  # not stored: a later file has valid values outside the variable's valid range


def check_storable(source: Source) -> None:
    if source.dtype.kind not in "fiubcmMSU" or source.dtype.char == "G":
        raise ValueError(
            f"{source.label} holds {source.dtype} values, which cannot be stored; convert them to real numbers first"
        )


def digest(source: Source, rounded: bool = False) -> str:
    """A hash of a source's shape and decoded values, whatever their byte order. Floats can be `rounded` to float32."""
    encoding, hashed = cf.Encoding.of(source.dtype, source.attrs), hashlib.sha256(repr(source.shape).encode())
    if not source.shape or 0 in source.shape or source.dtype.kind in "SU":
        hashed.update(repr(encoding.decode(source.whole()).tolist()).encode())
        return hashed.hexdigest()[:32]
    step = 1 + _HASHED_AT_ONCE // math.prod(source.shape[1:])
    with source.reading(0) as read:
        for start in range(0, source.shape[0], step):
            values = encoding.decode(read(start, min(start + step, source.shape[0])))
            if rounded and values.dtype.kind == "f":
                with np.errstate(over="ignore"):
                    values = values.astype(FLOAT32)
            hashed.update(values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes())
    return hashed.hexdigest()[:32]


def has_unwritten(source: Source, numbers: Array, attrs: Attrs) -> bool:
    """Whether netCDF4 masks some of these numbers for being its default fill value."""
    applies = source.default_fill and numbers.dtype.kind in "fiu" and not {"_FillValue", "_Unsigned"} & attrs.keys()
    return applies and bool((numbers == cf.default_fill(numbers.dtype)).any())


def same_values(one: Source, other: Source) -> bool:
    return one.shape == other.shape and digest(one) == digest(other)


def mapped(source: Source, change: Callable[[Array], Array], more: Shape = ()) -> Source:
    @contextmanager
    def reading(axis: int) -> Iterator[Read]:
        with source.reading(axis) as read:
            yield lambda start, stop: change(read(start, stop))

    box = source.box if not more else None
    changed = box and (lambda index: change(box(index)))
    return source._replace(shape=source.shape + more, reading=reading, masked=None, box=changed)


def same_samples(one: Source, other: Source, same: Callable[[Array, Array], bool]) -> bool:
    if one.shape != other.shape:
        return False
    step = 1 + _HASHED_AT_ONCE // math.prod(one.shape[1:])
    with one.reading(0) as read, other.reading(0) as read_other:
        spans = [(start, min(start + step, one.shape[0])) for start in range(0, one.shape[0], step)]
        return all(same(read(*span), read_other(*span)) for span in spans)


def repeated(source: Source, count: int, variable: Variable) -> Source:
    """The source's array for each of `count` samples, unless it has their axis already."""
    if len(source.shape) == len(variable.dims or ()):
        return source

    def reading(axis: int) -> AbstractContextManager[Read]:
        values = source.whole()
        return nullcontext(lambda start, stop: np.repeat(values[None], stop - start, 0))

    return source._replace(shape=(count, *source.shape), reading=reading, dims=variable.dims, box=None)


def utf8(text: Array) -> Array:
    return np.asarray(np.char.encode(text, "utf-8", "surrogateescape")) if text.dtype.kind == "U" else text


def as_bytes(source: Source, width: int) -> Source:
    """A source of text as UTF-8 bytes, along one more axis of this width."""

    def change(text: Array) -> Array:
        encoded = utf8(text)
        if np.char.str_len(encoded).max(initial=0) > width:
            raise ValueError(f"{source.label} has text of over the {width} bytes that are stored; start a new file")
        return np.ascontiguousarray(encoded, f"S{width}").view(np.uint8).reshape(*text.shape, width)

    if source.shape:
        return mapped(source, change, (width,))
    return mapped(source, lambda text: change(text.reshape(())), (width,))


class Conversion:
    """Converts each input's numbers to one variable's packing and time units.

    `flags` collects the names of the flags of `Variable` that the values read so far require, and `RANGE_TOO_NARROW`.
    """

    def __init__(self, variable: Variable, time_units: TimeUnits | None) -> None:
        self._variable, self._time_units = variable, time_units
        self._range = cf.valid_range(variable.attrs)
        self.flags: set[str] = set()

    def of(self, source: Source, time_units: TimeUnits | None) -> Source:
        variable, first = self._variable, self._variable.encoding
        own = cf.Encoding.of(source.dtype, source.attrs)
        stored = cf.Encoding.of(source.dtype if variable.dtype is None else variable.dtype, variable.attrs)
        self._check(source, own, time_units)
        repacked = (
            first is not None and (own.packed or first.packed or first.dtype.kind != "f") and not own.matches(first)
        )
        if repacked and not stored.attrs and not variable.kept:
            self.flags.add("mixed")
        own_range = cf.valid_range(source.attrs if stored.attrs else own.decoded_attrs(source.attrs))
        other_range = (
            self._range != _ANY and first is not None and (own_range, time_units) != (self._range, self._time_units)
        )

        gridded = not variable.kept and variable.dtype is not None

        def change(given: Array) -> Array:
            numbers = np.ma.getdata(given)
            try:
                if stored.attrs and own.matches(stored):
                    values = numbers
                else:
                    values = self._decoded(numbers, own)
                    values = stored.encode(values) if stored.attrs else values
                if gridded:
                    values = self._with_missing(given, values, source, own)
                    self._note_markers(values, numbers, own)
                unconverted = values
                if time_units is not None and self._time_units is not None:
                    values = self._in_stored_units(values, time_units, stored)
            except ValueError as error:
                raise ValueError(f"{source.label}: {error}") from None
            if other_range and (_outside(values, self._range) & ~_outside(unconverted, own_range)).any():
                self.flags.add(RANGE_TOO_NARROW)
            if gridded:
                if (
                    values.dtype.kind != "c"
                    and self._range != _ANY
                    and RANGE_TOO_NARROW not in self.flags
                    and _outside(values, self._range).any()
                ):
                    self.flags.add("invalid")
                return values
            if time_units is None and not variable.source_attrs and has_unwritten(source, values, variable.attrs):
                self.flags.add("unwritten")
            if first is not None and not stored.attrs and values.dtype.kind == "f" and not first.holds(values):
                self.flags.add("mixed")
            return values

        if gridded and source.masked is not None:
            source = source._replace(reading=source.masked)
        return mapped(source, change) if source.dtype.kind in "fiuc" else source

    def _check(self, source: Source, own: cf.Encoding, time_units: TimeUnits | None) -> None:
        variable, first = self._variable, self._variable.encoding
        if time_units is not None and self._time_units is not None:
            return
        units, before = cf.text(source.attrs, "units"), cf.text(variable.attrs, "units")
        if units and before and units != before:
            raise ValueError(f"{source.label} is in {units!r} and the earlier input in {before!r}; convert it first")
        # A variable has one source type, which `decompress --dtype source` gives back.
        if first is not None and not _of_one_type(first, own):
            raise ValueError(
                f"{source.label} holds {source.dtype.name} and the earlier input {first.dtype.name}; "
                "convert them to one type"
            )

    @staticmethod
    def _decoded(numbers: Array, encoding: cf.Encoding) -> Array:
        values = encoding.decode(numbers)
        rounded = numbers.dtype.kind in "iu" and numbers.itemsize == 8 and encoding.fills.size and not encoding.packed
        if rounded and (np.abs(values) >= EXACT_INTEGERS).any():
            raise ValueError("integers past 2**53 cannot be kept beside a fill value; remove that attribute")
        return values

    def _in_stored_units(self, times: Array, time_units: TimeUnits, stored: cf.Encoding) -> Array:
        assert self._time_units is not None
        try:
            converted = time_units.convert(times, self._time_units)
        except ValueError as error:
            raise ValueError(f"its times cannot be given in {self._time_units} ({error}); convert them first") from None
        if stored.fills.size:
            return np.where(np.isin(times, stored.fills), times, converted)
        # As floats, so that a later file's times can fall between these.
        as_floats = self._time_units.fits_floats and self._variable.dtype is not None
        return converted.astype(FLOAT64) if as_floats else converted

    def _with_missing(self, given: Array, values: Array, source: Source, own: cf.Encoding) -> Array:
        """Adds to the decoded `values` what the source's library masks, and notes which kinds of marker there are."""
        numbers, masked = np.ma.getdata(given), np.ma.getmask(given)
        if own.fills.size and (absent := np.isnan(values)).any():
            marked = absent & ~np.isnan(numbers) if source.masked is None else absent & masked
            self._note("marked", marked)
            if (unmarked := absent ^ marked).any():
                self._note("has_nan", np.isnan(numbers[unmarked]))
                self._note("ignored", ~np.isnan(numbers[unmarked]))
        elif source.masked is None and source.dims is not None and not own.fills.size and numbers.dtype.char in "fd":
            masked = numbers == cf.default_fill(own.dtype)  # in a copy of a netCDF file
        if not np.any(masked) or not (more := masked & ~np.isnan(values)).any():
            return values
        unwritten = more & (numbers == cf.default_fill(own.dtype))
        self._note("unwritten", unwritten)
        self._note("outside", more ^ unwritten)
        if self._variable.masked and values.dtype.kind != "f":
            values = own._replace(default_fill=True).unpack(values)
        return (
            np.where(more if self._variable.masked else unwritten, np.nan, values)
            if values.dtype.kind == "f"
            else values
        )

    def _note_markers(self, values: Array, numbers: Array, own: cf.Encoding) -> None:
        """Notes what the first file's fill value alone could not give back."""
        if (first := self._variable.encoding) is None or not first.fills.size:
            return
        # Packed values are stored as their integers only if no NaN has a payload.
        if own.fills.size and not (self._variable.masked or own.packed) and nan_kinds.note(values, numbers, first):
            self.flags.add("nan_kinds")
        if not own.matches(first):  # its marker may be a number here
            self._note("mixed", np.isin(values, first.unpack(first.fills)))

    def _note(self, flag: str, places: Array) -> None:
        if places.any():
            self.flags.add(flag)


def _of_one_type(one: cf.Encoding, other: cf.Encoding) -> bool:
    """Integers with a fill value are also of the type of the floats that they decode to."""
    return (
        one.packed
        or other.packed
        or one.dtype == other.dtype
        or one.dtype == other.values_dtype
        or other.dtype == one.values_dtype
    )


def _outside(values: Array, limits: tuple[float, float]) -> Array:
    return np.asarray((values < limits[0]) | (values > limits[1]))
