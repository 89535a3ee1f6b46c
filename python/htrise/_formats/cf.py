"""The CF conventions for values: packing, fill values and valid ranges."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from htrise._formats.source import Attrs
from htrise._types import FLOAT32, FLOAT64, Array, DType

PACKING = ("scale_factor", "add_offset")
FILLS = ("_FillValue", "missing_value")
LIMITS = ("valid_min", "valid_max", "valid_range")
_DEFAULT_FLOAT_FILL = 9.969209968386869e36


def text(attrs: Attrs, name: str) -> str:
    """An attribute that should be text, however its file holds it; "" if it is not."""
    values = np.ravel(attrs.get(name, ""))
    if values.size != 1 or values.dtype.kind not in "SU":
        return ""
    value = values.item()
    return str(value.decode(errors="replace") if isinstance(value, bytes) else value).strip()


def _numbers(attrs: Attrs, name: str) -> Array:
    """An attribute that should be numbers; none if it is not."""
    values = np.ravel(attrs.get(name, ()))
    try:
        if values.dtype.kind in "fiu":
            return values
        # Text may be as CDL or Fortran print numbers: "-99.9f", "0s, 100s", "1.d20".
        words = " ".join(values.astype(str)).lower().replace(",", " ").split()
        return np.array([re.sub(r"(?<=[\d.])u?[fdsbl]l?$", "", word).replace("d", "e") for word in words], FLOAT64)
    except ValueError:
        return np.empty(0)


def flags(members: Mapping[str, int], dtype: DType) -> dict[str, Any]:
    """An enumeration, as attributes."""
    meanings = " ".join("_".join(member.split()) for member in members)
    return {"flag_values": np.array(list(members.values()), dtype), "flag_meanings": meanings}


def default_fill(dtype: DType) -> Any:
    """What netCDF gives for values of this type that were never written."""
    if dtype.kind == "f":
        return dtype.type(_DEFAULT_FLOAT_FILL)
    limits, inward = np.iinfo(dtype), dtype.itemsize == 8
    return dtype.type(limits.min + 1 + inward if dtype.kind == "i" else limits.max - inward)


def is_exact(attrs: Attrs, name: str, dtype: DType) -> bool:
    """Whether an attribute is numbers that the type holds exactly. netCDF4 applies no other."""
    values = np.ravel(attrs.get(name, ()))
    if not values.size or values.dtype.kind not in "fiu":
        return False
    with np.errstate(all="ignore"):
        return np.array_equal(values.astype(dtype), values, equal_nan=True)


def typed_fill(attrs: Attrs, dtype: DType) -> Any:
    """`_FillValue` in the variable's type, as netCDF and Zarr need it. None if it marks no value of that type."""
    if "_FillValue" not in attrs or dtype.kind not in "fiu":
        return next(iter(np.ravel(attrs.get("_FillValue", ()))), None)
    if is_exact(attrs, "_FillValue", dtype):
        return np.ravel(attrs["_FillValue"]).astype(dtype)[0]
    encoding = Encoding.of(dtype, {name: attrs[name] for name in ("_FillValue", "_Unsigned") if name in attrs})
    return next(iter(encoding.fills.view(encoding.dtype)), None)


class Encoding(NamedTuple):
    """How a file's numbers stand for values: their type, their packing, and the fill values that mean "missing"."""

    dtype: DType
    attrs: Attrs  # only the attributes of packing, fill values and sign
    default_fill: bool = False  # netCDF's default fill value is one too

    @classmethod
    def of(cls, dtype: DType, attrs: Attrs) -> "Encoding":
        numeric = dtype.kind in "fiu"
        found = {name: attrs[name] for name in (*PACKING, *FILLS) if numeric and _numbers(attrs, name).size}
        if dtype.kind in "iu" and "_Unsigned" in attrs:
            found["_Unsigned"] = attrs["_Unsigned"]
        return cls(dtype.newbyteorder("="), found)

    @property
    def packed(self) -> bool:
        return any(name in self.attrs for name in PACKING)

    @property
    def scale(self) -> float:
        return float(next(iter(_numbers(self.attrs, "scale_factor")), 1))

    @property
    def offset(self) -> float:
        return float(next(iter(_numbers(self.attrs, "add_offset")), 0))

    @property
    def counts_dtype(self) -> DType:
        """`dtype`, with the sign that `_Unsigned` gives it."""
        unsigned = (text(self.attrs, "_Unsigned") or str(self.attrs.get("_Unsigned"))).lower()
        kind = {"true": "u", "false": "i"}.get(unsigned)
        return self.dtype if kind is None else np.dtype(f"{kind}{self.dtype.itemsize}")

    @property
    def inexact(self) -> list[str]:
        """The attributes of fill values that are text, or that `dtype` has to round."""
        return [name for name in FILLS if name in self.attrs and not is_exact(self.attrs, name, self.dtype)]

    @property
    def fills(self) -> Array:
        """The fill values in `counts_dtype`, if it holds them. Those that netCDF4 applies come first."""
        found = [value for name in FILLS if name not in self.inexact for value in _numbers(self.attrs, name).tolist()]
        if self.default_fill and not is_exact(self.attrs, "_FillValue", self.dtype):
            found.append(default_fill(self.dtype).item())
        found += [value for name in self.inexact for value in _numbers(self.attrs, name).tolist()]
        if self.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return np.array([value for value in found if not math.isnan(value)], self.dtype)
        if not found:
            return np.empty(0, self.dtype)
        either = np.iinfo(self.dtype), np.iinfo(self.counts_dtype)
        held = [int(value) for value in found if value % 1 == 0 and any(one.min <= value <= one.max for one in either)]
        return np.array([value % 2**64 for value in held], np.uint64).astype(self.counts_dtype)

    @property
    def values_dtype(self) -> DType:
        wide = self.dtype.itemsize > (4 if self.dtype.kind == "f" else 2)
        if self.packed:
            single = all(_numbers(self.attrs, name).dtype == FLOAT32 for name in PACKING if name in self.attrs)
            return FLOAT32 if single and not wide else FLOAT64
        if self.dtype.kind in "iu" and self.fills.size:
            return FLOAT64 if wide else FLOAT32
        return self.counts_dtype

    def matches(self, other: "Encoding") -> bool:
        """Whether every number means the same in both."""
        one, another = ((e.counts_dtype, e.scale, e.offset, set(e.fills.tolist())) for e in (self, other))
        return one == another

    def decode(self, numbers: Array) -> Array:
        """Unpacked, with NaN where they are missing."""
        if not self.attrs:
            return numbers
        counts = numbers.astype(self.dtype, copy=False).view(self.counts_dtype)
        values = self.unpack(counts)
        for fill in set(self.fills):
            values[counts == fill] = np.nan
        return values

    def unpack(self, counts: Array) -> Array:
        values = np.array(counts, self.values_dtype)
        if self.packed:
            with np.errstate(over="ignore", invalid="ignore"):  # of fill values
                values *= self.scale
                values += self.offset
        return values

    def encode(self, values: Array) -> Array:
        """The nearest numbers. A fill value stands for NaN, and for nothing else."""
        if values.dtype.kind != "f":
            return values.astype(self.dtype, copy=False)
        missing, fills = np.isnan(values), self.fills
        exact = (values.astype(FLOAT64) - self.offset) / (self.scale or 1) if self.packed else values
        if self.dtype.kind != "f" and missing.any():
            if not fills.size:
                raise ValueError(f"{self.dtype} has no fill value here for missing values; keep them as floats")
            exact = np.where(missing, 0, exact)
        counts = _nearest(np.asarray(exact), self.counts_dtype)
        for fill in set(fills):
            hit = counts == fill
            below, above = (_next_non_fill(fill, fills, way) for way in (-1, 1))
            if hit.any() and (below, above) != (None, None):
                lower = above is None or (below is not None and exact[hit] < fill)
                counts[hit] = np.where(lower, *(fill if other is None else other for other in (below, above)))
        declares_nan = self.dtype.kind == "f" and np.isnan(_numbers(self.attrs, "_FillValue")).any()
        if fills.size and not (declares_nan and self.inexact):
            counts[missing] = fills[0]
        return counts.view(self.dtype)

    def holds(self, values: Array) -> bool:
        """Whether `encode` loses nothing of these values."""
        try:
            return np.array_equal(self.decode(self.encode(values)), values, equal_nan=True)
        except ValueError:
            return False

    def is_unpacked(self, attrs: Attrs, name: str) -> bool:
        """Whether a limit of packed integers is in the values' units, against CF, as in NCEP's reanalyses.

        It is if it is floats, and in the span of the unpacked values.
        """
        limits = _numbers(attrs, name)
        if not self.packed or self.dtype.kind == "f" or limits.dtype.kind != "f" or not limits.size:
            return False
        counts = np.iinfo(self.counts_dtype)
        middle = self.offset + self.scale * (counts.min + counts.max) / 2
        within = np.abs(limits - middle) <= abs(self.scale) * (counts.max - counts.min)
        return bool(within.all()) or not is_exact(attrs, name, self.dtype)

    def decoded_attrs(self, attrs: Attrs) -> dict[str, Any]:
        """A variable's attributes, as they hold for its decoded values."""
        kept = {name: value for name, value in attrs.items() if name not in self.attrs}
        if not self.packed and self.counts_dtype == self.dtype:
            return kept
        for name in LIMITS:
            limits = _numbers(attrs, name)
            if limits.size and not self.is_unpacked(attrs, name):
                del kept[name]
                if is_exact(attrs, name, self.dtype):
                    limits = limits.astype(self.dtype).view(self.counts_dtype)
                with np.errstate(over="ignore"):
                    limits = np.sort(self.unpack(limits))
                turned = {"valid_min": "valid_max", "valid_max": "valid_min"} if self.scale < 0 else {}
                kept[turned.get(name, name)] = limits if limits.size > 1 else limits[0]
        return kept

    def share_before_encoding(self, share: float) -> float:
        """The same for a bound that is relative. The nearest number is no farther from a value than its original."""
        return share if self.dtype.kind in "fc" and self.dtype.itemsize >= 4 and not self.packed else share / 2

    def bound_before_encoding(self, max_error: float) -> float:
        """An error within which values are still within `max_error` once `encode` has rounded them."""
        if self.dtype.kind == "f":
            # The nearest number is no farther from a value than its original is.
            return max_error / 2 if self.packed or self.dtype.itemsize < 4 else max_error
        step, rounding = abs(self.scale), 0.0
        if self.packed:  # unpacking rounds, both the original and what comes back
            largest = step * 256**self.dtype.itemsize + abs(self.offset)
            rounding = 2 * largest * float(np.finfo(self.values_dtype).eps)
        steps = math.floor(max(max_error - rounding, 0) / step) if step else 0
        # Rounding undoes under half a step, but not where it has to avoid a fill value.
        allowed = (steps + (-0.001 if steps and self.fills.size else 0.499)) * step - rounding
        return min(max_error, allowed if allowed > 0 else step / 16) if step else max_error


def _nearest(values: Array, dtype: DType) -> Array:
    if dtype.kind == "b":
        return np.array(values > 0.5)
    if dtype.kind == "f":
        if np.can_cast(values.dtype, dtype):
            return np.array(values, dtype)
        return np.array(
            np.where(np.isinf(values), values, values.clip(np.finfo(dtype).min, np.finfo(dtype).max)), dtype
        )
    # The largest 64-bit integers round up as floats, to a number that would wrap.
    limits, rounded = np.iinfo(dtype), np.rint(values, dtype=FLOAT64 if dtype.itemsize > 2 else None)
    above = rounded >= float(limits.max)
    result = np.where(above, 0, np.maximum(rounded, float(limits.min))).astype(dtype)
    result[above] = limits.max
    return result


def _next_non_fill(fill: Any, fills: Array, way: int) -> Any:
    """The next number up or down that is no fill value; None at the end of the type."""
    limits: Any = np.finfo(fills.dtype) if fills.dtype.kind == "f" else np.iinfo(fills.dtype)
    while fill in fills:
        if not np.isfinite(fill) or fill == (limits.max if way > 0 else limits.min):
            return None
        kind = fills.dtype.type
        fill = np.nextafter(fill, kind(way * np.inf)) if fills.dtype.kind == "f" else kind(int(fill) + way)
    return fill


def valid_range(attrs: Attrs) -> tuple[float, float]:
    """The least and greatest valid value. Some readers take values outside them for missing."""
    if (both := _numbers(attrs, "valid_range")).size == 2:
        return float(both[0]), float(both[1])
    low, high = _numbers(attrs, "valid_min"), _numbers(attrs, "valid_max")
    return float(next(iter(low), -np.inf)), float(next(iter(high), np.inf))
