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
    data, options = CASES[case]
    stream = stream_of(data, **options)
    stream.rewind(38)
    decoded, queries = stream[...], np.ma.concatenate([QUERIES, data[[3, 33]]])
    rows, asked = (np.nan_to_num(np.ma.filled(it, 0).astype(float)).reshape(len(it), -1) for it in (decoded, queries))
    close(stream.mean(), decoded.mean(axis=0))
    close(stream.norms(), np.linalg.norm(rows, axis=1))
    close(stream.inner(), rows @ rows.T)
    close(stream.inner(queries), rows @ asked.T)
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
