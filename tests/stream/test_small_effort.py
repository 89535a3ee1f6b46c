"""With effort="small", a chunk is predicted from the record before, and may have its learned leaves."""

import gc
import tracemalloc

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits
from htrise import _core
from htrise._codecs.chunk import stored
from htrise._storage.file_log import FileLog
from htrise._storage.records import Kind

SMALL = {"effort": "small"}


def scene(count, shape=(60, 70), seed=0):
    """A rough background that stays, and noise that does not, which no bases could learn from so few samples."""
    rng = np.random.default_rng(seed)
    background = rng.normal(size=shape)
    return (background + 0.03 * rng.normal(size=(count, *shape))).astype("f4")


def written(path, samples, batch=1, **options):
    with htrise.open(path, "w", **SMALL | options) as stream:
        for start in range(0, len(samples), batch):
            stream.append(samples[start : start + batch])
    return path


def chunks_of(path):
    """Each one's entry, and whether it has a dictionary."""
    log = FileLog(path, "r")
    entries = [entry for _, commit in log.scan() for entry in commit if entry.kind == Kind.CHUNK]
    found = [(entry, _core.Chunk.has_dictionary(log.read(entry.offset, entry.checksum))) for entry in entries]
    log.close()
    return found


@pytest.mark.parametrize("bound", [{"rtol": 0.02}, {"max_error": 0.03}], ids=str)
@pytest.mark.parametrize("batch", [1, 5])
def test_samples_that_stay_alike_take_far_fewer_bytes(tmp_path, bound, batch):
    samples = scene(20)
    small = written(tmp_path / "small.htr", samples, batch, **bound)
    usual = written(tmp_path / "usual.htr", samples, batch, **bound, effort="balanced")
    assert small.stat().st_size < (0.55 if batch == 1 else 0.85) * usual.stat().st_size
    with htrise.open(small) as stream:
        errors = stream[...].astype(float) - samples
    assert abs(errors).max() <= bound.get("max_error", np.inf)
    assert (np.linalg.norm(errors, axis=(1, 2)) <= bound.get("rtol", 1) * np.linalg.norm(samples, axis=(1, 2))).all()


@pytest.mark.parametrize(("batch", "count", "keys"), [(1, 40, [0, 32]), (4, 40, [0, 8]), (20, 120, [0, 4])])
def test_a_chain_ends_after_32_samples_and_4_records(path, batch, count, keys):
    found = chunks_of(written(path, scene(count, (20, 30)), batch, rtol=0.02))
    assert [number for number, (_, follows) in enumerate(found) if not follows] == keys


@pytest.mark.parametrize("missing", [False, True])
def test_any_read_gives_the_bits_of_the_whole(path, missing):
    samples = scene(12, (150, 200))
    samples[:, 20:40, 50:90] = np.nan if missing else 0
    with htrise.open(path, "w", rtol=0.02, tile=(100, 100), **SMALL) as stream:
        for batch in np.split(samples, [1, 2, 7, 8]):
            stream.append(batch)
        whole = stream[...]
    assert sum(follows for _, follows in chunks_of(path)) == 4
    assert np.array_equal(np.isnan(whole), np.isnan(samples))
    keys = [11, np.s_[::-3], np.s_[8:, 120:, :30], np.s_[:, 5, 150], np.s_[9, ::70, [3, 199]], 2, np.s_[7, :10]]
    with htrise.open(path) as shared:
        for key in keys:
            with htrise.open(path) as fresh:
                assert_same_bits(fresh[key], whole[key])
            assert_same_bits(shared[key], whole[key])


def test_reading_in_order_decodes_each_record_once(path, monkeypatch):
    written(path, scene(20), rtol=0.02)
    decode, offsets = stored.StoredChunk.decode, []
    monkeypatch.setattr(
        stored.StoredChunk, "decode", lambda own, *rest: offsets.append(own.offset) or decode(own, *rest)
    )
    with htrise.open(path) as stream:
        for number in range(20):
            stream[number]
    assert len(offsets) == len(set(offsets)) == 20


def test_reopening_for_each_sample_and_rewinding_keep_the_chain(tmp_path):
    samples, path = scene(8), tmp_path / "reopened.htr"
    for sample in samples:
        with htrise.open(path, "a", rtol=0.02, **SMALL) as stream:
            stream.append_sample(sample)
    with htrise.open(path, "a") as stream, htrise.open(written(tmp_path / "once.htr", samples, rtol=0.02)) as once:
        assert_same_bits(stream[...], once[...])
        stream.rewind(5)
        for sample in samples[5:]:
            stream.append_sample(sample)
    with htrise.open(path) as stream, htrise.open(tmp_path / "once.htr") as once:
        assert_same_bits(stream[...], once[...])


def test_a_rewind_into_a_record_leaves_it_as_the_dictionary(path):
    samples = scene(9)
    with htrise.open(path, "w", max_error=0.03, **SMALL) as stream:
        stream.append(samples[:6])
        stream.rewind(4)
        stream.append(samples[4:])
    assert chunks_of(path)[-1][1]
    with htrise.open(path) as stream:
        assert abs(stream[4:].astype(float) - samples[4:]).max() <= 0.03


def test_a_learned_leaf_is_stored_once_in_a_chain(path):
    rng = np.random.default_rng(0)
    spectra = np.tensordot(rng.normal(size=(12, 40, 40, 5)), rng.normal(size=(5, 90)), 1).astype("f4")
    written(path, spectra, 4, rtol=0.01)
    log = FileLog(path, "r")
    headers = [_core.Chunk.header_size(log.read(entry.offset, entry.checksum)) for entry, _ in chunks_of(path)]
    log.close()
    assert headers[0] > 400
    assert max(headers[1:]) < 100
    with htrise.open(path) as stream:
        assert np.linalg.norm(stream[11] - spectra[11]) <= 0.01 * np.linalg.norm(spectra[11])


@pytest.mark.parametrize("place", [2, -20], ids=["header", "tile"])
@pytest.mark.filterwarnings("ignore::htrise.DamagedFileWarning")
def test_damage_loses_the_rest_of_its_chain_alone(path, place):
    written(path, scene(40, (20, 30)), rtol=0.02)
    with htrise.open(path) as stream:
        whole = stream[...]
    entry, data = chunks_of(path)[10][0], bytearray(path.read_bytes())
    data[(entry.offset if place > 0 else entry.end) + place] ^= 1
    path.write_bytes(data)
    with htrise.open(path) as stream:
        for number in (10, 11, 31):
            with pytest.raises(htrise.FormatError, match="damaged"):
                stream[number]
        assert_same_bits(stream[:10], whole[:10])
        assert_same_bits(stream[32:], whole[32:])


def test_a_chain_past_the_limit_is_refused(path, monkeypatch):
    written(path, scene(8, (20, 30)), rtol=0.02)
    monkeypatch.setattr(stored.StoredChunk.__init__, "__defaults__", (None, 5))
    with htrise.open(path) as stream:
        stream[4]
        with pytest.raises(htrise.FormatError, match="too long"):
            stream[5]


def test_memory_stays_flat_along_a_stream(path):
    samples, sizes = scene(100, (100, 100)), []
    tracemalloc.start()
    with htrise.open(path, "w", rtol=0.02, **SMALL) as stream:
        for sample in samples:
            stream.append_sample(sample)
            if len(stream) in (30, 94):
                gc.collect()
                sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 4 * samples[0].nbytes
