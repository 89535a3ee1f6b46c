"""Turns the errors of reading a nonsensical payload into `FormatError`."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from htrise._storage.log import Log
from htrise._storage.records import FormatError


@contextmanager
def parsing(log: Log) -> Iterator[None]:
    """A record with a good checksum may still hold nonsense."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError, zlib.error) as error:
        raise FormatError(f"{log.name} holds a record that cannot be read ({error}); try a newer htrise") from error
