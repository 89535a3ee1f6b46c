"""Reading from file objects and URLs."""

import gzip
import io
import json
import pickle
import threading
import traceback
from pathlib import Path

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits, drifting, noise, read, write
from htrise._cli import main
from htrise._storage.sources import without_secrets
from htrise._storage.stored_log import TAIL_BYTES

GOLDEN = Path(__file__).parents[1] / "golden"
OUTPUTS = {"decompress": "out.nc", "report": "out.html", "salvage": "out.htr"}


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Twelve batches of several tiles, with coordinates; and their values."""
    path = tmp_path_factory.mktemp("large") / "run.htr"
    with htrise.File(path, "w") as file:
        file.create("u", 1e-3, dims=("time", "y", "x"), tile=(64, 64)).attrs["units"] = "m/s"
        file.create("time", 0, dims="time")
        file.store("x", np.arange(128.0), dims="x")
        for step in range(12):
            file.append({"u": np.float32(noise(20, (128, 128), step)), "time": 20 * step + np.arange(20)})
        values = file["u"][...]
    return path.read_bytes(), values


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    """Small appends, enough for two levels of nodes."""
    values = np.random.default_rng(0).integers(0, 256, (7000, 1000), np.uint8)
    return write(tmp_path_factory.mktemp("long") / "run.htr", values[:, None], 0).read_bytes(), values


def command(capsys, *arguments):
    status = main(list(map(str, arguments)))
    return status, "".join(capsys.readouterr())


# File objects


class Trickle(io.RawIOBase):
    """Gives at most 1,000 bytes at a time, as a raw file may."""

    def __init__(self, content):
        self._file = io.BytesIO(content)
        self.seek, self.tell, self.seekable = self._file.seek, self._file.tell, lambda: True

    def read(self, size):
        return self._file.read(min(size, 1000))


@pytest.mark.parametrize("make", [io.BytesIO, Trickle])
def test_a_file_object_stays_its_owners(large, make):
    file = make(large[0])
    with htrise.open(file, var="u") as stream:
        assert_same_bits(stream[17:45, 60:70], large[1][17:45, 60:70])
        assert_same_bits(stream.to_dask()[:, 3].compute(scheduler="threads"), large[1][:, 3])
    assert not file.closed


@pytest.mark.filterwarnings("ignore::htrise.UnfinishedFileWarning")
@pytest.mark.parametrize("path", sorted(GOLDEN.glob("*.htr")), ids=lambda path: path.stem)
def test_every_kind_of_record(path):
    with path.open("rb") as opened, htrise.File(opened) as file, htrise.File(path) as local:
        for name, one in file.items():
            for key in [..., np.s_[1::2, ..., -1:]] if one.ndim > 1 else [...]:
                assert one.dtype == object or one[key].tobytes() == local[name][key].tobytes()


def test_wrong_arguments(path):
    write(path, [[1.0]], 0)
    with path.open() as text, pytest.raises(TypeError, match='mode "rb"'):
        htrise.open(text)
    for source in (io.BytesIO(path.read_bytes()), "memory://run.htr"):
        with pytest.raises(ValueError, match="can only be read"):
            htrise.open(source, "a")
    with pytest.raises(ValueError, match="can only be read"):
        htrise.open(io.BytesIO(path.read_bytes())).append([1.0])
    with pytest.raises(ValueError, match="cannot seek"):
        htrise.open(io.RawIOBase())
    with pytest.raises(ValueError, match="are for a URL"):
        htrise.File(path, storage_options={})
    for content, fault in [(b"", "is empty"), (b"<html>" * 99, "not an htrise file")]:
        with pytest.raises(htrise.FormatError, match=f"the file object (is )?{fault}"):
            htrise.open(io.BytesIO(content))


# Requests


@pytest.mark.parametrize("sample", [0, 1234, 6000, -1])
def test_one_sample_of_a_long_file_takes_six_requests(server, long, sample):
    with htrise.open(server.serve(long[0])) as stream:
        assert_same_bits(stream[sample], long[1][sample])
    assert len(server.requests) <= 6
    assert sum(server.requests) <= 256_000


def test_one_sample_of_large_batches_takes_its_tiles(server, large):
    with htrise.open(server.serve(large[0]), var="u") as stream:
        assert_same_bits(stream[37], large[1][37])  # one of the batch's last four
    assert len(server.requests) <= 6
    assert sum(server.requests) <= 256_000 + len(large[0]) / 12 * 4 / 20


def test_a_chain_is_fetched_at_once(server, path):
    values = read(write(path, drifting(400, (32, 32))[:, None], 0.002, effort="small"))
    with htrise.open(server.serve(path.read_bytes())) as stream:
        assert_same_bits(stream[30], values[30])
    assert len(server.requests) <= 6
    assert sum(server.requests) <= 256_000


def test_neighbouring_ranges_are_merged(server, long):
    with htrise.open(server.serve(long[0])) as stream:
        assert_same_bits(stream, long[1])
    assert len(server.requests) < 150
    assert sum(server.requests) < 1.3 * len(long[0])


def test_distant_ranges_are_fetched_at_once(server, large):
    with htrise.open(server.serve(large[0]), var="u") as stream:
        together, first = threading.Barrier(4, timeout=100), len(server.requests)
        arrivals = iter(range(10**6))
        # The first four of the headers' requests, and then of the tiles', each wait for the other three.
        server.before = lambda _: next(arrivals) % 12 < 4 and together.wait()
        assert_same_bits(stream[::20, 5, 7], large[1][::20, 5, 7])
    assert (len(server.requests) - first, together.broken) == (24, False)
    assert sum(server.requests) < len(large[0]) / 3


def test_a_file_without_an_index_is_scanned_in_growing_reads(server, long, path, monkeypatch):
    monkeypatch.setattr("htrise._container.archive.Archive.write_index", lambda *_, **__: None)
    with htrise.open(server.serve(write(path, long[1][:2000, None], 0).read_bytes())) as stream:
        assert_same_bits(stream[77], long[1][77])
    assert len(server.requests) < 15


def test_damage_on_a_server_is_mended_too(server, large):
    with htrise.File(server.serve(bytes(4096) + large[0][4096:])) as file:
        assert (file["x"][-1], file["time"][3]) == (127, 3)
        assert_same_bits(file["u"][16:22], large[1][16:22])
        with pytest.raises(htrise.FormatError, match="damaged"):
            file["u"][0]


# Other ways in


def test_pickles_dask_and_xarray(server, large):
    xarray, url = pytest.importorskip("xarray"), server.serve(large[0])
    with htrise.open(url, var="u") as stream:
        assert_same_bits(pickle.loads(pickle.dumps(stream))[5], large[1][5])
        assert_same_bits(stream.to_dask()[:, 3].compute(), large[1][:, 3])
    for source, options in [(url, {"engine": "htrise", "chunks": {}}), (io.BytesIO(large[0]), {})]:
        with xarray.open_dataset(source, **options) as data:
            assert_same_bits(pickle.loads(pickle.dumps(data)).u.sel(time=50).values, large[1][50])


def test_the_command(server, large, capsys, tmp_path):
    url = server.serve(large[0])
    assert json.loads(command(capsys, "info", url, "--json")[1])["variables"]["u"]["batches"] == 12
    assert sum(server.requests) < len(large[0]) / 8
    assert command(capsys, "verify", url) == (0, f"{url}: 240 samples, closed, all checksums match\n")
    (tmp_path / "u.npy").touch()
    assert not command(capsys, "decompress", url, "-o", tmp_path / "u.npy", "--select", "30:50", "--force")[0]
    assert_same_bits(np.load(tmp_path / "u.npy"), large[1][30:50])
    assert command(capsys, "decompress", url, "-o", f"{url}.npy")[0] == 2


@pytest.mark.parametrize("scheme", ["file://", "local://", "simplecache::file://"])
def test_a_url_does_not_hide_that_the_output_is_the_input(capsys, tmp_path, scheme):
    pytest.importorskip("fsspec")
    path = write(tmp_path / "me@home.htr", [[1.0]], 0)
    status, text = command(capsys, "salvage", f"{scheme}{path}", "-o", path, "--force")
    assert (status, "is also an input" in text) == (2, True)


@pytest.mark.parametrize("name", ["my run.htr", "100%20é#?.htr"])
def test_the_uri_of_a_path(capsys, tmp_path, name):
    pytest.importorskip("fsspec")
    path = write(tmp_path / name, [[1.0]], 0)
    with htrise.open(path.as_uri()) as stream:
        assert stream[0] == 1
    assert "is also an input" in command(capsys, "salvage", path.as_uri(), "-o", path, "--force")[1]


@pytest.mark.parametrize("chain", ["", "simplecache::"])
def test_what_fsspec_open_returns(server, large, chain):
    fsspec = pytest.importorskip("fsspec")
    url = chain + server.serve(large[0]).replace("//", "//me:hunter2@") + "?signature=hunter2"
    with htrise.open(fsspec.open(url), var="u") as stream:
        assert_same_bits(pickle.loads(pickle.dumps(stream))[5], large[1][5])
        assert "hunter2" not in repr(stream)
    with pytest.raises(FileNotFoundError) as caught:
        htrise.open(fsspec.open(url.replace("run.htr", "other.htr")))
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_a_gzipped_file_must_be_opened_first(path):
    fsspec = pytest.importorskip("fsspec")
    path.write_bytes(gzip.compress(write(path, [[1.0]], 0).read_bytes()))
    with pytest.raises(ValueError, match="is compressed with gzip"):
        htrise.open(packed := fsspec.open(path, compression="gzip"))
    with packed.open() as file, htrise.open(file) as stream:
        assert stream[0] == 1


@pytest.mark.parametrize(
    "line", ["verify URL", "compress URL -o a.htr --rtol 0.1", "advise URL", "verify a.htr --against URL"]
)
@pytest.mark.parametrize("name", ["in.nc", "in.nc?signature=hunter2"])
def test_other_formats_must_be_local(server, capsys, line, name):
    url = server.serve(b"", name)
    status, text = command(capsys, *line.replace("URL", url).split())
    assert (status, server.requests) == (1, [])
    assert text == f"htrise: {without_secrets(url)} is a URL, but this input must be local; download it first\n"


def test_s3(s3, long, capsys, monkeypatch):
    import s3fs

    s3fs.S3FileSystem(**s3).pipe("runs/a/run.htr", long[0])
    calls, call = [], s3fs.S3FileSystem._call_s3
    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", lambda *given, **more: calls.append(1) or call(*given, **more))
    with htrise.open("s3://runs/a/run.htr", storage_options=s3) as stream:
        assert_same_bits(stream[1234], long[1][1234])
        assert 3 < len(calls) <= 6
        assert_same_bits(pickle.loads(pickle.dumps(stream))[::500], long[1][::500])
    with s3fs.S3FileSystem(**s3).open("runs/a/run.htr") as file:
        assert_same_bits(htrise.open(file)[9], long[1][9])
    assert "7,000 of shape (1000,)" in command(capsys, "info", "s3://runs/a/run.htr")[1]
    for name, error in [("a/other.htr", FileNotFoundError), ("a", IsADirectoryError)]:
        with pytest.raises(error, match=f"s3://runs/{name}"):
            htrise.open(f"s3://runs/{name}", storage_options=s3)


# Bad servers


def test_a_server_that_ignores_ranges_is_asked_once(server, large):
    server.serves_ranges = False
    with htrise.open(server.serve(large[0]), var="u") as stream:
        assert_same_bits(stream[::7], large[1][::7])
    assert sum(server.requests) == len(large[0])


@pytest.mark.parametrize("opened", [False, True])
@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        ({"longest": 1000}, OSError, "cut short"),
        ({"breaks_after": 1000}, OSError, "cannot be read"),
        ({"serves_ranges": False, "breaks_after": 20_000}, OSError, "cannot be read"),
        ({"serves_offsets": False}, OSError, "answers every range with its first bytes"),
        ({"status": 503}, OSError, "status 503"),
        ({"status": 403}, PermissionError, "check the credentials"),
        ({"status": 404}, FileNotFoundError, "no such file"),
    ],
    ids=str,
)
def test_a_failing_server_gives_a_clear_error_and_may_recover(server, large, opened, fault, error, message):
    url = server.serve(large[0])
    stream = htrise.open(url, var="u") if opened else None
    vars(server).update(fault)
    with pytest.raises(error, match=message):
        (stream or htrise.open(url, var="u"))[5]
    for name in fault:
        delattr(server, name)
    assert_same_bits((stream or htrise.open(url, var="u"))[5], large[1][5])


def test_a_reply_may_begin_with_a_file_that_is_stored_in_the_file(server, path):
    inner = np.frombuffer(write(path, [[1.0]], 0).read_bytes(), np.uint8)
    values = np.random.default_rng(0).integers(0, 256, (1, 300_000), np.uint8)
    at = write(path, [values], 0).read_bytes()[-TAIL_BYTES:][:16]  # what the first request gets
    values[0, (start := values.tobytes().index(at)) : start + len(inner)] = inner
    content = write(path, [values], 0).read_bytes()
    assert content[-TAIL_BYTES:].startswith(inner.tobytes())
    with htrise.open(server.serve(content)) as stream:
        assert_same_bits(stream, values)


def test_a_server_that_falls_silent(server, large, monkeypatch):
    monkeypatch.setattr("htrise._storage.sources._SECONDS_OF_SILENCE", 0.2)
    done = threading.Event()
    server.before = lambda _: done.wait()
    try:
        with pytest.raises(TimeoutError, match="did not answer in time"):
            htrise.open(server.serve(large[0]))
    finally:
        done.set()


@pytest.mark.filterwarnings("ignore::htrise.UnfinishedFileWarning", "ignore::htrise.DamagedFileWarning")
@pytest.mark.parametrize("indexed", [True, False])
@pytest.mark.parametrize("other", ["the same size", "shorter"])
def test_a_file_that_changes_at_any_request(server, path, monkeypatch, indexed, other):
    """Random bytes are stored as they are, so both files have their records at the same places."""
    if not indexed:
        monkeypatch.setattr("htrise._container.archive.Archive.write_index", lambda *_, **__: None)
    old, new = np.random.default_rng(0).integers(0, 256, (2, 6, 1, 100_000), np.uint8)
    contents = [write(path, batches, 0).read_bytes() for batches in (old, new[: 4 if other == "shorter" else 6])]
    outcomes = set()
    for change in range(1, 16):
        url = server.serve(contents[0])
        server.requests.clear()
        server.before = lambda count, change=change: count == change and server.serve(contents[1])
        try:
            with htrise.open(url) as stream:
                values = np.array([stream[sample] for sample in range(len(stream))])
        except (htrise.FormatError, OSError) as error:
            outcomes.add("error")
            assert "open it again" in str(error)  # noqa: PT017
        else:
            (which,) = [
                name for name, it in [("old", old), ("new", new)] if np.array_equal(values, it[: len(values), 0])
            ]
            outcomes.add(which)
    assert "error" in outcomes


# Credentials


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://user:secret@host:8/a.htr?token=secret#secret", "https://host:8/a.htr"),
        ("s3://key:se/cr@et@bucket/a.htr", "s3://...@bucket/a.htr"),
        ("http://host/m@2.htr", "http://...@2.htr"),
        ("file:///home/m@2.htr", "file:///home/m@2.htr"),
        ("ftp://user:se?cret@host/a.htr", "ftp://..."),
        ("https://host/a.htr?mail=me@secret", "https://..."),
        ("zip://a.htr::https://user:secret@host/a.zip", "zip://a.htr::https://host/a.zip"),
        ("simplecache::https://user:secret@[::1]/a.htr", "simplecache::https://[::1]/a.htr"),
        ("me@home/what?.htr", "me@home/what?.htr"),
    ],
)
def test_what_is_shown_of_a_url(url, shown):
    assert without_secrets(url) == shown


@pytest.mark.parametrize("spoil", [Path, str.encode, " {}".format, lambda url: [url]])
def test_a_url_in_another_form_shows_no_secret(server, path, capsys, spoil):
    url = spoil(server.serve(b"").replace("//", "//me:hunter2@") + "?signature=hunter2")
    for action in (htrise.open, lambda url: htrise.File(url, "w"), htrise.compress([[1.0]], 0).save):
        with pytest.raises((FileNotFoundError, TypeError, ValueError)) as caught:
            action(url)
        assert "hunter2" not in "".join(traceback.format_exception(caught.value))
    if isinstance(url, str | Path):
        write(path, [[1.0]], 0)
        lines = [["info", url], ["info", path, url], ["advise", url]]
        for line in [*lines, ["salvage", path, "-o", url], ["repack", path, "-o", url]]:
            assert "hunter2" not in command(capsys, *line)[1]
        with pytest.raises(FileNotFoundError) as caught:
            pytest.importorskip("xarray").open_dataset(url, engine="htrise")
        assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_a_folder_may_end_in_a_colon(tmp_path, capsys, monkeypatch):
    (tmp_path / "http:").mkdir()
    htrise.compress([[1.0]], 0).save(tmp_path / "http:" / "a.htr")
    assert read(tmp_path / "http:" / "a.htr") == 1
    np.save(tmp_path / "http:" / "a.npy", [[2.0]])
    assert command(capsys, "compress", tmp_path / "h*:" / "a.npy", "-o", tmp_path / "b.htr", "--rtol", 0)[0] == 0
    assert read(tmp_path / "b.htr") == 2
    monkeypatch.chdir(tmp_path)
    assert "http:/b@2.htr: no such file" in command(capsys, "info", "http:/b@2.htr")[1]


@pytest.mark.parametrize("password", ["hunter2\\", "hunter2'\"", "hunter2\t"])
def test_wrong_usage_hides_a_password_that_it_would_quote_with_escapes(capsys, password):
    url = f"https://me:{password}@host/a.htr"
    for line in [url], ["compress", "a.npy", "-o", "a.htr", f"--effort={url}"]:
        status, message = command(capsys, *line)[:2]
        assert status == 2
        assert "'https://host/a.htr'" in message
        assert "hunter2" not in message


def test_credentials_reach_no_message_and_no_file(server, path, tmp_path, capsys):
    xarray = pytest.importorskip("xarray")
    content = write(path, [drifting(4, (16, 16))], 0.01).read_bytes()
    url = server.serve(content).replace("//", "//me:hunter2@") + "?signature=hunter2"
    with htrise.open(url) as stream, xarray.open_dataset(url, engine="htrise") as data:
        assert_same_bits(stream, read(path))
        texts = [repr(stream), stream.to_dask().name, repr((data.encoding, data["data"].encoding))]
        for save in (stream.save, lambda url: htrise.save_dataset(data, url, 0.1)):
            with pytest.raises(ValueError, match="can only be read") as refused:
                save(url)
            texts.append(str(refused.value))
    lines = [
        ["info", url],
        ["info", url, "--json"],
        ["verify", url],
        ["info", path, url],
        ["info", path, f"--no={url}"],
        ["info", path, url.partition("?")[0], url],
        ["info", path, f"-o{url}"],
        ["salvage", path, f"-o{url}"],
    ]
    lines += [[name, url, "-o", tmp_path / output, "--force"] for name, output in OUTPUTS.items()]
    lines += [["compress", url, "-o", tmp_path / "new.htr", "--rtol", 0.1], ["salvage", path, "-o", url]]
    for served, status in [
        (content, None),
        (content[:-3], None),
        (b"<html>" * 9, None),
        (content, 403),
        (content, 500),
    ]:
        server.status = status
        server.serve(served)
        texts += [command(capsys, *line)[1] for line in lines]
        if served is not content or status:
            with pytest.raises((OSError, htrise.FormatError, UserWarning)) as caught:
                htrise.open(url)
            texts += ["".join(traceback.format_exception(caught.value)), repr(caught.value.__context__)]
    texts += [(tmp_path / output).read_bytes().decode("latin-1") for output in OUTPUTS.values()]
    assert not [text for text in texts if "hunter2" in text]
