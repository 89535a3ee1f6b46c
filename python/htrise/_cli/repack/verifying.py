"""`htrise verify` for a file that `repack` has written."""

import argparse
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from htrise._api.loading import listed
from htrise._api.loss import Loss
from htrise._api.plugins import chunk_errors
from htrise._cli import inputs, paths, terminal
from htrise._cli.arguments import UsageError
from htrise._cli.messages import counted
from htrise._cli.repack import exporting, sources
from htrise._cli.repack.record import Record
from htrise._datasets.loss import loss_lines, warn_of_loss
from htrise._datasets.markers import warn_of_markers
from htrise._datasets.options import VariableOptions
from htrise._formats import cf, reader_of, writer_of
from htrise._formats.source import Export, Source
from htrise._formats.stored import StoredVariable
from htrise._formats.variable import REPACK, Variable
from htrise._types import Array

_FIGURES = {
    "rtol": "worst error",
    "max_error": "worst absolute error",
    "range_error": "worst share of the range",
    "pointwise_rtol": "worst pointwise error",
    "keep_sign": "most changed signs in a chunk",
}


class _Finding(NamedTuple):
    text: str  # a line on the worst errors
    within: bool
    loss: Loss
    variable: Variable


def is_standard(path: str) -> bool:
    """By its content: `compress` may have written an .htr file under any name."""
    if (writer := writer_of(path)) is None or writer.plugin is None or reader_of(path) is None:
        return False
    paths.check_local(path)
    try:
        with open(path, "rb") as file:
            return file.read(4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
    except IsADirectoryError:
        return True


def run(arguments: argparse.Namespace) -> None:
    path, given, read = arguments.file, inputs.against(arguments), reader_of(arguments.file)
    assert read is not None
    stored = read(path).sources
    records = {
        name: Record.from_attrs(source.attrs, len(source.shape), source.label)
        for name, source in stored.items()
        if REPACK in source.attrs
    }
    if not records:
        raise UsageError(
            f"{path} has no variable that `htrise repack` has compressed; give such a file, or an .htr file"
        )
    sound = f"{path}: {counted(len(records), 'compressed variable')}, all checksums match"
    if not given:
        for name, record in records.items():
            _read_through(stored[name], record.chunks[0])
        terminal.show(sound)
        return
    findings = _compare(dict(stored), records, given, arguments)
    exact = [name for name, found in findings.items() if found.within and name not in records]
    terminal.show(
        *([sound] if records.keys() <= findings.keys() else []),
        *(f"{name}: {found.text}" for name, found in findings.items() if name not in exact),
        *(
            f"{name}: absolute error{label}: {line}"
            for name, found in findings.items()
            for label, line in loss_lines(found.loss, found.variable).items()
        ),
        *([f"{listed(exact)}: all values are equal"] if exact else []),
    )
    if outside := [name for name, found in findings.items() if not found.within]:
        raise ValueError(
            f"{path} is outside its bound in {listed(outside)}; "
            "check that these are the inputs of `htrise repack`, unchanged and in the same order"
        )
    for name, found in findings.items():
        warn_of_loss(name, found.loss, found.variable)


def losses_of(path: str, variables: Mapping[str, StoredVariable], records: Mapping[str, Record]) -> dict[str, Loss]:
    """Reads back what `repack` has written, beside its inputs."""
    read, writer, losses = reader_of(path), writer_of(path), {name: Loss() for name in records}
    assert read is not None
    assert writer is not None
    stored, lossy = read(path).sources, [name for name, record in records.items() if not record.is_lossless]
    with terminal.counting("measuring", sum(math.prod(variables[name].shape) for name in lossy)) as note:
        for name in lossy:
            original = exporting.uncompressed(variables[name], records[name], writer, note)
            markers: list[float] = []
            for values, _ in _pairs(original, stored[name], variables[name], losses[name]):
                markers = markers or warn_of_markers(f"the variable {name!r}", values)
    return losses


def _read_through(source: Source, step: int) -> None:
    with source.reading(0) as read:
        for start in range(0, source.shape[0], step):
            read(start, min(start + step, source.shape[0]))


def _compare(
    stored: dict[str, Source], records: dict[str, Record], given: Sequence[str], arguments: argparse.Namespace
) -> dict[str, _Finding]:
    first, findings = next(iter(records.values())), {}
    as_repacked = argparse.Namespace(**vars(arguments) | {"var": arguments.var or first.var})
    if arguments.batch_axis is None and not sources.is_archive(given):
        as_repacked.batch_axis = first.batch_axis
    # The same bounds make the same plan of which variables are gridded, and which values are missing.
    bounds = defaultdict[str, dict[str | None, Any]](dict, rtol={None: 0})
    for name in records.keys() & {name.removeprefix("/") for name in arguments.var or records}:
        for option, value in records[name].bounds.items():
            bounds[option][name] = value
    writer = writer_of(arguments.file)
    assert writer is not None
    with sources.opened(given, as_repacked, VariableOptions(bounds)) as dataset:
        total = sum(math.prod(one.shape) for one in dataset.variables.values())
        if not arguments.var and (lacking := stored.keys() - dataset.variables.keys()):
            raise ValueError(
                f"{given[0]} lacks {listed(sorted(lacking))}; give --against the inputs that were repacked"
            )
        with terminal.counting("measuring", total) as note:
            for name, one in dataset.variables.items():
                if name not in stored or stored[name].shape != one.shape:
                    raise ValueError(
                        f"{arguments.file} has no {name!r} of shape {one.shape}, as the sources do; "
                        "give --against the inputs that were repacked, all of them and no others"
                    )
                record = records.get(name)
                original = (
                    exporting.exact(one, writer, note)
                    if record is None
                    else exporting.uncompressed(one, record, writer, note)
                )
                loss = Loss()
                pairs = _pairs(original, stored[name], one, None if record is None or record.is_lossless else loss)
                findings[name] = _Finding(*_finding(pairs, record), loss, one.variable)
    return findings


def _pairs(original: Export, stored: Source, one: StoredVariable, loss: Loss | None) -> Iterator[tuple[Array, Array]]:
    """Runs of whole chunks of the original and of the stored values, both unpacked and with NaN where missing.

    Each is also added to `loss`.
    """
    first, second = (exporting.encoding_of(it.dtype, it.attrs, one.has_default_fill) for it in (original, stored))
    second = first if first.matches(second) else second  # Zarr's attributes forget that a scale was float32
    if not original.shape or 0 in original.shape:
        yield from ((_values(part, first), _values(stored.whole(), second)) for part in original.parts)
        return
    with stored.reading(original.axis) as read:
        for index, part in original.placed():
            pair = _values(part, first), _values(read(index[-1].start, index[-1].stop), second)
            if loss is not None:
                given, back = (it[None] if one.batch_axis is None else np.moveaxis(it, original.axis, 0) for it in pair)
                loss.add(given, back)
            yield pair


def _values(numbers: Array, encoding: cf.Encoding) -> Array:
    if numbers.dtype.kind == "S":
        return np.char.decode(numbers, "utf-8", "replace")
    return exporting.unpacked(numbers, encoding)


def _finding(pairs: Iterator[tuple[Array, Array]], record: Record | None) -> tuple[str, bool]:
    if record is None or record.is_lossless:
        equal = all(np.array_equal(*pair, equal_nan=pair[0].dtype.kind in "fcmM") for pair in pairs)
        return "all values are equal" if equal else "its values differ", equal
    worst, same_missing = defaultdict[str, float](float), True
    for original, back in pairs:
        missing = ~np.isfinite(original) | ~np.isfinite(back)
        same_missing &= np.array_equal(original[missing], back[missing], equal_nan=True)
        spans = (range(0, size, step) for size, step in zip(original.shape, record.chunks, strict=True))
        for start in itertools.product(*spans):
            chunk = tuple(slice(at, at + size) for at, size in zip(start, record.chunks, strict=True))
            for name, figure in chunk_errors(original[chunk], back[chunk], record.bounds).items():
                worst[name] = max(worst[name], figure)
    limits = record.bounds | {"keep_sign": 0}
    within = same_missing and all(figure <= limits[name] for name, figure in worst.items())
    parts = [f"{_FIGURES[name]} {figure:.4g}" for name, figure in worst.items()]
    parts += ["missing values differ"] * (not same_missing)
    return f"{record.describe()}: {', '.join(parts)}, {'within' if within else 'OUTSIDE'} the bound", within
