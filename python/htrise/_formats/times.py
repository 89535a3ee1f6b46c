"""The CF conventions for the units and calendars of times."""

import math
import re
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from htrise._formats.cf import text
from htrise._formats.library import import_library
from htrise._formats.source import Attrs
from htrise._types import FLOAT64, Array

_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1, "weeks": 604800}
_SECONDS_IN = {name: Fraction(count) for name, count in _SECONDS.items()} | {
    f"{prefix}seconds": Fraction(1, 1000**power) for power, prefix in enumerate(("milli", "micro", "nano"), 1)
}
_SHORT_UNITS = {"d": "days", "h": "hours", "hr": "hours", "min": "minutes", "s": "seconds", "sec": "seconds"}
_SHORT_UNITS |= {"ms": "milliseconds", "msec": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_CALENDARS = {"": "standard", "gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_TIME_UNITS = re.compile(r"\s*(\w+)\s+since\s+(\S.*)", re.IGNORECASE)
# As UDUNITS reads an epoch. cftime takes the part that it knows, and drops a bare hour or a zone such as "-6:00".
_EPOCH = re.compile(
    r"(?P<year>[-+]?\d+?)(?:(?<=\d{4})(?P<packed>\d{4})|-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?)?"
    r"(?:[T_\s]\s*(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:(?P<sign>[-+]|(?<=\s))(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?",
    re.IGNORECASE,
)


class TimeUnits(NamedTuple):
    """The units and calendar of times, as in "days since 1850-01-01"."""

    unit: str
    since: str
    calendar: str

    @classmethod
    def of(cls, attrs: Attrs) -> "TimeUnits | None":
        if (found := _TIME_UNITS.fullmatch(text(attrs, "units"))) is None:
            return None
        unit, calendar = found[1].lower(), text(attrs, "calendar").lower()
        stem = unit.removesuffix("s")
        unit = _SHORT_UNITS.get(unit) or _SHORT_UNITS.get(stem) or f"{stem}s"
        return cls(unit, found[2], _CALENDARS.get(calendar, calendar))

    def __str__(self) -> str:
        return f"{self.unit} since {self.since}"

    @property
    def fits_floats(self) -> bool:
        """Whether float64 tells all its times apart."""
        return self.unit not in ("microseconds", "nanoseconds")

    def convert(self, times: Array, other: "TimeUnits") -> Array:
        """The same moments in the `other` units: in int64 if `times` are integers and stay so, else in float64."""
        if self == other:
            return times
        ratio, shift = self._relation(other)
        exact = [Fraction(time) * ratio + shift if math.isfinite(time) else time for time in times.ravel().tolist()]
        whole = times.dtype.kind in "iu" and all(time % 1 == 0 and abs(time) < 2**63 for time in exact)
        return np.array(list(map(int if whole else float, exact)), np.int64 if whole else FLOAT64).reshape(times.shape)

    def _relation(self, other: "TimeUnits") -> tuple[Fraction, Fraction]:
        """(ratio, shift), such that a time t in these units is ratio * t + shift in the `other`."""
        calendars = {self.calendar, other.calendar}
        if len(calendars) > 1 and calendars != {"standard", "proleptic_gregorian"}:
            raise ValueError(f"the calendars {self.calendar!r} and {other.calendar!r} differ")
        lengths = _SECONDS_IN | ({"months": Fraction(30 * 86400)} if calendars == {"360_day"} else {})
        if unknown := {self.unit, other.unit} - lengths.keys():
            raise ValueError(f"{' and '.join(sorted(unknown))} have no fixed length")
        (day, seconds), (other_day, other_seconds) = self._start(other.calendar), other._start(other.calendar)
        gap = (day - other_day).days * 86400 + seconds - other_seconds
        return lengths[self.unit] / lengths[other.unit], gap / lengths[other.unit]

    def _start(self, calendar: str) -> tuple[Any, Fraction]:
        """The epoch's day in this calendar, and its seconds after midnight UTC."""
        if (found := _EPOCH.fullmatch(self.since)) is None:
            raise ValueError(f"the epoch {self.since!r} is not understood")
        month, day = divmod(int(found["packed"]), 100) if found["packed"] else (found["month"] or 1, found["day"] or 1)
        cftime = import_library("cftime", "converting times")
        date = cftime.num2date(0, f"days since {found['year']}-{month}-{day}", self.calendar)
        hour, minute, second, zone_hour, zone_minute = (
            Fraction(found[part] or 0) for part in ("hour", "minute", "second", "zone_hour", "zone_minute")
        )
        zone = (3600 * zone_hour + 60 * zone_minute) * (-1 if found["sign"] == "-" else 1)
        date = date if calendar == self.calendar else date.change_calendar(calendar)
        return date, 3600 * hour + 60 * minute + second - zone
