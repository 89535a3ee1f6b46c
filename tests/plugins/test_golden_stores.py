"""Stored files that pin the filter's parameters and the codecs' metadata. They are never written again.

As a script, this writes those that are missing.
"""

import hashlib
import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import htrise

numcodecs, zarr = map(pytest.importorskip, ["numcodecs", "zarr"])

FOLDER = Path(__file__).with_name("golden")
SHAPE, CHUNKS = (3, 10, 12), (1, 10, 8)
# A type, a fill value, the options, and the filter's parameters up to the chunk's shape.
CASES = {
    "default": ("<f4", -999.5, {"max_error": 0.05}, [1, 0, 5, 2, *[0] * 8, 11, 0xC479E000]),
    "lossless": ("<u1", 255, {"rtol": 0}, [1, *[0] * 11, 3, 255]),
    "integers": (">i2", -2, {"max_error": 20, "effort": "fast"}, [1, 4, 20, 0, *[0] * 8, 260, 0xFEFF]),
    "pointwise": (
        ">f8",
        2.0,
        {"pointwise_rtol": 0.01, "pointwise_floor": 1.5, "keep_sign": True},
        [1, 2, 0, 0, 1, 2, 15, 1, 0, 0, 0, 0, 268, 0x40, 0],
    ),
    "whole": (
        "<c8",
        0,
        {"range_error": 0.002, "rtol": 0.03, "whole_chunks": True, "effort": "small"},
        [1, 9, *[0] * 6, 2, 3, 3, 2, 13, 0, 0],
    ),
}
STORES = ["filter.h5", "format2.zarr", "format3.zarr"]


def write(path):
    root = h5py.File(path, "w") if path.suffix == ".h5" else zarr.open_group(path, zarr_format=int(path.stem[-1]))
    t, y, x = np.indices(SHAPE)
    for name, (dtype, fill, options, _) in CASES.items():
        values = np.where(x + y == 9, fill, (y * y + 7 * t + x * y / 3 + 3)).astype(dtype)
        if path.suffix == ".h5":
            filtering = {"fillvalue": np.array(fill, dtype), **htrise.hdf5.Filter(**options)}
            root.create_dataset(name, data=values, chunks=CHUNKS, **filtering)
        elif path.stem == "format2":
            codec = numcodecs.get_codec({"id": "htrise", "fill_value": fill, **options})
            root.create_array(name, data=values, chunks=SHAPE, fill_value=fill, compressors=codec, order="F")
        else:
            own = {"serializer": htrise.zarr.Codec(**options), "compressors": None, "shards": (3, 10, 16)}
            root.create_array(name, data=values, chunks=CHUNKS, fill_value=fill, **own)
    return root


def opened(path):
    assert htrise.hdf5.Filter.filter_id == 48210
    return h5py.File(path) if path.suffix == ".h5" else zarr.open_group(path, mode="r")


def digests(root):
    return {name: hashlib.sha256(root[name][...].astype(case[0]).tobytes()).hexdigest() for name, case in CASES.items()}


@pytest.mark.parametrize("store", STORES)
def test_they_decode_to_the_same_bits(store):
    assert digests(opened(FOLDER / store)) == json.loads((FOLDER / "expected.json").read_text())[store]


def test_the_filter_has_the_same_parameters(tmp_path):
    written = {name: case[-1] for name, case in CASES.items()}
    stored = written | {"integers": [1, 4, 2, 2**32 - 1, *written["integers"][4:]]}  # 20 as 2 x 10^1
    for root, expected in ((opened(FOLDER / "filter.h5"), stored), (write(tmp_path / "filter.h5"), written)):
        with root:
            for name, words in expected.items():
                assert root[name].id.get_create_plist().get_filter(0)[2] == (*words, 10, 8)


def test_the_codecs_have_the_same_metadata(tmp_path):
    for store in STORES[1:]:
        write(tmp_path / store)
    for folder in (FOLDER, tmp_path):
        for name, (_, fill, options, _) in CASES.items():
            compressor = json.loads((folder / "format2.zarr" / name / ".zarray").read_text())["compressor"]
            assert compressor == {"id": "htrise", "fill_value": fill, **options}
            (sharding,) = json.loads((folder / "format3.zarr" / name / "zarr.json").read_text())["codecs"]
            assert sharding["configuration"]["codecs"] == [{"name": "htrise", "configuration": options}]


if __name__ == "__main__":
    expected = FOLDER / "expected.json"
    known = json.loads(expected.read_text()) if expected.exists() else {}
    known |= {store: digests(write(FOLDER / store)) for store in STORES if store not in known}
    expected.write_text(json.dumps(known, indent=1) + "\n")
