"""Modes, reopening, saving and pickling."""

import copy
import os
import pickle

import numpy as np
import pytest

import htrise
from helpers import (
    SMALL,
    assert_carried_on,
    assert_holds,
    assert_same_bits,
    assert_within,
    checked_stream,
    noise,
    read,
    smooth,
    summary,
    under,
    write,
)

SHAPE = (3, 6, 8)
BATCHES = [smooth(count, SHAPE, seed) for seed, count in enumerate([3, 1, 4, 2])]
OPTIONS = [
    {},
    {"bound": "batch", "budget": "adaptive", "tree": (2, (0, 1))},
    {"field_axis": -3, "reshape": (3, 6, 2, 4)},
    {"field_axis": 0, "normalize": "zscore", "tree": "train"},
]


def test_write_then_read(codec, path):
    with htrise.open(path, "w", rtol=0.01, **codec) as stream:
        report = stream.append(BATCHES[0])
        stream.append_sample(BATCHES[1][0])
        written = stream[...]
    assert report.grew or codec["quantize"]
    assert report.seconds > 0
    assert report.error == pytest.approx(assert_within(BATCHES[0], written[:3], 0.01), rel=0.01)
    assert stream.stored_bytes == path.stat().st_size
    with htrise.open(str(path)) as reader:
        assert_same_bits(reader, written)
        assert_holds(reader, BATCHES[:2], 0.01)
        assert reader.stored_bytes == path.stat().st_size
        assert reader.compression_ratio == written.nbytes / path.stat().st_size


def test_modes(path):
    with pytest.raises(FileNotFoundError):
        htrise.open(path)
    assert len(read(write(path, BATCHES[:1], 0.1, "a"))) == 3
    with pytest.raises(FileExistsError):
        htrise.open(path, "x", 0.1)
    with pytest.raises(TypeError, match="rtol is missing"):
        htrise.open(path, "w")
    assert len(read(write(path, BATCHES[1:2], None, "a"))) == 4
    assert len(read(write(path, BATCHES[1:2], 0.1, "w"))) == 1
    path.unlink()
    assert len(read(write(path, BATCHES[2:3], 0.1, "x"))) == 4


def test_wrong_arguments_of_open(path):
    write(path, BATCHES, 0.1)
    with pytest.raises(ValueError, match="mode must be one of"):
        htrise.open(path, "r+")
    with pytest.raises(ValueError, match="rtol has no effect on reading"):
        htrise.open(path, rtol=0.1)
    with pytest.raises(TypeError, match="name of a file"):
        htrise.open(3)
    with pytest.raises(IsADirectoryError):
        htrise.open(path.parent)


def test_a_reader_cannot_write_and_a_closed_stream_cannot_read(path):
    content = write(path, BATCHES, 0.1).read_bytes()
    with htrise.open(path) as stream:
        for change in [lambda: stream.append(BATCHES[0]), lambda: stream.attrs.update(a=1)]:
            with pytest.raises(ValueError, match='open it with mode "a"'):
                change()
    stream.close()
    with pytest.raises(ValueError, match="is closed"):
        stream[0]
    with htrise.open(path, "a") as stream:
        pass
    with pytest.raises(ValueError, match="is closed"):
        stream.append(BATCHES[0])
    assert path.read_bytes() == content


def test_a_file_without_samples(codec, path):
    assert read(write(path, [], 0.01, field_axis=-1, **codec)).shape == (0,)
    with htrise.open(write(path, BATCHES, None, "a", field_axis=-1)) as stream:
        assert_holds(stream, BATCHES, 0.01, field_axis=-1)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("repeated", [False, True])
def test_reopening_carries_on_as_if_never_closed(codec, path, options, repeated):
    write(path, BATCHES[:1], 1e-3, **under(codec, options))
    for batch in BATCHES[1:]:
        write(path, [batch], 1e-3 if repeated else None, "a", **(under(codec, options) if repeated else {}))
    assert_carried_on(read(path), BATCHES, 1, 1e-3, **under(codec, options))


@pytest.mark.parametrize(
    "option",
    [
        {"budget": "uniform"},
        {"normalize": "maxabs"},
        {"field_axis": 1},
        {"tree": "flat"},
        {"reshape": (18, 8)},
        {"sample_shape": (18, 8)},
    ],
    ids=str,
)
def test_an_option_that_differs_from_the_files_is_refused(path, option):
    content = write(path, BATCHES, 0.1).read_bytes()
    with pytest.raises(ValueError, match=f"was written with {next(iter(option))}="):
        htrise.open(path, "a", **option)
    assert path.read_bytes() == content
    assert len(read(write(path, BATCHES[:1], None, "a"))) == 13  # the lock was released


def test_the_files_own_layout_may_be_given(path):
    with htrise.open(write(path, BATCHES[:1], 0.1, quantize=False)) as stream:
        layout = stream.layout
    assert len(read(write(path, BATCHES[1:2], None, "a", reshape=layout.reshape, tree=layout.tree))) == 4


@pytest.mark.parametrize("options", [{}, {"field_axis": 0}, {"normalize": "unitvec"}], ids=str)
def test_bounds_change_on_reopening_and_are_then_kept(codec, path, options):
    bounds = [(0, "sample"), (0.3, "batch"), (1e-9, "sample"), (0, "batch"), (1e-3, "sample")]
    before = np.empty((0, *SHAPE))
    for seed, (rtol, bound) in enumerate(bounds):
        batches = [smooth(2, SHAPE, seed), noise(1, SHAPE, seed)]
        write(path, batches[:1], rtol, "a", bound=bound, **under(codec, options))
        decoded = read(write(path, batches[1:], None, "a"))
        assert_same_bits(decoded[:-3], before)
        assert_within(batches[0], decoded[-3:-1], rtol, bound=bound, **options)
        assert_within(batches[1], decoded[-1:], rtol, bound=bound, **options)
        before = decoded


def test_error_follows_a_bound_changed_on_reopening(path):
    with htrise.open(write(path, BATCHES, 0.01, quantize=False, field_axis=0), "a", 0.5, bound="batch") as stream:
        stream.error(BATCHES[0])
        assert not stream.append(BATCHES[0]).grew
        found = stream.error(BATCHES[0])
    assert_same_bits(found, htrise.load_basis(path).error(BATCHES[0]))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_save_writes_the_file_that_open_would_have(codec, path, tmp_path, options):
    stream = checked_stream(BATCHES, 1e-3, **under(codec, options))
    stream.save(tmp_path / "saved.htr")
    assert (tmp_path / "saved.htr").read_bytes() == write(path, BATCHES, 1e-3, **under(codec, options)).read_bytes()
    assert stream.stored_bytes == path.stat().st_size


def test_save_replaces_a_file_even_its_own(path, tmp_path):
    expected = read(write(path, BATCHES, 0.01))
    path.chmod(0o640)
    with htrise.open(path) as stream:
        stream.save(path)
        assert_same_bits(stream, expected)
        with pytest.raises(FileNotFoundError, match="folder does not exist"):
            stream.save(tmp_path / "missing" / "run.htr")
    assert_same_bits(read(path), expected)
    assert (os.listdir(tmp_path), path.stat().st_mode & 0o777) == (["run.htr"], 0o640)


def test_save_takes_the_paths_that_open_does(path, tmp_path):
    stream = checked_stream(BATCHES, 0.01)
    stream.save(os.fsencode(path))
    assert_same_bits(read(os.fsencode(path)), stream)
    with pytest.raises(IsADirectoryError, match="names a folder"):
        stream.save(f"{tmp_path}/results/")
    assert os.listdir(tmp_path) == ["run.htr"]


@pytest.mark.parametrize("clone", [lambda it: pickle.loads(pickle.dumps(it)), copy.copy, copy.deepcopy])
@pytest.mark.parametrize("count", [0, 2])
def test_a_pickled_stream_carries_on_by_itself(codec, clone, count):
    stream = checked_stream(BATCHES[:count], 1e-3, field_axis=0, **codec)
    stream.attrs["step"] = 4
    before, twin = summary(stream), clone(stream)
    assert summary(twin) == before
    twin.append(BATCHES[2])
    assert summary(stream) == before
    stream.append(BATCHES[2])
    assert_carried_on(twin[...], [*BATCHES[:count], BATCHES[2]], count, 1e-3, field_axis=0, **codec)
    assert codec == SMALL or summary(stream) == summary(twin)


def test_a_stream_in_a_file_pickles_as_a_reader_of_that_moment(codec, path):
    with htrise.open(path, "w", 0.01, **codec) as stream:
        stream.append(BATCHES[0])
        pickled, expected = pickle.dumps(stream), stream[...]
        stream.append(BATCHES[1])
    assert len(pickled) < 200 + len(str(path))
    with pickle.loads(pickled) as reader:
        assert_same_bits(reader, expected)


@pytest.mark.parametrize("other", [BATCHES[1], -BATCHES[0]], ids=["another size", "the same size"])
def test_a_pickle_notices_that_its_file_was_overwritten(path, other):
    with htrise.open(write(path, BATCHES[:1], 0.01)) as stream:
        pickled = pickle.dumps(stream)
    write(path, [other], 0.01)
    with pytest.raises(ValueError, match="was overwritten"):
        pickle.loads(pickled)


def test_a_decomposition_and_a_report_pickle():
    tensor, report = htrise.decompose(BATCHES[0], 0.01), htrise.Stream(0.01).append(BATCHES[0])
    assert_same_bits(pickle.loads(pickle.dumps(tensor)).full(), tensor.full())
    assert pickle.loads(pickle.dumps(report)) == report
