import av
import h5py
import numpy as np
import pytest
import tifffile

from bench.paper import datasets, folders

FIELDS = ["Vx", "Vy", "Vz", "density", "pressure"]
SIDES = {"B01": 20, "B02": 120, "B03": 120, "B04": 120, "B05": 60, "B06": 60}
SIDES |= {"B07": 60, "B08": 120, "B8A": 60, "B09": 20, "B11": 60, "B12": 60}


def whole(folder, name, most=None):
    data = folders.find(folder, most)[name]()
    samples = data.batch(np.arange(data.shape[0]))
    assert samples.shape == data.shape
    assert np.prod(data.kind.reshape) == samples[0].size
    return data.kind, samples


def write_flow(path, fields):
    with h5py.File(path, "w") as file:
        file.update({**fields, "t-coordinate": np.arange(4.0)})


def write_patch(folder, name, rng):
    (folder / name).mkdir(parents=True)
    bands = {band: rng.integers(0, 9000, (side, side), np.uint16) for band, side in SIDES.items()}
    for band, values in bands.items():
        tifffile.imwrite(folder / name / f"{name}_{band}.tif", values)
    (folder / name / f"{name}_labels_metadata.json").write_text("{}")
    return np.stack([np.kron(it, np.ones((120 // len(it),) * 2)) for it in bands.values()], axis=-1)


def write_video(path, frames):
    with av.open(str(path), "w") as file:
        stream = file.add_stream("ffv1", rate=20, height=frames.shape[1], width=frames.shape[2], pix_fmt="bgr0")
        for frame in frames:
            file.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
        file.mux(stream.encode())


def test_pdebench_gets_the_papers_order_of_axes(tmp_path):
    values = np.random.default_rng(0).random((5, 6, 3, 4, 6, 8), np.float32)
    write_flow(tmp_path / "turb.hdf5", dict(zip(FIELDS, values, strict=True)))
    kind, samples = whole(tmp_path, "turb")
    np.testing.assert_array_equal(samples, np.einsum("fntxyz->nxyzft", values))
    assert (kind.name, kind.reshape) == ("flow", (2, 2, 2, 3, 2, 4, 5, 3))
    np.testing.assert_array_equal(whole(tmp_path, "turb", 4)[1], samples[:4])


@pytest.mark.parametrize("fields", [dict.fromkeys(FIELDS[1:], (2,) * 5), dict.fromkeys(FIELDS, (2,) * 4)])
def test_another_hdf5_file_is_refused(tmp_path, fields):
    write_flow(tmp_path / "other.h5", {name: np.ones(shape) for name, shape in fields.items()})
    with pytest.raises(SystemExit, match=r"other\.h5 is not a 3-D flow"):
        whole(tmp_path, "other")


def test_bigearthnet_gets_its_bands_in_order_and_at_one_size(tmp_path):
    rng = np.random.default_rng(0)
    patches = [write_patch(tmp_path / "tile", f"S2A_MSIL2A_20170717T113321_28_{at}", rng) for at in range(4)]
    kind, samples = whole(tmp_path, "bigearthnet")
    assert kind is datasets.PATCHES
    np.testing.assert_array_equal(samples, patches)
    np.testing.assert_array_equal(whole(tmp_path, "bigearthnet", 2)[1], patches[::2])

    band = next(tmp_path.rglob("*_3_B8A.tif"))
    tifffile.imwrite(band, np.ones((50, 50), np.uint16))
    with pytest.raises(SystemExit, match=r"_3_B8A\.tif has shape \(50, 50\)"):
        whole(tmp_path, "bigearthnet")
    band.unlink()
    with pytest.raises(SystemExit, match=r"_3_B8A\.tif is missing"):
        whole(tmp_path, "bigearthnet")


def test_videos_are_joined_and_shrunk(tmp_path):
    frames = np.random.default_rng(0).integers(0, 256, (5, 128, 128, 3), np.uint8)
    write_video(tmp_path / "a.mkv", frames[:3].repeat(2, 1).repeat(3, 2))
    write_video(tmp_path / "b.mkv", frames[3:])
    kind, samples = whole(tmp_path, "videos")
    assert kind is datasets.VIDEO
    np.testing.assert_array_equal(samples, frames)
    for most in (2, 4):
        np.testing.assert_array_equal(whole(tmp_path, "videos", most)[1], frames[:most])


@pytest.mark.parametrize(
    ("shape", "dtype", "kind", "read_as"),
    [
        ((2, 120, 120, 12), "u2", "patches", None),
        ((2, 30, 40, 3), "u1", "video", (2, 128, 128, 3)),
        ((2, 3367, 3, 10), "f8", "gels", None),
        ((2, 30, 40, 3), "f4", "other", None),
    ],
)
def test_an_arrays_shape_tells_its_kind(tmp_path, shape, dtype, kind, read_as):
    np.save(tmp_path / "a.npy", np.full(shape, 7, dtype))
    np.savez(tmp_path / "b.npz", data=np.full(shape, 7, dtype))
    for name in "ab":
        found, samples = whole(tmp_path, name)
        assert found.name == kind
        np.testing.assert_array_equal(samples, np.full(read_as or shape, 7))


@pytest.mark.parametrize(
    ("array", "message"),
    [(np.ones((1, 4)), "has 1 samples"), (np.ones(9), r"of shape \(\)"), (np.full((3, 4), np.nan), "holds NaN")],
)
def test_an_array_that_makes_no_stream_is_refused(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(SystemExit, match=message):
        whole(tmp_path, "a")


def test_a_folder_without_data_is_refused(tmp_path):
    (tmp_path / "README.md").write_text("data")
    with pytest.raises(SystemExit, match="holds no"):
        folders.find(tmp_path, None)
    with pytest.raises(SystemExit, match="is not a folder"):
        folders.find(tmp_path / "absent", None)
