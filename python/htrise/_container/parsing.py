"""Turns the errors of reading a nonsensical payload into `FormatError`."""

from collections.abc import Iterator
from contextlib import contextmanager

from htrise._storage.log import Log
from htrise._storage.records import NONSENSE, FormatError


@contextmanager
def parsing(log: Log) -> Iterator[None]:
    """A record with a good checksum may still hold nonsense."""
    try:
        yield
    except NONSENSE as error:
        raise FormatError(f"{log.name} holds a record that cannot be read ({error}); try a newer htrise") from error
