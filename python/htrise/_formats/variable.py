"""What an .htr file knows of a variable beside its values, in attributes that docs/formats.md specifies."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from htrise import FormatError
from htrise._formats import cf
from htrise._formats.source import NO_ATTRS, Attrs, Dims
from htrise._types import DType

PREFIX = "_htrise"
UNLIMITED, LEFT_OUT, PLANNED = (f"{PREFIX}_{name}" for name in ("unlimited", "left_out", "planned"))  # the file's
_SOURCE = f"{PREFIX}_source_"
RANGE_ATTRS = (*cf.LIMITS, *(_SOURCE + name for name in cf.LIMITS))
_DTYPE_NAME = re.compile(r"[<>|][fiubmMSU]\d+(\[\w+\])?")
_FLAGS = ("stacked", "kept", "mixed", "invalid", "unwritten")


class Variable(NamedTuple):
    """The defaults describe a stream that the library wrote."""

    dims: Dims | None = None  # in the source's order, and a new batch axis first
    attrs: Attrs = NO_ATTRS  # of the stored values
    fixed: bool = False  # an array, and not a stream
    batch_axis: int = 0
    dtype: DType | None = None  # the source's
    source_attrs: Attrs = NO_ATTRS  # those that decoding removed or changed
    digest: str = ""  # a hash of the values, for a stream with no batch axis
    stacked: bool = False  # each file is one sample
    kept: bool = False  # stored exactly, whatever the bounds
    mixed: bool = False  # the source's type and packing do not hold all the values
    invalid: bool = False  # some values lie outside the valid range
    unwritten: bool = False  # netCDF's default fill value has become NaN

    @property
    def is_static(self) -> bool:
        """Whether it has no batch axis, and so is the same in all inputs."""
        return self.fixed or bool(self.digest)

    @property
    def is_text(self) -> bool:
        """Whether its text is stored as bytes, along one more axis."""
        return not self.fixed and self.dtype is not None and self.dtype.kind in "SU"

    @property
    def encoding(self) -> cf.Encoding | None:
        """From the stored values back to the source's numbers."""
        return None if self.dtype is None else cf.Encoding.of(self.dtype, self.source_attrs)

    def stored_dims(self, name: str) -> Dims | None:
        if self.dims is None:
            return None
        dims, axis = self.dims + (f"{name}_bytes",) * self.is_text, self.batch_axis
        return dims[axis : axis + 1] + dims[:axis] + dims[axis + 1 :]

    def stored_attrs(self) -> dict[str, Any]:
        if self.fixed:
            return dict(self.attrs)
        own = {name: getattr(self, name) for name in ("batch_axis", "digest", *_FLAGS) if getattr(self, name)}
        source = {**self.source_attrs, **({} if self.dtype is None else {"dtype": self.dtype.str})}
        private = {f"{PREFIX}_{name}": value for name, value in own.items()}
        return {**self.attrs, **private, **{_SOURCE + name: value for name, value in source.items()}}


def public_attrs(attrs: Attrs) -> dict[str, Any]:
    """Without the command's own attributes."""
    return {name: attrs[name] for name in attrs if not name.startswith(PREFIX)}


def from_stored(stored: Attrs, dims: Dims | None, ndim: int, fixed: bool, path: str) -> Variable:
    """A variable's description, from its attributes, dimensions and number of axes in an .htr file."""
    axis, digest = stored.get(f"{PREFIX}_batch_axis", 0), stored.get(f"{PREFIX}_digest", "")
    source = {name.removeprefix(_SOURCE): stored[name] for name in stored if name.startswith(_SOURCE)}
    name, flags = source.pop("dtype", None), {flag: stored.get(f"{PREFIX}_{flag}") is True for flag in _FLAGS}
    with suppress(TypeError):
        if type(axis) is int and 0 <= axis < max(ndim, 1) and (name is None or _DTYPE_NAME.fullmatch(name)):
            dtype = None if name is None else np.dtype(name)
            variable = Variable(None, public_attrs(stored), fixed, axis, dtype, source, str(digest), **flags)
            if dims is None:
                return variable
            dims = dims[: len(dims) - variable.is_text]
            return variable._replace(dims=dims[1 : axis + 1] + dims[:1] + dims[axis + 1 :])
    raise FormatError(f"{path} has {PREFIX} attributes that cannot be read here; upgrade htrise, or use htrise.open")
