"""What each option does, and the message for a wrong one."""

import numpy as np
import pytest

import htrise
import reference
from helpers import NORMALISATIONS, assert_holds, assert_same_bits, assert_within, checked_stream, noise, smooth
from htrise._threads import check_threads

SHAPE = (3, 4, 5, 6)


@pytest.mark.parametrize(
    ("options", "reshape", "tree"),
    [
        ({"tree": "balanced"}, SHAPE, ((0, 1), (2, 3))),
        ({"tree": "flat"}, SHAPE, (0, 1, 2, 3)),
        ({"tree": "train"}, SHAPE, (((0, 1), 2), 3)),
        ({"tree": [[0, 2], [np.int64(3), (1,)]]}, SHAPE, ((0, 2), (3, 1))),
        ({"reshape": (2, 6, 5, 2, 3)}, (2, 6, 5, 2, 3), (((0, 1), 2), (3, 4))),
        ({"reshape": [10, 36], "tree": (1, 0)}, (10, 36), (1, 0)),
        ({"reshape": 360}, (360,), (0,)),
    ],
)
def test_layout(options, reshape, tree):
    stream = checked_stream([smooth(3, SHAPE)], 0.01, quantize=False, **options)
    assert (stream.layout.reshape, stream.layout.tree) == (reshape, tree)
    assert stream.ranks.keys() == {reference.modes_of(node) for layer in reference.layers_of(tree) for node in layer}


def test_long_axes_are_factored():
    stream = checked_stream([smooth(2, (1024, 3))], 0.01, quantize=False)
    assert max(stream.layout.reshape) <= 32


def test_sample_shape_is_fixed_beforehand():
    stream = htrise.Stream(0.1, sample_shape=[4, 5])
    assert stream.shape == stream[...].shape == (0, 4, 5)
    with pytest.raises(ValueError, match=r"\(5, 4\).*\(4, 5\)"):
        stream.append(noise(1, (5, 4)))


def test_the_batch_bound_lets_a_faint_sample_go():
    batch = smooth(4, SHAPE)
    batch[2] = 1e-4 * noise(1, SHAPE)
    loose, strict = (
        checked_stream([batch], 0.01, quantize=False, bound="batch"),
        checked_stream([batch], 0.01, quantize=False),
    )
    assert reference.relative_errors(batch, loose[...]).max() > 0.5
    assert loose.stored_bytes < strict.stored_bytes


@pytest.mark.parametrize("axis", [0, 2, -1])
def test_pressure_cannot_drown_the_velocities(codec, axis):
    batches = [np.moveaxis(smooth(4, SHAPE, seed), 1, axis % 4 + 1) for seed in range(3)]
    for batch in batches:
        fields = np.moveaxis(batch, axis % 4 + 1, 0)
        fields[0] += 1e5
        fields[2] = 1e-3 * np.sin(9 * fields[2])
    checked_stream(batches, 0.01, field_axis=axis, **codec)
    assert (
        reference.relative_errors(batches[0], checked_stream(batches, 0.01, **codec)[:4], field_axis=axis).max() > 0.5
    )


@pytest.mark.parametrize("bound", ["sample", "batch"])
@pytest.mark.parametrize("field_axis", [None, 0])
@pytest.mark.parametrize("normalize", NORMALISATIONS)
def test_normalisation_is_undone_on_reading(codec, normalize, field_axis, bound):
    batch = smooth(4, SHAPE) * np.geomspace(1e-9, 1e9, 4).reshape(4, 1, 1, 1, 1)
    batch[:, 1] *= -50
    batch[1], batch[2, 0] = 7.5, 0
    stream = checked_stream([batch], 1e-3, normalize=normalize, field_axis=field_axis, bound=bound, **codec)
    assert (stream[1] == 7.5).all()


def test_compress():
    array = smooth(7, SHAPE)
    whole, parts = htrise.compress(array, 0.01), htrise.compress(array, rtol=0.01, batch_size=3, bound="batch")
    assert whole.shape == parts.shape == array.shape
    assert_within(array, whole[...], 0.01)
    assert_same_bits(parts, checked_stream(np.split(array, [3, 6]), 0.01, bound="batch"))
    assert htrise.compress(array[:0], 0.01).shape == (0, *SHAPE)
    assert_holds(htrise.compress([1.0, 2, 3], 0.01), [np.array([1.0, 2, 3])], 0.01)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rtol": None}, TypeError, "rtol is missing"),
        ({"rtol": "0.1"}, TypeError, "rtol must be a number"),
        ({"rtol": True}, TypeError, "rtol must be a number"),
        *[({"rtol": rtol}, ValueError, "at least 0 and below 1") for rtol in (-0.1, 1, np.nan, np.inf)],
        *[({"max_error": limit}, ValueError, "finite and above 0") for limit in (-1, np.nan, np.inf, (1, 0), ())],
        ({"max_error": "1"}, TypeError, "max_error must be a number"),
        ({"max_error": (1, 2)}, ValueError, "no field_axis"),
        ({"max_error": (1, 2), "field_axis": 0, "sample_shape": (3, 2)}, ValueError, "2 numbers.*3 fields"),
        ({"tile": (4, 0)}, ValueError, "at least 1"),
        ({"tile": 4, "sample_shape": (8, 8)}, ValueError, "a size for each of its axes"),
        ({"tile": (4, 9), "sample_shape": (8, 8), "reshape": (8, 8)}, ValueError, r"tile of shape \(4, 8\) holds 32"),
        ({"bound": "value"}, ValueError, "bound must be one of 'sample', 'batch'"),
        ({"budget": "even"}, ValueError, "budget must be one of"),
        ({"effort": "best"}, ValueError, "effort must be one of 'fast', 'balanced', 'small'"),
        ({"normalize": True}, ValueError, "normalize must be one of"),
        ({"quantize": "no"}, TypeError, "True or False"),
        ({"threads": 0}, ValueError, "threads must be at least 1"),
        ({"threads": 1.5}, TypeError, "threads must be an integer"),
        ({"threads": np.array([1, 2])}, TypeError, "threads must be an integer"),
        ({"field_axis": "u"}, TypeError, "field_axis must be an integer"),
        ({"field_axis": 2, "sample_shape": (3, 4)}, ValueError, "do not count the batch axis"),
        ({"sample_shape": (3, 0)}, ValueError, "at least 1"),
        ({"sample_shape": (3, 2.5)}, TypeError, "must be an integer"),
        ({"sample_shape": (1 << 21, 1 << 21)}, ValueError, "past the limit"),
        ({"reshape": (-1, 2)}, ValueError, "at least 1"),
        ({"reshape": (5, 2), "sample_shape": (3, 4)}, ValueError, "holds 10 values.*holds 12"),
        ({"reshape": (1,) * 40}, ValueError, "more than the limit"),
        ({"tree": "binary"}, ValueError, "give one of"),
        ({"tree": ((0, 1), 3)}, ValueError, "misses mode 2"),
        ({"tree": (0, 10**12)}, ValueError, "limit"),
        ({"tree": ((0, 1), 1)}, ValueError, "repeats mode 1"),
        ({"tree": (0, -1)}, ValueError, "mode -1, which does not exist"),
        ({"tree": (0, 1, 2), "reshape": (3, 4)}, ValueError, "mode 2, which does not exist"),
        ({"tree": (0, ())}, ValueError, "empty group"),
        ({"tree": (0, 1.0)}, TypeError, "tree holds 1.0"),
        ({"tolerance": 0.1}, TypeError, "tolerance"),
    ],
    ids=lambda value: str(value)[:40] if isinstance(value, dict) else "",
)
def test_wrong_options_are_refused_before_a_file_is_touched(path, options, error, message):
    options = {"rtol": 0.1} | options
    with pytest.raises(error, match=message):
        htrise.Stream(**options)
    for mode in "wxa":
        with pytest.raises(error, match=message):
            htrise.open(path, mode, **options)
    assert not path.exists()


def test_numpy_scalars_and_arrays_are_good_options():
    options = {
        "field_axis": np.int8(0),
        "reshape": np.array([12, 30]),
        "tree": np.array([1, 0]),
        "threads": np.int64(2),
    }
    stream = checked_stream([smooth(2, SHAPE)], np.float32(0.25), quantize=np.False_, **options)
    assert stream.layout == htrise.Layout((12, 30), (1, 0))


@pytest.mark.parametrize(
    ("first", "later", "rtol", "max_error"),
    [
        ({"rtol": 0.1}, {"max_error": 2}, 0.1, 2),
        ({"max_error": 2}, {"rtol": 0.1}, 0.1, 2),
        ({"max_error": 2}, {"max_error": np.array([1, 3])}, None, (1, 3)),
        ({"max_error": [1, 3]}, {}, None, (1, 3)),
        ({"max_error": 2}, {"max_error": 0}, 0, None),
        ({"max_error": 0}, {"max_error": 2}, None, 2),
        ({"rtol": 0}, {"max_error": 2, "rtol": 0.1}, 0.1, 2),
    ],
)
def test_a_bound_that_is_left_out_on_reopening_stays(path, first, later, rtol, max_error):
    htrise.open(path, "w", field_axis=0, sample_shape=(2, 5), tile=(1, 8), **first).close()
    with htrise.open(path, "a", tile=(1, 8), **later) as stream:
        assert [stream.options[name] for name in ("rtol", "max_error", "tile")] == [rtol, max_error, (1, 5)]


def test_wrong_arguments_of_compress():
    with pytest.raises(ValueError, match="batch_size must be at least 1"):
        htrise.compress(np.ones((2, 3)), 0.1, batch_size=0)
    with pytest.raises(ValueError, match="no axis of samples"):
        htrise.compress(1.0, 0.1)


def test_threads_from_the_environment(monkeypatch):
    monkeypatch.delenv("HTRISE_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "many")
    assert check_threads(None) >= 1
    monkeypatch.setenv("OMP_NUM_THREADS", "37,2")
    assert check_threads(None) == 37
    monkeypatch.setenv("HTRISE_NUM_THREADS", "41")
    assert (check_threads(None), check_threads(3)) == (41, 3)
    monkeypatch.setenv("HTRISE_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="HTRISE_NUM_THREADS must be a positive integer"):
        htrise.Stream(0.1)
