"""Commands on files that are read through their index, from a server and from a disk."""

import io
import json

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits, noise, read, write
from htrise._api import inspection
from htrise._cli import main
from soak.damage import opened


def batches(count, size):
    return np.random.default_rng(count).integers(0, 256, (count, 2, size), np.uint8)


@pytest.mark.parametrize("size", [100, 2000])
def test_every_command_takes_a_file_of_many_appends(path, tmp_path, capsys, size):
    values = noise(400_000 // size, (size,))
    np.save(source := tmp_path / "a.npy", values)
    write(path, values[:, None], 0.01)
    for line in [
        ["info"],
        ["verify"],
        ["verify", "--against", source],
        ["decompress", "-o", tmp_path / "b.npy"],
        ["report", "-o", tmp_path / "b.html"],
        ["recompress", "-o", tmp_path / "b.htr", "--rtol", "0.1"],
        ["salvage", "-o", tmp_path / "c.htr"],
    ]:
        assert main([line[0], str(path), *map(str, line[1:])]) == 0, capsys.readouterr().err


def test_listing_the_batches_fetches_the_index_alone(server, path, tmp_path, capsys):
    values = batches(100, 25_000)
    url, share = server.serve(write(path, values, 0).read_bytes()), path.stat().st_size / 10
    for action in [
        lambda: main(["info", url, "--json"]) or json.loads(capsys.readouterr().out)["batches"] - 100,
        lambda: main(["decompress", url, "-o", str(tmp_path / "a.npy"), "--select", "77"]),
        lambda: htrise.open(url).to_dask().shape[0] - 200,
        lambda: (
            len(pytest.importorskip("xarray").open_dataset(url, engine="htrise", chunks={})["data"].chunks[0]) - 100
        ),
    ]:
        server.requests.clear()
        assert action() == 0
        assert sum(server.requests) < share
    assert_same_bits(np.load(tmp_path / "a.npy"), values[38, 1])


def test_xarray_takes_what_fsspec_opens(server, path):
    xarray, fsspec, values = pytest.importorskip("xarray"), pytest.importorskip("fsspec"), batches(1, 9)
    with xarray.open_dataset(fsspec.open(server.serve(write(path, values, 0).read_bytes())), engine="htrise") as data:
        assert_same_bits(data["data"].values, values[0])


def test_the_index_lists_the_batches_that_the_records_do(path):
    with htrise.File(path, "w") as file:
        stream = file.create("u", 0.01, quantize=False)
        for number in range(60):
            file.require("u", 0.01 + number // 7 / 1000).append(noise([1, 3, 400][number % 3], (90,), number))
            if number % 11 == 10:
                stream.rewind(len(stream) - 2)
        expected = list(inspection.batches(stream))
    with htrise.open(path) as stream:
        assert (stream._state.record_count, list(inspection.batches(stream))) == (0, expected)


def test_verify_fetches_growing_ranges(server, path):
    assert main(["verify", server.serve(write(path, batches(400, 25_000), 0).read_bytes())]) == 0
    assert len(server.requests) < 100


def test_salvage_refuses_a_file_that_changes_at_any_request(server, path, tmp_path, capsys):
    old, new = (write(path, batches(count, 9000)[:20], 0).read_bytes() for count in (20, 21))
    assert main(["salvage", server.serve(old), "-o", str(tmp_path / "whole.htr")]) == 0
    refused = 0
    for change in range(1, len(server.requests)):
        url, output = server.serve(old), tmp_path / f"{change}.htr"
        server.requests.clear()
        server.before = lambda count, change=change: count == change and server.serve(new)
        if main(["salvage", url, "-o", str(output)]):
            refused += "changed while it was read" in capsys.readouterr().err and not output.exists()
        else:
            assert_same_bits(read(output), read(path))
    assert refused > 2


@pytest.mark.filterwarnings("ignore::htrise.UnfinishedFileWarning", "ignore::htrise.DamagedFileWarning")
def test_xarray_names_a_lost_end(path):
    xarray = pytest.importorskip("xarray")
    with htrise.File(path, "w") as file:
        for name in "uv":
            file.create(name, 0, dims=("time", "x"))
        for batch in batches(25, 750):
            file.append({"u": batch, "v": batch})
    with opened(path) as file:
        start = file["v"]._state.find(49).offset
    content = path.read_bytes()[:start].ljust(path.stat().st_size, b"\0")
    with pytest.raises(htrise.FormatError, match="htrise salvage"):
        xarray.open_dataset(io.BytesIO(content))
