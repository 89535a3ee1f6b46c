"""The data sets in a folder: arrays, and the paper's own as they are published. htrise's readers open them."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from htrise._formats import hdf5, npy, npz, reader_of, tiff, video
from htrise._formats.source import Contents, Source
from htrise._types import Array, Shape

from . import datasets
from .datasets import BANDS, FRAME_SHAPE, PATCH_SHAPE, DataSet, in_memory

_MOST_VALUES = 1 << 28  # of a data set, unless more samples are asked for
_FLOW_FIELDS = ("Vx", "Vy", "Vz", "density", "pressure")
_FIRST_BAND = f"_{BANDS[0]}.tif"


def find(folder: Path, most: int | None) -> dict[str, Callable[[], DataSet]]:
    """How to load each data set, by name. Each has at most `most` samples."""
    if not folder.is_dir():
        raise SystemExit(f"{folder} is not a folder")
    found: dict[str, Callable[[], DataSet]] = {}
    videos, patches = [], []
    for path in sorted(folder.rglob("*")):
        if path.name.endswith(_FIRST_BAND):
            patches.append(path)
        elif path.suffix != ".tif" and path.is_file():
            reader, name = reader_of(str(path)), "-".join(path.relative_to(folder).with_suffix("").parts)
            if reader is video.read:
                videos.append(path)
            elif reader is hdf5.read:
                found[name] = partial(_pdebench, name, path, most)
            elif reader in (npy.read, npz.read):
                found[name] = partial(_array, name, path, reader, most)
    if videos:
        found["videos"] = partial(_videos, videos, most)
    if patches:
        found["bigearthnet"] = partial(_bigearthnet, patches, most)
    if not found:
        raise SystemExit(f"{folder} holds no .npy, .npz, HDF5 or video file, and no patch's *{_FIRST_BAND}")
    return found


def _most(shape: Shape, most: int | None) -> int:
    return most or max(_MOST_VALUES // math.prod(shape), 2)


def _count(label: object, count: int, shape: Shape, most: int | None) -> int:
    if count < 2 or not shape or 0 in shape:
        raise SystemExit(f"{label} has {count} samples of shape {shape}; a stream and its test need two arrays or more")
    return min(count, _most(shape, most))


def _first(contents: Contents) -> Source:
    return next(iter(contents.sources.values()))


def _frames(source: Source, count: int) -> list[Array]:
    """The first frames at the paper's size, each pixel the mean of those that it covers."""
    from PIL import Image

    if source.dtype != np.uint8:
        raise SystemExit(f"{source.label} has values of type {source.dtype}; give video of 8 bits")
    with source.reading(0) as read:
        pictures = (Image.fromarray(read(at, at + 1)[0]).convert("RGB") for at in range(min(count, source.shape[0])))
        return [np.asarray(picture.resize(FRAME_SHAPE[:2], Image.Resampling.BOX)) for picture in pictures]


def _array(name: str, path: Path, reader: Callable[[str], Contents], most: int | None) -> DataSet:
    source = _first(reader(str(path)))
    length, shape = source.shape[0] if source.shape else 0, source.shape[1:]
    if source.dtype == np.uint8 and shape[2:] == (3,):
        return in_memory(name, datasets.VIDEO, np.stack(_frames(source, _count(path, length, FRAME_SHAPE, most))))
    count = _count(path, length, shape, most)
    with source.reading(0) as read:
        samples = read(0, count)
    if shape == PATCH_SHAPE:
        return in_memory(name, datasets.PATCHES, samples)
    return in_memory(name, (datasets.gels if shape[1:] == (3, 10) else datasets.other)(shape), samples)


def _videos(paths: Sequence[Path], most: int | None) -> DataSet:
    frames: list[Array] = []
    for path in paths:
        if wanted := _most(FRAME_SHAPE, most) - len(frames):
            frames += _frames(_first(video.read(str(path))), wanted)
    _count(paths[0], len(frames), FRAME_SHAPE, most)
    return in_memory("videos", datasets.VIDEO, np.stack(frames))


def _run(fields: Mapping[str, Source], place: int) -> Array:
    """From a (time, x, y, z) array for each field to the paper's (x, y, z, field, time)."""
    parts = []
    for name in _FLOW_FIELDS:
        with fields[name].reading(0) as read:
            parts.append(np.moveaxis(read(place, place + 1)[0], 0, -1))
    return np.stack(parts, axis=3)


def _pdebench(name: str, path: Path, most: int | None) -> DataSet:
    fields = hdf5.read(str(path)).sources
    shapes = {fields[field].shape if field in fields else () for field in _FLOW_FIELDS}
    if len(shapes) > 1 or len(stored := shapes.pop()) != 5:
        raise SystemExit(f"{path} is not a 3-D flow of PDEBench: {', '.join(_FLOW_FIELDS)}, each (run, time, x, y, z)")
    shape = (*stored[2:], len(_FLOW_FIELDS), stored[1])
    count = _count(path, stored[0], shape, most)
    return DataSet(name, datasets.flow(shape), (count, *shape), lambda at: np.stack([_run(fields, it) for it in at]))


def _patch(first_band: Path) -> Array:
    """The coarse bands repeat their pixels."""
    side, planes = PATCH_SHAPE[0], []
    for band in BANDS:
        path = first_band.with_name(f"{first_band.name.removesuffix(_FIRST_BAND)}_{band}.tif")
        if not path.is_file():
            raise SystemExit(f"{path} is missing; a patch of BigEarthNet has a file for each of {len(BANDS)} bands")
        plane = _first(tiff.read(str(path))).whole()
        if plane.shape != (len(plane),) * 2 or side % len(plane):
            raise SystemExit(f"{path} has shape {plane.shape}; a band is a square whose side divides {side}")
        planes.append(plane.repeat(side // len(plane), 0).repeat(side // len(plane), 1))
    return np.stack(planes, axis=-1)


def _bigearthnet(paths: Sequence[Path], most: int | None) -> DataSet:
    # Evenly spaced, since neighbours by name are neighbours on the ground.
    count = _count(paths[0].parent, len(paths), PATCH_SHAPE, most)
    patches = [_patch(paths[at * len(paths) // count]) for at in range(count)]
    return in_memory("bigearthnet", datasets.PATCHES, np.stack(patches))
