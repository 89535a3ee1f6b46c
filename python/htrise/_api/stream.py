"""The stream: samples in, within the bound, and out again as an array."""

import math
import time
from collections.abc import Iterator, MutableMapping, Sequence
from typing import Any

import numpy as np

from htrise._api import latents, measures
from htrise._api.basis import Basis
from htrise._api.batching import is_lazy, store_in_batches
from htrise._api.dask_array import dask_array
from htrise._api.indexing import select
from htrise._api.loading import Handle, handle, load_records, reopen
from htrise._api.recompression import recompressed
from htrise._api.report import Report
from htrise._api.shuffling import ShuffledLatents
from htrise._api.statistics import statistic
from htrise._arguments import integer
from htrise._codecs import intake
from htrise._codecs.bound import VALUE_BOUNDS
from htrise._codecs.options import Options, check_options
from htrise._codecs.paper.records import FloatBases
from htrise._codecs.settings import Settings
from htrise._codecs.shown_layout import chunk_cores
from htrise._container.archive import Archive
from htrise._container.contents import DEFAULT_NAME, Contents
from htrise._container.parsing import parsing
from htrise._container.pending import PendingCommit
from htrise._container.reading import ReadCache, Reader
from htrise._container.saving import save
from htrise._container.state import State
from htrise._container.writer import Writer
from htrise._model.device import Device, DeviceBatch, device_for, left_in_place
from htrise._model.group import ALONE
from htrise._model.layout import Layout
from htrise._mpi.appending import CollectiveWriter
from htrise._mpi.mpi import group_for
from htrise._mpi.shared_archive import archive_for
from htrise._storage.log import MemoryLog
from htrise._storage.records import Record
from htrise._storage.stored_log import StoredLog
from htrise._threads import check_threads
from htrise._types import Array, DType, Path, Shape


class Stream:
    """A compressed, growing array of samples. This makes one in memory; `open` and `File` keep them in files.

    It reads as an array does: by `len`, iteration, `numpy.asarray` and any NumPy index, which decodes what it selects.

    Args:
        rtol: The relative error to allow, in the Frobenius norm: 0 <= rtol < 1. 0 is lossless.
        bound: What `rtol` holds for: each "sample", or each "batch" as in the paper.
        max_error: The absolute error to allow in every value: one number, or one for each field.
            Give this, `rtol`, `range_error` or `pointwise_rtol`. All that are given hold.
        range_error: The error to allow in every value, as a share of the range of its sample's (and field's) values.
        pointwise_rtol: The error to allow in every value x, as a share of max(abs(x), `pointwise_floor`).
        pointwise_floor: 0 unless given. This and the two above are one number, or one for each field.
        keep_sign: Zeros stay zeros, and no value crosses zero. One flag, or one for each field.
        field_axis: The axis of a sample that counts physical fields. The "sample" bound then holds for each field.
        quantize: True gives the fewest bytes. False is the paper's method: one set of growing bases, and
            latents as floats, which `encode`, `basis` and `latents` need.
        sample_shape: Fixes the samples' shape before the first batch does.
        tile: Cuts each sample into blocks of this shape, which share the bases.
        reshape: The modes' sizes, a C-order reshape of a sample or tile.
        tree: "balanced", "flat", "train", or nested tuples of modes. The layout is planned unless this
            or `reshape` is given.
        budget: How the nodes share the error: "uniform", "adaptive" or "sequential".
        normalize: "maxabs", "unitvec" or "zscore", for each sample and field, undone on reading.
            `rtol` then applies to the normalised values.
        effort: "fast", "balanced" or "small". It changes the bytes and the time, never the bounds.
        threads: By default HTRISE_NUM_THREADS, then OMP_NUM_THREADS, then the CPUs that this process may use.
        comm: An mpi4py communicator. All its processes then make every call that changes the stream.
        device: A device of PyTorch's, such as "cuda", on which to fit the bases of `quantize=False`. Batches may be
            tensors that lie there. Like `threads`, it is not stored.
    """

    __module__ = "htrise"

    def __init__(
        self,
        rtol: float | None = None,
        *,
        bound: str = "sample",
        max_error: float | Sequence[float] | None = None,
        range_error: float | Sequence[float] | None = None,
        pointwise_rtol: float | Sequence[float] | None = None,
        pointwise_floor: float | Sequence[float] | None = None,
        keep_sign: bool | Sequence[bool] = False,
        field_axis: int | None = None,
        quantize: bool = True,
        sample_shape: Sequence[int] | None = None,
        tile: Sequence[int] | None = None,
        reshape: Sequence[int] | None = None,
        tree: str | Sequence[Any] | None = None,
        budget: str = "sequential",
        normalize: str | None = None,
        effort: str = "balanced",
        threads: int | None = None,
        comm: Any = None,
        device: Any = None,
    ) -> None:
        given: dict[str, Any] = {"rtol": rtol, "bound": bound, "field_axis": field_axis, "quantize": quantize}
        given |= {"sample_shape": sample_shape, "tile": tile, "reshape": reshape, "tree": tree}
        given |= {"max_error": max_error, "budget": budget, "normalize": normalize, "effort": effort}
        given |= {"range_error": range_error, "pointwise_rtol": pointwise_rtol, "pointwise_floor": pointwise_floor}
        given["keep_sign"] = keep_sign
        archive = archive_for(MemoryLog(), Contents(), group_for(comm))
        with archive.changing("open"):
            count = check_threads(threads, archive.group.sharers)
            self._attach(archive, archive.add_stream(DEFAULT_NAME, None, check_options(given)), count, True)
            self._use_device(device_for(device, quantize, archive.group))

    def _attach(self, archive: Archive, number: int, threads: int, owner: bool) -> "Stream":
        self._archive, self._number, self._owner = archive, number, owner
        self._cache, self._shuffled = ReadCache(archive.log), ShuffledLatents()
        self._frozen: tuple[FloatBases, Settings, Basis] | None = None
        self._set_options(self._state.settings.options, threads)
        return self

    @classmethod
    def _of(cls, archive: Archive, number: int, threads: int, owner: bool = False) -> "Stream":
        """Only an `owner` closes the archive."""
        return cls.__new__(cls)._attach(archive, number, threads, owner)

    def _set_options(self, options: Options, threads: int) -> None:
        """With these options for the batches to come."""
        archive, arguments = self._archive, (self._number, self._state, options, threads)
        self._threads, self._collective = threads, CollectiveWriter(archive, *arguments)
        self._writer = Writer(archive.log, *arguments) if archive.group is ALONE else self._collective

    def _use_device(self, device: Device | None) -> None:
        self._writer.device = self._collective.device = device

    @property
    def _state(self) -> State:
        state = self._archive.contents.variables[self._number].body
        assert isinstance(state, State)
        return state

    # Writing

    def append(self, batch: Any, *, offset: Sequence[int] | None = None) -> Report:
        """Add samples, given as an array of shape (N, *sample_shape). It stores them all or changes nothing.

        NaN, infinities and masked values come back where they were, and the bound holds over the others.
        A large array of Dask, xarray, Zarr or h5py is read, and bounded, a batch at a time.

        With `comm`, each process brings its own samples, or None, and they are stored in the order of the processes.
        Or each brings its subdomain of the same samples, and the `offset` at which that starts in a sample.

        Raises:
            ValueError: The batch does not fit the stream's shape or type.
            OSError: The file cannot take it, as when the disk is full.
        """
        began, archive = time.perf_counter(), self._archive
        if type(batch) is not np.ndarray and archive.group.size == 1 and is_lazy(batch):
            with archive.changing("append"):
                done = store_in_batches(archive, {"": batch}, lambda _, now, part: self._prepare(now, part, offset))[""]
        else:
            done = archive.append(self._writer if offset is None else self._collective, batch, offset)
        return Report(done.error, done.grew, done.state.ranks, time.perf_counter() - began)

    def _prepare(self, contents: Contents, batch: Any, offset: Any) -> PendingCommit:
        writer = self._writer if offset is None else self._collective
        return writer.prepare(contents.variables[self._number], batch, offset)

    def append_sample(self, sample: Any, *, offset: Sequence[int] | None = None) -> Report:
        """Add one sample, which has no batch axis. See `append` for `offset`."""
        with self._archive.changing("append"):
            absent = sample is None and self._archive.group is not ALONE
            if self._writer.device and isinstance(placed := left_in_place(sample), DeviceBatch):
                return self.append(placed[None], offset=offset)
            return self.append(None if absent else intake.as_array(sample, masks=True)[None], offset=offset)

    def rewind(self, n: int) -> None:
        """Drop the samples from `n` on, for a restart from a checkpoint. The bases stay, and no bytes are freed."""
        with self._archive.changing("rewind"):
            self._archive.writable()
            self._archive.store([self._rewinding(n)])

    def _rewinding(self, n: int) -> PendingCommit:
        pending, length = PendingCommit(self._number, self._state), integer("n", n, least=0)
        if length > len(self):
            raise ValueError(f"cannot rewind to {n}: the stream has {len(self)} samples; give at most that")
        if length < len(self):
            pending.rewind(length)
        return pending

    def flush(self) -> None:
        """Make all that was appended survive a crash of the machine."""
        self._archive.flush()

    def close(self) -> None:
        """Finish the file and release it. A stream in memory stays usable, and one of a `File` closes with that."""
        if self._owner:
            self._archive.close()

    def save(self, path: Path) -> None:
        """Write a copy to a file, with no further error. An older file is replaced only by a whole new one."""
        save(path, self._archive.copy_of(self._number))

    def recompress(self, rtol: float | None = None, *, max_error: Any = None, **options: Any) -> "Stream":
        """A smaller stream in memory, within these looser bounds of the original samples, not of the decoded ones.

        `options` are the other bounds, `effort`, `quantize`, `tile`, `reshape`, `tree`, `budget` and `threads`.
        """
        threads = check_threads(options.pop("threads", self._threads))
        given = {"rtol": rtol, "max_error": max_error, **options}
        return Stream._of(recompressed(self._archive, self._number, given, threads), 0, threads, owner=True)

    def __enter__(self) -> "Stream":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._owner:
            self._archive.close(error)

    # As an array

    def __len__(self) -> int:
        return self._state.length

    @property
    def shape(self) -> Shape:
        """(len(stream), *sample_shape), or (0,) while the samples' shape is unknown."""
        return _shape(self._state)

    @property
    def ndim(self) -> int:
        """The number of axes, that of the samples included."""
        return len(self.shape)

    @property
    def dtype(self) -> DType:
        """The type of decoded values, which the first batch fixes; float64 before it."""
        return np.dtype(self._state.settings.dtype)

    @property
    def nbytes(self) -> int:
        """The size of all samples once decoded."""
        return math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, key: Any) -> Any:
        """Decoded values, indexed as in NumPy. A masked array, if masked values have been appended."""
        reader = self._reader()
        (samples, *wanted), arrangement = select(key, _shape(reader.state))
        return reader.read(np.arange(reader.state.length) if samples is None else samples, wanted)[arrangement]

    def __iter__(self) -> Iterator[Any]:
        for block in self._reader().blocks():
            yield from block

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a stream has to be decoded, which is a copy; leave out copy=False")
        return np.asarray(self[...], dtype)

    def to_dask(self, chunks: Any = None) -> Any:
        """The present samples as a Dask array, which decodes in the workers. A file reaches them as its path.

        By default a chunk is a run of whole records, up to Dask's `array.chunk-size`.
        """
        archive, contents = self._archive, self._archive.readable()
        frozen = reopen(handle(archive)) if isinstance(archive.log, StoredLog) else Archive(archive.log, contents)
        return dask_array(Stream._of(frozen, self._number, self._threads, owner=True), chunks)

    def __repr__(self) -> str:
        log, closed = self._archive.log, " (closed)" * self._archive.closed
        place = f"{log.name!r}{closed}" if isinstance(log, StoredLog) else "in memory"
        place = place if self.name == DEFAULT_NAME else f"{self.name!r} in {place}"
        options = self._writer.settings(self._state).options
        text = f"<htrise.Stream {place}: shape {self.shape}, {self.dtype}"
        text += "" if options.rtol is None else f", rtol {options.rtol:g}"
        text += "".join(f", {name} {value}" for name in VALUE_BOUNDS if (value := getattr(options, name)))
        return f"{text}, {self.stored_bytes:,} bytes, ratio {self.compression_ratio:.3g}>"

    def _reader(self) -> Reader:
        self._archive.readable()
        return Reader(self._archive.log, self._state, self._threads, self._cache)

    # What is stored

    @property
    def name(self) -> str:
        """Its name as a variable of a file; "data" if it was given none."""
        return self._archive.contents.variables[self._number].name

    @property
    def dims(self) -> tuple[str, ...] | None:
        """The names of its axes, that of the samples first, if `File.create` was given them."""
        return self._archive.contents.variables[self._number].dims

    @property
    def options(self) -> dict[str, Any]:
        """The options of the next batch, which `Stream` takes as keywords. For a reader, those of the last."""
        return dict(vars(self._writer.settings(self._state).options))

    @property
    def attrs(self) -> MutableMapping[str, Any]:
        """Text, numbers and small arrays that are stored with the samples."""
        return self._archive.attributes(self._number)

    @property
    def layout(self) -> Layout | None:
        """The layout that was given or is now planned; None until a batch has been compressed."""
        return self._state.layout

    @property
    def ranks(self) -> dict[tuple[int, ...], int]:
        """The rank of each node below the root, keyed by its modes."""
        return self._state.ranks

    @property
    def cores(self) -> dict[tuple[int, ...], Array]:
        """Each node's read-only core, keyed by its modes: (size, rank), or (*its children's ranks, rank)."""
        state = self._state
        if state.chunked:
            return chunk_cores(state.settings.options)
        if state.bases is None:
            return {}
        state.bases.check_cores()
        with parsing(self._archive.log):
            return state.bases.cores_by_modes()

    @property
    def stored_bytes(self) -> int:
        """The size of the file, or its share of one of several variables. In memory, the size that `save` writes."""
        return self._archive.stored_bytes_of(self._number)

    @property
    def compression_ratio(self) -> float:
        """The bytes of the batches as they were given, over `stored_bytes`."""
        return self._state.source_bytes / max(self.stored_bytes, 1)

    # Without decoding, where the latents allow

    def mean(self, axis: Any = 0, dtype: Any = None, out: Any = None, **options: Any) -> Any:
        """The mean sample. The arguments are those of `numpy.mean`, but `axis` defaults to that of the samples."""
        return statistic("mean", self._reader(), self._threads, axis, dtype, out, options)

    def sum(self, axis: Any = 0, dtype: Any = None, out: Any = None, **options: Any) -> Any:
        """As `mean`, with the arguments of `numpy.sum`. Along any axes, all four hold a few samples at a time."""
        return statistic("sum", self._reader(), self._threads, axis, dtype, out, options)

    def var(self, axis: Any = 0, dtype: Any = None, out: Any = None, ddof: float = 0, **options: Any) -> Any:
        """As `mean`, with the arguments of `numpy.var`."""
        return statistic("var", self._reader(), self._threads, axis, dtype, out, options | {"ddof": ddof})

    def std(self, axis: Any = 0, dtype: Any = None, out: Any = None, ddof: float = 0, **options: Any) -> Any:
        """As `mean`, with the arguments of `numpy.std`."""
        return statistic("std", self._reader(), self._threads, axis, dtype, out, options | {"ddof": ddof})

    def norms(self) -> Array:
        """Each sample's Frobenius norm, over its valid values."""
        return self._measures().norms()

    def inner(self, batch: Any = None) -> Array:
        """The inner products of the stored samples with a batch's, (len(stream), N), or with each other."""
        return self._measures().inner(batch)

    def nearest(self, batch: Any, k: int = 1) -> tuple[Array, Array]:
        """(indices, distances), each (N, k), of the stored samples nearest to each of a batch's, nearest first."""
        return self._measures().nearest(batch, k)

    def _measures(self) -> measures.Measures:
        return measures.Measures(self._reader(), self._threads)

    # The bases and latents

    def basis(self, max_rank: int | None = None) -> Basis:
        """The present bases, frozen and without the data.

        With `max_rank`, each node keeps the directions that hold the most of the stored samples' energy. Such a
        basis carries no bound, and encodes into latents of its own, which are no part of the stream's.

        It needs `quantize=False`, as do `encode`, `decode`, `error`, `scales`, `latents`, `stored_scales`,
        `element_ratio` and `reduction_ratio`.
        """
        state = self._state
        if state.settings.options.quantize:
            raise ValueError("bases and latents need quantize=False, the paper's method; make the stream with that")
        if not isinstance(bases := state.bases, FloatBases):
            lossless = self._writer.settings(state).options.rtol == 0
            cause = "rtol=0 stores values as they are; use rtol > 0" if lossless else "append a batch first"
            raise ValueError(f"this stream has no bases: {cause}")
        if max_rank is not None:
            most = integer("max_rank", max_rank, least=1)
            with self._archive.lock:
                reader, whole = self._reader(), self.basis()
            return whole._cut(latents.stored_energy(reader, whole), most)
        frozen = self._frozen
        if frozen is None or frozen[0] is not bases or frozen[1] is not state.settings:
            frozen = self._frozen = bases, state.settings, Basis(state.settings, bases, self._threads)
        return frozen[2]

    def encode(self, batch: Any) -> Array:
        """A batch's latents in the present bases, of shape (N, *latent_shape). Changes nothing."""
        return self.basis().encode(batch)

    def decode(self, latents: Any, *, scales: Any = None) -> Array:
        """The samples of these latents; see `Basis.decode`. Only indexing the stream carries the bound."""
        return self.basis().decode(latents, scales=scales)

    def error(self, batch: Any) -> Array:
        """Each sample's relative error under the present bases; see `Basis.error`."""
        return self.basis().error(batch)

    def scales(self, batch: Any) -> Array:
        """How `normalize` scales a batch, for `decode`; see `Basis.scales`."""
        return self.basis().scales(batch)

    def latents(self, index: Any = slice(None)) -> Array:
        """The latents of the stored samples at `index`, padded with zeros to the present ranks."""
        with self._archive.lock:
            reader, basis = self._reader(), self.basis()
        return self._shuffled.read(reader, basis, index)

    def stored_scales(self, index: Any = slice(None)) -> Array:
        """How `normalize` scaled the stored samples at `index`, for `decode`."""
        with self._archive.lock:
            reader, basis = self._reader(), self.basis()
        return latents.stored_scales(reader, basis, index)

    @property
    def element_ratio(self) -> float:
        """The paper's CR: the samples' values over the numbers in the cores and the padded latents."""
        basis, count = self.basis(), len(self)
        stored = sum(core.size for core in basis.cores.values()) + count * math.prod(basis.latent_shape)
        return count * math.prod(basis.sample_shape) / stored if stored else math.inf

    @property
    def reduction_ratio(self) -> float:
        """The paper's RR: a sample's values over its latent's."""
        basis = self.basis()
        size = math.prod(basis.latent_shape)
        return math.prod(basis.sample_shape) / size if size else math.inf

    def __reduce__(self) -> tuple[Any, ...]:
        """A stream in memory pickles whole. One in a file pickles as its path, and comes back as a reader."""
        if isinstance(self._archive.log, StoredLog):
            return _reopen, (handle(self._archive), self._number)
        commits = self._archive.copy_of(self._number)
        return _restore, ([[(int(kind), *rest) for kind, *rest in records] for records in commits],)


def _shape(state: State) -> Shape:
    return (state.length, *(state.sample_shape or ()))


def _restore(commits: list[list[tuple[Any, ...]]]) -> Stream:
    archive = load_records([Record(*fields) for fields in records] for records in commits)
    return Stream._of(archive, 0, check_threads(None), owner=True)


def _reopen(place: Handle, number: int) -> Stream:
    return Stream._of(reopen(place), number, check_threads(None), owner=True)
