"""Writes and reads a stream for the comparisons with other compressors, with no options but a bound and an effort."""

from collections.abc import Iterable, Iterator
from typing import Any

import htrise
from htrise._types import Array


def written(batches: Iterable[Array], **options: Any) -> htrise.Stream:
    stream = htrise.Stream(**options)
    for batch in batches:
        stream.append(batch)
    return stream


def read_back(stream: htrise.Stream, batches: Iterable[Array]) -> Iterator[tuple[Array, Array]]:
    """Pairs of a decoded batch and its original."""
    start = 0
    for batch in batches:
        yield stream[start : start + len(batch)], batch
        start += len(batch)
