"""The second reader agrees with htrise on files of `quantize=False`, so that docs/format.md stays true."""

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits, noise, read, smooth, write
from second_reader.file import Reader

SMOOTH = smooth(5, (4, 3, 5))
GROWING = [SMOOTH[:1], SMOOTH[1:]]
RANK_ONE = np.einsum("i,j,k,l->ijkl", *(2 + np.sin(np.arange(size)) for size in (3, 4, 5, 6)))
SINGLES = SMOOTH.astype(np.float32)

WITH_MISSING = np.select([SMOOTH > 0.9, SMOOTH < 0.2, SMOOTH < 0.3], [np.inf, -np.inf, np.nan], SMOOTH)
STRIPED = np.where(np.arange(5) == 1, np.nan, SMOOTH)


@pytest.mark.parametrize(
    ("batches", "rtol", "options", "feature"),
    [
        pytest.param(GROWING, 0.001, {}, "flags 3", id="float32 arithmetic"),
        pytest.param(GROWING, 0.01, {"tree": "flat", "budget": "uniform"}, "flags 1", id="float32 latents"),
        pytest.param([SINGLES[:1]], 1e-5, {}, "flags 0", id="float32 values"),
        pytest.param(GROWING, 1e-7, {"reshape": (2, 2, 3, 5), "tree": ((3, 0), (2, 1))}, "flags 0", id="tree"),
        pytest.param([smooth(1, (3, 12, 32))], 0.1, {"tree": "flat"}, "order", id="order"),
        pytest.param(GROWING, 0.01, {"tile": (3, 2, 9), "field_axis": 1}, "tiles moved back", id="tiles"),
        pytest.param(
            [smooth(2, (20, 21)) + 0.05 * np.eye(20, 21, 20)],
            None,
            {"max_error": 0.01, "tile": (8, 8)},
            "list",
            id="max_error",
        ),
        pytest.param(GROWING, 0.01, {"field_axis": -2}, "flags 7", id="fields"),
        pytest.param([SINGLES], 0.01, {"field_axis": 1, "normalize": "zscore"}, "flags 7", id="zscore"),
        pytest.param([1e200 * SMOOTH, 1e-310 * SMOOTH], 0.01, {}, "flags 7", id="huge and subnormal"),
        pytest.param([(SINGLES > 0.2) * np.finfo("f4").max], 0.3, {}, "flags 7", id="clamped"),
        pytest.param([0 * SMOOTH, SMOOTH], 0.01, {}, "flags 3", id="zeros first"),
        pytest.param([SMOOTH[:, 0, 0, 0]], 0.01, {}, "flags 3", id="scalars"),
        pytest.param([WITH_MISSING[:2], SMOOTH[:1], WITH_MISSING[2:]], 0.01, {}, "moving mask", id="moving mask"),
        pytest.param([STRIPED[:2], STRIPED[2:]], 0.01, {}, "shared mask", id="shared mask"),
        pytest.param([np.ma.masked_invalid(STRIPED)], 0, {}, "differences", id="masked"),
        pytest.param([RANK_ONE], 1e-17, {}, "bits", id="many corrections"),
        pytest.param([noise(9, (3, 4)).astype(np.float32)], 1e-6, {}, "values", id="noise"),
        pytest.param([SMOOTH.astype(">f4")], 0, {}, "values", id="big-endian"),
        pytest.param([np.arange(40_000).astype("M8[s]")], 0, {}, "values", id="several records"),
    ],
)
def test_samples(path, batches, rtol, options, feature):
    reader = Reader(write(path, batches, rtol, quantize=False, **options))
    assert feature in reader.seen
    assert_same_bits(reader.values, read(path))


def test_a_list_of_corrections_after_reopening(path):
    # Only eight values are not zero, so few need correcting.
    sparse = np.zeros((2, 8, 8, 8))
    sparse[:, :2, :2, :2] = noise(2, (2, 2, 2))
    reader = Reader(write(write(path, [sparse[:1]], 0, quantize=False), [sparse[1:]], 1e-30, "a", quantize=False))
    assert "list" in reader.seen
    assert_same_bits(reader.values, read(path))


@pytest.mark.parametrize("rtol", [0.01, 1e-9])
def test_sums_of_more_than_one_run(path, rtol):
    htrise.compress(noise(400, (150,)), rtol, tree="flat", quantize=False).basis().save(path)
    assert Reader(path).values is None
    reader = Reader(write(path, [noise(1, (150,), seed=1)], None, "a"))
    assert "runs" in reader.seen
    assert_same_bits(reader.values, read(path))


def test_variables_and_rewinds(path):
    fixed = {"mask": np.ma.masked_less(np.arange(300).reshape(2, -1), 9), "text": np.array(["a", "b\xe9"], object)}
    with htrise.File(path, "w") as file:
        file.attrs["title"] = "run"
        file.create("g/u", 0.01, quantize=False, dims=("t", "z", "y", "x"))
        file.create("t", 0)
        for name, array in fixed.items():
            file.store(name, array)
        file.append({"g/u": SMOOTH[:3], "t": [0, 1, 2]})
        file.rewind(2)
        file.append({"g/u": SMOOTH[3:], "t": [5, 6]})
        expected = file["g/u"][...]
    u, t, *arrays = (Reader(path, number) for number in range(4))
    assert (u.declared, u.file_attrs) == ({"name": "g/u", "dims": list("tzyx")}, {"title": {"value": "run"}})
    assert_same_bits(u.values, expected)
    assert t.values.tolist() == [0, 1, 5, 6]
    assert [array.values.tolist() for array in arrays] == [array.tolist() for array in fixed.values()]


def test_attributes(path):
    with htrise.open(path, "w", 0.1, quantize=False) as stream:
        stream.attrs.update(units="m/s", gone=1, step=0.5, levels=np.array([[1, 2]], ">i2"), scale=np.uint8(3))
        del stream.attrs["gone"]
    assert Reader(path).attrs == {
        "units": {"value": "m/s"},
        "gone": None,
        "step": {"form": "python", "dtype": "<f8", "shape": [], "hex": "000000000000e03f"},
        "levels": {"form": "array", "dtype": "<i2", "shape": [1, 2], "hex": "01000200"},
        "scale": {"form": "scalar", "dtype": "|u1", "shape": [], "hex": "03"},
    }
