"""What is the Zarr codecs' own: their metadata, their entry points, and Dask."""

import json
import pickle
import threading

import numpy as np
import pytest
import xarray

import htrise
from helpers import run_python
from htrise._api import plugins

numcodecs, zarr = map(pytest.importorskip, ["numcodecs", "zarr"])
Codec = htrise.zarr.Codec

VALUES = np.random.default_rng(0).normal(size=(30, 40)).cumsum(1).astype("f4")


def numcodec(**options):
    return numcodecs.get_codec({"id": "htrise", **options})


def create(path, zarr_format, values=VALUES, **more):
    own = {"serializer": Codec(max_error=0.05), "compressors": None}
    own = own if zarr_format == 3 else {"compressors": numcodec(max_error=0.05)}
    return zarr.create_array(path, data=values, chunks=values.shape, zarr_format=zarr_format, **own, **more)


def test_the_configuration_is_json_and_has_only_what_was_given():
    options = {"max_error": np.float32(0.5), "keep_sign": np.True_, "effort": "fast", "whole_chunks": False}
    expected = {"max_error": 0.5, "keep_sign": True, "effort": "fast"}
    assert json.loads(json.dumps(Codec(**options).to_dict())) == {"name": "htrise", "configuration": expected}
    config = json.loads(json.dumps(numcodec(**options, fill_value=np.int16(-9)).get_config()))
    assert config == {"id": "htrise", **expected, "fill_value": -9}
    assert Codec.from_dict(Codec(**options).to_dict()) == pickle.loads(pickle.dumps(Codec(**options)))
    assert numcodecs.get_codec(config) == pickle.loads(pickle.dumps(numcodec(**options, fill_value=-9)))


def test_no_bound_suggests_those_that_the_codecs_take():
    for make in (Codec, numcodec):
        with pytest.raises(TypeError, match="a bound is missing; give max_error or pointwise_rtol, or rtol=0 "):
            make()


def test_a_process_that_has_not_imported_htrise_finds_both(tmp_path):
    expected = [float(create(tmp_path / str(version), version)[...].sum()) for version in (2, 3)]
    code = "import sys, zarr; print([float(zarr.open_array(path)[...].sum()) for path in sys.argv[1:]])"
    done = run_python(code, tmp_path / "2", tmp_path / "3")
    assert (done.stdout, done.stderr) == (f"{expected}\n", "")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_xarray_writes_through_dask_and_keeps_its_missing_values(tmp_path, zarr_format):
    values = np.where(VALUES > 5, np.nan, VALUES)
    dataset = xarray.Dataset({"u": (("y", "x"), values)}).chunk(y=8)
    own = {"serializer": Codec(max_error=0.05), "compressors": None}
    own = own if zarr_format == 3 else {"compressors": [numcodec(max_error=0.05)]}
    dataset.to_zarr(tmp_path, zarr_format=zarr_format, consolidated=False, encoding={"u": own | {"_FillValue": -99.99}})
    back = xarray.open_zarr(tmp_path, consolidated=False).u.values
    np.testing.assert_array_equal(np.isnan(back), np.isnan(values))
    assert 0 < np.nanmax(np.abs(back - values)) <= 0.05


def test_chunks_are_encoded_side_by_side(monkeypatch):
    """On Zarr's one event loop, the second chunk would never reach the barrier."""
    barrier, encode = threading.Barrier(2, timeout=60), plugins.encode
    array = zarr.create_array({}, shape=(30, 40), chunks=(15, 40), dtype="f4", serializer=Codec(0), compressors=None)
    monkeypatch.setattr(plugins, "encode", lambda *given, **more: (barrier.wait(), encode(*given, **more))[1])
    array[...] = VALUES
    np.testing.assert_array_equal(array[...], VALUES)


@pytest.mark.parametrize(("zarr_format", "key"), [(2, "0.0"), (3, "c/0/0")])
def test_a_damaged_chunk_raises(tmp_path, zarr_format, key):
    array, chunk = create(tmp_path, zarr_format), (tmp_path / key).read_bytes()
    for bad in (chunk[:-1], chunk + b"\0", chunk[:-9] + bytes([chunk[-9] ^ 1]) + chunk[-8:]):
        (tmp_path / key).write_bytes(bad)
        with pytest.raises(htrise.FormatError):
            array[...]


@pytest.mark.parametrize("other", [VALUES.T, VALUES.view("i4")], ids=["shape", "type"])
def test_a_chunk_of_another_array_raises(tmp_path, other):
    array = create(tmp_path, 3)
    (tmp_path / "c/0/0").write_bytes(htrise.pack(other, 0))
    with pytest.raises(htrise.FormatError, match=r"float32 in shape \(30, 40\)"):
        array[...]


@pytest.mark.parametrize("more", [{"zarr_format": 2}, {"zarr_format": 3}, {"zarr_format": 3, "shards": (4,)}], ids=str)
def test_other_types_are_refused(more):
    with pytest.raises(TypeError, match="cannot be packed"):
        create({}, values=np.arange(1, 5).astype("M8[s]"), **more)


def test_shuffled_bytes_are_kept_exactly():
    array = create({}, 2, filters=[numcodecs.Shuffle(4)])
    np.testing.assert_array_equal(array[...], VALUES)


def test_a_fill_value_among_the_others_can_be_named():
    values = np.where(VALUES > 3, np.float32(0.123), VALUES)
    codec = numcodec(max_error=0.5, fill_value=0.123)
    back = codec.decode(codec.encode(values), out=np.empty_like(values))
    np.testing.assert_array_equal(back == np.float32(0.123), VALUES > 3)


@pytest.mark.parametrize("fill", [1e20, 70_000, -999.9])
def test_a_fill_value_that_the_type_cannot_hold_is_refused(fill):
    with pytest.raises(ValueError, match="int16 cannot hold fill_value"):
        numcodec(max_error=2, fill_value=fill).encode(VALUES.astype("i2"))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_xarray_keeps_any_fill_value_that_the_codec_is_told(tmp_path, zarr_format):
    values, fill = np.where(VALUES > 3, np.nan, VALUES).astype(float), -99.9999
    encoding = {
        2: {"compressors": numcodec(max_error=0.01, fill_value=fill)},
        3: {"serializer": Codec(max_error=0.01), "fill_value": fill},
    }[zarr_format] | {"_FillValue": fill}
    dataset = xarray.Dataset({"u": (("y", "x"), values)})
    dataset.to_zarr(tmp_path, zarr_format=zarr_format, encoding={"u": encoding}, consolidated=False)
    np.testing.assert_allclose(xarray.open_zarr(tmp_path, consolidated=False).u, values, rtol=0, atol=0.01)
