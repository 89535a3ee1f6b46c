"""Several named variables in one file."""

import time
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from typing import Any

from htrise._api.batching import store_in_batches
from htrise._api.fixed import FixedArray
from htrise._api.loading import Handle, handle, listed, open_archive, place_of, reopen
from htrise._api.reopening import options_for_appending
from htrise._api.report import Report
from htrise._api.stream import Stream
from htrise._arguments import integer
from htrise._codecs.options import check_options, without_none
from htrise._container.archive import Archive
from htrise._container.contents import Contents, check_dims, check_name
from htrise._container.pending import PendingCommit
from htrise._container.state import State
from htrise._model.device import device_for
from htrise._mpi.mpi import group_for
from htrise._threads import check_threads
from htrise._types import PathOrFile

_STATIC = "_htrise_digest"  # the command's mark on a stream whose samples are the rows of one unchanging array


class File(Mapping[str, Stream | FixedArray]):
    """A mapping of variables, in the order of their making. A name with "/" in it puts a variable in a group.

    Args:
        path: The .htr file. To read, also its fsspec URL, or a binary file object that can seek.
        mode: "r" reads, "w" starts anew, "x" does so unless the file exists, and "a" adds to it or creates it.
        threads: As for `Stream`, for all variables.
        comm: An mpi4py communicator. All its processes then make every call that changes the file.
        storage_options: For a URL: the keywords of its fsspec file system, such as credentials.
    """

    __module__ = "htrise"
    # A mapping's own would compare values, and so decode them.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(
        self,
        path: PathOrFile,
        mode: str = "r",
        *,
        threads: int | None = None,
        comm: Any = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        group = group_for(comm)
        with group.together("open"):
            count = check_threads(threads, group.sharers)
            self._attach(open_archive(place_of(path, mode, storage_options), mode, group), count)

    def _attach(self, archive: Archive, threads: int) -> "File":
        self._archive, self._threads = archive, threads
        self._opened: dict[int, Stream | FixedArray] = {}
        return self

    # Writing

    def create(
        self,
        name: str,
        rtol: float | None = None,
        *,
        dims: Sequence[str] | None = None,
        threads: int | None = None,
        **options: Any,
    ) -> Stream:
        """A new stream, with bases and a bound of its own.

        Args:
            name: One that the file does not have yet.
            rtol: As for `Stream`, as are `threads` and the other options.
            dims: The names of its axes, that of the samples first.
        """
        with self._archive.changing("create"):
            if "comm" in options:
                raise TypeError("comm is for a whole file; give it to File")
            device = device_for(options.pop("device", None), options.get("quantize", True), self._archive.group)
            checked = check_options(without_none({"rtol": rtol, **options}))
            count = self._threads if threads is None else check_threads(threads)
            number = self._archive.add_stream(check_name(name), check_dims(dims), checked)
            stream = self._opened[number] = Stream._of(self._archive, number, count)
            stream._use_device(device)
        return stream

    def require(
        self, name: str, rtol: float | None = None, *, dims: Sequence[str] | None = None, **options: Any
    ) -> Stream:
        """The stream of that name, which is created if it is missing.

        As with mode "a" of `open`, options left out come from the file, and only the bounds and `effort` may
        differ from it.
        """
        with self._archive.changing("create"):
            self._archive.writable()
            if name not in self:
                return self.create(name, rtol, dims=dims, **options)
            stream = self._stream(name)
            if check_dims(dims) not in (None, stream.dims):
                raise ValueError(f"{name!r} was created with dims={stream.dims}, not {dims}; leave them out")
            given, threads = without_none({"rtol": rtol, **options}), options.get("threads")
            given.pop("threads", None)
            device = device_for(given.pop("device", None), stream.options["quantize"], self._archive.group)
            device = device or stream._writer.device
            count = stream._threads if threads is None else check_threads(threads)
            stream._set_options(options_for_appending(stream._state, given, repr(name)), count)
            stream._use_device(device)
            return stream

    def store(self, name: str, array: Any, *, dims: Sequence[str] | None = None) -> FixedArray:
        """Keep an array exactly: numbers, dates or text, of any shape, masked or not. It cannot be changed later."""
        with self._archive.changing("create"):
            number = self._archive.add_array(check_name(name), check_dims(dims), array)
        return FixedArray(self._archive, number)

    def append(
        self, batches: Mapping[str, Any], *, offset: Sequence[int] | Mapping[str, Sequence[int]] | None = None
    ) -> dict[str, Report]:
        """Add a batch to each of the named streams, in one commit: it stores them all or changes nothing.

        `offset` is as for `Stream.append`: one for all, or one for each name that comes in subdomains.
        """
        with self._archive.changing("append"):
            if not isinstance(batches, Mapping):
                raise TypeError(f'give a batch for each name, as in {{"u": u}}, not a {type(batches).__name__}')
            self._archive.writable()
            self._archive.group.check_same("the names", list(batches))
            offsets = offset if isinstance(offset, Mapping) else dict.fromkeys(batches, offset)
            if strays := offsets.keys() - batches.keys():
                raise ValueError(
                    f"offset names {listed(strays)}, for which there is no batch; give one, or leave it out"
                )
            streams, seconds = {name: self._stream(name) for name in batches}, dict.fromkeys(batches, 0.0)
            if len({stream.name for stream in streams.values()}) < len(streams):
                raise ValueError(f"{listed(streams)} name one variable twice; give one batch for each")

            def prepare(name: str, contents: Contents, batch: Any) -> PendingCommit:
                began = time.perf_counter()
                try:
                    pending = streams[name]._prepare(contents, batch, offsets.get(name))
                except (ValueError, TypeError) as error:
                    if type(error) not in (ValueError, TypeError):
                        raise
                    raise type(error)(f"in {name!r}: {error}") from None
                seconds[name] += time.perf_counter() - began
                return pending

            done = store_in_batches(self._archive, batches, prepare)
        return {name: Report(it.error, it.grew, it.state.ranks, seconds[name]) for name, it in done.items()}

    def rewind(self, n: int) -> None:
        """Drop the samples from `n` on of every stream, in one commit. See `Stream.rewind`.

        What `htrise compress` stored with no batch axis, such as a bathymetry, stays whole.
        """
        with self._archive.changing("rewind"):
            self._archive.writable()
            streams = [one for one in self.values() if isinstance(one, Stream) and _STATIC not in one.attrs]
            if integer("n", n, least=0) > (longest := max(map(len, streams), default=0)):
                raise ValueError(f"cannot rewind to {n}: the longest stream has {longest} samples; give at most that")
            self._archive.store([stream._rewinding(min(n, len(stream))) for stream in streams])

    def flush(self) -> None:
        """Make all that was stored survive a crash of the machine."""
        self._archive.flush()

    def close(self) -> None:
        """Finish the file and release it."""
        self._archive.close()

    def __enter__(self) -> "File":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._archive.close(error)

    # Reading

    def __getitem__(self, name: str) -> Stream | FixedArray:
        contents = self._archive.contents
        number = contents.numbers.get(name.removeprefix("/")) if isinstance(name, str) else None
        if number is None:
            raise KeyError(f"{self._archive.log.name} has no variable {name!r}; it has {listed(contents.numbers)}")
        if number in self._opened:
            return self._opened[number]
        if isinstance(contents.variables[number].body, State):
            return self._opened.setdefault(number, Stream._of(self._archive, number, self._threads))
        return self._opened.setdefault(number, FixedArray(self._archive, number))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name.removeprefix("/") in self._archive.contents.numbers

    def __iter__(self) -> Iterator[str]:
        return iter(self._archive.contents.numbers)

    def __len__(self) -> int:
        return len(self._archive.contents.variables)

    @property
    def attrs(self) -> MutableMapping[str, Any]:
        """Text, numbers and small arrays that belong to the file as a whole."""
        return self._archive.attributes(None)

    @property
    def stored_bytes(self) -> int:
        """The size of the file."""
        return self._archive.stored_bytes

    def __repr__(self) -> str:
        place = f"{self._archive.log.name!r}{' (closed)' * self._archive.closed}"
        return f"<htrise.File {place}: {listed(self)}; {self.stored_bytes:,} bytes>"

    def __reduce__(self) -> tuple[Any, ...]:
        """It pickles as its path, and comes back as a reader of that moment."""
        return _reopen, (handle(self._archive),)

    def _stream(self, name: str) -> Stream:
        if name not in self:
            raise ValueError(f"{self._archive.log.name} has no variable {name!r}; create it, or use {listed(self)}")
        if not isinstance(stream := self[name], Stream):
            raise ValueError(f"{name!r} is a fixed array, which cannot grow; only what `create` makes is a stream")
        return stream


def _reopen(place: Handle) -> File:
    return File.__new__(File)._attach(reopen(place), check_threads(None))
