"""What the HDF5 filter and both codecs of Zarr promise alike."""

from contextlib import contextmanager, nullcontext

import h5py
import numpy as np
import pytest

import htrise

numcodecs, zarr = map(pytest.importorskip, ["numcodecs", "zarr"])

STORES = ["hdf5", "hdf5 without fill", "zarr 3", "zarr 3 in shards", "zarr 2", "zarr 2 in column order"]
NETCDF_FILL = 9.969209968386869e36
REPEATABLE = [
    {"max_error": 0.05},
    {"max_error": 1e-5},
    {"max_error": 0.3, "keep_sign": True},
    {"pointwise_rtol": 0.01},
    {"pointwise_rtol": 0.003, "pointwise_floor": 2.0, "max_error": 0.1, "effort": "small"},
    {"rtol": 0},
]


@pytest.fixture(params=STORES)
def create(request, tmp_path):
    """Creates an array, and returns a function that opens it anew."""
    kind, path = request.param, tmp_path / "store"

    @contextmanager
    def open_hdf5():
        with h5py.File(path, "r+") as file:
            yield file["u"]

    def create(shape, chunks, dtype, fill=0, **options):
        if kind.startswith("hdf5"):
            filling = {"fill_time": "never"} if "without" in kind else {"fillvalue": np.array(fill, dtype)}
            with h5py.File(path, "w") as file:
                file.create_dataset("u", shape, dtype, chunks=chunks, **filling, **htrise.hdf5.Filter(**options))
            return open_hdf5
        if kind.startswith("zarr 3"):
            shards = [2 * size for size in chunks] if "shards" in kind else None
            own = {"serializer": htrise.zarr.Codec(**options), "compressors": None, "shards": shards}
        else:
            codec = numcodecs.get_codec({"id": "htrise", **options})
            own = {"compressors": codec, "zarr_format": 2, "order": "F" if "column" in kind else "C"}
        zarr.create_array(path, shape=shape, chunks=chunks, dtype=dtype, fill_value=fill, overwrite=True, **own)
        return lambda: nullcontext(zarr.open_array(path, mode="r+"))

    create.fills = "without" not in kind
    return create


def weather(shape, dtype, seed=0):
    """Smooth, of both signs, and with some zeros."""
    values = np.random.default_rng(seed).normal(size=shape).cumsum(-1).cumsum(0)
    values[np.abs(values) < 0.05] = 0
    kind = np.dtype(dtype).kind
    return (values + 1j * values[::-1] if kind == "c" else np.abs(values) if kind == "u" else values).astype(dtype)


def assert_within(back, values, options):
    finite = np.isfinite(values)
    np.testing.assert_array_equal(back[~finite], values[~finite])
    back, values = (it[finite].astype(np.clongdouble) for it in (back, values))
    limit = np.full(values.shape, 0 if options.get("rtol") == 0 else options.get("max_error", np.inf), np.longdouble)
    if "pointwise_rtol" in options:
        size = np.maximum(np.abs(values), options.get("pointwise_floor", 0))
        limit = np.minimum(limit, options["pointwise_rtol"] * size)
    assert (np.abs(back - values) <= limit).all()
    if options.get("keep_sign"):
        assert (back.real * values.real >= 0).all()
        assert (back[values == 0] == 0).all()


@pytest.mark.parametrize("options", REPEATABLE[::3], ids=str)
def test_fifty_steps_written_one_at_a_time_keep_their_bound(create, options):
    values = 300 + weather((50, 12, 20), "f4")
    opening = create(values.shape, values.shape, values.dtype, NETCDF_FILL, **options)
    for step, plane in enumerate(values):
        with opening() as array:
            array[step] = plane
    with opening() as array:
        assert_within(array[...], values, options)


@pytest.mark.parametrize("options", REPEATABLE, ids=str)
def test_boxes_written_over_each_other_keep_their_bound(create, options):
    rng, shape = np.random.default_rng(len(str(options))), (9, 21, 30)
    values = weather(shape, "f4")
    opening = create(shape, (9, 16, 30), "f4", -999.9, **options)
    with opening() as array:
        array[...] = values
    for turn in range(12):
        box = tuple(slice(*sorted(rng.choice(size + 1, 2, replace=False))) for size in shape)
        values[box] = [weather(shape, "f4", turn)[box] * 10.0 ** rng.integers(-3, 7), np.nan, -999.9][
            max(turn % 6 - 3, 0)
        ]
        with opening() as array:
            array[box] = values[box]
            assert_within(array[...], values, options)


@pytest.mark.parametrize("whole_chunks", [False, True])
def test_every_type_in_both_byte_orders(create, whole_chunks):
    for dtype in ["u1", "i1", ">i2", "u2", "i4", ">u4", ">i8", "u8", "f2", ">f2", ">f4", "f8", ">f8", "c8", ">c16"]:
        values = weather((10, 25), dtype)
        opening = create(values.shape, (10, 16), dtype, max_error=1.0, whole_chunks=whole_chunks)
        with opening() as array:
            array[...] = values
        with opening() as array:
            assert_within(array[...], values, {"max_error": 1.0})
            assert (array[...] != values).any(), dtype


@pytest.mark.parametrize(("dtype", "fill"), [("f4", NETCDF_FILL), (">f8", -999.9), ("i2", -32767), ("f4", 0)])
@pytest.mark.parametrize("bound", ["max_error", "pointwise_rtol", "range_error", "rtol"])
def test_padding_and_fill_values_neither_change_nor_loosen_a_bound(create, bound, dtype, fill):
    values = (3000 + 20 * weather((30, 41), "f8")).astype(dtype)
    missing = np.random.default_rng(0).random(values.shape) < 0.1
    values[missing] = fill
    limit = 7 if bound == "max_error" else 0.01
    opening = create(
        values.shape, (30, 32), dtype, fill, whole_chunks=bound in ("range_error", "rtol"), **{bound: limit}
    )
    with opening() as array:
        array[...] = values
    with opening() as array:
        back = array[...]
    np.testing.assert_array_equal(back == values.dtype.type(fill), missing)
    for chunk in (np.s_[:, :32], np.s_[:, 32:]):
        valid, found = (it[chunk][~missing[chunk]].astype(float) for it in (values, back))
        if bound == "rtol":
            assert 0 < np.linalg.norm(found - valid) <= limit * np.linalg.norm(valid)
        else:
            scale = {"max_error": 1, "pointwise_rtol": valid, "range_error": np.ptp(valid)}[bound]
            assert 0 < (np.abs(found - valid) / scale).max() <= limit


@pytest.mark.parametrize("whole_chunks", [False, True])
def test_what_was_never_written_reads_as_the_fill_value(create, whole_chunks):
    opening = create((20, 30), (20, 30), "f4", 0.123, max_error=0.5, whole_chunks=whole_chunks)
    with opening() as array:
        array[:10] = 5 + np.abs(weather((10, 30), "f4"))
    with opening() as array:
        assert (array[10:] == (np.float32(0.123) if create.fills else 0)).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rtol": 0.01}, ValueError, "errors would add up.*whole_chunks=True"),
        ({"range_error": 0.01, "max_error": 1}, ValueError, "errors would add up.*whole_chunks=True"),
        ({"max_error": -1}, ValueError, "max_error"),
        ({"max_error": "1"}, TypeError, "max_error"),
        ({"max_error": 1, "effort": "best"}, ValueError, "effort"),
        ({"max_error": 1, "whole_chunks": "no"}, TypeError, "whole_chunks"),
        ({"max_eror": 1}, TypeError, "max_eror"),
        ({}, TypeError, "missing"),
    ],
    ids=str,
)
def test_bad_options_are_refused_at_creation(create, options, error, message):
    with pytest.raises(error, match=message):
        create((4, 4), (4, 4), "f4", **options)
