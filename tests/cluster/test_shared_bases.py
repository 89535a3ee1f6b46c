"""Processes grow one set of quantised bases, from samples of their own or from subdomains."""

import numpy as np
import pytest

import htrise
from bases.ensembles import SHAPE, ensemble
from helpers import assert_same_bits, assert_within, bound_of, checked_stream, noise, read
from htrise._api import inspection

RTOL = 0.01
BATCHES = np.split(ensemble(24), [1, 12])
# The first two are covered by whole tiles, the third by a moved one, and the last is shorter than a tile.
ROWS = [0, 128, 256, 456, 512]
GIVEN = {"tile": (128, 3, 10), "reshape": (8, 16, 3, 10)}


def in_subdomains(mpi_job, path, batches, **options):
    """Each append's report, which all processes must agree on."""

    def job(comm):
        first, stop = ROWS[comm.rank : comm.rank + 2]
        with htrise.open(path, "w", RTOL, sample_shape=SHAPE, comm=comm, **options) as stream:
            reports = [stream.append(batch[:, first:stop], offset=(first, 0, 0)) for batch in batches]
            return [(it.error, it.grew, it.ranks) for it in reports], np.asarray(stream[-1]).tobytes()

    first, *others = mpi_job(len(ROWS) - 1, job)
    assert all(other == first for other in others)
    with htrise.open(path) as stream:
        assert np.asarray(stream[-1]).tobytes() == first[1]
        assert inspection.readable(stream) == [range(len(stream))]
    return first[0]


@pytest.mark.parametrize(
    "options",
    [{}, {"bound": "batch"}, {"field_axis": 1, "normalize": "zscore"}, {"max_error": 0.02}, {"effort": "small"}],
    ids=str,
)
def test_subdomains_share_bases_and_the_bound(mpi_job, path, options):
    reports = in_subdomains(mpi_job, path, BATCHES, **GIVEN, **options)
    whole = read(path)
    for batch, decoded, (error, _, ranks) in zip(BATCHES, np.split(whole, [1, 12]), reports, strict=True):
        assert assert_within(batch, decoded, RTOL, **bound_of(options)) <= 1.01 * error <= 1.01 * RTOL
        assert np.abs(batch - decoded).max() <= options.get("max_error", 1)
        assert (0, 1) in ranks
    with htrise.open(path) as stream:
        assert len(stream._state.epochs) == 1
        assert stream.stored_bytes < 2 * checked_stream(BATCHES, RTOL, **GIVEN, **options).stored_bytes
        for key in (np.s_[3, 450:460], np.s_[::5, 500, 1], np.s_[13, [0, 300, 511], :, 2]):
            assert_same_bits(stream[key], whole[key])


def test_what_one_subdomain_lacks_or_cannot_bear(mpi_job, path):
    gaps, spoilt = BATCHES[1].copy(), BATCHES[1].copy()
    gaps[:, 470:480], spoilt[:, 256:456] = np.nan, noise(11, (200, *SHAPE[1:]))
    batches = [gaps, spoilt, BATCHES[1]]
    reports = in_subdomains(mpi_job, path, batches, **GIVEN)
    assert [(0, 1) in ranks for _, _, ranks in reports] == [True, False, True]
    given, found = np.concatenate(batches), read(path)
    assert_same_bits(np.isnan(found), np.isnan(given))
    assert_within(np.nan_to_num(given), np.nan_to_num(found), RTOL)


@pytest.mark.parametrize("options", [{"effort": "small"}, {"reshape": (16, 32, 3, 10), "bound": "batch"}], ids=str)
def test_own_samples_take_about_the_bytes_of_one_process(mpi_job, path, options):
    batches = np.split(ensemble(48), 4)

    def job(comm):
        with htrise.open(path, "w", RTOL, comm=comm, **options) as stream:
            for batch in batches:
                stream.append(np.split(batch, [1, 8])[comm.rank])
            return stream.layout, stream.ranks

    first, *others = mpi_job(3, job)
    assert all(other == first for other in others)
    assert first[0].leaves is None
    for batch, decoded in zip(batches, np.split(read(path), 4), strict=True):
        assert_within(batch, decoded, RTOL, **bound_of(options))
    with htrise.open(path) as stream:
        assert stream.stored_bytes < 1.25 * checked_stream(batches, RTOL, **options).stored_bytes
