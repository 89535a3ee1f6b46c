"""A variable's bounds and chunks: choosing them, and the attribute that keeps them for `verify`."""

import argparse
import json
import math
from typing import Any, NamedTuple

from htrise._api.plugins import NUMERIC_BOUNDS, check_plugin_options
from htrise._cli.arguments import UsageError
from htrise._datasets.options import VariableOptions
from htrise._formats import cf
from htrise._formats.source import Attrs
from htrise._formats.stored import StoredVariable
from htrise._formats.variable import REPACK
from htrise._types import Shape

_BOUNDS = (*NUMERIC_BOUNDS, "keep_sign")
_CHUNK_VALUES = 1 << 20  # four tiles; reading one value decodes a whole chunk
_CHUNK_SAMPLES = 16  # enough for a transform along time
_HELD_VALUES = 1 << 25  # in the samples that share chunks, which are in memory together
_TINY_SAMPLE, _MANY_SAMPLES = 256, 10_000


class Record(NamedTuple):
    options: dict[str, Any]  # the plugin's, in the units of the unpacked values
    chunks: Shape
    # What the command line said of the inputs.
    var: list[str]
    batch_axis: int | str | None

    @classmethod
    def of(cls, one: StoredVariable, choices: VariableOptions, arguments: argparse.Namespace) -> "Record":
        # With no source type, a bound is not tightened for the rounding that `decompress --dtype source` adds.
        given = choices.of(one.name, one.variable._replace(dtype=None)) | ({} if choices.has_bound else {"rtol": 0})
        options = check_plugin_options(given | {"whole_chunks": True})
        axis = None if one.variable.is_static else one.batch_axis
        apart = axis is not None and arguments.scope == "sample" and _depends_on_chunk(options)
        if axis is not None and apart and _MANY_SAMPLES < one.shape[axis] > math.prod(one.shape) / _TINY_SAMPLE:
            raise UsageError(
                f"the samples of {one.name!r} are too small for a chunk each; give --bound chunk, or --max-error"
            )
        chunks = _chunks(one.shape, one.batch_axis or 0, apart)
        return cls(options, chunks, arguments.var, arguments.batch_axis)

    @classmethod
    def from_attrs(cls, attrs: Attrs, ndim: int, label: str) -> "Record":
        try:
            found = cls(**json.loads(cf.text(attrs, REPACK)))
            record = cls(
                check_plugin_options(found.options), tuple(found.chunks), list(map(str, found.var)), found.batch_axis
            )
            sound = isinstance(record.batch_axis, int | str | None) and len(record.chunks) == ndim
            if sound and all(type(size) is int and size > 0 for size in record.chunks):
                return record
        except (ValueError, TypeError, AttributeError, RecursionError):
            pass
        raise ValueError(f"{label} has an attribute {REPACK} that cannot be read here; upgrade htrise")

    def attrs(self) -> dict[str, str]:
        return {REPACK: json.dumps(self._asdict())}

    @property
    def bounds(self) -> dict[str, Any]:
        return {name: self.options[name] for name in _BOUNDS if name in self.options}

    @property
    def is_lossless(self) -> bool:
        return self.options.get("rtol") == 0

    def describe(self) -> str:
        if self.is_lossless:
            return "rtol 0, lossless"
        text = " and ".join(name if value is True else f"{name} {value:g}" for name, value in self.bounds.items())
        return text + f" for each chunk of shape {self.chunks}" * _depends_on_chunk(self.options)


def _depends_on_chunk(options: dict[str, Any]) -> bool:
    return bool(options.get("rtol") or options.get("range_error"))


def _chunks(shape: Shape, axis: int, samples_apart: bool) -> Shape:
    """Several samples along `axis`, unless they are to be apart; the other axes are cut from the longest on."""
    sample = math.prod(shape) // shape[axis]
    most = 1 if samples_apart else max(_CHUNK_VALUES // sample, min(_CHUNK_SAMPLES, _HELD_VALUES // sample), 1)
    chunks = list(shape)
    chunks[axis] = _even_part(shape[axis], most)
    while math.prod(chunks) > _CHUNK_VALUES:
        longest = max((other for other in range(len(shape)) if other != axis), key=chunks.__getitem__)
        chunks[longest] = math.ceil(chunks[longest] / 2)
    return tuple(chunks)


def _even_part(size: int, most: int) -> int:
    """At most `most`, and with the least padding that this many parts allow."""
    return math.ceil(size / math.ceil(size / most))
