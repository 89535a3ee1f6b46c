"""Damage at every page of an archive: what may be lost, and that `salvage` keeps all the rest."""

import os
import warnings
from contextlib import contextmanager

import numpy as np

import htrise
from helpers import drifting, noise
from htrise._api import inspection
from htrise._api.salvaging import salvage
from htrise._codecs.chunk.stored import StoredChunk
from htrise._storage.records import PAGE, Kind


def one_batch(file, seed):
    """All samples depend on one chunk's header, and its last tile ends in the last page."""
    stream = file.create("u", 0.02, dims=("time", "y", "x"))
    stream.attrs["units"] = "m/s"
    file.create("time", 0, dims=("time",))
    file.store("x", np.linspace(0, 1, 130) ** 2, dims="x")
    file.append({"u": drifting(96, (128, 130), seed), "time": np.arange(96).astype("M8[h]")})


def single_samples(file, seed):
    """With rewinds, changing bounds and attributes, the last of them just before closing."""
    file.create("u", 0.01)
    file.create("time", 0)
    for step in range(90):
        file.append({"u": noise(1, (40, 36), [seed, step]), "time": [step / 8]})
        if step % 40 == 20:
            file.rewind(len(file["u"]) - 7)
            file.require("u", 0.01 + step / 1e4).attrs[f"restart {step}"] = step
    file.rewind(len(file["u"]) - 2)
    file.attrs["done"] = True


def batches(file, seed):
    """Of several layers of tiles each, with integers and masked values."""
    file.attrs.update(title="batches", levels=np.arange(40.0))
    file.create("u", max_error=0.01, tile=(64, 64))
    file.create("count", 0)
    file.store("names", np.array(["a", "bc"], object))
    for step in range(4):
        u = drifting(40, (64, 128), [seed, step])
        count = np.int16(3 * noise(40, (30, 30), [seed, step]))
        file.append({"u": np.ma.masked_greater(u, 0.6), "count": count})
    file["u"].rewind(150)


def tiny_samples(file, seed):
    """Dozens of records to a page, in runs."""
    stream = file.create("u", 0)
    for sample in np.float32(noise(800, (16,), seed)):
        stream.append_sample(sample)


def small_effort(file, seed):
    stream = file.create("u", 0.002, effort="small")
    for batch in np.split(drifting(80, (64, 64), seed), 10):
        stream.append(batch)


def of_low_rank(count, seed):
    """Samples in few directions, whose bases are a small share of their latents, and a mask that stays."""
    rng = np.random.default_rng(seed)
    values = np.einsum("nab,ai,bj->nij", rng.normal(size=(count, 5, 5)), *rng.normal(size=(2, 5, 12)))
    values[:, 0, 0] = np.nan
    return values


def float_bases(file, seed):
    stream = file.create("u", 1e-4, quantize=False, tree="flat")
    for batch in np.split(of_low_rank(2000, seed), 50):
        stream.append(batch)


def quantised_bases(file, seed):
    stream = file.create("u", 1e-6, tree="flat")
    for batch in np.split(of_low_rank(1200, seed), 40):
        stream.append(batch)


ARCHIVES = [one_batch, single_samples, batches, tiny_samples, small_effort, float_bases, quantised_bases]


@contextmanager
def opened(path, mode="r"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", htrise.DamagedFileWarning)
        warnings.simplefilter("ignore", htrise.UnfinishedFileWarning)
        file = htrise.File(path, mode)
    with file:
        yield file


def description(file):
    streams = {name: one for name, one in file.items() if isinstance(one, htrise.Stream)}
    return (
        repr(file.attrs),
        [(name, one.dims, one.dtype, one.shape[1:], repr(one.attrs)) for name, one in file.items()],
        [one.options for one in streams.values()],
        [one[...].tolist() for name, one in file.items() if name not in streams],
    )


def own_bytes(stream):
    """(samples, offset, end) of all that is some samples' own: their layer of tiles, or else their record."""
    reader, found = stream._reader(), []
    for record in reader.state.all_records():
        entry = reader.log.entry_at(record.offset)
        chunk = StoredChunk(reader.stored(record)) if entry.kind == Kind.CHUNK else None
        samples = range(record.start, record.stop)
        if chunk is not None and chunk.chain > 1:  # it needs the records before it, as the last found does
            found.append((samples, found[-1][1], entry.end))
        elif chunk is None or chunk.tile[0] >= record.samples:
            found.append((samples, entry.offset, entry.end))
        else:
            for start in range(0, record.samples, chunk.tile[0]):
                layer = range(start, min(start + chunk.tile[0], record.samples))
                ((first, size),) = chunk.header.spans(chunk.selection(layer, {}))
                first += entry.end - entry.size
                found.append((samples[layer.start : layer.stop], first, first + size))
    return found


def assert_same(found, expected):
    assert np.array_equal(np.ma.getmaskarray(found), np.ma.getmaskarray(expected))
    assert (found.dtype, np.asarray(found).tobytes()) == (expected.dtype, np.asarray(expected).tobytes())


class Archive:
    def __init__(self, make, seed, folder):
        self.path, self.saved = folder / f"{make.__name__}-{seed}.htr", folder / "salvaged.htr"
        with htrise.File(self.path, "w", threads=1) as file:
            make(file, seed)
        self.content = self.path.read_bytes()
        with htrise.File(self.path) as file:
            streams = {name: one for name, one in file.items() if isinstance(one, htrise.Stream)}
            self.description, self.values = description(file), {name: one[...] for name, one in streams.items()}
            # A coordinate has a copy, so none of it may be lost.
            self.own = {name: own_bytes(one) * (name != "time") for name, one in streams.items()}

    def pages(self):
        """The last is the file's last 4 kB, wherever those start."""
        return [*range(0, len(self.content), PAGE), len(self.content) - PAGE]

    def check_page(self, offset, salvaging=True):
        return self.check(offset, bytes(min(PAGE, len(self.content) - offset)), salvaging)

    def check_byte(self, offset, salvaging=True):
        return self.check(offset, bytes([self.content[offset] ^ 1 << offset % 8]), salvaging)

    def check(self, offset, data, salvaging):
        """Returns how many samples are lost with these bytes in the file."""
        with self.path.open("r+b", buffering=0) as file:
            os.pwrite(file.fileno(), data, offset)
            try:
                return self._check(offset, offset + len(data), salvaging)
            finally:
                os.pwrite(file.fileno(), self.content[offset : offset + len(data)], offset)

    def _check(self, offset, end, salvaging):
        readable = {}
        with opened(self.path) as file:
            assert description(file) == self.description
            for name, values in self.values.items():
                touched = {
                    it for samples, first, stop in self.own[name] if first < end and offset < stop for it in samples
                }
                spared = [sample for sample in range(len(values)) if sample not in touched]
                assert_same(file[name][spared], values[spared])  # before anything else has met the damage
                kept = readable[name] = [sample for run in inspection.readable(file[name]) for sample in run]
                assert len(file[name]) <= len(values)
                assert set(spared) <= set(kept)
                lucky = sorted(touched & set(kept))
                assert_same(file[name][lucky], values[lucky])
            if salvaging:
                self._check_salvage(file, readable)
        return sum(len(self.values[name]) - len(kept) for name, kept in readable.items())

    def _check_salvage(self, file, readable):
        listed = salvage(file, self.saved, lambda _: None).variables
        with htrise.File(self.saved, "a") as saved:
            assert description(saved) == self.description
            assert not inspection.all_damage(saved)
            for name, kept in readable.items():
                values, lost = saved[name][...], [sample for run in listed[name].lost for sample in run]
                assert sorted(kept + lost) == list(range(len(file[name]))) == list(range(len(values)))
                assert_same(values[kept], self.values[name][kept])
                assert np.ma.getmaskarray(values)[lost].all() or np.isnan(values[lost]).all()
            saved.append({name: values[-1:] for name, values in self.values.items()})
        # Samples that outlive a part of their chain are stored exactly. All else keeps its size.
        assert self.saved.stat().st_size < 1.1 * len(self.content) or "small_effort" in self.path.name


def run(seed, folder):
    """One archive: each page is zeroed, and has one bit flipped. Returns how many damaged files that were."""
    archive, rng = Archive(ARCHIVES[seed % len(ARCHIVES)], seed, folder), np.random.default_rng(seed)
    for offset in archive.pages():
        archive.check_page(offset)
        archive.check_byte(int(rng.integers(offset, min(offset + PAGE, len(archive.content)))))
    archive.path.unlink()
    return 2 * len(archive.pages())
