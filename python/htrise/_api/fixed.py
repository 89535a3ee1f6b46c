"""A variable that is stored whole and exactly."""

import math
from collections.abc import MutableMapping
from typing import Any

import numpy as np

from htrise._api.loading import Handle, handle, reopen
from htrise._container import arrays
from htrise._container.archive import Archive
from htrise._container.parsing import parsing
from htrise._storage.stored_log import DamageError
from htrise._types import Array, DType, Shape


class FixedArray:
    """An array that `File.store` keeps exactly. Index it as in NumPy; each read takes the whole from the file."""

    __module__ = "htrise"

    def __init__(self, archive: Archive, number: int) -> None:
        self._archive, self._number = archive, number
        self._name, self._dims, fixed = archive.contents.variables[number][:3]
        assert isinstance(fixed, arrays.Fixed)
        self._fixed = fixed

    @property
    def name(self) -> str:
        """Its name in the file."""
        return self._name

    @property
    def dims(self) -> tuple[str, ...] | None:
        """The names of its axes, if they were given."""
        return self._dims

    @property
    def attrs(self) -> MutableMapping[str, Any]:
        """Text, numbers and small arrays that are stored with it."""
        return self._archive.attributes(self._number)

    @property
    def shape(self) -> Shape:
        """The shape that it was given in; () for a single value."""
        return self._fixed.shape

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def dtype(self) -> DType:
        """The type that it was given in; `object` for text of no fixed length."""
        return self._fixed.dtype

    @property
    def nbytes(self) -> int:
        """Its size in memory."""
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def stored_bytes(self) -> int:
        """Its share of the file, which is all if it is the only variable."""
        return self._archive.stored_bytes_of(self._number)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"{self.name!r} is a single value, and has no length; read it with [()]")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, key: Any) -> Any:
        log = self._archive.log
        self._archive.readable()
        if self._fixed.place is None:
            raise DamageError(f"{log.name} is damaged, and {self.name!r} is lost; restore it from a copy")
        with parsing(log):
            values = arrays.unpack(self._fixed, log.read(*self._fixed.place))
        return values[key]

    def __iter__(self) -> Any:
        return iter(self[...])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a fixed array has to be read, which is a copy; leave out copy=False")
        return np.asarray(self[...], dtype)

    def __repr__(self) -> str:
        return f"<htrise.FixedArray {self.name!r} in {self._archive.log.name!r}: shape {self.shape}, {self.dtype}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (handle(self._archive), self._number)


def _reopen(place: Handle, number: int) -> FixedArray:
    return FixedArray(reopen(place), number)
