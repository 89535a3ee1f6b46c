"""The ways to get a stream or a basis in one call."""

from collections.abc import Mapping
from typing import Any

from htrise._api.basis import Basis
from htrise._api.batching import batch_size_for, is_lazy
from htrise._api.loading import open_stream, place_of
from htrise._api.stream import Stream
from htrise._arguments import integer
from htrise._codecs import intake
from htrise._codecs.options import without_none
from htrise._container.state import check_length
from htrise._model.device import DeviceBatch, device_for, left_in_place
from htrise._mpi.mpi import group_for
from htrise._threads import check_threads
from htrise._types import PathOrFile


def open(
    path: PathOrFile,
    mode: str = "r",
    rtol: float | None = None,
    *,
    var: str | None = None,
    threads: int | None = None,
    comm: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Stream:
    """Open a stream in a file. Close it, or use `with`.

    Args:
        path: The .htr file. To read, also its fsspec URL, or a binary file object that can seek.
        mode: "r" reads, "w" starts anew, "x" does so unless the file exists, and "a" adds to it or creates it.
        rtol: As for `Stream`, as are `threads`, `comm`, `device` and the other options. With "a", those left out come
            from the file, and only the bounds, `bound` and `effort` may differ from it.
        var: Which variable, in a file of several. "a" creates one that is missing.
        storage_options: For a URL: the keywords of its fsspec file system, such as credentials.

    Raises:
        FormatError: It is not an htrise file, or is of a newer format. With "a", also if it is damaged.
        BlockingIOError: It has another writer.

    Warns:
        UnfinishedFileWarning: It was not closed.
        DamagedFileWarning: It is damaged. What does not depend on the damage can be read.
    """
    group = group_for(comm)
    with group.together("open"):
        count = check_threads(threads, group.sharers)
        # Checked before a file is made or emptied. With "a", `quantize` may come from the file.
        device = device_for(options.pop("device", None), options.get("quantize", mode != "a"), group)
        place = place_of(path, mode, storage_options)
        archive, number, further = open_stream(place, mode, var, without_none({"rtol": rtol, **options}), group)
    stream = Stream._of(archive, number, count, owner=True)
    stream._set_options(further, count)
    stream._use_device(device)
    return stream


def load_basis(path: PathOrFile, *, var: str | None = None, threads: int | None = None) -> Basis:
    """The basis that `Basis.save` wrote, or the present one of a stream in a file."""
    with open(path, var=var, threads=threads) as stream:
        return stream.basis()


def compress(array: Any, rtol: float | None = None, *, batch_size: int | None = None, **options: Any) -> Stream:
    """A stream in memory that holds `array`, whose first axis counts the samples.

    Args:
        array: Any real array of one axis or more. One of Dask, xarray, Zarr or h5py is read a batch at a time.
        rtol: As for `Stream`, as are the other options. With `comm`, all processes give the same array,
            and each reads its share of every batch.
        batch_size: The samples in each append, for each process. By default, equal batches of up to 2**25 values
            and 2**16 samples.
    """
    array = array if options.get("device") is None else left_in_place(array)
    array = array if is_lazy(array) or isinstance(array, DeviceBatch) else intake.as_array(array, masks=True)
    if not array.shape:
        raise ValueError("a single number has no axis of samples; give an array of one axis or more")
    check_length(array.shape[0])
    if options.get("sample_shape") is None:
        options["sample_shape"] = array.shape[1:]
    stream = Stream(rtol, **options)
    group, count = stream._archive.group, array.shape[0]
    with group.together("compress"):
        step = group.size * (
            batch_size_for(array) if batch_size is None else integer("batch_size", batch_size, least=1)
        )
        group.check_same("the shape and batch size", (tuple(array.shape), step))
        for start in range(0, max(count, 1), step):
            own = group.share_of(range(start, min(start + step, count)))
            part = array[own.start : own.stop]
            stream.append(part if isinstance(part, DeviceBatch) else intake.as_array(part, masks=True))
    return stream
