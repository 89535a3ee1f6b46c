"""What a file holds at one moment: its variables, their names, and the records that declare them."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from htrise._codecs.binary import pack_json
from htrise._container.arrays import Fixed, describe, from_description
from htrise._container.attributes import Encoded
from htrise._container.state import State
from htrise._container.variables import Names
from htrise._storage.records import START, Kind, Mark, Record

DEFAULT_NAME = "data"
MOST_VARIABLES = 1 << 16
LONGEST_NAME = 1024

Dims = tuple[str, ...] | None


class Variable(NamedTuple):
    name: str
    dims: Dims
    body: State | Fixed
    attributes: Mapping[str, Encoded] = {}
    stored_bytes: int = 0


class Contents(NamedTuple):
    mark: Mark = START
    variables: Sequence[Variable] = ()
    numbers: Names = Names()
    attributes: Mapping[str, Encoded] = {}


def check_name(name: object) -> str:
    """Without the "/" in front that h5py allows."""
    if not isinstance(name, str):
        raise TypeError(f"a variable's name must be text, not {name!r:.60}")
    name = str(name).removeprefix("/")
    if not all(name.split("/")) or len(name) > LONGEST_NAME:
        raise ValueError(
            f'{name!r:.60} cannot name a variable; give up to {LONGEST_NAME} characters, such as "u" or "ocean/u"'
        )
    return name


def check_dims(dims: Any) -> Dims:
    if dims is None:
        return None
    names = (dims,) if isinstance(dims, str) else tuple(dims) if isinstance(dims, Iterable) else (None,)
    if isinstance(dims, set | frozenset) or not all(isinstance(name, str) for name in names):
        raise TypeError(f'dims must be the names of the axes in order, such as ("time", "y", "x"), not {dims!r:.60}')
    if any(len(name) > LONGEST_NAME for name in names):
        raise ValueError(f"a name in dims is past the limit of {LONGEST_NAME} characters; shorten it")
    return tuple(map(str, names))


def check_axes(name: str, dims: Dims, count: int) -> None:
    if dims is not None and len(dims) != count:
        raise ValueError(
            f"{name!r} has dims {dims}, but its values have {count} axes; name each, a stream's first included"
        )


def pack_variable(number: int, name: str, dims: Dims, fixed: Fixed | None = None) -> Record:
    fields: dict[str, Any] = {"name": name} if dims is None else {"name": name, "dims": dims}
    return Record(Kind.VARIABLE, pack_json(fields if fixed is None else fields | describe(fixed)), variable=number)


def unpack_variable(payload: bytes) -> tuple[str, Dims, Fixed | None]:
    fields = json.loads(payload)
    name, dims = check_name(fields.pop("name")), check_dims(fields.pop("dims", None))
    fixed = from_description(fields) if fields else None
    if fixed is not None:
        check_axes(name, dims, len(fixed.shape))
    return name, dims, fixed


def end_mark(bodies: Sequence[State | Fixed]) -> Record:
    """It repeats each stream's length, so that damage to the last samples cannot shorten a stream unseen."""
    ends = [(body.length, body.rewinds) if isinstance(body, State) else None for body in bodies]
    return Record(Kind.END, pack_json(ends))
