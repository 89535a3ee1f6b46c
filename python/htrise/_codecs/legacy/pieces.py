"""One block of a record while it is being written: its latent, and the error that some steps leave in it."""

import math
from functools import cached_property

import numpy as np

from htrise import _core
from htrise._codecs.legacy.blocks import Box
from htrise._codecs.legacy.demand import Demand, Sizes
from htrise._codecs.legacy.leaves import IDENTITY
from htrise._codecs.legacy.levels import Grid
from htrise._codecs.legacy.record import Flags, Head, Trace, dequantised, predict, rescale_units, synthesise
from htrise._codecs.legacy.sampling import Sample, places_in, positions
from htrise._codecs.legacy.scales import GAIN_BITS, STEP_BITS, value_of
from htrise._codecs.legacy.steps import StuckError, Trial
from htrise._codecs.legacy.trees import Flat
from htrise._model.fields import affine_maps
from htrise._model.precision import ROUNDOFF
from htrise._types import FLOAT32, Array, Shape

# Rounding may take this share of the tolerance unmeasured. In a large block it may take more, as long as that costs
# under 1% of the bits, which this share does for each bit that a value takes.
_MOST_ROUNDING, _LARGE_BLOCK = 1 / 256, 1 << 19
_ROUNDING_PER_BIT, _MOST_BITS = 0.007, 12
# The error of sums of squares in float32.
_SUMMING = 1e-4
# One in this many runs of this many rows is quantised ahead.
_TRIED, _RUN = 16, 4


class Piece:
    sample: Sample

    def __init__(self, demand: Demand, samples: slice, head: Head, sizes: Sizes, box: Box, free: Shape) -> None:
        """`free` is the shape of the steps that the search sets apart."""
        self._demand, self._samples, self._head, self._sizes, self.box = demand, samples, head, sizes, box
        self.transform = transform = head.transform(box, demand.threads)
        self.grid = transform.grid
        self.before: Trace | None = None
        self._axes = (transform.sample_axis,) * (free[0] > 1) + (transform.field_axis or 0,) * (free[1] > 1)
        self._latent: Array | None = None
        self._most_rounding = _MOST_ROUNDING
        # The transforms are orthonormal, so trials can mostly take the latent's error for the values'.
        self._decodes_trials = not self._has_latent_errors()

    def _has_latent_errors(self) -> bool:
        demand, worth = self._demand, self._sizes.worth
        if not isinstance(self.transform, Flat) or demand.holes is not None or self._sizes.tolerance == 0:
            return False
        if demand.bound.per_sample:
            return not demand.bound.each_field or self.transform.field_axis is not None
        return bool(worth.max() <= (1 + 1e-9) * worth.min(where=worth > 0, initial=worth.max()))

    def _worst_rounding(self) -> float:
        """Its share of the tolerance, with every addition's error counted with one sign, both ways."""
        demand, head, transform, worth = self._demand, self._head, self.transform, self._sizes.worth
        assert isinstance(transform, Flat)
        codes, varying, centres = head.scaling
        scaled_far = not head.scaling.plain and (
            centres.any() or not varying.all() or np.abs(codes).max() > 60 << GAIN_BITS
        )
        if scaled_far or demand.rounded or Flags.PREDICTS in head.flags:
            return math.inf
        leaves = [pair for pair in zip(transform.leaves, transform.shape, strict=True) if pair[0] != IDENTITY]
        depth = 8 + 2 * sum(min(size // leaf.blocks(size), _core.RUN) + 4 for leaf, size in leaves)
        # The loudest sample's may reach the faintest.
        spread = math.sqrt(worth.max() / worth.min()) if demand.bound.per_sample and transform.across != IDENTITY else 1
        return (ROUNDOFF[head.single] * depth * spread + ROUNDOFF[demand.dtype == FLOAT32]) / self._sizes.tolerance

    @cached_property
    def _margin(self) -> tuple[float, bool]:
        """The factor by which rounding raises the latent's squared error, and whether that is sure."""
        if (rounding := self._worst_rounding()) <= self._most_rounding:
            return (1 + _SUMMING) / (1 - rounding) ** 2, True
        usual = 8 * ROUNDOFF[self._head.single] + ROUNDOFF[self._demand.dtype == FLOAT32]
        return 1 + 3 * _SUMMING + min((usual / self._sizes.tolerance) ** 2, 1), False

    def latent(self) -> Array:
        """Less its prediction."""
        if self._latent is None:
            demand, head = self._demand, self._head
            data = demand.values[(self._samples, *self.box)]
            self._latent = self.transform.analyse(
                head.scaling.apply(data, head.book.field_axis, head.single, demand.threads)
            )
            predict(head, self._latent, self.before, -1, demand.threads)
        return self._latent

    def release(self) -> None:
        self._latent = None

    def take_sample(self, most: int, keep: bool) -> int:
        """Returns the number of values that it keeps."""
        latent = self.latent()
        self._places = places_in(latent.shape, self._axes, max(most, 1 << 10))
        self.sample = Sample(latent.take(self._places), latent.size)
        self._latent = latent if keep else None
        return latent.size * keep

    def paired(self, trace: Trace) -> tuple[Array, Array, Array]:
        """The sample and the values before it, in the key's steps; and which of them lie in the first plane."""
        before = trace.latent.take(self._places)
        first = self._places < trace.latent.size // (len(trace.latent) if self._head.samples > 1 else 1)
        return self.sample.values.astype(np.float64) / trace.key_step, before.astype(np.float64) / trace.key_step, first

    def follow(self, head: Head, before: Trace, sample: Sample) -> None:
        self._head, self.before, self.sample = head, before, sample
        if self._latent is not None:
            predict(head, self._latent, before, -1, self._demand.threads)

    def floor(self) -> Array:
        """The shares of the bound that truncation takes."""
        if Flags.GROWING not in self._head.flags:
            return self.shares(np.zeros(self._sizes.worth.shape))
        return self.shares(self.squared_errors(self._synthesised(self.latent().copy())))

    def prepare(self, steps: Array) -> None:
        """For trials near these steps."""
        latent, usual = self.latent(), float(steps.min() if steps.size == 1 else np.median(steps))
        limit = 2.0**22 if self._head.single else 2.0**51
        if math.sqrt(latent.size) > limit * self._sizes.tolerance / 4:
            units = self.transform.by_unit(latent) if steps.size > 1 else latent.reshape(1, 1, -1)
            if not (np.abs(_core.extremes(units, self._demand.threads)).max(axis=-1) < limit * steps).all():
                raise StuckError
        bits = self.sample.bits(np.full(len(self.sample.values), usual))
        self.grid = self.transform.grid.cut(latent, usual, bits)
        if latent.size >= _LARGE_BLOCK:
            self._most_rounding = max(_MOST_ROUNDING, _ROUNDING_PER_BIT * min(bits / latent.size, _MOST_BITS))

    def quantised(self, codes: Array) -> tuple[Array, float]:
        """The levels and, if there is one step, their squared error."""
        latent, steps, threads = self.latent(), value_of(codes, STEP_BITS), self._demand.threads
        if steps.size == 1:
            levels, error = self.grid.coder().quantise(latent, steps.item(), threads)
            return levels, error * steps.item() ** 2
        scaled = _core.scratch(latent.shape, self._head.single)
        rescale_units(self.transform, latent, 1 / steps, scaled)
        return self.grid.coder().quantise(scaled, 1.0, threads)[0], math.nan

    def attempt(self, codes: Array) -> Trial:
        (levels, error), worth = self.quantised(codes), self._sizes.worth
        if not self._demand.relative:
            return Trial(codes, levels, self.shares(np.zeros(worth.shape)), None)
        if self._decodes_trials:
            return self._measured(codes, levels)
        if worth.size == 1 or (not self._demand.bound.per_sample and codes.size == 1):
            shares = np.full((1, 1), error * worth.max())
        else:
            shares = self.shares(self._latent_errors(levels, codes) * self._sizes.to_bound)
        return Trial(codes, levels, shares * self._margin[0], None)

    def confirmed(self, trial: Trial, most: Array) -> Trial | None:
        """With errors that are sure. None if those pass `most`; later trials are then all decoded."""
        if not self._demand.relative or self._decodes_trials or self._margin[1]:
            return trial
        trial = self._measured(trial.codes, trial.levels)
        self._decodes_trials = not (trial.shares <= most).all()
        return None if self._decodes_trials else trial

    def _measured(self, codes: Array, levels: Array) -> Trial:
        squared = self.squared_errors(self.decoded(levels, codes))
        return Trial(codes, levels, self.shares(squared), squared)

    def calibrate(self, steps: Array) -> None:
        """Takes the sample's luck out of its errors near these steps, which is cheaper than one more trial."""
        latent, sample, threads = self.latent(), self.sample, self._demand.threads
        if sample.stands_for < 4 or latent.itemsize > 4 or self._axes != tuple(range(len(self._axes))):
            return
        errors = _core.estimates(latent.reshape(steps.size, -1), steps.ravel(), threads)[0]
        rows = latent.reshape(-1, self.grid.shape[-1])
        if steps.size == 1 and len(rows) >= 64 * _RUN:
            # How far the estimate is off depends on the data, and a few runs of rows through the trellis show it.
            tried = rows[positions(len(rows) - _RUN, len(rows) // _RUN // _TRIED)[:, None] + np.arange(_RUN)]
            grid = Grid.of(tried.shape, (2, 2, self.grid.periods[-1]))
            found = grid.coder().quantise(tried, steps.item(), 1)[1] * steps.item() ** 2
            errors *= (found + 1e-300) / (_core.estimates(tried.reshape(1, -1), steps.ravel(), 1)[0] + 1e-300)
        sample.luck = sample.luck * ((errors + 1e-300) / (sample.errors(steps.ravel()) + 1e-300)).clip(0.25, 4)

    def _latent_errors(self, levels: Array, codes: Array) -> Array:
        transform = self.transform
        found, wanted = dequantised(transform, levels, codes), self.latent()
        other: Array | None = transform.by_unit(wanted)
        if transform.across != IDENTITY:
            np.subtract(found, wanted, out=found)
            transform.unmix_samples(found)
            other = None
        view = transform.by_unit(found)
        sums = _core.moments(view, other, affine_maps(1, 0, 1, view.shape[:2]), transform.threads)[..., 1]
        return np.asarray(sums / (self._sizes.worth.size // sums.size))

    def decoded(self, levels: Array, codes: Array) -> Array:
        return self._synthesised(dequantised(self.transform, levels, codes))

    def _synthesised(self, latent: Array) -> Array:
        predict(self._head, latent, self.before, 1, self._demand.threads)
        out = _core.scratch(self.transform.block, self._demand.dtype == FLOAT32)
        synthesise(self._head, self.transform, latent, out)
        return out

    def squared_errors(self, decoded: Array) -> Array:
        samples = np.arange(self._samples.start, self._samples.stop)
        return self._demand.yardstick.squared_errors(decoded, samples, self.box)

    def shares(self, squared: Array) -> Array:
        """Of the yardstick's errors."""
        shares = squared.clip(max=1e300) * self._sizes.weights
        return np.asarray(shares if self._demand.bound.per_sample else shares.sum(keepdims=True))
