"""The stored index and the copies: few reads at any length, few bytes, and never another result than the records."""

import io
import json
import os
import pickle
import shutil
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits, noise, read, room_for, write
from htrise._api import inspection
from htrise._container.index_tree import root_checksum
from htrise._storage.copies import unpack_table
from htrise._storage.file_log import FileLog
from htrise._storage.records import DERIVED_KINDS, START, Kind, frame, preamble
from second_reader.file import records
from second_reader.index import Checker
from soak import damage

pytestmark = pytest.mark.filterwarnings("ignore::htrise.UnfinishedFileWarning")


@pytest.fixture(autouse=True)
def no_syncing(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # thousands of files are closed


@pytest.fixture
def reads(monkeypatch):
    """The size of each read of a file."""
    sizes, pread = [], os.pread
    monkeypatch.setattr(os, "pread", lambda *given: sizes.append(len(data := pread(*given))) or data)
    return sizes


def entries(path):
    return [entry for _, commit in FileLog(path, "r").scan() for entry in commit]


def overhead(path):
    """The share of the index and the copies, once the second reader has seen them to be right."""
    Checker(list(records(path.read_bytes())), set(), every_root=False)
    return (
        sum(it.end - it.offset for it in entries(path) if it.kind in DERIVED_KINDS - {Kind.END}) / path.stat().st_size
    )


def sample(number, size):
    return np.random.default_rng(number).integers(0, 256, (1, size), np.uint8)


# Damage at every page


@pytest.mark.parametrize("make", damage.ARCHIVES, ids=lambda make: make.__name__)
def test_a_zeroed_page_or_a_bad_byte_loses_only_the_samples_that_it_touches(tmp_path, make):
    archive = damage.Archive(make, 0, tmp_path)
    pages, found = archive.pages(), entries(archive.path)
    lost = [archive.check_page(offset, salvaging=offset in pages[::9] + pages[-2:]) for offset in pages]
    assert 0 < max(lost) < sum(map(len, archive.values.values())) * 0.6
    for kind in {entry.kind for entry in found}:
        entry = next(it for it in found if it.kind == kind)
        for offset in (entry.offset + 3, min(entry.end - entry.size + 9, entry.end - 1)):
            archive.check_byte(offset, salvaging=False)
    assert overhead(archive.path) > 0


def test_a_lost_end_is_damage_that_no_writer_cuts_off(path):
    content = write(path, [noise(64, (5000,))], 0.01).read_bytes()
    path.write_bytes(content := content[:-4096] + bytes(4096))
    with pytest.warns(htrise.DamagedFileWarning), htrise.open(path) as stream:
        assert (len(stream), inspection.readable(pickle.loads(pickle.dumps(stream)))) == (64, [range(48)])
    with pytest.raises(htrise.FormatError, match="damaged"):
        htrise.open(path, "a")
    assert path.read_bytes() == content


def test_pages_that_a_power_cut_left_unwritten_are_a_torn_tail(path):
    content = write(path, [sample(number, 5000) for number in range(40)], 0).read_bytes()
    path.write_bytes(content[:-12_000] + bytes(12_000))
    assert len(read(write(path, [sample(0, 5000)], None, "a"))) == 38


def test_flush_writes_the_copies_of_a_file_that_is_never_closed(path):
    with htrise.open(path, "w", 0) as stream:
        for number in range(3):
            stream.append(sample(number, 30_000))
        stream.flush()
        content = bytes(4096) + path.read_bytes()[4096:]
    path.write_bytes(content)
    with pytest.warns(htrise.DamagedFileWarning):
        assert_same_bits(htrise.open(path)[2], sample(2, 30_000)[0])


@pytest.mark.filterwarnings("ignore::htrise.DamagedFileWarning")
def test_a_file_that_is_opened_for_each_sample_keeps_room_for_a_rewinds_copy(path):
    with htrise.File(path, "w") as file:
        file.create("time", 0)
        file.create("u", 0).append(sample(0, 50_000).reshape(50, 1000))
        file["time"].append(np.arange(50.0))
    for number in range(50, 85):
        with htrise.File(path, "a") as file:
            if number == 82:
                file.rewind(80)
            file.append({"u": sample(number, 1000), "time": [float(number)]})
    content, rewind = bytearray(path.read_bytes()), next(it for it in entries(path) if it.kind == Kind.REWIND)
    content[rewind.offset - 3996 : rewind.offset + 100] = bytes(4096)
    with htrise.File(io.BytesIO(content)) as file:
        assert_same_bits(file["u"][70], sample(70, 1000)[0])


# Few reads


@pytest.mark.parametrize("end", ["closed", "killed", "torn"])
def test_opening_and_finding_a_sample_take_no_more_reads_in_a_longer_file(path, reads, end):
    counts = []
    with htrise.open(path, "w", 0) as stream:
        for length in (400, 4000):
            for number in range(len(stream), length):
                stream.append(sample(number, 1000))
            if end == "closed":
                stream.save(copy := path.with_name("copy.htr"))
            else:
                os.truncate(
                    copy := shutil.copyfile(path, path.with_name("copy.htr")), stream.stored_bytes - 7 * (end == "torn")
                )
            reads.clear()
            with htrise.open(copy) as reader:
                assert len(reader) >= length - 1
                assert_same_bits(reader[[5, length // 2]], np.concatenate([sample(5, 1000), sample(length // 2, 1000)]))
            counts.append((len(reads), sum(reads)))
    # After a crash, the records since the last index are read too.
    assert max(count for count, _ in counts) < (40 if end == "closed" else 400)
    assert max(size for _, size in counts) < (200_000 if end == "closed" else 700_000)
    assert overhead(path) < 0.02


def test_reading_many_interleaved_variables_stays_linear(path, reads):
    names = [f"v{number}" for number in range(100)]
    with htrise.File(path, "w") as file:
        for name in names:
            file.create(name, 0)
        for step in range(20):
            file.append(dict.fromkeys(names, sample(step, 100)))
    reads.clear()
    with htrise.File(path) as file:
        assert file["v0"]._state.record_count == 0
        assert len({stream[...].tobytes() for stream in file.values()}) == 1
    assert len(reads) < 20 * 100 * 20


# Few bytes


@pytest.mark.parametrize("with_attribute", [False, True])
def test_reopening_for_each_sample(path, with_attribute):
    write(path, [sample(0, 2500)] * 350, 0)
    for number in range(80):
        with htrise.open(path, "a") as stream:
            stream.append(sample(number, 2500))
            stream.attrs.update({"step": number} if with_attribute else {})
    assert path.stat().st_size > 10**6
    assert overhead(path) < (0.02 if with_attribute else 0.01)
    with htrise.open(path) as stream:
        assert (len(stream), stream._state.record_count < 40) == (430, True)
        assert not inspection.all_damage(stream)


@pytest.mark.parametrize("load", ["attributes", "arrays", "bases", "variables"])
def test_copies_and_index_keep_to_their_share(path, load):
    with htrise.File(path, "w") as file:
        for number in range(12):
            if load == "attributes":
                file.attrs[f"a{number}"] = noise(1, (700,), number)
            elif load == "arrays":
                file.store(f"a{number}", noise(1, (700,), number))
            elif load == "bases":
                file.require("u", 0.01, quantize=False).append(noise(1, (30, 30), number))
            for other in range(200 * (load == "variables")):
                file.create(f"v{number}/{other}", 0).attrs["seed"] = noise(1, (), [number, other])
            file.require("filler", 0).append(sample(number, 85_000))
    spent = sum(it.end - it.offset for it in entries(path) if it.kind in DERIVED_KINDS)
    assert 0 < spent - entries(path)[-1].size <= 0.02 * path.stat().st_size


def test_a_file_with_no_room_for_a_root_still_has_copies_of_its_names(path):
    with htrise.File(path, "w") as file:
        for number in range(500):
            file.create(f"v{number}", 0).attrs.update(units="m", long_name=f"thing {number}")
        file.append({name: sample(0, 2200) for name in file})
        described = damage.description(file)
    assert 0 < overhead(path) < 0.02
    assert Kind.INDEX not in {entry.kind for entry in entries(path)}
    with damage.opened(io.BytesIO(bytes(4096) + path.read_bytes()[4096:])) as file:
        assert damage.description(file) == described
        assert_same_bits(file["v0"], sample(0, 2200))


def test_a_reopened_file_with_no_room_for_a_root_gets_copies_of_new_settings(path):
    with htrise.File(path, "w") as file:
        for number in range(500):
            file.create(f"v{number}", 0).attrs["scale"] = noise(1, (3,), number)
        file.append(step := dict.fromkeys(file, sample(0, 2000)))
        file.create("late", 0)
    with htrise.File(path, "a") as file:
        file["late"].append(sample(1, 900))
        file.append(step)
    content, found = bytearray(path.read_bytes()), entries(path)
    assert Kind.INDEX not in {entry.kind for entry in found}
    content[[it for it in found if it.kind == Kind.SETTINGS][-1].end - 1] ^= 1
    with damage.opened(io.BytesIO(content)) as file:
        assert_same_bits(file["late"], sample(1, 900))


@pytest.mark.parametrize("change", ["time", "attribute", "bound", "rewind", "variable"])
def test_copies_leave_room_for_the_root_of_many_variables_that_are_opened_for_each_step(path, change):
    names = [f"v{number}" for number in range(60)]
    with htrise.File(path, "w") as file:
        for name in names:
            file.create(name, 0).attrs.update(units="m", seed=noise(1, (4,), int(name[1:])))
        file.create("time", 0)
    for step in range(40):
        with htrise.File(path, "a") as file:
            if change == "rewind":
                file["v0"].append(sample(step, 1600))
                file["v0"].rewind(step)
            file.append(dict.fromkeys(names, sample(step, 1600)) | ({} if change == "bound" else {"time": [step]}))
            file.attrs.update({"step": step} if change == "attribute" else {})
            if change == "bound":
                file.require("time", 1 / (2 + step)).append([float(step)])
            if change == "variable":
                file.store(f"s{step}", [step])
    roots = [it.offset for it in entries(path) if it.kind == Kind.INDEX]
    assert np.diff([0, *roots, path.stat().st_size]).max() < 1_500_000
    assert overhead(path) < 0.02


def test_a_small_file_has_neither(path):
    assert overhead(write(path, [sample(number, 1000) for number in range(55)], 0)) == 0


@pytest.mark.parametrize("size", [700, 90_000])
def test_a_stream_in_memory_knows_its_size_with_them(codec, path, tmp_path, size):
    stream, batches = (
        htrise.Stream(0.01, **codec),
        [noise(2, (size // 100, 50), seed) for seed in range(70_000 // size + 3)],
    )
    for batch in batches:
        stream.append(batch)
        assert stream.stored_bytes  # which must change nothing
    stream.save(saved := tmp_path / "saved.htr")
    assert stream.stored_bytes == pickle.loads(pickle.dumps(stream)).stored_bytes == saved.stat().st_size
    assert saved.read_bytes() == write(path, batches, 0.01, **codec).read_bytes()
    assert overhead(saved) > 0


def test_a_disk_too_full_for_the_index_loses_no_batch(path):
    with htrise.open(path, "w", 0, quantize=False) as stream:
        with room_for((1 << 22) + 300):
            stream.append(sample(0, 1 << 22))
        assert (path.stat().st_size, Kind.INDEX in {it.kind for it in entries(path)}) == (stream.stored_bytes, False)
    assert overhead(path) > 0


def test_a_file_without_an_index_gains_one_and_copies(path):
    old = Path(__file__).parents[1] / "golden" / "chains.htr"
    with htrise.File(shutil.copyfile(old, path), "a") as file:
        before = {name: one[...] for name, one in file.items()}
        file.create("more", 0).append(sample(0, 70_000))
    assert overhead(path) > 0
    with htrise.File(io.BytesIO(path.read_bytes())) as file:
        for name, values in before.items():
            assert_same_bits(file[name], values)
            assert file[name]._state.record_count == 0
        assert not inspection.all_damage(file)


# An index that lies


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    path = tmp_path_factory.mktemp("sound") / "sound.htr"
    with htrise.open(path, "w", 0) as stream:
        stream.attrs["units"] = "m"
        for number in range(130):
            stream.append(sample(number, 550))
            if number == 100:
                stream.rewind(97)
    return path.read_bytes(), read(path)


def with_root(path, content, change, checksums=list, end_agrees=True):
    """With other fields, and perhaps other checksums, in the last root; under good checksums of the records."""
    path.write_bytes(content)
    log, at, parts = FileLog(path, "r"), START, [preamble()]
    *_, root, end = found = entries(path)
    previous = root
    for entry in found:
        record = entry.with_payload(log.read(entry.offset, entry.checksum))
        if entry is root:
            start = 4 + 4 * struct.unpack_from("<I", record.payload)[0]
            text, _, data = zlib.decompress(record.payload[start:]).partition(b"\n")
            change(fields := json.loads(text))
            kept = checksums(struct.unpack(f"<{start // 4 - 1}I", record.payload[4:start]))
            front = struct.pack(f"<{1 + len(kept)}I", len(kept), *kept)
            record = record._replace(payload=front + zlib.compress(json.dumps(fields).encode() + b"\n" + data))
        if entry is end:
            samples = root_checksum(previous if end_agrees else root)
            record = record._replace(start=at.offset - root.offset, samples=samples)
        header, previous = frame(record, at, entry.commits)
        parts += [header, record.payload]
        at = at.after(previous)
    path.write_bytes(b"".join(parts))


def places_of_numbers(value, place=()):
    if isinstance(value, list | dict):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places_of_numbers(value[key], (*place, key))
    elif type(value) is int:
        yield place


def test_any_wrong_number_in_the_root_gives_the_records_values(path, sound):
    (content, values), places = sound, []
    with_root(path, content, lambda fields: places.extend(places_of_numbers(fields)))
    noticed = 0
    for turn, (*way, last) in enumerate(places):

        def change(fields, way=way, last=last, turn=turn):
            for key in way:
                fields = fields[key]
            fields[last] += (1, -1, 567, 1 << 50)[turn % 4]

        if turn % 5 < 2 or "variables" not in way or len(way) < 4:
            with_root(path, content, change)
            with htrise.open(path) as stream:
                assert_same_bits(stream, values)
                assert (dict(stream.attrs), stream.options["rtol"]) == ({"units": "m"}, 0)
                noticed += bool(inspection.all_damage(stream))
    assert noticed > len(places) // 3


@pytest.mark.parametrize(
    "change",
    [
        lambda fields: fields["variables"][0][4].reverse(),
        lambda fields: fields["variables"][0][4].pop(),
        lambda fields: fields["variables"].clear(),
        lambda fields: fields["settings"][0].update(dtype="|i1"),
        lambda fields: fields.update(variables="nonsense"),
        lambda fields: fields.clear(),
    ],
)
def test_a_writer_does_not_build_on_a_wrong_index(path, sound, change):
    with_root(path, sound[0], change)
    with htrise.open(path) as stream:
        assert_same_bits(stream, sound[1])
        assert inspection.all_damage(stream)
    with htrise.open(write(path, [sound[1]] * 2, None, "a")) as stream:
        assert (stream._state.record_count, inspection.all_damage(stream)) == (0, [])
        assert_same_bits(stream, np.concatenate([sound[1]] * 3))


@pytest.mark.parametrize("left_out", [1, 2])
def test_an_index_that_leaves_out_bases_gives_the_records_values(path, left_out):
    with htrise.File(path, "w") as file:
        file.create("filler", 0).append(sample(0, 70_000))
        stream = file.create("u", 0.01, quantize=False)
        for seed in range(2):
            stream.append(noise(2, (12, 12), seed))
        values = stream[...]
    *_, root, _ = entries(path)
    rows = unpack_table(FileLog(path, "r").read(root.offset, root.checksum)).fields["copies"]
    assert [row[1] for row in rows[-2:]] == [Kind.EPOCH, Kind.GROWTH]
    count = len(rows) - left_out
    with_root(
        path,
        path.read_bytes(),
        lambda fields: fields.update(copies=rows[:count]),
        lambda checksums: checksums[:count] + checksums[len(rows) :],
    )
    with htrise.open(path, var="u") as stream:
        assert_same_bits(stream, values)
        assert inspection.all_damage(stream)


@pytest.mark.parametrize("source", [Path, lambda path: io.BytesIO(path.read_bytes())], ids=["local", "remote"])
@pytest.mark.parametrize("hidden", ["attribute", "rewind"])
def test_an_index_that_hides_a_change_is_noticed_on_opening(path, source, hidden):
    """All that these indexes lead to is in the file, so only the end mark's copy of the checksum gives them away."""
    with htrise.open(path, "w", 0) as stream:
        stream.append(first := sample(0, 70_000))
        stream.rewind(0)
        stream.append(values := sample(1, 70_000))
        stream.attrs["units"] = "m"
    content, (*earlier, root, _) = path.read_bytes(), entries(path)
    rewound = next(it for it in earlier if it.samples)
    rows = len(unpack_table(FileLog(path, "r").read(root.offset, root.checksum)).fields["copies"])

    def change(fields):
        if hidden == "rewind":
            fields["variables"][0][4][0][1] = rewound.offset
        else:
            fields["copies"].pop()

    def checksums(given):
        kept = list(given)
        kept[rows - (hidden == "attribute")] = rewound.checksum if hidden == "rewind" else None
        return [it for it in kept if it is not None]

    truth, lie = (values, {"units": "m"}), (first, {"units": "m"}) if hidden == "rewind" else (values, {})
    for end_agrees, (samples, attrs) in [(False, truth), (True, lie)]:
        with_root(path, content, change, checksums, end_agrees)
        with htrise.open(source(path)) as stream:
            assert_same_bits(stream, samples)
            assert (dict(stream.attrs), bool(inspection.all_damage(stream))) == (attrs, True)


# A file that is replaced


@pytest.mark.parametrize("remote", [False, True])
def test_another_file_does_not_pass_for_a_wrong_index(path, remote):
    """Random bytes are stored as they are, so both files have their records at the same places."""
    old, new = (write(path, [sample([seed, n], 3000) for n in range(100)], 0).read_bytes() for seed in range(2))
    path.write_bytes(old)
    with path.open("rb", buffering=0) as file, htrise.open(file if remote else path) as stream:
        path.write_bytes(new)
        with pytest.raises(htrise.FormatError, match="overwritten"):
            stream[30]
