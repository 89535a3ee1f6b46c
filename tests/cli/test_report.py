import base64
import io
import os
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import htrise
from htrise._api import history
from htrise._cli.report.spectra import Spectra


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(Path(path).read_text("utf-8"))
        self.text = "\n".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)

    def images(self, caption):
        sources = [attrs["src"] for tag, attrs in self.tags if tag == "img" and attrs["alt"] == caption]
        return [Image.open(io.BytesIO(base64.b64decode(source.partition(",")[2]))) for source in sources]

    def heights(self, label):
        """Of the steps of a chart's curves, in pixels."""
        start = next(at for at, (_, attrs) in enumerate(self.tags) if attrs.get("aria-label") == label)
        curves = []
        for tag, attrs in self.tags[start + 1 :]:
            if tag not in ("text", "line", "path"):
                break
            if tag == "path":
                curves.append(152 - np.array(re.findall(r"[V ]([\d.]+)H", attrs["d"]), float))
        return curves


def levels(values, low, high):
    return (np.clip(values, low, high) - low) / (high - low) * 254


def test_the_tree_has_its_ranks(ok, data):
    stream = htrise.compress(data, 0.01, quantize=False, tree=((0, 2), 1))
    stream.save("a.htr")
    assert ok("report a.htr -o a.html") == "wrote a.html\n"
    page = Page("a.html")
    assert re.findall(r"^rank (\d+)$", page.text, re.MULTILINE) == [str(rank) for rank in stream.ranks.values()]
    assert "mode 2\nsize 10" in page.text
    assert f"{stream.stored_bytes:,} bytes" in page.text
    assert not page.images("original")


def test_each_epoch_has_its_leaves_or_ranks(ok):
    """An ensemble starts under a flat tree, and goes on with growing bases."""
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(size, 3)) for size in (70, 60, 20, 12)]
    with htrise.open("a.htr", "w", 0.01, effort="small") as stream:
        for sample in np.einsum("nr,ir,jr,kr->nijk", *factors):
            stream.append_sample(sample)
        epochs = list(history.epochs(stream))
    assert {epoch.layout.leaves is None for epoch in epochs} == {True, False}
    ok("report a.htr -o a.html")
    page = Page("a.html")
    assert sum(attrs.get("class") == "epoch" for _, attrs in page.tags) == 2 * (len(epochs) - 1)
    for number, (start, stop, layout, ranks) in enumerate(epochs, 1):
        assert f"{start}:{stop}" in page.texts
        drawn = page.text.split(f"The tree of epoch {number}\n")[1].split("\nlatent")[0].splitlines()
        labels = [line for line in drawn if not line.startswith(("mode", "size"))]
        assert labels == list(layout.leaves or (f"rank {rank}" for rank in ranks.values()))


def test_max_error_is_the_limit_of_the_absolute_errors(ok, data):
    ok("compress a.npy -o a.htr --max-error 0.03 --tile 3,4,4")
    ok("report a.htr -o a.html --against a.npy")
    with htrise.open("a.htr") as stream:
        largest = np.abs(stream[...] - data).reshape(12, -1).max(axis=1)
    page = Page("a.html")
    limit, curve = page.heights("largest absolute error")
    np.testing.assert_allclose(curve / limit, largest / 0.03, atol=2e-3)
    assert len(page.heights("relative error")) == 1
    assert "tiles of shape (3, 4, 4)" in page.text


def test_the_errors_are_those_of_the_samples(ok, data, stored):
    ok("report a.htr -o a.html --against a.npy")
    page, difference = Page("a.html"), (stored - data).reshape(12, -1)
    errors = np.linalg.norm(difference, axis=1) / np.linalg.norm(data.reshape(12, -1), axis=1)
    limit, curve = page.heights("relative error")
    np.testing.assert_allclose(curve / limit, errors / 0.05, atol=2e-3)
    curve, largest = page.heights("largest absolute error")[-1], np.abs(difference).max(axis=1)
    np.testing.assert_allclose(curve / curve.max(), largest / largest.max(), atol=2e-3)
    assert f"The sample with the largest relative error: [{errors.argmax()}, 1, :, :]" in page.text
    assert set(ok("verify a.htr --against a.npy").splitlines()[1:3]) < set(page.texts)


def test_the_pictures_show_the_values(ok, data, stored):
    ok("report a.htr -o a.html --against a.npy")
    page = Page("a.html")
    samples = [int(sample) for sample in re.findall(r": \[(\d+), 1, :, :\]", page.text)]
    assert 6 in samples
    shown = zip(samples, *map(page.images, ("original", "decoded", "decoded - original")), strict=True)
    for sample, first, second, third in shown:
        given, back = data[sample, 1], stored[sample, 1]
        largest = np.abs(back - given).max()
        np.testing.assert_allclose(np.asarray(first), levels(given, given.min(), given.max()), atol=0.51)
        np.testing.assert_allclose(np.asarray(second), levels(back, given.min(), given.max()), atol=0.51)
        np.testing.assert_allclose(np.asarray(third), levels(back - given, -largest, largest), atol=0.51)


def test_costs_are_what_each_append_added(data):
    with htrise.File("a.htr", "w") as file:
        streams, added = {name: file.create(name, 0.01) for name in "uv"}, {"u": [], "v": []}
        for start, stop in ((0, 5), (5, 6), (6, 12), (6, 8)):
            file.rewind(start)
            before = {name: stream.stored_bytes for name, stream in streams.items()}
            file.append({"u": data[start:stop], "v": data[start:stop, 0]})
            for name, stream in streams.items():
                added[name].append((start, stop, stream.stored_bytes - before[name]))
    with htrise.File("a.htr") as file:
        assert history.costs(file) == {name: [*own[:2], own[3]] for name, own in added.items()}


def test_a_data_set_with_missing_values_and_markup_in_its_names(ok):
    t, y, x = np.ogrid[:6, :70, :60]
    land = np.broadcast_to((y < 20) & (x < 30), (6, 70, 60))
    sea = np.where(land, np.nan, np.sin(0.1 * x + t) * np.cos(0.1 * y))
    name, note = "a<img src=x onerror=f()>", '</td></style><script>f("é")</script>\x1b&amp;'
    variables = {"u": (("time", "y", "x"), sea), "v": (("y", "time", "x"), sea.swapaxes(0, 1))}
    xr.Dataset(variables, {"time": np.arange(6.0), "x": np.arange(60)}, {"title": note}).to_netcdf(
        "a.nc", encoding={"u": {"_FillValue": 1e20}}
    )
    ok("compress a.nc -o <i>.htr --rtol 0.01")
    ok("report <i>.htr -o a.html --against a.nc")
    page = Page("a.html")
    assert {"u", "v", "time", "x"} <= set(page.texts)
    assert "Missing values are grey." in page.text
    assert len(page.images("original")) >= 2
    for image in (*page.images("original"), *page.images("decoded"), *page.images("decoded - original")):
        np.testing.assert_array_equal(np.asarray(image) == 255, land[0])
    limit, curve = page.heights("relative error")
    assert (curve > 0).all()
    assert (curve <= limit).all()

    with htrise.File("<i>.htr", "a") as file:
        file.create(name, 0.1, dims=("<u>", "y", "x")).append(sea)
        file[name].attrs["<b>"] = note
    ok("report <i>.htr -o b.html")
    other = Page("b.html")
    assert {name, "<b>", "<i>.htr"} <= set(other.texts)
    assert other.texts.count(note.replace("\x1b", "\\x1b")) == 2
    assert not {"script", "img", "b", "i", "u"} & {tag for tag, _ in other.tags}
    for _, attrs in page.tags + other.tags:
        assert attrs.get("src", attrs.get("href", "#")).startswith(("data:", "#"))


@pytest.mark.parametrize("shape", [(1,), (5,), (5, 1), (1200, 30), (2, 1100, 3), (3, 2, 2, 2, 2), (0, 4)])
@pytest.mark.parametrize("rtol", [0, 0.1])
def test_any_shape(ok, shape, rtol):
    np.save("a.npy", np.random.default_rng(0).integers(0, 9, shape))
    htrise.compress(np.load("a.npy"), rtol).save("a.htr")
    ok("report a.htr -o a.html --against a.npy")
    page = Page("a.html")
    assert bool(page.images("original")) == (len(shape) > 1 and shape[0] > 0)
    assert all(max(image.size) <= 512 for image in page.images("original"))
    assert os.path.getsize("a.html") < 100_000


@pytest.mark.parametrize("scale", [0, 1e-300, 1e300, np.nan])
def test_extreme_values(ok, data, scale):
    np.save("a.npy", data.astype(float) * scale)
    ok("compress a.npy -o a.htr --rtol 0.05")
    ok("report a.htr -o a.html --against a.npy")
    limit, curve = Page("a.html").heights("relative error")
    assert (curve <= limit).all()


def test_wrong_sources_fail_and_the_page_shows_where(fails, data, stored):
    data[7] += 1
    np.save("b.npy", data)
    assert "outside its bound" in fails(1, "report a.htr -o a.html --against b.npy")
    page = Page("a.html")
    assert "at sample 7, OUTSIDE the bound" in page.text
    assert "largest relative error: [7, 1, :, :]" in page.text


def test_nothing_is_overwritten(ok, fails, stored):
    Path("a.html").write_text("older")
    assert "--force" in fails(2, "report a.htr -o a.html")
    for name in ("a.htr", "a.npy"):
        assert "also an input" in fails(2, f"report a.htr -o {name} --against a.npy --force")
    fails(1, "report a.htr -o a.html --force --against a.npy a.npy")
    assert Path("a.html").read_text() == "older"
    ok("report a.htr -o a.html --force")
    assert "a.htr" in Page("a.html").texts


def test_damage_and_a_lost_end_are_named(run, stored):
    whole = bytearray(Path("a.htr").read_bytes())
    Path("cut.htr").write_bytes(whole[:-3])
    whole[len(whole) // 2] ^= 1
    Path("bad.htr").write_bytes(whole)
    for name, words in (("cut", "was not closed"), ("bad", "is damaged")):
        result = run(f"report {name}.htr -o {name}.html")
        assert result.status == 0
        assert words in result.err
        assert words in Page(f"{name}.html").text


def test_the_spectra_are_those_of_the_values():
    x = np.arange(64)
    original = 5 + np.sin(2 * np.pi * 4 * x / 64) * np.ones((3, 1))
    spectra = Spectra()
    for scale in 1, 1e200:
        spectra.add(scale * original, scale * (original + 0.1 * np.sin(2 * np.pi * 20 * x / 64)))
    assert spectra.powers.argmax(axis=1).tolist() == [3, 3, 19]
    np.testing.assert_allclose(spectra.powers.max(axis=1), [1, 1, 0.01], rtol=1e-2)
