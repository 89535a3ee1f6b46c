"""The order of files by the numbers in their names."""

import re
import warnings
from collections.abc import Sequence
from decimal import Decimal

_NUMBER = re.compile(r"((?:(?<=[_=])-)?[0-9]+(?:\.[0-9]+)*(?:e[-+][0-9]{2}(?![0-9]))?)")
_FRACTION = re.compile(r"-?[0-9]+\.([0-9]+)")


def _key(name: str, decimal: bool) -> list[str | tuple[Decimal, ...]]:
    def value(number: str) -> tuple[Decimal, ...]:
        whole = number.count(".") < 2 and (decimal or "e" in number)
        return tuple(map(Decimal, [number] if whole else number.split(".")))

    return [value(part) if place % 2 else part.casefold() for place, part in enumerate(_NUMBER.split(name))]


def _are_decimal(names: Sequence[str]) -> bool:
    """Whether numbers with a point are decimals: all have one width, or none ends in 0. 1.9 and 1.10 are not."""
    numbers = [set(_NUMBER.findall(name)) for name in names]
    varying = {number for own in numbers for number in own - numbers[0] | numbers[0] - own}
    fractions = {found[1] for number in varying if (found := _FRACTION.fullmatch(number))}
    return len(set(map(len, fractions))) < 2 or not any(len(one) > 1 and one.endswith("0") for one in fractions)


def natural(names: Sequence[str]) -> list[str]:
    """step2 before step10, and t0.25 before t0.5."""
    as_counters = sorted(sorted(names), key=lambda name: _key(name, decimal=False))
    if not _are_decimal(names):
        return as_counters
    ordered = sorted(as_counters, key=lambda name: _key(name, decimal=True))
    for one, other in zip(ordered, as_counters, strict=True):
        if one != other:
            warnings.warn(f"the numbers in the names are read as decimals, so {one} comes before {other}", stacklevel=1)
            break
    return ordered


def undo_shell_order(names: Sequence[str]) -> list[str]:
    """Puts names in natural order if a shell seems to have sorted them: step1, step10, step2."""
    numbered = len({tuple(_NUMBER.split(name.casefold())[::2]) for name in names}) == 1
    by_shell = list(names) in (sorted(names), sorted(names, key=lambda name: re.sub(r"[\W_]", "", name)))
    if not (numbered and by_shell) or (ordered := natural(names)) == list(names):
        return list(names)
    warnings.warn(
        f"the inputs are taken in the order of their numbers, from {ordered[0]} to {ordered[-1]}", stacklevel=1
    )
    return ordered
