import os
import pickle

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import htrise
from helpers import assert_same_bits, assert_within, read, smooth, summary, write

DATA = smooth(40, (12, 10))


@pytest.fixture(scope="module")
def client():
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **places) as cluster, Client(cluster, timeout=60) as client:
        yield client


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr("htrise._api.batching.BATCH_VALUES", 10 * DATA[0].size)


def test_workers_decode_from_the_path(client, path, codec):
    large = np.random.default_rng(0).standard_normal((32, 50, 40))
    with htrise.open(write(path, np.split(large, 4), 0.01, **codec)) as stream:
        array = stream.to_dask((8, -1, -1))
    assert len(pickle.dumps(array)) < 4000 < path.stat().st_size / 10
    assert_same_bits(array.compute(), read(path))
    assert_same_bits(array[3:20:2, 5].compute(), read(path)[3:20:2, 5])
    assert os.getpid() not in array.map_blocks(lambda it: np.full(it.shape, os.getpid()), dtype=int).compute()
    with xr.open_dataset(path, chunks={}) as lazy:
        assert len(pickle.dumps(lazy.data.data)) < 4000
        assert_same_bits(lazy.data.compute(), read(path))


def test_a_stream_in_memory_reaches_the_workers_with_its_mask(client, codec):
    stream = htrise.compress(np.ma.masked_greater(DATA, 1), 0.01, batch_size=10, **codec)
    found = stream.to_dask(10).compute()
    assert_same_bits(found, stream[...])
    assert_same_bits(found.mask, DATA > 1)


@pytest.mark.parametrize("in_memory", [False, True])
def test_an_array_keeps_the_samples_of_its_moment(path, in_memory):
    with htrise.Stream(0.01) if in_memory else htrise.open(path, "w", 0.01) as stream:
        assert stream.to_dask().compute(scheduler="threads").shape == (0,)
        stream.append(DATA)
        array, before = stream.to_dask(), stream[...]
        stream.rewind(5)
        stream.append(-DATA[5:])
        assert array.name != stream.to_dask().name
    assert_same_bits(array.compute(scheduler="threads"), before)


def test_chunks_are_whole_records_up_to_the_size_that_dask_wants():
    stream = htrise.compress(DATA, 0.01, batch_size=8)
    with dask.config.set({"array.chunk-size": 20 * DATA[0].nbytes}):
        assert stream.to_dask().chunks == ((16, 16, 8), (12,), (10,))
    with dask.config.set({"array.chunk-size": DATA[0].nbytes // 2}):
        assert_same_bits(stream.to_dask().compute(scheduler="threads"), stream[...])


def test_a_batch_that_is_too_large_for_dask_is_split_between_its_tiles():
    stream = htrise.compress(DATA, 0.01)
    with dask.config.set({"array.chunk-size": 20 * DATA[0].nbytes}):
        assert stream.to_dask().chunks[0] == (16, 16, 8)


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("library", ["dask", "xarray", "zarr", "h5py"])
def test_lazy_arrays_are_read_a_batch_at_a_time(library, tmp_path, path, codec, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file, dask.config.set(scheduler="threads"):
        lazy = da.from_array(DATA, (4, 6, 10))
        if library == "xarray":
            lazy = xr.DataArray(lazy)
        elif library == "zarr":
            lazy = pytest.importorskip("zarr").array(DATA, chunks=(4, 6, 10))
        elif library == "h5py":
            lazy = file.create_dataset("u", data=DATA, chunks=(4, 6, 10))
        counts, take = [], htrise._codecs.intake.as_numpy
        monkeypatch.setattr("htrise._codecs.intake.as_numpy", lambda it: counts.append(it.shape[0]) or take(it))
        monkeypatch.setattr(h5py.Dataset, "__array__", None)
        assert_within(DATA, htrise.compress(lazy, 0.01, **codec)[...], 0.01)
        with htrise.File(path, "w") as output:
            output.create("u", 0.01, **codec).append(lazy)
            output.create("t", 0)
            assert 0 < output.append({"u": lazy, "t": np.arange(40)})["u"].error <= 0.01
    assert set(counts) <= {8}
    with htrise.File(path) as output:
        assert_within(np.concatenate([DATA, DATA]), output["u"][...], 0.01)
        assert_same_bits(output["t"][...], np.arange(40))


@pytest.mark.usefixtures("small_batches")
def test_an_append_of_many_batches_is_all_or_nothing(path, codec):
    seen = []

    def failing(block, block_id):
        with pytest.warns(htrise.UnfinishedFileWarning):
            seen.append(len(read(path)))
        if block_id[0] == 3:
            raise OSError("the source is gone")
        return block

    with htrise.open(path, "w", 0.01, **codec) as stream, dask.config.set(scheduler="synchronous"):
        stream.append(DATA[:3])
        before = summary(stream), path.read_bytes()
        with pytest.raises(OSError, match="the source is gone"):
            stream.append(da.from_array(DATA, (10, -1, -1)).map_blocks(failing, meta=DATA[:0]))
        assert (summary(stream), path.read_bytes(), seen) == (*before, [3] * 4)
        stream.append(da.from_array(np.ma.masked_greater(DATA[3:], 1), (10, -1, -1)))
    assert_same_bits(read(path).mask[3:], DATA[3:] > 1)


def test_an_unknown_shape_is_refused():
    lazy = da.arange(10)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        htrise.compress(lazy[lazy > 3], 0.01)
