"""What an .htr file knows of a variable beside its values, in attributes that docs/formats.md specifies."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from htrise import FormatError
from htrise._formats import cf
from htrise._formats.source import NO_ATTRS, Attrs, Dims, Json
from htrise._types import DType

PREFIX = "_htrise"
UNLIMITED, LEFT_OUT, PLANNED = (f"{PREFIX}_{name}" for name in ("unlimited", "left_out", "planned"))  # the file's
REPACK = f"{PREFIX}_repack"  # on a variable of a standard file: its bounds and chunks, for `verify`
MIXED = f"{PREFIX}_mixed"
_SOURCE = f"{PREFIX}_source_"
RANGE_ATTRS = (*cf.LIMITS, *(_SOURCE + name for name in cf.LIMITS))
_DTYPE_NAME = re.compile(r"[<>|][fiubcmMSU]\d+(\[\w+\])?")
_FLAGS = (
    "stacked",
    "repeated",
    "kept",
    "mixed",
    "invalid",
    "unwritten",
    "masked",
    "outside",
    "marked",
    "has_nan",
    "ignored",
    "nan_kinds",
    "no_default_fill",
)
_TEXTS = ("digest", "rounded_digest", "renamed", "replaces")
_JSON = f"{PREFIX}_json"


class Variable(NamedTuple):
    """The defaults describe a stream that the library wrote."""

    dims: Dims | None = None  # in the source's order, and a new batch axis first
    attrs: Attrs = NO_ATTRS  # of the stored values
    fixed: bool = False  # an array, and not a stream
    batch_axis: int = 0
    dtype: DType | None = None  # the source's
    source_attrs: Attrs = NO_ATTRS  # those that decoding removed or changed
    digest: str = ""  # a hash of the values, for a stream with no batch axis
    rounded_digest: str = ""  # likewise, of the values in float32, if they are stored within a bound
    stacked: bool = False  # each file is one sample
    kept: bool = False  # stored exactly, whatever the bounds
    mixed: bool = False  # the source's type and packing do not hold all the values
    invalid: bool = False  # some values lie outside the valid range
    masked: bool = False  # all that the source's library masks has become NaN
    no_default_fill: bool = False  # netCDF's default fill value is a number like any other in these integers
    repeated: bool = False  # each file has one value, which is stored for each of its samples
    series: int = 0  # counts the sets of files with different variables; see `_datasets/series.py`
    renamed: str = ""  # its name in its files, if an earlier series had a different variable of that name
    replaces: str = ""  # the fixed array that it stands for, since a later file's value differed
    # What the source has had:
    unwritten: bool = False  # netCDF's default fill value
    outside: bool = False  # values that netCDF4 masks for their valid range
    marked: bool = False  # a fill value that its library masks
    ignored: bool = False  # a fill value that its library does not mask, and that has become NaN too
    has_nan: bool = False  # NaN that is not its fill value
    nan_kinds: bool = False  # markers that the payloads of NaN tell apart; see nan_kinds.py

    @property
    def is_static(self) -> bool:
        """Whether it has no batch axis, and so is the same in all inputs."""
        return self.fixed or bool(self.digest)

    @property
    def batch_dim(self) -> str | None:
        return None if self.is_static or not self.dims else self.dims[self.batch_axis]

    @property
    def is_text(self) -> bool:
        """Whether its text is stored as bytes, along one more axis."""
        return not self.fixed and self.dtype is not None and self.dtype.kind in "SU"

    @property
    def encoding(self) -> cf.Encoding | None:
        """From the stored values back to the source's numbers."""
        return None if self.dtype is None else cf.Encoding.of(self.dtype, self.source_attrs)

    @property
    def output_encoding(self) -> cf.Encoding | None:
        """`encoding`, with netCDF's default fill value where a value must not be rounded to that."""
        if (encoding := self.encoding) is None:
            return None
        integers = encoding.dtype.kind in "iu" and encoding.counts_dtype == encoding.dtype
        return encoding._replace(default_fill=self.unwritten or (integers and self.masked and not self.no_default_fill))

    def stored_dims(self, name: str) -> Dims | None:
        if self.dims is None:
            return None
        dims, axis = self.dims + (f"{name}_bytes",) * self.is_text, self.batch_axis
        return dims[axis : axis + 1] + dims[:axis] + dims[axis + 1 :]

    def stored_attrs(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("batch_axis", "series", *_TEXTS, *_FLAGS) if getattr(self, name)}
        if self.fixed:
            del own["kept"]
        source = {**self.source_attrs, **({} if self.dtype is None else {"dtype": self.dtype.str})}
        private = {f"{PREFIX}_{name}": value for name, value in own.items()}
        return {**to_stored(self.attrs), **private, **{_SOURCE + name: value for name, value in source.items()}}


def public_attrs(attrs: Attrs) -> dict[str, Any]:
    """Without the command's own attributes."""
    nested = np.ravel(attrs.get(_JSON, ())).tolist()
    return {name: Json(attrs[name]) if name in nested else attrs[name] for name in attrs if not name.startswith(PREFIX)}


def to_stored(attrs: Attrs) -> dict[str, Any]:
    """The inverse of `public_attrs`."""
    nested = {name: str(value) for name, value in attrs.items() if isinstance(value, Json)}
    return {**attrs, **nested, **({_JSON: list(nested)} if nested else {})}


def from_stored(stored: Attrs, dims: Dims | None, ndim: int, fixed: bool, path: str) -> Variable:
    """A variable's description, from its attributes, dimensions and number of axes in an .htr file."""
    axis, series = (stored.get(f"{PREFIX}_{name}", 0) for name in ("batch_axis", "series"))
    fields: dict[str, Any] = {name: str(stored.get(f"{PREFIX}_{name}", "")) for name in _TEXTS}
    source = {name.removeprefix(_SOURCE): stored[name] for name in stored if name.startswith(_SOURCE)}
    name = source.pop("dtype", None)
    fields |= {flag: stored.get(f"{PREFIX}_{flag}") is True for flag in _FLAGS}
    with suppress(TypeError):
        if (
            type(axis) is type(series) is int
            and 0 <= axis < max(ndim, 1)
            and (name is None or _DTYPE_NAME.fullmatch(name))
        ):
            dtype = None if name is None else np.dtype(name)
            variable = Variable(None, public_attrs(stored), fixed, axis, dtype, source, series=series, **fields)
            if dims is None:
                return variable
            dims = dims[: len(dims) - variable.is_text]
            return variable._replace(dims=dims[1 : axis + 1] + dims[:1] + dims[axis + 1 :])
    raise FormatError(f"{path} has {PREFIX} attributes that cannot be read here; upgrade htrise, or use htrise.open")
