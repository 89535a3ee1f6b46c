"""The steps of `htrise recompress`, which unlike `Stream.recompress` never holds a result in memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from htrise._api.file import File
from htrise._api.fixed import FixedArray
from htrise._api.recompression import Recompression
from htrise._api.stream import Stream
from htrise._codecs.binary import pack_json
from htrise._container.saving import save
from htrise._storage.records import Kind, Record


def plan_recompression(stream: Stream, options: Mapping[str, Any]) -> Recompression:
    """Checks the new options against those of the stored samples, and writes nothing."""
    return Recompression(stream._archive, stream._number, options, stream._threads)


def recompress_into(file: File, plan: Recompression, advance: Callable[[int], None]) -> bool:
    """Writes into an empty file, and tells `advance` how many samples are done. Returns whether the stream shrank."""
    return plan.write(file._archive, advance)


def save_variables(path: str, file: File, variables: Sequence[Stream | FixedArray]) -> None:
    """Writes one file with the attributes of `file` and exact copies of these variables, which may be of any files."""
    save(path, _commits(file, variables))


def _commits(file: File, variables: Sequence[Stream | FixedArray]) -> Iterator[list[Record]]:
    """Each variable's records as they are, but for its number."""
    for name, value in file._archive.contents.attributes.items():
        yield [Record(Kind.FILE_ATTRIBUTES, pack_json({name: value}))]
    for number, one in enumerate(variables):
        for records in one._archive.copy_of(one._number):
            if own := [record._replace(variable=number) for record in records if record.kind != Kind.FILE_ATTRIBUTES]:
                yield own
