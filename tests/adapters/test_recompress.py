import numpy as np
import pytest

import htrise
from helpers import noise, smooth
from htrise._api import comparison, inspection
from htrise._cli import main
from reference import relative_errors

SHAPE = (3, 12, 20)
DATA = smooth(24, SHAPE) + 0.002 * noise(24, SHAPE)
UNEVEN = DATA * np.logspace(0, 4, 24)[:, None, None, None] * [[[1]], [[1e3]], [[1e-3]]]
LAND = noise(24, SHAPE, 1) > 1.5


def stated(stream):
    return [(start, stop, bound.rtol) for start, stop, bound in inspection.batches(stream)]


@pytest.mark.parametrize("normalize", [None, "maxabs", "zscore"])
@pytest.mark.parametrize("field_axis", [None, 0])
@pytest.mark.parametrize("bound", ["sample", "batch"])
def test_the_bound_holds_against_the_originals_also_the_second_time(bound, field_axis, normalize, codec, path):
    scope = {"bound": bound, "field_axis": field_axis, "normalize": normalize}
    stream = htrise.compress(UNEVEN, 1e-4, batch_size=8, **scope, **codec)
    batches = [(0, 8), (8, 16), (16, 24)]
    for rtol in (0.003, 0.1):
        before, stream = stream, stream.recompress(rtol)
        stream.save(path)
        with htrise.open(path) as saved:
            assert saved.stored_bytes < before.stored_bytes
            assert saved.options == before.options | {"rtol": rtol}
            assert stated(saved) == [(*batch, rtol) for batch in (batches if bound == "batch" else [(0, 24)])]
            np.testing.assert_array_equal(saved[...], stream[...])
        for start, stop in batches:
            assert relative_errors(UNEVEN[start:stop], stream[start:stop], **scope).max() <= rtol


@pytest.mark.parametrize("old", [0.05, 0.3])
def test_the_codec_gets_only_what_is_left_of_the_bound(old, codec):
    data = noise(24, SHAPE)
    stream = htrise.compress(data, old, **codec)
    smaller = stream.recompress(0.9, budget="sequential")
    assert relative_errors(stream[...], smaller[...]).max() <= (0.9 - old) / (1 + old)


@pytest.mark.parametrize("limits", [1e-4, (1e-4, 1e-3, 1e-5)])
@pytest.mark.parametrize("rtol", [None, 1e-4])
def test_max_error_holds_against_the_originals(limits, rtol, codec):
    stream = htrise.compress(DATA, rtol, max_error=limits, field_axis=0, **codec)
    for factor in (8, 64):
        wanted = factor * np.array(limits)
        smaller = stream.recompress(rtol and factor * rtol, max_error=wanted)
        assert smaller.stored_bytes < stream.stored_bytes
        np.testing.assert_array_equal(smaller.options["max_error"], wanted)
        assert (np.abs(smaller[...] - DATA).max(axis=(0, 2, 3)) <= wanted).all()
        assert (np.abs(smaller[...] - stream[...]).max(axis=(0, 2, 3)) <= wanted - stream.options["max_error"]).all()
        assert rtol is None or relative_errors(DATA, smaller[...], field_axis=0).max() <= factor * rtol
        stream = smaller


def test_max_error_gives_a_relative_bound_where_samples_are_large_enough(codec):
    smaller = htrise.compress(DATA, max_error=1e-4, **codec).recompress(0.02)
    assert (smaller.options["rtol"], smaller.options["max_error"]) == (0.02, None)
    assert relative_errors(DATA, smaller[...]).max() <= 0.02
    with pytest.raises(ValueError, match="sample 24 outside"):
        htrise.compress([*DATA, 1e-4 * DATA[0]], max_error=1e-4, **codec).recompress(0.02)


def test_tiles_and_a_change_of_codec(codec):
    stream = htrise.compress(DATA, 1e-4, tile=(3, 8, 8), **codec)
    for quantize in (False, True):
        smaller = stream.recompress(0.02, quantize=quantize)
        assert (smaller.layout.tile, smaller.options["quantize"]) == ((3, 8, 8), quantize)
        assert relative_errors(DATA, smaller[...]).max() <= 0.02


@pytest.mark.parametrize("bounds", [{"rtol": 0.02}, {"max_error": 20}])
@pytest.mark.parametrize("dtype", ["i2", ">f4", "i8"])
def test_a_lossless_stream_takes_either_bound(dtype, bounds, codec):
    data = (1000 * DATA).astype(dtype)
    smaller = htrise.compress(data, 0, **codec).recompress(**bounds)
    assert smaller.compression_ratio == data.nbytes / smaller.stored_bytes > 2
    assert relative_errors(data, smaller[...]).max() <= bounds.get("rtol", 1)
    assert np.abs(smaller[...] - data).max() <= bounds.get("max_error", np.inf)


@pytest.mark.parametrize("masked", [False, True])
def test_missing_values_stay(masked, codec):
    data = np.ma.MaskedArray(DATA, LAND) if masked else np.where(LAND, np.nan, DATA)
    decoded = htrise.compress(data, 1e-4, batch_size=5, **codec).recompress(0.02)[...]
    np.testing.assert_array_equal(decoded.mask if masked else np.isnan(decoded), LAND)
    assert relative_errors(np.where(LAND, 0, DATA), np.where(LAND, 0, decoded)).max() <= 0.02


def test_batches_of_different_bounds_and_appending_afterwards(codec, path):
    for start, (rtol, bound) in enumerate([(1e-4, "sample"), (1e-3, "batch"), (0, "sample")]):
        with htrise.open(path, "a", rtol, bound=bound, **codec) as stream:
            stream.append(DATA[6 * start : 6 * start + 6])
            stream.attrs["units"] = "m"
    with htrise.open(path) as stream:
        with pytest.raises(ValueError, match=r"sample 6 already has rtol=0\.001"):
            stream.recompress(1e-3)
        smaller = stream.recompress(0.02)
    smaller.append(DATA[18:])
    assert [bound.per_sample for _, _, bound in inspection.batches(smaller)] == [True, False, True, True]
    assert all(
        comparison.measure(smaller, a, DATA[a:b], bound).error <= 0.02 for a, b, bound in inspection.batches(smaller)
    )
    assert smaller.attrs == {"units": "m"}


def test_a_bound_that_gains_nothing_gives_a_copy(codec):
    stream = (
        htrise.compress(noise(24, SHAPE), 0.3, **codec)
        if codec.get("quantize", True)
        else htrise.compress(DATA, 0.01, **codec)
    )
    with pytest.warns(UserWarning, match="gains nothing"):
        copy = stream.recompress(1.000001 * stream.options["rtol"])
    assert (copy.options, copy.stored_bytes) == (stream.options, stream.stored_bytes)
    np.testing.assert_array_equal(copy[...], stream[...])


def test_what_cannot_be_promised_is_refused():
    stream = htrise.compress(DATA, 1e-3)
    with pytest.raises(ValueError, match="has no max_error"):
        stream.recompress(max_error=1)
    with pytest.raises(ValueError, match="normalize is part of the bound"):
        stream.recompress(0.1, normalize="zscore")
    with pytest.raises(TypeError, match="rtol is missing"):
        stream.recompress()
    with pytest.raises(TypeError, match="datetime64"):
        htrise.compress(np.arange(3).astype("M8[s]"), 0).recompress(0.1)


@pytest.mark.filterwarnings("ignore::htrise.DamagedFileWarning")  # opening reads a small last record
def test_damage_is_not_passed_over(path, codec):
    htrise.compress(DATA, 1e-4, batch_size=4, **codec).save(path)
    content = bytearray(path.read_bytes())
    with htrise.open(path) as stream:
        content[stream._state.find(len(DATA) - 1).offset + 50] ^= 1
    path.write_bytes(content)
    with pytest.raises(htrise.FormatError), htrise.open(path) as stream:
        stream.recompress(0.1)
    assert main(["recompress", str(path), "-o", str(path.with_name("out.htr")), "--rtol", "0.1"]) == 1
    assert list(path.parent.iterdir()) == [path]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), "".join(capsys.readouterr()))


def test_the_command_states_a_bound_that_verify_confirms(run):
    np.save("a.npy", DATA.astype("f4"))
    assert run("compress a.npy -o a.htr --rtol 1e-4 --max-error 1e-3 --no-quantize")[0] == 0
    status, text = run("recompress a.htr -o b.htr --rtol 0.002 --max-error 0.01 --quantize")
    assert status == 0
    assert "rtol 0.002 for each sample and max_error 0.01, against the original data" in text
    assert run("recompress b.htr -o c.htr --rtol 0.05")[0] == 0
    for name in "bc":
        assert run(f"verify {name}.htr --against a.npy")[0] == 0
    assert "rtol 0.05" in run("info c.htr")[1]
    for line in (
        "-o c.htr --rtol 0.1",
        "-o b.htr --rtol 0.1 --force",
        "-o d.htr",
        "-o d.htr --rtol 0.001",
        "-o d.htr --rtol v=0.1",
    ):
        assert run(f"recompress b.htr {line}")[0] == 2


def test_the_command_copies_what_it_is_given_no_bound_for(run):
    with htrise.File("a.htr", "w") as file:
        file.attrs["title"] = "waves"
        file.store("x", np.arange(20), dims=("x",)).attrs["units"] = "m"
        for name, rtol in (("u", 1e-4), ("time", 0), ("v", 1e-4)):
            file.create(name, rtol).attrs["name"] = name
        for start in (0, 12):
            file.append({"u": DATA[start : start + 12], "time": np.arange(12) / 7, "v": DATA[start : start + 12]})
    for line, changed in (("--rtol v=0.05", {"v"}), ("--rtol 0.05", {"u", "v"})):
        assert run(f"recompress a.htr -o b.htr --force {line}")[0] == 0
        assert run("verify b.htr")[0] == 0
        with htrise.File("a.htr") as old, htrise.File("b.htr") as new:
            assert (list(new), new.attrs) == (list(old), old.attrs)
            assert {name for name in old if not np.array_equal(old[name][...], new[name][...])} == changed
            assert all((new[name].attrs, new[name].dims) == (old[name].attrs, old[name].dims) for name in old)
            assert relative_errors(DATA, new["v"][...]).max() <= 0.05
