"""Random mixtures of options, types, missing values and divisions keep the bounds, and keep the processes in step."""

import itertools

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits, assert_within, bound_of, noise, read, smooth

SHAPE = (2, 30, 17)
CODECS = [{}, {"effort": "fast"}, {"effort": "small"}, {"tree": "balanced"}, {"quantize": False}]
BOUNDS = [{"rtol": 0.3}, {"rtol": 1e-2}, {"rtol": 1e-5}, {"rtol": 0.01, "max_error": 0.003}, {"max_error": 0.01}]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_append(rng, dtype, missing):
    """A batch, the axis along which three processes divide it, and their edges. Some get nothing."""
    count, seed, axis = pick(rng, [1, 3, 20]), rng.integers(99), pick(rng, [0, 2, 3])
    batch = smooth(count, SHAPE, seed) + pick(rng, [0, 0.01, 1]) * noise(count, SHAPE)
    size = batch.shape[axis]
    edges = [0, *sorted(pick(rng, [0, size, *rng.integers(0, size + 1, 5).tolist()]) for _ in range(2)), size]
    for part in np.split(batch, edges[1:3], axis):
        part *= pick(rng, [1, 1, 0, 1e-4, 30])
        part[..., :2] += pick(rng, [0, 0, 0, missing])
    return batch.astype(dtype), axis, edges


@pytest.mark.parametrize("seed", range(25))
def test_a_random_job(mpi_job, path, seed):
    rng = np.random.default_rng(seed)
    options = CODECS[seed % len(CODECS)] | pick(rng, BOUNDS) | {"bound": pick(rng, ["sample", "batch"])}
    options |= {"field_axis": pick(rng, [None, 0]), "tile": (2, 8, 8)}
    options |= {"normalize": pick(rng, [None, None, "zscore", "maxabs"])}
    dtype = pick(rng, ["f4", "f8", ">f8"])
    missing = 0 if options["normalize"] == "zscore" else np.nan  # zeros in their place would change the deviation
    appends = [random_append(rng, dtype, missing) for _ in range(5)]

    def job(comm):
        with htrise.open(path, "w", sample_shape=SHAPE, comm=comm, **options) as stream:
            for batch, axis, edges in appends:
                offset = [edges[comm.rank] * (at == axis) for at in (1, 2, 3)] if axis else None
                stream.append(np.split(batch, edges[1:3], axis)[comm.rank], offset=offset)
            return stream[...]

    for values in mpi_job(3, job):
        assert_same_bits(values, read(path))
    stops = list(itertools.accumulate(len(batch) for batch, _, _ in appends))
    for (batch, _, _), decoded in zip(appends, np.split(read(path), stops[:-1]), strict=True):
        assert_same_bits(np.isnan(decoded), np.isnan(batch))
        assert not (np.abs(batch - decoded.astype(float)) > options.get("max_error", np.inf)).any()
        if "rtol" in options:
            assert_within(np.nan_to_num(batch), np.nan_to_num(decoded), options["rtol"], **bound_of(options))
