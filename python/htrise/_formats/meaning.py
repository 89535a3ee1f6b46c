"""Whether the inputs' values mean the same: their grids, and the attributes that say what the numbers are."""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from htrise._formats import cf, coordinates, geotiff
from htrise._formats.source import Attrs, Input
from htrise._formats.variable import Variable
from htrise._types import FLOAT32, Array

_OF_PICTURES = (*geotiff.PLACING, "band_scales", "band_offsets", "colormap")
# Inputs that differ in these cannot share one set of attributes.
_DECISIVE = {*_OF_PICTURES, "flag_values", "flag_masks", "flag_meanings", "positive", "start_index", "compress"}
_DECISIVE |= {"GRIB_stepType", "GRIB_uvRelativeToGrid"}
# These have a meaning when they are absent too.
_IMPLIED = {*_OF_PICTURES, "orientation", "rotation", "maxval", "photometric"}
_TELLING = {"affine", "qform", "xyzt_units", "frame_rate", "standard_name", "cell_methods", "formula_terms"}
_TELLING |= {"grid_mapping", *_IMPLIED, *_DECISIVE}
_DESCRIPTIVE = {"long_name", "comment", "description", "history", "coordinates", "_FillValue"}
_PROJECTION_AS_TEXT = {"crs_wkt", "spatial_ref", "proj4", "proj4text", "proj4_params", "esri_pe_string"}
_OF_WRF = ("MAP_PROJ", "TRUELAT1", "TRUELAT2", "STAND_LON", "DX", "DY")  # attributes of the file
_DOUBLE_ROUNDING, _SINGLE_ROUNDING = 1e-12, 2.5e-7  # of the largest magnitude
_SHARE_OF_SPACING = 0.01
_FILL_FROM = 1e19  # a larger magnitude is a fill value


def alike(one: Array, other: Array) -> bool:
    """Equal, or for floats, equal up to rounding, which includes a trip through float32."""
    kinds = {one.dtype.kind, other.dtype.kind}
    if np.array_equal(one, other, equal_nan=kinds <= set("fcmM")):
        return True
    if one.shape != other.shape or "f" not in kinds or not kinds <= set("fiu"):
        return False
    with np.errstate(all="ignore"):
        size, single = np.abs(one.astype(float)), min(one.itemsize, other.itemsize) <= FLOAT32.itemsize
        size = size[np.isfinite(size) & (size < _FILL_FROM)]
        limit = (_SINGLE_ROUNDING if single else _DOUBLE_ROUNDING) * size.max(initial=0)
        if one.ndim == 1 and (steps := np.abs(np.diff(one.astype(float)))).any():
            limit = min(limit, _SHARE_OF_SPACING * np.nanmin(steps[steps != 0]))
        rounded = any(np.array_equal(a.astype(FLOAT32), b) for a, b in ((one, other), (other, one)))
        return rounded or np.allclose(one, other, rtol=0, atol=limit, equal_nan=True)


def check_attrs(inputs: Sequence[Input], variables: Mapping[str, Variable], file_attrs: Attrs) -> None:
    """Only one set of attributes is kept. Refuses an input whose values it would falsify, and warns of a doubt."""
    mappings, doubts = coordinates.grid_mappings(variables), dict[str, str]()
    bounds = coordinates.bounds(variables)  # which may leave out their coordinate's units
    for path, contents in inputs:
        for name, variable in variables.items():
            source = contents.sources[name]
            for key, decisive in _differences(source.attrs, variable.attrs, name in mappings):
                if decisive:
                    raise ValueError(
                        f"{source.label} differs from the earlier input in its attribute {key!r}, so their values "
                        "mean different things; convert it first, or compress it on its own"
                    )
                doubts.setdefault(f"attribute {key!r}", source.label)
            if source.dims and variable.dims and variable.dtype is not None:
                if (
                    bool(cf.text(source.attrs, "units")) != bool(cf.text(variable.attrs, "units"))
                    and name not in bounds
                ):
                    doubts.setdefault("attribute 'units'", source.label)
                if len(source.dims) == len(variable.dims) and set(source.dims) != set(variable.dims):
                    doubts.setdefault("the name of an axis", source.label)
        for key in (*_OF_WRF, coordinates.time_attribute(contents) or ""):
            if key in contents.attrs and key in file_attrs and not _same(key, contents.attrs[key], file_attrs[key]):
                doubts.setdefault(f"attribute {key!r}", path)
    for what, label in doubts.items():
        is_time = what.lower() in ("attribute 't'", "attribute 'time'")
        advice = "start from two files to keep each one's" if is_time else "check that they agree"
        warnings.warn(f"{label}: {what} differs from the first input's, which alone is kept; {advice}", stacklevel=1)


def _differences(own: Attrs, kept: Attrs, is_grid_mapping: bool) -> Iterator[tuple[str, bool]]:
    """The names of the attributes that differ and matter, each with whether that is decisive."""
    names = own.keys() | kept.keys()
    for key in sorted(names - _DESCRIPTIVE if is_grid_mapping else names & _TELLING):
        if key in own and key in kept:
            # Versions of PROJ word one projection differently.
            reworded = key in _PROJECTION_AS_TEXT and "grid_mapping_name" in own.keys() & kept.keys()
            if not _same(key, own[key], kept[key]):
                yield key, key in _DECISIVE or (is_grid_mapping and not reworded)
        elif key in _IMPLIED or (is_grid_mapping and kept):
            yield key, False


def _same(key: str, one: Any, other: Any) -> bool:
    if key == "GeoKeyDirectoryTag":  # without its pointers to free text
        one, other = (
            keys[keys[:, 1] != geotiff.TEXT_TAG][1:] for keys in (np.reshape(it, (-1, 4)) for it in (one, other))
        )
    words = [cf.text({key: value}, key).lower().split() for value in (one, other)]
    return words[0] == words[1] if any(words) else alike(np.ravel(one), np.ravel(other))


def warn_of_turning(given: Input, names: Collection[str]) -> None:
    for source in (given.contents.sources[name] for name in names):
        for name in ("orientation", "rotation") if source.dims and {"y", "x"} <= set(source.dims) else ():
            if type(source.attrs.get(name)) is int:
                warnings.warn(
                    f"{source.label} is taken as it is stored, and not turned as a viewer would; its {name} is kept as "
                    "an attribute",
                    stacklevel=1,
                )
