"""Scaled samples as latents in some bases, and from those latents to a record that keeps the bounds."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from htrise._codecs.bases.record import Scaling, clamp, code_below, covering, pack_record, region_of, value_of
from htrise._codecs.bases.scaled import ScaledSamples, UnsuitedError
from htrise._codecs.chunk.writing import pack_batch
from htrise._codecs.options import Options
from htrise._codecs.paper.decoding import LatentBatch, RegionDecoder
from htrise._model.cores import Cores
from htrise._model.fields import finite_extremes
from htrise._model.layout import Geometry
from htrise._types import Array

# A latent rounds away from 0 from this fraction of a step on. Above a half, more levels are 0 for the same error.
_ROUNDS_UP_AT = 0.58
_SEARCHED_CODES = 256  # steps are sought over 8 octaves
_MOST_TRIES = 5  # of steps, for one record
# Samples share the smallest of their steps if it is at least this share of the largest.
_ALIKE_STEPS = 0.75
_LARGEST_LEVEL = 2.0**52


class Packed(NamedTuple):
    payload: bytes
    # The errors, as `ErrorMetric` counts them. A chunk tells only its worst, which then stands for all samples.
    squared: Array


class _Quantised(NamedTuple):
    levels: Array
    scaling: Scaling
    decoded: Array
    squared: Array  # the errors, as `ErrorMetric` counts them


def tiles_of(values: Array, geometry: Geometry) -> Array:
    """A tensor with an axis for each leaf, for each tile of each sample."""
    geometry, unpadded = covering(geometry, values.shape[1:])
    if unpadded:
        lacking = np.subtract((len(values), *geometry.sample_shape), values.shape)
        values = np.pad(values, [(0, size) for size in lacking], "edge")
    if (tiling := geometry.tiling) is not None:
        values = tiling.cut(values, np.arange(len(values) * tiling.count))
    return geometry.tensor(values)


class Projection:
    def __init__(self, samples: ScaledSamples, tiles: Array, cores: Cores) -> None:
        self._samples, self._threads = samples, samples.threads
        geometry, unpadded = covering(cores.geometry, samples.values.shape[1:])
        self._cores, self._all = cores.for_samples(geometry.sample_shape), np.arange(len(samples.values))
        region = region_of(geometry, unpadded)
        self._decoder = RegionDecoder(self._cores, cores.generation, samples.bound.field_axis, self._threads, region)
        self._tile_values = tiles.size // len(self._all)  # of one sample; tiles may overlap
        latents = np.empty((len(tiles), *cores.latent_shape))
        cores.encoder(samples.single).apply(tiles, latents, self._threads)
        self.latents = latents.reshape(len(self._all), latents.size // len(self._all))
        codes = code_below(samples.units)
        decoded = self._decoded(self.latents * (samples.units / value_of(codes))[:, None], self._scaling(codes))
        # For each sample, the share of the allowed squared error that the bases take by leaving part of it out.
        self.truncation = samples.shares(samples.metric.squared_errors(decoded, self._all))

    def encode(self, growths: int, options: Options, mask_apart: bool) -> Packed:
        """A record within all bounds, for bases of that many growths. A chunk follows the latents if they need it.

        It always does under `range_error` and `keep_sign`, and where values are missing and their mask is not apart.
        """
        samples, best = self._samples, None
        needs_mask = samples.missing is not None and not mask_apart
        needs_chunk = needs_mask or samples.bound.range_error is not None or samples.bound.keep_sign is not None
        for quantised in self._tries():
            latents = pack_record(growths, quantised.scaling, self._by_tile(quantised.levels))
            if best is not None and len(latents) >= len(best.payload):
                break
            if not needs_chunk and self._suffices(quantised):
                return Packed(latents, quantised.squared)
            if best is None:
                chunk, error = self._chunk(quantised.decoded, options)
                payload = pack_record(growths, quantised.scaling, self._by_tile(quantised.levels), chunk)
                best = Packed(payload, error * error * samples.metric.sizes.energy)
            if needs_chunk or samples.bound.max_error is None:
                break  # finer steps cannot spare the chunk
        assert best is not None
        return best

    def _chunk(self, prediction: Array, options: Options) -> tuple[bytes, float]:
        """One that keeps all bounds by itself, and its error."""
        samples, bound = self._samples, self._samples.bound
        # A subdomain's `rtol` is relative to a share of its squared norm.
        rtol = bound.rtol if bound.shares is None else min(bound.rtol * math.sqrt(bound.shares.min()), 0.9)
        own = bound._replace(rtol=rtol)
        return pack_batch(
            samples.given, samples.dtype, own, options, self._threads, mask=samples.mask, reference=prediction
        )

    def _tries(self) -> Iterator[_Quantised]:
        """Latents within the tolerances, or as near as they come; and then finer ones where `max_error` is missed."""
        samples, left = self._samples, 1 - self.truncation
        shares = left.copy()  # of the allowed squared error, for the quantiser
        for tries in range(1, _MOST_TRIES + 1):
            quantised = self._quantised(shares * self._tile_values)
            used = samples.shares(quantised.squared)
            if (over := used > 1).any() and tries < _MOST_TRIES:
                # The error is spread unevenly over the fields, or over tiles that overlap.
                shares[over] *= 0.96**tries * left[over] / (used - self.truncation)[over]
                continue
            yield quantised
            shares[self._misses_max_error(quantised)] /= 3

    def _misses_max_error(self, quantised: _Quantised) -> Array:
        """For each sample."""
        if self._samples.bound.max_error is None:
            return np.zeros(len(self._all), bool)
        outliers = self._samples.metric.outliers(quantised.decoded, self._all)
        return np.asarray(outliers.reshape(len(outliers), -1).any(axis=1))

    def _suffices(self, quantised: _Quantised) -> bool:
        metric = self._samples.metric
        within_rtol = metric.ratios(quantised.squared, metric.allowed).max() <= 1
        return within_rtol and not self._misses_max_error(quantised).any()

    def _quantised(self, allowed: Array) -> _Quantised:
        """With about the largest steps that leave these squared errors, one for each sample."""
        samples = self._samples
        codes = self._step_codes(allowed)
        if value_of(codes.min()) >= _ALIKE_STEPS * value_of(codes.max()):
            codes[:] = codes.min()  # like samples then have like levels
        levels = self.latents * (samples.units / value_of(codes))[:, None]
        levels = np.copysign(np.floor(np.abs(levels) + (1 - _ROUNDS_UP_AT)), levels) + 0.0  # -0.0 is stored as 0
        if not np.abs(levels).max() < _LARGEST_LEVEL:
            raise UnsuitedError
        scaling = self._scaling(codes)
        decoded, axis = self._decoded(levels, scaling), samples.bound.field_axis
        extremes = finite_extremes(decoded, axis, self._threads)
        inside = (extremes[..., 0] >= samples.ranges[:, 0]).all() and (extremes[..., 1] <= samples.ranges[:, 1]).all()
        if inside and not samples.centred:
            scaling = scaling._replace(ranges=None)
        else:
            clamp(decoded, axis, samples.ranges)
        return _Quantised(levels, scaling, decoded, samples.metric.squared_errors(decoded, self._all))

    def _step_codes(self, allowed: Array) -> Array:
        """By bisection. Under the batch bound all samples get one step, in their own units."""
        units, sizes = self._samples.units, np.abs(self.latents)
        shared = not self._samples.bound.per_sample and self._samples.bound.max_error is None
        # No latent is off by more than a step, so these are always fine enough.
        codes = code_below(units * np.sqrt(np.maximum(allowed / sizes.shape[1], 2.0**-40)))
        rise = _SEARCHED_CODES // 2
        while rise:
            steps = value_of(codes + rise) / units
            errors = sizes / steps[:, None]
            errors -= np.floor(errors + (1 - _ROUNDS_UP_AT))
            errors = np.einsum("ij,ij->i", errors, errors) * steps**2
            codes += rise * (errors.sum() <= allowed.sum() if shared else errors <= allowed)
            rise //= 2
        return codes

    def _scaling(self, codes: Array) -> Scaling:
        samples = self._samples
        return Scaling(samples.single, codes, samples.field_codes, samples.ranges, samples.centred)

    def _by_tile(self, levels: Array) -> Array:
        return levels.reshape(-1, *self._cores.latent_shape)

    def _decoded(self, levels: Array, scaling: Scaling) -> Array:
        cores, samples = self._cores, self._samples
        latents = levels.reshape(len(levels), *cores.geometry.tiles, *cores.latent_shape)
        decoded = np.empty(samples.values.shape, samples.dtype)
        self._decoder.decode(LatentBatch(latents, scaling.single, scaling.maps()), None, decoded)
        return decoded
