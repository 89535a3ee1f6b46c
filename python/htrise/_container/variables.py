"""The list of a file's variables, and their names. A change makes a new one, in a time that hardly grows with it."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

_BLOCK = 256  # items that a change copies
_Item = TypeVar("_Item")


class _Blocks(Sequence[_Item]):
    def __init__(self, blocks: tuple[tuple[_Item, ...], ...]) -> None:
        self.blocks = blocks

    def __len__(self) -> int:
        return _BLOCK * (len(self.blocks) - 1) + len(self.blocks[-1])

    def __getitem__(self, number: Any) -> Any:
        return self.blocks[number // _BLOCK][number % _BLOCK]

    def __iter__(self) -> Iterator[_Item]:
        return itertools.chain.from_iterable(self.blocks)


def with_item(items: Sequence[_Item], number: int, item: _Item) -> Sequence[_Item]:
    """In place of item `number`, or after the last. A few items are a plain tuple, which is quicker to index."""
    if isinstance(items, tuple):
        if len(items) < _BLOCK:
            return (*items[:number], item, *items[number + 1 :])
        items = _Blocks(tuple(items[start : start + _BLOCK] for start in range(0, len(items), _BLOCK)))
    assert isinstance(items, _Blocks)
    (at, place), blocks = divmod(number, _BLOCK), items.blocks
    block = blocks[at] if at < len(blocks) else ()
    return _Blocks((*blocks[:at], (*block[:place], item, *block[place + 1 :]), *blocks[at + 1 :]))


class Names(Mapping[str, int]):
    """Each variable's number. A file's moments share the tables, and each knows how many names are its own."""

    def __init__(self) -> None:
        self._count, self._names = 0, list[str]()
        self._numbers, self._first_in_group = dict[str, int](), dict[str, int]()

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[str]:
        return iter(self._names[: self._count])

    def __getitem__(self, name: str) -> int:
        number = self._numbers[name]
        if number >= self._count or self._names[number] != name:  # of a later moment, or of a change that failed
            raise KeyError(name)
        return number

    def clash(self, name: str) -> str | None:
        """A variable that is in the group of this name, or has the name of one of its groups."""
        member = self._first_in_group.get(name, self._count)
        if member < self._count and self._names[member].startswith(f"{name}/"):
            return self._names[member]
        return next((group for group in _groups_of(name) if group in self), None)

    def with_name(self, name: str) -> "Names":
        """Only the latest moment may gain a name."""
        names = Names()
        if self._count:  # since all empty files may share one `Names`
            names._names, names._numbers, names._first_in_group = self._names, self._numbers, self._first_in_group
        for group in _groups_of(name):
            member = names._first_in_group.get(group, self._count)
            if member >= self._count or not self._names[member].startswith(f"{group}/"):
                names._first_in_group[group] = self._count
        names._names[self._count :], names._numbers[name], names._count = [name], self._count, self._count + 1
        return names


def _groups_of(name: str) -> Iterator[str]:
    return itertools.accumulate(name.split("/")[:-1], "{}/{}".format)
