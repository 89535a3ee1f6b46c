"""A record of samples under quantised bases, and how its latents become values. Every bit is part of the format."""

import math
from collections.abc import Mapping
from enum import IntFlag
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.bases.bases import MOST_FIELD_CODE, QuantisedBases
from htrise._codecs.bases.levels import StoredLevels, pack_levels
from htrise._codecs.binary import Cursor, pack_values, varints
from htrise._codecs.interface import StoredRecord
from htrise._codecs.paper.decoding import LatentBatch, RegionDecoder
from htrise._model.cores import Cores
from htrise._model.fields import affine_maps, by_field
from htrise._model.layout import Geometry
from htrise._model.region import Region
from htrise._types import FLOAT32, Array, Shape

CODES_PER_OCTAVE = 32
# In magnitude, also with a field's code added. A gain is then finite, and has all its digits.
MOST_STEP_CODE = 1020 * CODES_PER_OCTAVE
MOST_GAINS = 1 << 22  # in a record: its samples times its fields
_DECODED_AT_ONCE = 1 << 20  # values


class _Flags(IntFlag):
    DOUBLE = 1
    FIELD_CODES = 2
    FIELD_CODES_BY_SAMPLE = 4
    RANGES = 8
    CENTRED = 16
    CHUNK = 32
    SINGLE_RANGES = 64


def value_of(codes: Array) -> Array:
    """About 2 ** (code / 32), and exact."""
    octaves, rest = np.divmod(codes.astype(np.int32), CODES_PER_OCTAVE)
    return np.asarray(np.ldexp(1 + rest / CODES_PER_OCTAVE, octaves))


def code_below(values: Array) -> Array:
    """The largest codes whose values are at most these, which are above 0."""
    mantissas, exponents = np.frexp(values)
    return np.asarray(CODES_PER_OCTAVE * (exponents - 2) + (2 * CODES_PER_OCTAVE * mantissas).astype(int))


def field_gains(codes: Array) -> Array:
    """Code 0 stands for a gain of 0, and code 1 for a gain of 1."""
    return np.where(codes > 0, value_of(codes - 1), 0)


def centres_of(ranges: Array) -> Array:
    """The point of each field's range that is nearest to 0."""
    low, high = ranges.astype(float).T
    return np.where(low > 0, low, np.where(high < 0, high, 0))


class Scaling(NamedTuple):
    """From what the bases give to values: y * step * gain + centre, kept within the field's range."""

    single: bool  # the bases are applied in float32
    step_codes: Array  # for each sample
    field_codes: Array  # (samples, fields), or one row for all samples
    ranges: Array | None  # (fields, 2): the least and the largest value, in the stream's type or in float32
    centred: bool

    def of(self, samples: Array) -> "Scaling":
        field_codes = self.field_codes if len(self.field_codes) == 1 else self.field_codes[samples]
        return self._replace(step_codes=self.step_codes[samples], field_codes=field_codes)

    def maps(self) -> Array:
        gains = value_of(self.step_codes)[:, None] * field_gains(self.field_codes)
        centres = centres_of(self.ranges) if self.centred and self.ranges is not None else 0
        return affine_maps(gains, centres, 1, gains.shape)


def covering(geometry: Geometry, shape: Shape) -> tuple[Geometry, dict[int, Array]]:
    """The geometry for samples of this shape, which may be a subdomain's.

    One that is shorter than a tile along some axes is padded. Also returns its own indices along those axes.
    """
    if shape == geometry.sample_shape:
        return geometry, {}
    if (tile := geometry.layout.tile) is None:
        raise ValueError("the bases of a subdomain have no tiles")
    unpadded = {axis: np.arange(size) for axis, size in enumerate(shape) if size < tile[axis]}
    return Geometry(tuple(map(max, shape, tile)), geometry.layout), unpadded


def region_of(geometry: Geometry, chosen: Mapping[int, Array]) -> Region:
    return Region(geometry, [chosen.get(axis) for axis in range(len(geometry.sample_shape))] if chosen else ())


def clamp(values: Array, field_axis: int | None, ranges: Array) -> None:
    fields = by_field(values, field_axis)
    low, high = ranges.T.reshape(2, -1, *[1] * (fields.ndim - 2))
    with _core.DefaultArithmetic():
        np.clip(fields, low, high, out=fields)
        fields += 0  # which of 0.0 and -0.0 NumPy's clip returns depends on the CPU


def pack_record(growths: int, scaling: Scaling, levels: Array, chunk: bytes = b"") -> bytes:
    """`levels` has a latent for each tile of each sample."""
    steps, fields, ranges = scaling.step_codes, scaling.field_codes, scaling.ranges
    by_sample = bool((fields != fields[0]).any())
    flags = _Flags.DOUBLE * (not scaling.single) | _Flags.CENTRED * scaling.centred | _Flags.CHUNK * bool(chunk)
    first = int(steps[0])
    parts = [varints(growths, 2 * first if first >= 0 else -2 * first - 1), pack_levels(np.diff(steps))]
    if (fields != 1).any():
        flags |= _Flags.FIELD_CODES_BY_SAMPLE if by_sample else _Flags.FIELD_CODES
        parts.append(pack_levels(fields if by_sample else fields[:1]))
    if ranges is not None:
        flags |= _Flags.RANGES | _Flags.SINGLE_RANGES * (ranges.dtype == FLOAT32)
        parts.append(pack_values(ranges))
    return b"".join([varints(flags), *parts, pack_levels(levels), chunk])


class StoredLatents:
    """A record's payload, parsed. Raises ValueError where it is bad."""

    def __init__(self, record: StoredRecord) -> None:
        bases, options, samples = record.bases, record.settings.options, record.samples
        if not isinstance(bases, QuantisedBases) or not isinstance(record.version, int):
            raise ValueError("latents have no bases")
        self.bases, self._field_axis = bases, options.field_axis
        self.dtype = np.dtype(record.settings.dtype).newbyteorder("=")
        self.shape = (samples, *(options.sample_shape or ()))
        self.geometry, self._unpadded = geometry, _ = covering(bases.geometry, self.shape[1:])
        cursor = Cursor(record.payload())
        flags = _Flags(cursor.varint(0, 2 * _Flags.SINGLE_RANGES - 1))
        self._generation = bases.generation(cursor.varint(1, record.version))
        latent_shape = [self._generation.ranks[node] for node in geometry.tree.top]
        if not all(latent_shape):
            raise ValueError("latents are empty")
        self._scaling = self._unpack_scaling(cursor, flags, samples)
        self.levels = StoredLevels.unpack(cursor, (samples * math.prod(geometry.tiles), *latent_shape))
        self.chunk = cursor.rest()
        if bool(self.chunk) != (_Flags.CHUNK in flags):
            raise ValueError("a record's size is not that of what it holds")

    def _unpack_scaling(self, cursor: Cursor, flags: _Flags, samples: int) -> Scaling:
        fields = 1 if self._field_axis is None else self.shape[1 + self._field_axis]
        if samples * fields > MOST_GAINS:
            raise ValueError("a record has too many samples and fields")
        first = cursor.varint()
        first = ~(first >> 1) if first & 1 else first >> 1
        steps = np.cumsum(np.r_[first, StoredLevels.unpack(cursor, (samples - 1,)).whole()])
        codes, ranges = np.ones((1, fields)), None
        if flags & (_Flags.FIELD_CODES | _Flags.FIELD_CODES_BY_SAMPLE):
            rows = samples if _Flags.FIELD_CODES_BY_SAMPLE in flags else 1
            codes = StoredLevels.unpack(cursor, (rows, fields)).whole()
        if codes.min() < 0 or codes.max() > MOST_FIELD_CODE:
            raise ValueError("a field's code is out of range")
        if steps.min() < -MOST_STEP_CODE or (steps + codes.max(axis=1)).max() > MOST_STEP_CODE:
            raise ValueError("a step is out of range")
        if _Flags.RANGES in flags:
            ranges = cursor.array(FLOAT32 if _Flags.SINGLE_RANGES in flags else self.dtype, (fields, 2))
            if not np.isfinite(ranges).all() or (ranges[:, 0] > ranges[:, 1]).any():
                raise ValueError("a field's range is not one")
        return Scaling(_Flags.DOUBLE not in flags, steps, codes, ranges, _Flags.CENTRED in flags)

    def predict(self, cores: Cores, picks: Array, chosen: Mapping[int, Array], out: Array, threads: int) -> None:
        """What the latents give for the ascending `picks`, at the indices chosen for some axes of a sample."""
        geometry, axis, chosen = self.geometry, self._field_axis, {**self._unpadded, **chosen}
        region = region_of(geometry, chosen)
        decoder = RegionDecoder(cores.for_samples(geometry.sample_shape), self._generation, axis, threads, region)
        tiles, count = self._tiles_in(chosen), math.prod(geometry.tiles)
        held = max(math.prod(region.shape), count * math.prod(self.levels.shape[1:]))
        for start in range(0, len(picks), step := 1 + _DECODED_AT_ONCE // held):
            samples, part = picks[start : start + step], out[start : start + step]
            # Only the pages of the tiles that are filled take memory.
            latents = np.empty((len(samples), *geometry.tiles, *self.levels.shape[1:]))
            rows = self.levels.rows((samples[:, None] * count + tiles).ravel())
            latents.reshape(len(samples), count, -1)[:, tiles] = rows.reshape(len(samples), len(tiles), -1)
            direct = region.shape == part.shape[1:] and part.flags.c_contiguous
            values = part if direct else np.empty((len(samples), *region.shape), out.dtype)
            with _core.DefaultArithmetic():
                maps = self._scaling.of(samples).maps()
            decoder.decode(LatentBatch(latents, self._scaling.single, maps), None, values)
            if not direct:
                for place, indices in chosen.items():
                    values = values.take(region.locate(place, indices)[0], place + 1)
                part[...] = values
        if (ranges := self._scaling.ranges) is not None:
            clamp(out, axis, ranges[chosen[axis]] if axis is not None and axis in chosen else ranges)

    def _tiles_in(self, chosen: Mapping[int, Array]) -> Array:
        """The numbers of a sample's tiles that hold these indices."""
        if (tiling := self.geometry.tiling) is None:
            return np.zeros(1, int)
        return np.concatenate([block.tiles.ravel() for block in tiling.blocks(dict(chosen), 1 << 62)])
