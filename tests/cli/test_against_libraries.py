"""Seeded files of the other formats, compared after `compress` and `decompress` with what their own libraries read."""

import importlib.util
import os
import shutil
import struct
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import av
import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import xarray as xr
from PIL import Image

import htrise

SHAPE = (5, 16, 32)


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def numbers(rng, shape=SHAPE, dtypes=("u1", "i2", ">u2", "i4", "f4", ">f4", "f8")):
    return rng.uniform(1, 100, shape).astype(pick(rng, *dtypes))


@pytest.fixture
def through(run):
    """Compresses a file, and gives its values as `decompress` writes them to .npy."""

    def through(path, limit=0, options=""):
        for line in (f"compress {path} -o a.htr --max-error {limit} {options}", "decompress a.htr -o b.npy"):
            result = run(f"{line} --force")
            assert result.status == 0, result.err
        return np.load("b.npy")

    return through


def assert_within(back, expected, limit):
    assert back.shape == expected.shape
    np.testing.assert_allclose(back, expected, rtol=0, atol=limit)


def attrs():
    with htrise.open("a.htr") as stream:
        return dict(stream.attrs)


@pytest.mark.parametrize("seed", range(9))
def test_hdf5(through, seed):
    rng, plugins = np.random.default_rng(seed), pytest.importorskip("hdf5plugin")
    filters = pick(rng, {}, {"compression": "lzf", "fletcher32": True}, {"compression": 4, "shuffle": True})
    filters = pick(rng, filters, pick(rng, plugins.Blosc2, plugins.Zstd, plugins.LZ4, plugins.Bitshuffle)())
    values, limit = numbers(rng), pick(rng, 0, 0.3)
    with h5py.File("a.h5", "w", userblock_size=pick(rng, 0, 512), libver=pick(rng, None, "latest")) as file:
        chunks = tuple(int(rng.integers(1, size)) for size in SHAPE)
        file.create_dataset("a/u", SHAPE, values.dtype, chunks=chunks, fillvalue=pick(rng, 0, 7), **filters)[:3] = (
            values[:3]
        )
    with h5py.File("a.h5") as file:
        assert_within(through("a.h5", limit, f"--batch-axis {seed % 3}"), file["a/u"][...], limit)


def test_the_filters_of_hdf5plugin_need_no_import():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", data=np.zeros(SHAPE), **pytest.importorskip("hdf5plugin").Zstd())
    subprocess.run([sys.executable, "-m", "htrise", "compress", "a.h5", "-o", "a.htr", "--rtol", "0"], check=True)


def test_an_unknown_filter_is_named(fails):
    pytest.importorskip("hdf5plugin")
    with h5py.File("a.h5", "w") as file:
        dataset = file.create_dataset("u", SHAPE, "f4", chunks=SHAPE, compression=40000, allow_unknown_filter=True)
        dataset.id.write_direct_chunk((0, 0, 0), b"unknown")
    assert "needs the HDF5 filter 40000" in fails(1, "compress a.h5 -o a.htr --rtol 0")


@pytest.mark.parametrize(
    ("fault", "selection"), [("absent", ...), ("renamed", ...), ("short", ...), ("short", slice(0, 16))]
)
def test_a_virtual_data_set_needs_all_its_sources(through, fails, fault, selection):
    os.mkdir("run")
    values, layout = numbers(np.random.default_rng(0), dtypes=["f4"]), h5py.VirtualLayout(SHAPE, "f4")
    for step, sample in enumerate(values):
        with h5py.File(f"run/{step}.h5", "w") as file:
            file["u"] = sample
        layout[step] = h5py.VirtualSource(f"{step}.h5", "u", SHAPE[1:])[selection]
    with h5py.File("run/all.h5", "w") as file:
        file.create_virtual_dataset("u", layout)
    assert_within(through("run/all.h5"), values, 0)
    with h5py.File("run/2.h5", "w") as file:
        file["v" if fault == "renamed" else "u"] = values[2, :9]
    if fault == "absent":
        os.remove("run/2.h5")
    assert "in 2.h5 is absent or too small" in fails(1, "compress run/all.h5 -o b.htr --rtol 0")


def test_external_values_that_are_cut_short(through, fails):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", data=np.ones(SHAPE), external="u.bin")
    assert through("a.h5").all()
    os.truncate("u.bin", 1000)
    assert "u.bin, which is absent or cut short" in fails(1, "compress a.h5 -o b.htr --rtol 0")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("seed", range(6))
def test_zarr(through, seed):
    rng = np.random.default_rng(seed)
    pytest.importorskip("zarr")
    values, limit = np.where(rng.random(SHAPE) < 0.1, np.nan, numbers(rng, dtypes=["f4", "f8"])), pick(rng, 0, 0.3)
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 50.0, "_FillValue": -1}
    encoding = pick(rng, {}, {"_FillValue": -9.0}, {"_FillValue": None, "missing_value": 1e20}, packing)
    given = xr.Dataset({"u": (("time", "y", "x"), values, {"valid_max": 60.0})})
    given.to_zarr("a.zarr", zarr_format=2 + seed % 2, encoding={"u": encoding | {"chunks": (2, 5, 32)}})
    path = (
        "a.zarr"
        if seed % 3 == 0
        else shutil.make_archive("a.zarr", "zip", *(("a.zarr",), (".", "a.zarr"))[seed % 3 - 1])
    )
    assert_within(through(path, limit), xr.load_dataset("a.zarr", engine="zarr").u.values, limit)


def test_stale_consolidated_metadata(run, through):
    zarr = pytest.importorskip("zarr")
    group = zarr.open_group("a.zarr", mode="w", zarr_format=2)
    u, _, _ = (group.create_array(name, data=np.ones(SHAPE)) for name in "uvw")
    zarr.consolidate_metadata("a.zarr")
    u.append(np.zeros(SHAPE))
    shutil.rmtree("a.zarr/v")
    os.remove("a.zarr/w/.zarray")
    assert "'v', 'w' left out, being absent" in run("compress a.zarr -o a.htr --rtol 0").err
    assert_within(through("a.zarr"), u[...], 0)


def test_nested_attributes_and_inherited_coordinates(ok):
    pytest.importorskip("zarr")
    nested = {"scales": [{"axes": [{"name": "t"}], "none": None}], "mixed": [1, "a"], "text": '{"a": 1}', "a/b": {}}
    u = xr.Dataset({"u": (("time", "x"), np.ones((3, 9)), nested)}, attrs=nested)
    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords={"x": np.arange(9.0)}, attrs=nested), "/sea": u})
    tree.to_zarr("a.zarr", zarr_format=2)
    ok("compress a.zarr -o a.htr --rtol 0 --var sea/u")
    ok("decompress a.htr -o b.zarr")
    htrise.save_dataset(tree, "b.htr", 0)
    for path, engine in (("b.zarr", "zarr"), ("a.htr", "htrise"), ("b.htr", "htrise")):
        with xr.open_datatree(path, engine=engine) as back:
            xr.testing.assert_identical(back, tree)


def geotiff(path, values, nodata=None, east=5e5, scales=None, mask=None, **options):
    rasterio = pytest.importorskip("rasterio")
    grid = {"crs": "EPSG:32632", "transform": rasterio.Affine(30, 0, east, 0, -30, 4e6), "nodata": nodata}
    with rasterio.open(path, "w", "GTiff", *values.shape[::-1], dtype=values.dtype, **grid, **options) as file:
        file.write(values)
        if mask is not None:
            file.write_mask(mask)
        if scales:
            file.scales, file.offsets = scales, [3.0] * len(scales)


def by_gdal(path):
    with pytest.importorskip("rasterio").open(path) as file:
        values = file.read(masked=True).astype(float).filled(np.nan)
        return (values * np.reshape(file.scales, (-1, 1, 1)) + np.reshape(file.offsets, (-1, 1, 1))).squeeze()


@pytest.mark.parametrize("seed", range(16))
def test_geotiff(through, seed):
    rng = np.random.default_rng(seed)
    values, limit = numbers(rng, (pick(rng, 1, 2), 32, 48), ("u1", "i2", "f4", "f4", "f8")), pick(rng, 0, 0.3)
    least = float(np.finfo("f4").min)
    markers = [(None, 0), (0, 0), (101, 101)]
    if values.dtype.kind == "f":
        markers = [(np.nan, np.nan), (-9999.9, -9999.901), (least, least), (-3.402823e38, least), (1e20, 1e20)]
    nodata, values[:, :16] = pick(rng, *markers)
    layout = pick(
        rng, {}, {"compress": "deflate"}, {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True}
    )
    scales = pick(rng, None, [0.5] * len(values)) if values.dtype.kind != "f" else None
    geotiff("a.tif", values, nodata, scales=scales, interleave="band", **layout)
    assert_within(through("a.tif", limit), by_gdal("a.tif"), limit)
    assert attrs()["ModelTiepointTag"].tolist() == [0, 0, 0, 5e5, 4e6, 0]
    assert 32632 in attrs()["GeoKeyDirectoryTag"]


@pytest.mark.parametrize(("dtype", "nodata", "interleave"), [("f4", None, "band"), ("i2", -9, "pixel")])
def test_what_gdals_mask_hides_is_missing(through, dtype, nodata, interleave):
    values = numbers(np.random.default_rng(0), (2, 16, 32), [dtype])
    geotiff("a.tif", values, nodata, mask=values[0] > 30, interleave=interleave)
    expected = by_gdal("a.tif")
    assert np.isnan(expected).any()
    assert_within(through("a.tif", 0.3), np.moveaxis(expected, 0, -1 if interleave == "pixel" else 0), 0.3)


def test_a_mask_that_integers_cannot_show_gives_a_warning(run):
    geotiff("a.tif", np.ones((1, 9, 9), "u1"), mask=np.eye(9) > 0)
    assert "its mask hides count as numbers" in run("compress a.tif -o a.htr --rtol 0").err


def test_a_compression_that_needs_imagecodecs(fails):
    if importlib.util.find_spec("imagecodecs"):
        pytest.skip("imagecodecs is installed")
    geotiff("a.tif", np.ones((1, 9, 9), "u1"), compress="lzw")
    assert "pip install imagecodecs" in fails(1, "compress a.tif -o a.htr --rtol 0")


def test_bands_with_scales_of_their_own(run):
    geotiff("a.tif", np.ones((2, 9, 9), "i2"), scales=[0.5, 2])
    assert "kept but not applied" in run("compress a.tif -o a.htr --rtol 0").err
    assert attrs()["band_scales"].tolist() == [0.5, 2]


def test_the_indices_of_a_palette_stay_exact(through):
    values, colours = numbers(np.random.default_rng(0), (16, 32), ["u1"]), np.arange(768, dtype="u2").reshape(3, 256)
    tifffile.imwrite("a.tif", values, colormap=colours)
    assert_within(through("a.tif", 5), values, 0)
    np.testing.assert_array_equal(attrs()["colormap"], colours)


@pytest.mark.parametrize("seed", range(6))
def test_nifti(through, seed):
    rng = np.random.default_rng(seed)
    kind, name, limit = (
        pick(rng, nibabel.Nifti1Image, nibabel.Nifti2Image),
        pick(rng, "a.nii", "a.nii.gz"),
        pick(rng, 0, 2),
    )
    image = kind(
        numbers(rng, (6, 7, 8, 3)[: 3 + seed % 2], ["f8"]), np.diag([-2, 3, 4, 1]), dtype=pick(rng, "u1", "i2", "f4")
    )
    image.header.set_intent("label" if seed < 2 else "none")
    image.to_filename(name)
    assert_within(through(name, limit), nibabel.load(name).get_fdata(), 0 if seed < 2 else limit)


@pytest.mark.parametrize("seed", range(2))
def test_matlab(through, seed):
    rng = np.random.default_rng(seed)
    others = {"name": "run", "sparse": scipy.sparse.eye(9, format="csc") > 0, "roots": np.array([1 + 2j, 3j])}
    scipy.io.savemat("a.mat", {"u": numbers(rng), **others}, do_compression=bool(seed % 2))
    assert_within(through("a.mat", limit := pick(rng, 0, 0.3)), scipy.io.loadmat("a.mat")["u"], limit)


@pytest.mark.parametrize(("kind", "maxval"), [(2, 1023), (3, 15), (5, 15), (5, 65535), (6, 255), (6, 1023)])
def test_netpbm_keeps_its_counts(through, kind, maxval):
    counts = np.random.default_rng(0).integers(0, maxval, (5, 7, 3)[: 2 + (kind % 3 == 0)], endpoint=True)
    raster = (
        " ".join(map(str, counts.flat)).encode()
        if kind < 4
        else counts.astype(">u2" if maxval > 255 else "u1").tobytes()
    )
    Path("a.pgm").write_bytes(f"P{kind}\n# a comment\n7 5\n{maxval}\n".encode() + raster)
    assert_within(through("a.pgm").reshape(counts.shape), counts, 0)


@pytest.mark.parametrize("bits", [2, 4])
def test_a_png_of_few_bits_keeps_its_counts(through, bits):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    counts = np.random.default_rng(0).integers(0, 2**bits, (5, 8), "u1")
    rows = np.packbits(np.unpackbits(counts[..., None], axis=-1)[..., -bits:].reshape(5, -1), axis=-1)
    header, pixels = struct.pack(">IIBBBBB", 8, 5, bits, 0, 0, 0, 0), zlib.compress(np.pad(rows, ((0, 0), (1, 0))))
    Path("a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", pixels) + chunk(b"IEND", b"")
    )
    assert_within(through("a.png"), counts, 0)


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
def test_a_picture_is_not_turned_and_keeps_its_orientation(run, name):
    exif = Image.Exif()
    exif[274] = 6
    Image.new("L", (32, 16)).save(name, exif=exif)
    assert "orientation" in run(f"compress {name} -o a.htr --rtol 0").err
    with htrise.open("a.htr") as stream:
        assert (stream.shape, stream.attrs["orientation"]) == ((1, 16, 32), 6)


def encode(path, planes, pixels, codec="ffv1", rotation=0):
    with av.open(path, "w") as container:
        stream = container.add_stream(codec, rate=25)
        stream.height, stream.width, stream.pix_fmt = *planes.shape[2:], pixels
        if rotation:
            stream.set_display_rotation(rotation)
        for picture in planes:
            frame = av.VideoFrame(stream.width, stream.height, pixels)
            for plane, values in zip(frame.planes, picture, strict=True):
                np.frombuffer(plane, values.dtype).reshape(plane.height, -1)[:, : plane.width] = values
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


@pytest.mark.parametrize(("pixels", "bits"), [("gray10le", 10), ("gray12le", 12), ("gbrp10le", 10), ("gbrp14le", 14)])
def test_video_keeps_its_depth(through, pixels, bits):
    planes = np.random.default_rng(0).integers(0, 2**bits, (4, 1 if "gray" in pixels else 3, 16, 24), "u2")
    encode("a.mkv", planes, pixels)
    expected = planes[:, 0] if "gray" in pixels else np.moveaxis(planes[:, [2, 0, 1]], 1, -1)
    assert_within(through("a.mkv"), expected, 0)


@pytest.mark.skipif(not hasattr(av.VideoStream, "set_display_rotation"), reason="this PyAV cannot write a rotation")
def test_video_is_not_turned_and_keeps_its_rotation(run):
    encode("a.mov", np.zeros((3, 1, 16, 24), "u1"), "gray", "png", rotation=90)
    assert "rotation" in run("compress a.mov -o a.htr --rtol 0").err
    assert attrs()["rotation"] == 90


@pytest.mark.parametrize("name", ["a.mkv", "a.avi"])
def test_video_that_is_cut_short(run, ok, name):
    encode(name, np.random.default_rng(0).integers(0, 255, (30, 1, 32, 32), "u1"), "gray")
    ok(f"compress {name} -o a.htr --rtol 0")
    os.truncate(name, os.path.getsize(name) * 2 // 3)
    message = run(f"compress {name} -o b.htr --rtol 0").err
    assert f"{name} is damaged or cut short" in message or f"{name} cannot be read" in message


@pytest.mark.parametrize("name", ["a.nc.gz", "a.zip", "a.hdf"])
def test_the_advice_for_a_file_that_is_not_read(fails, name):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("a.txt", "text")
    Path("a.nc.gz").write_bytes(b"\x1f\x8b\x08 and so on")
    Path("a.hdf").write_bytes(b"\x0e\x03\x13\x01 and so on")
    assert ("HDF 4" if name == "a.hdf" else "unpack it") in fails(1, f"compress {name} -o a.htr --rtol 0")


@pytest.mark.parametrize(
    ("name", "limit"), [("a.npy", 0), ("a.h5", 0.3), ("a.zarr", 0), ("a.mat", 0.3), ("a.nii", 0), ("a.tif", 0.3)]
)
def test_complex_values(through, ok, name, limit):
    rng = np.random.default_rng(0)
    values = (numbers(rng) + 1j * numbers(rng)).astype("c8" if limit else "c16")
    if name == "a.h5":
        with h5py.File(name, "w") as file:
            file["u"] = values
    else:
        {
            "a.npy": lambda: np.save(name, values),
            "a.zarr": lambda: pytest.importorskip("zarr").create_array(name, data=values),
            "a.mat": lambda: scipy.io.savemat(name, {"u": values}),
            "a.nii": lambda: nibabel.Nifti1Image(values, np.eye(4)).to_filename(name),
            "a.tif": lambda: tifffile.imwrite(name, values),
        }[name]()
    back = through(name, limit)
    assert back.dtype == values.dtype
    assert_within(back, values, limit)
    ok(f"verify a.htr --against {name}")


@pytest.mark.parametrize("output", ["b.nc", "b.h5", "b.zarr"])
def test_complex_values_go_out_and_in_again(ok, through, output):
    pytest.importorskip("zarr")
    values = np.exp(1j * numbers(np.random.default_rng(0), dtypes=["f4"]))
    htrise.save_dataset(xr.DataArray(values, dims=("time", "y", "x")), "c.htr", max_error=0.01)
    assert_within(xr.load_dataarray("c.htr").values, values, 0.01)
    ok(f"decompress c.htr -o {output}")
    assert_within(through(output), values, 0.01)
