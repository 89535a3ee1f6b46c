"""Each reader gives the values that its library was given, along any axis and in any size of batch."""

import sys
from pathlib import Path

import av
import h5py
import netCDF4
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from htrise._formats import cf, library, reader_of
from htrise._formats.joined import Joined
from htrise._formats.library import MissingLibraryError

VALUES = np.random.default_rng(0).integers(0, 30_000, (7, 5, 6, 8)).astype(np.int16)


def netcdf(form, **options):
    def write(path, values):
        with netCDF4.Dataset(path, "w", format=form) as file:
            for dim, size in zip("tzyx", (None, *values.shape[1:]), strict=True):
                file.createDimension(dim, size)
            file.createVariable("u", ">i2" if options else "i2", tuple("tzyx"), **options)[:] = values

    return write


def hdf5(**options):
    def write(path, values):
        with h5py.File(path, "w") as file:
            file.create_dataset("a/b/u", data=values, **options)

    return write


def zarr_array(**options):
    def write(path, values):
        zarr = pytest.importorskip("zarr")
        zarr.create_array(path, data=values, chunks=(3, 2, 6, 4), **options)

    return write


def nifti(kind, order="<"):
    def write(path, values):
        kind(values, np.eye(4), kind.header_class(endianness=order), dtype=values.dtype).to_filename(path)

    return write


def tiff(**options):
    return lambda path, values: tifffile.imwrite(path, values, photometric="minisblack", **options)


def matlab_7_3(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["u"] = values.T
        file["u"].attrs["MATLAB_class"] = np.bytes_("int16")
        file["#refs#/a"] = [1]
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "classic.nc": netcdf("NETCDF3_CLASSIC"),
    "no suffix": netcdf("NETCDF3_64BIT_DATA"),
    "é deflated.NC": netcdf("NETCDF4", zlib=True, chunksizes=(3, 2, 6, 4), endian="big"),
    "plain.h5": hdf5(),
    "é chunked.HDF5": hdf5(chunks=(3, 2, 6, 4), compression="gzip", dtype=">i2"),
    "two.zarr": zarr_array(zarr_format=2, order="F"),
    "three.zarr": zarr_array(),
    "one.nii": nifti(nibabel.Nifti1Image, ">"),
    "TWO.NII.GZ": nifti(nibabel.Nifti2Image),
    "plain.tif": tiff(byteorder=">"),
    "deflated.TIFF": tiff(compression="zlib", bigtiff=True),
    "imagej.tif": tiff(imagej=True, truncate=True, metadata={"axes": "TZYX"}),
    "stack.ome.tif": tiff(compression="zlib", metadata={"axes": "TZYX"}),
    "five.mat": lambda path, values: scipy.io.savemat(path, {"u": values}, do_compression=True),
    "seven.MAT": matlab_7_3,
}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def only(path):
    (source,) = reader_of(path)(path).sources.values()
    return source


def in_batches(source, axis, size):
    with Joined([source], axis, len(source.shape)) as joined:
        batches = [joined.take(min(size, joined.length - start)) for start in range(0, joined.length, size)]
    return np.moveaxis(np.concatenate(batches), 0, axis)


@pytest.mark.parametrize("name", WRITERS)
def test_every_axis_gives_the_values(name):
    WRITERS[name](name, VALUES)
    source = only(name)
    assert (source.shape, source.dtype.name) == (VALUES.shape, "int16")
    for axis, size in [(0, 1), (0, 2), (1, 3), (2, 4), (3, 3)]:
        np.testing.assert_array_equal(in_batches(source, axis, size), VALUES)
    assert not library._open


@pytest.mark.parametrize("name", [*WRITERS, "a.npy"])
def test_an_excerpt_across_two_files(name):
    WRITERS.get(name, lambda path, values: np.save(path, np.asfortranarray(values)))(name, VALUES)
    box = np.s_[1:3, :, 2:7]
    joined, expected = Joined([only(name)] * 2, 1, 4), np.moveaxis(np.concatenate([VALUES] * 2, 1), 1, 0)
    np.testing.assert_array_equal(joined.excerpt(range(3, 7), box), expected[(slice(3, 7), *box)])
    assert joined.seeks == (name.lower().rpartition(".")[2] not in ("nii", "gz", "tif", "tiff", "mat"))


@pytest.mark.parametrize("name", [name for name in WRITERS if "zarr" not in name])
@pytest.mark.parametrize("kept", [0.01, 0.5, 0.9])
def test_a_cut_file_is_refused_or_whole(name, kept):
    WRITERS[name](name, VALUES)
    Path(name).write_bytes(Path(name).read_bytes()[: int(kept * Path(name).stat().st_size)])
    try:
        values = in_batches(only(name), 0, 7)
    except ValueError as error:
        values = str(error)
    assert name in values if isinstance(values, str) else np.array_equal(values, VALUES)


@pytest.mark.parametrize(
    ("name", "module", "package"),
    [
        ("a.nc", "netCDF4", "netCDF4"),
        ("a.h5", "h5py", "h5py"),
        ("a.zarr", "zarr", '"zarr>=3"'),
        ("a.tif", "tifffile", "tifffile"),
        ("a.nii", "nibabel", "nibabel"),
        ("a.mat", "scipy.io", "scipy"),
        ("a.mp4", "av", "av"),
        ("a.png", "PIL.Image", "pillow"),
    ],
)
def test_a_missing_library_is_named(monkeypatch, name, module, package):
    monkeypatch.setitem(sys.modules, module, None)
    Path(name).write_bytes(b"")
    with pytest.raises(MissingLibraryError, match=f"pip install {package}$"):
        reader_of(name)(name)


def test_the_slope_of_nifti_is_its_packing():
    image = nibabel.Nifti1Image(VALUES / 7 - 100, np.diag([2, 3, 4, 1]), dtype=np.int16)
    image.to_filename("a.nii")
    source = only("a.nii")
    values = cf.Encoding.of(source.dtype, source.attrs).decode(source.whole())
    np.testing.assert_array_equal(values, nibabel.load("a.nii").get_fdata())
    np.testing.assert_array_equal(source.attrs["affine"], image.affine)
    assert source.dims == ("x", "y", "z", "time")


def test_images_written_one_by_one_into_a_tiff_are_one_stack():
    with tifffile.TiffWriter("a.tif") as file:
        for frame in VALUES[:, 0]:
            file.write(frame)
    np.testing.assert_array_equal(in_batches(only("a.tif"), 0, 3), VALUES[:, 0])


def test_the_fill_value_of_geotiff():
    tifffile.imwrite("a.tif", np.array([[1, -9999]], np.int16), extratags=[(42113, "s", 0, "-9999")])
    source = only("a.tif")
    np.testing.assert_array_equal(cf.Encoding.of(source.dtype, source.attrs).decode(source.whole()), [[1, np.nan]])


def test_matlab_doubles_that_are_stored_as_bytes():
    scipy.io.savemat("a.mat", {"u": np.ones((2, 3), np.uint8)})
    content = bytearray(Path("a.mat").read_bytes())
    content[144] = 6  # the array's class, which is now double
    Path("a.mat").write_bytes(content)
    np.testing.assert_array_equal(only("a.mat").whole(), np.ones((2, 3)), strict=True)


def encode(path, frames, codec, given, stored):
    with av.open(path, "w") as container:
        stream = container.add_stream(codec, rate=25)
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:3], stored
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format=given)))
        container.mux(stream.encode())


@pytest.mark.parametrize(
    ("shape", "dtype", "given", "stored"),
    [
        ((9, 16, 24, 3), "u1", "rgb24", "bgr0"),
        ((9, 16, 24), "u1", "gray", "gray"),
        ((9, 16, 24), "u2", "gray16le", "gray16le"),
    ],
)
def test_lossless_video(shape, dtype, given, stored):
    frames = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape, dtype)
    encode("é.MKV", frames, "ffv1", given, stored)
    for axis in (0, 2):
        np.testing.assert_array_equal(in_batches(only("é.MKV"), axis, 4), frames, strict=True)


def test_video_with_frames_out_of_order():
    frames = np.broadcast_to(np.arange(0, 240, 8, dtype=np.uint8)[:, None, None, None], (30, 32, 32, 3)).copy()
    encode("a.mp4", frames, "libx264", "rgb24", "yuv420p")
    np.testing.assert_allclose(in_batches(only("a.mp4"), 0, 7).astype(int), frames, atol=3)


@pytest.mark.parametrize(("shape", "dtype"), [((6, 8), "u1"), ((6, 8), "u2"), ((6, 8, 3), "u1"), ((6, 8, 4), "u1")])
def test_images(shape, dtype):
    values = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape, dtype)
    Image.fromarray(values).save("a.png")
    np.testing.assert_array_equal(only("a.png").whole(), values, strict=True)


def test_a_palette_gives_its_colours():
    image = Image.fromarray(np.random.default_rng(0).integers(0, 255, (6, 8, 3), np.uint8)).quantize(4)
    image.save("a.png")
    with pytest.warns(UserWarning, match="not its indices"):
        source = only("a.png")
    np.testing.assert_array_equal(source.whole(), np.asarray(image.convert("RGB")))


@pytest.mark.parametrize("name", ["a.png", "a.ppm"])
def test_colour_of_16_bits_keeps_them(name):
    values = np.random.default_rng(0).integers(0, 65535, (1, 6, 8, 3), np.uint16)
    encode(name, values, name[2:], "rgb48le", "rgb48be")
    np.testing.assert_array_equal(only(name).whole(), values, strict=True)


def test_hdf5_links_are_followed_once():
    with h5py.File("a.h5", "w") as file:
        file["group/u"] = VALUES
        file["alias"] = h5py.SoftLink("/group/u")
        file["group/loop"] = file["/"]
        file["broken"] = h5py.SoftLink("/gone")
    with pytest.warns(UserWarning, match="'broken' left out"):
        assert list(reader_of("a.h5")("a.h5").sources) == ["alias", "group/u"]
