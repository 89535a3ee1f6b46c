"""The C++ kernels. Axis 0 of an array counts samples; `first` and `last` count the axes after it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[Any]
_Doubles = NDArray[np.float64]
_Buffer = bytes | memoryview | _Array

RUN: int  # terms in a run of fused multiply-adds

class Chain:
    """Contractions in a row, in float32 if `single`.

    A step (first, last, shape, matrix) replaces axes [first, last) by axes of `shape`.
    `picks` chooses samples of `array`. Arrays may have any strides, and `out` is float32 or float64.
    """

    def __init__(
        self, sample: Sequence[int], steps: Sequence[tuple[int, int, Sequence[int], _Doubles]], single: bool
    ) -> None: ...
    @property
    def flops(self) -> float:
        """For each sample."""

    def apply(self, array: _Array, out: _Array, threads: int, picks: _Array | None = None) -> None: ...
    def measure(self, array: _Array, out: _Array | None, threads: int, picks: _Array | None = None) -> _Doubles:
        """Also return each sample's squared norm before and after, as (2, samples)."""

    def gram(
        self,
        array: _Array,
        out: _Array | None,
        first: int,
        last: int,
        threads: int,
        picks: _Array | None = None,
        weights: _Doubles | None = None,
        energy: _Doubles | None = None,
    ) -> _Doubles:
        """Also return X X^T, where X is the weighted result with axes [first, last) as rows.

        Each sample's squared norm before the contractions is added to `energy`.
        """

    def tsqr(
        self,
        array: _Array,
        out: _Array | None,
        first: int,
        last: int,
        threads: int,
        picks: _Array | None = None,
        weights: _Doubles | None = None,
        energy: _Doubles | None = None,
    ) -> _Doubles:
        """As `gram`, but return a triangular L with L L^T = X X^T."""

def c_interface(threads: int) -> dict[str, object]:
    """Capsules of the C functions in kernels.pxd, which use these threads by default."""

def scratch(shape: Sequence[int], single: bool) -> _Array:
    """An uninitialised array in memory that this thread reuses once it is dropped."""

def residual(array: _Array, first: int, last: int, basis: _Doubles, out: _Array, threads: int) -> None:
    """Take from axes [first, last) their part in the span of the rows of `basis`, in the type of `out`."""

def leading_eigenvectors(
    gram: _Doubles, basis: _Doubles, allowance: float, most: int, single: bool, threads: int
) -> tuple[_Doubles, float]:
    """The fewest orthonormal eigenvectors outside `basis` that leave out at most `allowance`, and that loss."""

def truncated_svd(matrix: _Array, allowance: float, most: int) -> tuple[_Doubles, float]:
    """Likewise for left singular vectors."""

def orthonormalise(vectors: _Doubles, basis: _Doubles, threads: int) -> _Doubles:
    """Rows orthonormal to each other and to `basis`, or no rows if `vectors` lie within it."""

def extremes(array: _Array, threads: int) -> _Doubles:
    """(samples, fields, ...) to each field's (minimum, maximum), or NaN if a value is not finite."""

def compare_values(given: _Array, decoded: _Array, floors: _Array | None, counts_signs: bool, threads: int) -> _Doubles:
    """Each field's figures of codec/comparison.hpp, from contiguous floats of (samples, fields, values, parts)."""

def moments(array: _Array, other: _Array | None, maps: _Doubles, threads: int) -> _Doubles:
    """Each field's (sum, sum of squares) of map(array) - map(other); see `rescale` for the maps."""

def rescale(array: _Array, maps: _Doubles, out: _Array, threads: int) -> None:
    """out = (array * inner + shift) * outer, with `maps` holding these three for each sample and field."""

def losses(energy: _Doubles, kept: _Doubles, least: float, most: float) -> tuple[bool, float, float]:
    """Whether each energy is in that range; the share that the worst sample has lost; the batch's."""

def orthonormalise_in_order(matrix: _Doubles, first: int) -> float:
    """The rows from `first` on, in place and to the bit. Returns the least share of its norm that one kept."""

class DefaultArithmetic:
    """Within it, this thread neither flushes small numbers to zero nor rounds in another way."""

    def __enter__(self) -> None: ...
    def __exit__(self, *exception: object) -> None: ...

def pack(
    array: _Array,
    dtype: np.dtype[Any],
    rtol: float,
    max_error: Sequence[float],
    effort: str,
    threads: int,
    *,
    samples: bool = False,
    per_sample: bool = False,
    field_axis: int = -1,
    normalize: str = "",
    tile: Sequence[int] = (),
    mask: _Array | None = None,
    reference: _Array | None = None,
    peers: tuple[int, int, Callable[[_Array], _Array]] | None = None,
    whole_sample: int = 0,
    before: Chunk | None = None,
    range_error: Sequence[float] = (),
    pointwise_rtol: Sequence[float] = (),
    pointwise_floor: Sequence[float] = (),
    keep_sign: Sequence[float] = (),
    fill: bytes | None = None,
    repeatable: bool = False,
    unknown_fill: bool = False,
    packings: Sequence[tuple[float, float]] = (),
) -> tuple[bytes, float]:
    """A chunk that decodes to `dtype` within the bounds, and with `samples` the relative error that `rtol` bounds.

    `dtype` is the array's own type, or a float32 or float64 that holds its values exactly. `rtol` is infinite for none,
    and 0 for lossless. Each bound on values is empty, one number, or one for each field. With `samples`, axis 0 counts
    them, and `tile` has a size for each other axis. `field_axis` is an axis of `array`, or -1. `mask` has the array's
    shape. So has a `reference`, of `dtype`, which must then be a float: tiles are predicted from it where that saves
    bytes. With effort "small", the chunk may also name the learned leaves of the chunk `before`. codec/options.hpp
    describes `fill`, `repeatable`, `unknown_fill` and `packings`.

    `peers` is for processes that share the bound: this one's rank, their number, and a function that sums an array over
    them. The bound and the error are then those of all their arrays together. Each has other samples of one batch; or
    else a subdomain of the same samples, and `whole_sample` is the number of values in a whole one.
    """

def mean_sample(samples: _Array) -> _Array:
    """The mean along axis 0, of float32 or float64, with the same bits on every machine."""

class ChunkError(ValueError): ...

class Chunk:
    """A chunk's header, once its checksum has passed. It never changes. A bad chunk raises `ChunkError`."""

    PREFIX: int  # the bytes that `header_size` needs, unless the chunk is shorter

    @staticmethod
    def header_size(prefix: _Buffer) -> int: ...
    @staticmethod
    def has_dictionary(header: _Buffer) -> bool:
        """Whether it needs a reference, or the leaves of the chunk `before`."""

    def __init__(self, header: _Buffer, before: Chunk | None = None) -> None: ...
    @property
    def shape(self) -> list[int]: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    @property
    def tile(self) -> list[int]:
        """The tiles' shape. Tile k of an axis starts at k times its size."""

    @property
    def size(self) -> int:
        """The bytes of the whole chunk."""

    @property
    def masked(self) -> bool:
        """Whether any value is masked."""

    @property
    def needs_reference(self) -> bool: ...
    def box(self, selection: Sequence[range | _Array]) -> list[tuple[int, int]]:
        """For each axis, the start and stop of the tiles that hold these indices."""

    def spans(self, selection: Sequence[range | _Array]) -> list[tuple[int, int]]:
        """The ascending (offset, size) of the bytes that hold these ascending indices, one set for each axis."""

    def decode(
        self,
        selection: Sequence[range | _Array],
        fragments: Sequence[tuple[int, _Buffer]],
        out: _Array | None,
        mask: _Array | None,
        threads: int,
        reference: _Array | None = None,
    ) -> None:
        """From ascending (offset, bytes) that cover the spans. With no `out`, it only checks the tiles.

        `mask` starts as False, and is set where a value is masked. Masked floats are NaN.
        If the chunk needs a `reference`, `out` needs its values in the selection's `box`.
        """

    def modes(self, chunk: _Buffer) -> list[str]:
        """Each tile's, for tests."""

def pack_integers(array: _Array) -> bytes:
    """From 1 to 2**22 whole numbers, of magnitudes below 2**52. The bytes hold neither their shape nor a checksum."""

def unpack_integers(packed: bytes, out: _Doubles) -> None:
    """Into a contiguous array of the shape that was packed. Bad bytes raise `ChunkError`."""

def available_isas() -> list[str]: ...
def current_isa() -> str: ...
def use_isa(name: str) -> None: ...
def describe_blas() -> str: ...

# For htrise._codecs.legacy alone. Arrays of levels and latents are contiguous, in float32 or float64.

class DamagedError(ValueError): ...

def decode_levels(
    chunks: Sequence[bytes],
    shape: Sequence[int],
    periods: Sequence[int],
    cuts: Sequence[int],
    weights: Sequence[int],
    prior: _Array | None,
    trellis: bool,
    out: _Array,
    threads: int,
) -> None:
    """The entropy decoder of docs/format-coder.md, on a grid of four axes. Bad bytes raise `DamagedError`."""

def dequantise(levels: _Array, step: float, threads: int) -> _Array: ...
def add_prediction(latent: _Array, before: _Array, step: float, gains: Sequence[int], threads: int) -> None: ...
def next_prior(levels: _Array, prior: _Array | None, rate: float, threads: int) -> _Array: ...

class LegacyLeaf:
    """An orthonormal transform along one axis, in float32 if `single`."""

    @staticmethod
    def lapped(size: int, blocks: int, single: bool) -> LegacyLeaf: ...
    @staticmethod
    def learned(levels: _Doubles, single: bool) -> LegacyLeaf:
        """From a row of whole numbers for each learned vector. With no rows, it is the cosines."""

    def inverse(self, array: _Array, out: _Array, axis: int, threads: int) -> None:
        """Here `axis` may be 0, and `out` may be `array`."""
