"""A stream as a Dask array."""

import math
import uuid
from typing import TYPE_CHECKING, Any

import numpy as np

from htrise._container.state import State
from htrise._storage.records import Kind
from htrise._storage.stored_log import StoredLog

if TYPE_CHECKING:
    from htrise._api.stream import Stream

_TILE_SAMPLES = 16  # the most that a chunk's tiles span, unless the samples are tiny


def dask_array(stream: "Stream", chunks: Any) -> Any:
    """`stream` never changes. It is one key of the graph, so a worker opens it once."""
    try:
        import dask.array
        from dask.base import tokenize
        from dask.utils import parse_bytes
    except ImportError as error:
        raise ImportError("to_dask needs Dask; run: pip install 'dask[array]'") from error
    if chunks is None:
        sample_bytes = math.prod(stream.shape[1:]) * stream.dtype.itemsize
        most = parse_bytes(dask.config.get("array.chunk-size")) // sample_bytes
        chunks = (_runs(stream._state, most), *["auto" if most == 0 else -1] * (stream.ndim - 1))
    archive, empty = stream._archive, np.empty((0,) * stream.ndim, stream.dtype)
    log = archive.log
    place = (
        (log.name if log.remote else log.place, archive.contents.mark)
        if isinstance(log, StoredLog)
        else uuid.uuid4().hex
    )
    name = f"htrise-{tokenize(place, stream.name, chunks)}"
    meta = np.ma.MaskedArray(empty) if stream._state.settings.masked else empty
    from_array: Any = dask.array.from_array
    return from_array(stream, chunks, name=name, asarray=False, fancy=False, meta=meta)


def _runs(state: State, most: int) -> tuple[int, ...]:
    """Whole records up to `most` samples. Only a chunk decodes in parts, so only that is split if it has more."""
    runs: list[int] = []
    for record in state.all_records(listing=True):
        total = step = record.stop - record.start
        if total > most and state.find(record.start).context.kind in (Kind.CHUNK, Kind.SUBDOMAINS):
            step = max(most - most % _TILE_SAMPLES, _TILE_SAMPLES)
        for count in (min(step, total - start) for start in range(0, total, step)):
            runs.append(runs.pop() + count if runs and runs[-1] + count <= most else count)
    return tuple(runs) or (0,)
