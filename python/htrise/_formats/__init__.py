"""Foreign file formats. Each is a module with `sources` and `write`, and an entry in `FORMATS`."""

import os
from collections.abc import Callable
from typing import NamedTuple

from htrise._formats import npy, npz
from htrise._formats.source import Export, Opener


class Format(NamedTuple):
    sources: Callable[[str], dict[str | None, Opener]]  # a file's arrays by name; None where a format has no names
    write: Callable[[str, Export], None]


FORMATS = {".npy": Format(npy.sources, npy.write), ".npz": Format(npz.sources, npz.write)}


def format_of(path: str) -> Format | None:
    return FORMATS.get(os.path.splitext(path)[1].lower())
