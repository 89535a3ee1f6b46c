"""The size that a netCDF 3 file's header implies. The library does not tell it, and reads zeros past the end."""

import math
import os
import warnings
from collections.abc import Iterator
from typing import IO

from htrise._formats.library import damaged

_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


class _Header:
    """Reads the fields of "The NetCDF Classic Format Specification", and of its two 64-bit variants."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, version = file, file.read(4)[3]
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def number(self, size: int | None = None) -> int:
        if len(data := self._file.read(size or self.count_bytes)) < (size or self.count_bytes):
            raise damaged(self._file.name, "it ends in its header")
        return int.from_bytes(data, "big")

    def named_items(self) -> Iterator[None]:
        """Stops after the name of each item of a list."""
        self.number(4)
        for _ in range(self.number()):
            self._skip(self.number())
            yield

    def skip_attributes(self) -> None:
        for _ in self.named_items():
            self._skip(_TYPE_BYTES[self.number(4)] * self.number())

    def _skip(self, size: int) -> None:
        self._file.seek(_padded(size), os.SEEK_CUR)


def _padded(size: int) -> int:
    return size + -size % 4


def check_size(path: str) -> None:
    """Refuses a file that is cut short, and warns of whole records that its header does not count."""
    with open(path, "rb") as file:
        header = _Header(file)
        records, lengths = header.number(), [header.number() for _ in header.named_items()]
        header.skip_attributes()
        ends, in_records = [0], []
        for _ in header.named_items():
            shape = [lengths[header.number()] for _ in range(header.number())]
            header.skip_attributes()
            size = _TYPE_BYTES[header.number(4)] * math.prod(filter(None, shape))
            header.number()  # its size again, unless that is too large for the field
            begin = header.number(header.offset_bytes)
            if shape[:1] == [0]:
                in_records.append((begin, size))
            else:
                ends.append(begin + size)
    record_bytes = in_records[0][1] if len(in_records) == 1 else sum(_padded(size) for _, size in in_records)
    ends += [begin + (records - 1) * record_bytes + size for begin, size in in_records if records]
    if (size := os.path.getsize(path)) < max(ends):
        raise damaged(path, f"it has {size:,} of at least {max(ends):,} bytes")
    if in_records and size - min(in_records)[0] - records * record_bytes >= record_bytes:
        warnings.warn(
            f"{path} has more records than the {records:,} that its header counts; was it closed?", stacklevel=1
        )
