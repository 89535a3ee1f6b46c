"""How a large array is cut into batches. One that lies on a disk or in a graph is read only a batch at a time."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from htrise._container.archive import Archive
from htrise._container.contents import Contents
from htrise._container.pending import PendingCommit
from htrise._container.state import check_length
from htrise._model.device import DeviceBatch
from htrise._types import Shape

BATCH_VALUES = 1 << 25
# The most samples in a batch: each takes over 100 bytes of working memory, however few its values.
_BATCH_SAMPLES = 1 << 16


def most_samples(sample_shape: Shape, values: int) -> int:
    """How many to take at a time: one, or as many as hold up to `values`."""
    return max(min(values // max(math.prod(sample_shape), 1), _BATCH_SAMPLES), 1)


def even_batch_size(count: int, sample_shape: Shape, values: int) -> int:
    return math.ceil(count / math.ceil(count / most_samples(sample_shape, values))) if count else 1


def is_lazy(given: Any) -> bool:
    """As the arrays of Dask, xarray, Zarr and h5py are."""
    if isinstance(given, np.ndarray | DeviceBatch) or hasattr(given, "__dlpack__"):
        return False
    if not all(hasattr(given, name) for name in ("shape", "dtype", "__getitem__", "__array__")) or not given.shape:
        return False
    if any(map(math.isnan, given.shape)):
        raise ValueError("this array's shape is not known; call its compute_chunk_sizes() first")
    return True


def batch_size_for(array: Any) -> int:
    """Whole chunks of the source where they fit, so that none is computed twice."""
    count, shape = array.shape[0], tuple(array.shape[1:])
    most, chunk = most_samples(shape, BATCH_VALUES), int(np.ravel((getattr(array, "chunks", None) or (1,))[0])[0])
    return most // chunk * chunk if 1 < chunk <= most < count else even_batch_size(count, shape, BATCH_VALUES)


def store_in_batches(
    archive: Archive, given: Mapping[str, Any], prepare: Callable[[str, Contents, Any], PendingCommit]
) -> dict[str, PendingCommit]:
    """One commit, however many batches it takes. Returns each stream's last, with the worst error of all."""
    archive.writable()
    # What several processes bring is one batch, and is never cut.
    lazy = given.items() if archive.group.size == 1 else ()
    sizes = {name: batch_size_for(array) for name, array in lazy if is_lazy(array) and array.shape[0]}
    for name in sizes:
        check_length(given[name].shape[0])
    turns = {name: math.ceil(given[name].shape[0] / size) for name, size in sizes.items()}
    rounds, last = max(turns.values(), default=1), dict[str, PendingCommit]()
    if rounds == 1:
        last = {name: prepare(name, archive.contents, batch) for name, batch in given.items()}
        archive.store(list(last.values()))
        return last
    with archive.staging() as staged:
        for turn in range(rounds):
            changes = []
            for name, array in given.items():
                if turn < turns.get(name, 1):
                    batch = array[turn * sizes[name] : (turn + 1) * sizes[name]] if name in sizes else array
                    changes.append(pending := prepare(name, staged.contents, batch))
                    before, last[name] = last.get(name, pending), pending
                    pending.error, pending.grew = max(pending.error, before.error), pending.grew or before.grew
            staged.commits = turn == rounds - 1
            staged.store(changes)
    return last
