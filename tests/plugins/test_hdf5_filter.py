"""What is the HDF5 filter's own: its parameters, its refusals, and its hosts."""

import h5py
import numpy as np
import pytest

import htrise
from helpers import run_python
from htrise._api.plugins import plugin_folder
from htrise._cli import main
from htrise.hdf5 import Filter

VALUES = np.random.default_rng(0).normal(size=(30, 40)).cumsum(1).astype("f4")


@pytest.fixture
def file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", rdcc_nbytes=0) as file:
        yield file


def parameters(dataset):
    return dataset.id.get_create_plist().get_filter(0)[2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rtol": 0}, (1, 0)),
        ({"max_error": 0, "pointwise_rtol": 0.1}, (1, 0)),
        ({"max_error": 0.05}, (1, 0, 5, 2)),
        ({"max_error": 2 / 3, "effort": "fast"}, (1, 4, 666666666, 9)),
        ({"max_error": 1500, "keep_sign": True}, (1, 2, 1500, 0)),
        ({"max_error": 10}, (1, 0, 10, 0)),
        ({"max_error": 999_999_990}, (1, 0, 999_999_990, 0)),
        ({"max_error": 1e9}, (1, 0, 1, 2**32 - 9)),
        ({"pointwise_rtol": 1e-3, "pointwise_floor": np.float32(0.5)}, (1, 0, 0, 0, 1, 3, 5, 1)),
        ({"rtol": 0.25, "whole_chunks": True, "effort": "small"}, (1, 9, *[0] * 8, 25, 2)),
    ],
    ids=str,
)
def test_the_parameters(options, words):
    assert dict(Filter(**options)) == {"compression": 48210, "compression_opts": words}


@pytest.mark.parametrize("options", [{}, {"keep_sign": True}])
def test_no_bound_suggests_those_that_the_filter_takes(options):
    with pytest.raises(TypeError, match="a bound is missing; give max_error or pointwise_rtol, or rtol=0 "):
        Filter(**options)


@pytest.mark.parametrize("bound", [5e-324, 1e-300, 0.05, 1500.0, 1.5e300])
def test_a_stored_chunk_is_that_of_pack_with_the_same_bound(file, bound):
    dataset = file.create_dataset("u", data=VALUES, chunks=VALUES.shape, compression=Filter(max_error=bound))
    skipped, chunk = dataset.id.read_direct_chunk((0, 0))
    assert not skipped
    assert np.float64(bound).tobytes() in chunk[:60]
    np.testing.assert_array_equal(htrise.unpack(chunk), dataset[...])


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_many_axes_take_at_most_twenty_parameters(file, dtype):
    values = VALUES.reshape(2, 1, 3, 5, 2, 2, 1, 2, 5).astype(dtype)
    dataset = file.create_dataset("u", data=values, chunks=values.shape, **Filter(max_error=0.1))
    assert len(parameters(dataset)) == 20
    assert 0 < np.abs(dataset[...] - values).max() <= 0.1


def test_copied_parameters_get_the_new_type_and_chunks(file):
    first = file.create_dataset("a", data=VALUES, chunks=(7, 9), **Filter(max_error=0.1))
    values = VALUES.astype(">f8").reshape(3, 10, 40)
    second = file.create_dataset(
        "b", data=values, chunks=(2, 4, 40), compression=48210, compression_opts=parameters(first)
    )
    assert parameters(second) == (1, 0, 1, 1, *[0] * 8, 256 + 12, 0, 0, 2, 4, 40)
    assert 0 < np.abs(second[...] - values).max() <= 0.1


def test_enumerations_and_booleans_stay_exact(file):
    kinds = h5py.enum_dtype({"land": 0, "sea": 1, "ice": 7}, ">i2")
    for name, values in {"a": np.choose(VALUES.astype(int) % 3, [0, 1, 7]).astype(kinds), "b": VALUES > 0}.items():
        dataset = file.create_dataset(name, data=values, **Filter(max_error=3))
        np.testing.assert_array_equal(dataset[...], values)
        assert dataset.id.get_storage_size() < values.nbytes / 2


def test_a_checksum_may_follow_it(file):
    dataset = file.create_dataset("u", data=VALUES, fletcher32=True, **Filter(max_error=0.1))
    assert 0 < np.abs(dataset[...] - VALUES).max() <= 0.1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((5, 2), "version, which is 1 for this htrise, not 5"),
        ((1, 0, 5), "two whole numbers for each bound"),
        ((1, 0, *np.float64([0.05]).view("u4")), "digits and its decimals"),
        ((1, 0, 0, 2), "digits and its decimals"),
        ((1, 0, 9, 2**32 - 330), "max_error must be finite"),
        ((1, 12, 5, 2), "flags"),
        ((1, 0, 0, 0, 2, 0), "pointwise_rtol must be"),
        ((1, 0, 5, 2, 0, 0, 1, 0), "pointwise_floor needs"),
        ((1, 0, *[0] * 6, 1, 3), "errors would add up"),
        ((1, 0, *[0] * 8, 1, 3), "errors would add up"),
    ],
    ids=str,
)
def test_bad_parameters_are_refused_at_creation(file, words, message):
    with pytest.raises(ValueError, match=f"htrise: .*{message}"):
        file.create_dataset("u", data=VALUES, compression=48210, compression_opts=words)


@pytest.mark.parametrize("dtype", ["S4", "V8", [("x", "f4"), ("y", "f4")], [("r", "f4"), ("i", "i4")], ("f4", 3)])
def test_other_types_are_refused(file, dtype):
    with pytest.raises(ValueError, match="htrise: the filter takes only integers"):
        file.create_dataset("u", (8, 8), np.dtype(dtype), **Filter(max_error=0.1))


def test_bfloat16_is_not_taken_for_float16(file):
    bfloat = h5py.h5t.IEEE_F32LE.copy()
    bfloat.set_fields(15, 7, 8, 0, 7)
    bfloat.set_size(2)
    file["type"] = h5py.Datatype(bfloat).dtype
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_chunk((8,))
    properties.set_filter(48210, 0, (1, 0, 1, 1))
    with pytest.raises(ValueError, match="htrise: the filter takes only integers"):
        h5py.h5d.create(file.id, b"u", bfloat, h5py.h5s.create_simple((8,)), properties)


@pytest.mark.parametrize("other", [{"shuffle": True}, {"scaleoffset": 2}], ids=str)
def test_a_filter_before_it_is_refused(file, other):
    with pytest.raises(ValueError, match=r"htrise: .*must come first"):
        file.create_dataset("u", data=VALUES, **other, **Filter(max_error=0.1))


def test_a_bad_chunk_gives_a_message_and_no_numbers(file):
    dataset = file.create_dataset("u", data=VALUES, chunks=VALUES.shape, **Filter(max_error=0.1))
    chunk = dataset.id.read_direct_chunk((0, 0))[1]
    cases = [
        (chunk[:-1], "cut short"),
        (chunk + b"\0", "other bytes follow"),
        (chunk[:-9] + bytes([chunk[-9] ^ 1]) + chunk[-8:], "fails its checksum"),
        (b"HTC\x07" + chunk[4:], "upgrade htrise"),
        (b"?", "does not start as a chunk"),
        (htrise.pack(VALUES.T, 0), "type or shape is not the dataset's"),
        (htrise.pack(VALUES.view("i4"), 0), "type or shape is not the dataset's"),
        (htrise.pack(np.broadcast_to(VALUES, (3, 30, 40)), 0), "type or shape is not the dataset's"),
    ]
    for bad, message in cases:
        dataset.id.write_direct_chunk((0, 0), bad)
        with pytest.raises(OSError, match=f"htrise: .*{message}"):
            dataset[...]
    dataset.id.write_direct_chunk((0, 0), htrise.pack(VALUES[None].astype(">f4"), 0))
    np.testing.assert_array_equal(dataset[...], VALUES)


def test_two_copies_of_hdf5_share_the_plugin_without_importing_htrise(tmp_path, capsys):
    code = """if True:
        import sys, h5py, netCDF4, numpy as np
        values = np.linspace(0, 9, 600).reshape(20, 30) ** 2
        for turn in range(2):
            with h5py.File(sys.argv[1], "w") as file:
                file.create_dataset("u", data=values, compression=48210, compression_opts=(1, 0, 5, 2))
            with netCDF4.Dataset(sys.argv[1]) as file:
                assert 0 < abs(file["u"][:] - values).max() <= 0.05
        assert "htrise" not in sys.modules
    """
    assert main(["plugin-path"]) == 0
    assert capsys.readouterr().out == f"{plugin_folder()}\n"
    done = run_python(code, tmp_path / "a.h5", HDF5_PLUGIN_PATH=str(plugin_folder()), HTRISE_NUM_THREADS="2")
    assert (done.returncode, done.stderr) == (0, "")
