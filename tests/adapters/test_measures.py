import tracemalloc

import numpy as np
import pytest

import htrise
from helpers import noise, smooth
from htrise._container.reading import Reader

SHAPE = (3, 8, 10)
DATA, QUERIES = smooth(40, SHAPE), smooth(5, SHAPE, seed=1)
LAND = noise(40, SHAPE) > 1.5
CASES = {
    "plain": (DATA, {}),
    "single": (DATA.astype("f4"), {}),
    "tree": (DATA, {"tree": ((2, 0), 1), "bound": "batch"}),
    "zscore": (DATA + 300, {"normalize": "zscore"}),
    "fields": (DATA * [[[1]], [[1e3]], [[1e-3]]], {"field_axis": 0}),
    "corrected": (DATA.astype("f4"), {"rtol": 1e-7}),
    "noise among them": (np.where(np.arange(40)[:, None, None, None] == 20, noise(40, SHAPE), DATA), {}),
    "exact": ((99 * DATA).astype("i2"), {"rtol": 0}),
    "zeros first": (DATA * (np.arange(40) > 9)[:, None, None, None], {}),
    "chunks": (DATA, {"quantize": True}),
    "quantised": (DATA, {"quantize": True, "effort": "small"}),
    "tiles": (DATA, {"tile": (3, 5, 4)}),
    "max_error": (DATA, {"rtol": None, "max_error": 1e-3}),
    "NaN": (np.where(LAND & (np.arange(40) > 30)[:, None, None, None], np.nan, DATA), {}),
    "masked": (np.ma.MaskedArray(DATA, LAND | (np.arange(10) == 0)), {}),
    "complex": (DATA ** (1 + 3j), {"quantize": True, "tile": (3, 4, 4)}),
}


def stream_of(data, **options):
    return htrise.compress(data, batch_size=7, **{"rtol": 1e-3, "quantize": False, **options})


def close(found, expected, tolerance=2e-6):
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_array_equal(np.ma.getmaskarray(found), np.ma.getmaskarray(expected))
    found, expected = np.ma.filled(found, 0), np.ma.filled(expected, 0)
    np.testing.assert_allclose(found, expected, tolerance, tolerance * np.nan_to_num(np.abs(expected)).max(initial=0))


@pytest.mark.parametrize("at_once", [1 << 21, 300])
@pytest.mark.parametrize("case", CASES)
def test_the_measures_are_those_of_the_decoded_samples(case, at_once, monkeypatch):
    monkeypatch.setattr("htrise._api.measures._AT_ONCE", at_once)
    monkeypatch.setattr("htrise._api.measures._MOST_BYTES", at_once * 16)
    data, options = CASES[case]
    stream = stream_of(data, **options)
    stream.rewind(38)
    decoded, queries = stream[...], np.ma.concatenate([QUERIES, data[[3, 33]]])
    rows, asked = (np.nan_to_num(np.ma.filled(it, 0) * np.ones(1)).reshape(len(it), -1) for it in (decoded, queries))
    close(stream.mean(), decoded.mean(axis=0))
    close(stream.norms(), np.linalg.norm(rows, axis=1))
    close(stream.inner(), rows.conj() @ rows.T)
    close(stream.inner(queries), rows.conj() @ asked.T)
    indices, distances = stream.nearest(queries, k=3)
    expected = np.linalg.norm(asked[:, None] - rows, axis=2)
    close(distances, np.sort(expected)[:, :3], 1e-5)
    close(np.take_along_axis(expected, indices, 1), distances, 1e-5)


@pytest.mark.parametrize("case", ["plain", "single", "tree", "zscore", "zeros first"])
def test_nothing_is_decoded(case, monkeypatch):
    stream = stream_of(CASES[case][0], **CASES[case][1])
    monkeypatch.delattr(Reader, "read")
    assert stream.mean().shape == SHAPE
    assert stream.mean().dtype == stream.dtype
    close(stream.inner().diagonal(), stream.norms() ** 2, 1e-12)
    assert stream.nearest(CASES[case][0][[30, 17]])[0].tolist() == [[30], [17]]


@pytest.mark.parametrize("options", [{}, {"bound": "batch"}, {"rtol": 0}])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_any_magnitude(scale, options):
    stream = stream_of(scale * DATA, **options)
    decoded = stream[...] / scale
    close(stream.mean() / scale, decoded.mean(axis=0))
    close(stream.norms() / scale, np.linalg.norm(decoded.reshape(40, -1), axis=1))
    close(stream.inner(QUERIES) / scale, np.tensordot(decoded, QUERIES, ((1, 2, 3),) * 2))
    assert stream.nearest(scale * DATA[[30, 17]])[0].tolist() == [[30], [17]]


@pytest.mark.parametrize("case", ["single", "masked"])
@pytest.mark.parametrize(
    "arguments", [{}, {"axis": 0}, {"axis": 2}, {"axis": (-4, 1), "keepdims": True}, {"dtype": "f8"}]
)
def test_numpys_mean_keeps_its_meaning(case, arguments):
    stream = stream_of(CASES[case][0])
    found, expected = np.mean(stream, **arguments), np.mean(stream[...], **arguments)
    close(found, expected)
    assert found.dtype == expected.dtype


def test_empty_streams_and_wrong_arguments():
    empty, stream = htrise.Stream(0.1, quantize=False), stream_of(DATA)
    assert (empty.norms().shape, empty.inner().shape, stream.inner(DATA[:0]).shape) == ((0,), (0, 0), (40, 0))
    with pytest.raises(ValueError, match="no samples"):
        empty.mean()
    with pytest.raises(ValueError, match="at most"):
        stream.nearest(QUERIES, 41)
    with pytest.raises(ValueError, match=r"sample\[None\]"):
        stream.nearest(QUERIES[0])
    with pytest.raises(TypeError, match="datetime64"):
        htrise.compress(np.arange(3).astype("M8[s]"), 0).mean()


@pytest.mark.parametrize("name", ["sum", "mean", "var", "std"])
@pytest.mark.parametrize("case", ["plain", "single", "zscore", "exact", "chunks", "NaN", "masked", "complex"])
def test_statistics_are_numpys_along_any_axes(case, name, monkeypatch):
    monkeypatch.setattr("htrise._container.reading._DECODED_AT_ONCE", 1500)
    stream, function = stream_of(CASES[case][0], **CASES[case][1]), getattr(np, name)
    decoded = stream[...]
    wide = decoded.astype(np.result_type(decoded, float))
    close(getattr(stream, name)(), function(wide, axis=0))
    for axis in None, 0, -1, (0, 2), (3, 1), ():
        for options in {}, {"keepdims": True, **({"ddof": 1} if name in ("var", "std") and axis != () else {})}:
            found = function(stream, axis, **options)
            close(found, function(wide, axis, **options))
            assert case == "masked" or found.dtype == function(decoded, axis, **options).dtype
    if case != "masked":
        where, out = (noise(40, SHAPE, 5) > 0) | (np.arange(8)[:, None] == 2), np.empty((3, 10), wide.dtype)
        assert function(stream, (0, 2), out=out, where=where) is out
        close(out, function(wide, (0, 2), where=where))


def test_statistics_keep_their_digits():
    data = 1e9 + noise(3000, (700,))
    close(htrise.compress(data, 0).var(), data.var(axis=0), 1e-6)
    counts = np.full((5, 2), 2**60 + 1)
    assert htrise.compress(counts, 0).sum(initial=3).tolist() == [5 * (2**60 + 1) + 3] * 2
    assert htrise.compress(np.full((9, 2), 1e308), 0).mean(None) == pytest.approx(1e308)
    assert htrise.compress(np.array([[1.0], [np.inf], [2]]), 0).mean() == np.inf
    assert htrise.compress(np.arange(5).astype("m8[s]"), 0).mean() == np.timedelta64(2, "s")
    assert htrise.compress(np.arange(4.0), 0).var(mean=np.zeros(1), correction=2) == 7
    assert htrise.Stream(0.1, sample_shape=(2,)).sum().tolist() == [0, 0]
    with pytest.raises(TypeError, match="'ddof'"):
        htrise.compress(counts, 0).sum(ddof=1)


def test_statistics_hold_a_few_samples_at_a_time():
    stream, batch = htrise.Stream(0.1), smooth(32, (128, 256)).astype("f4")
    for _ in range(16):
        stream.append(batch)
    tracemalloc.start()
    try:
        for axis in 0, None, (1, 2):
            stream.std(axis)
            stream.mean(axis)
        assert tracemalloc.get_traced_memory()[1] < stream.nbytes / 2
    finally:
        tracemalloc.stop()
