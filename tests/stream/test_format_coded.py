"""The second reader agrees with the quantised writer, whatever that chooses. The golden files hold each feature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import DTYPES, assert_same_bits, cast, noise, read, smooth, write
from htrise._codecs.legacy.levels import Grid, pack_levels
from second_reader.coder import read_levels
from second_reader.cursor import Cursor
from second_reader.file import Reader

SMOOTH = smooth(8, (2, 9, 21))
ROUGH = SMOOTH + 0.02 * noise(8, (2, 9, 21))


@pytest.mark.parametrize(
    ("batches", "rtol", "options"),
    [
        pytest.param([ROUGH[:5], ROUGH[5:]], 0.01, {}, id="batches"),
        pytest.param(ROUGH[:, None].astype(">f4"), 0.01, {"field_axis": 0}, id="single samples"),
        pytest.param([SMOOTH[:2, 0]], 1e-9, {"bound": "batch"}, id="float64"),
        pytest.param([ROUGH], 0.05, {"field_axis": 1, "normalize": "zscore"}, id="zscore"),
        pytest.param([1e200 * SMOOTH[:2], 1e-310 * SMOOTH[:2], 0 * SMOOTH[:2]], 0.01, {}, id="huge, tiny and zero"),
        pytest.param([ROUGH], None, {"max_error": (0.03, 0.01), "field_axis": 0}, id="max_error"),
        pytest.param([SMOOTH[:1], SMOOTH[1:]], 0.01, {"tile": (2, 4, 8), "tree": "train"}, id="tiles"),
        pytest.param([smooth(300, ())], 0.1, {"bound": "batch"}, id="scalars"),
    ],
)
def test_coded_samples(path, batches, rtol, options):
    reader = Reader(write(path, batches, rtol, effort="small", **options))
    assert "kind 14" in reader.seen
    assert_same_bits(reader.values, read(path))


@pytest.mark.parametrize("dtype", DTYPES)
def test_lossless_samples(path, dtype):
    reader = Reader(write(path, [cast(SMOOTH[:2] - 0.5, dtype)], 0, effort="small"))
    assert "kind 15" in reader.seen
    assert_same_bits(reader.values, read(path))


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.booleans(), st.booleans(), st.booleans())
def test_levels_under_any_weights(seed, trellis, paired, has_prior):
    rng = np.random.default_rng(seed)
    shape = (*rng.integers(1, 5, rng.integers(0, 5)).tolist(), int(rng.integers(1, 50)))
    periods = [int(rng.integers(2, max(size, 2) + 1)) for size in shape]
    grid = Grid.of(shape, periods)
    grid = grid._replace(cuts=tuple(cut for cut in range(1, max(grid.shape[:3])) if rng.random() < 0.2))
    codes = (rng.integers(0, 33, 52) * (rng.random(52) < rng.random()) * (np.arange(52) < 52 - 4 * paired)).tolist()
    values = rng.standard_normal(shape) * (rng.random(shape) < rng.random() ** 4) * 2.0 ** rng.choice([0, 2, 9, 45])
    levels = grid.coder().quantise(values, 1.0, 1)[0] if trellis else np.rint(values) + 0.0
    prior = (abs(np.roll(levels, 1)) / 3).astype(np.float32) if has_prior else None
    cursor = Cursor(pack_levels(levels, grid, tuple(codes), prior, trellis, 1), set())
    np.testing.assert_array_equal(read_levels(cursor, shape, periods, codes, prior, trellis), levels)
    assert not cursor.rest
