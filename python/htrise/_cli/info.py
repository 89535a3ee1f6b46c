"""htrise info"""

import argparse
import json
import math
import warnings
from collections import Counter
from typing import Any

import numpy as np

from htrise._cli import paths, terminal
from htrise._cli.origin import PREFIX, recall
from htrise._cli.wording import counted, promise, sizes
from htrise._codec.bound import Bound
from htrise._stream import inspection
from htrise._stream.stream import Stream

SUMMARY = "describe an .htr file without decoding it"
EXAMPLES = """\
  htrise info run.htr
  htrise info run.htr --json
"""
_LONGEST_ATTRIBUTE = 100


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="IN.htr")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> None:
    with paths.open_stream(arguments.file) as stream:
        bounds, batches = Counter[Bound](), 0
        for batch in inspection.batches(stream):
            bounds[batch.bound] += batch.stop - batch.start
            batches += 1
        facts = _facts(stream, arguments.file, bounds, batches)
        if not facts["closed"]:
            warnings.warn(paths.not_closed(arguments.file, stream), stacklevel=1)
    if arguments.json:
        terminal.show(json.dumps(facts, allow_nan=False))
    else:
        terminal.show_table(_rows(facts, bounds))


def _facts(stream: Stream, path: str, bounds: Counter[Bound], batches: int) -> dict[str, Any]:
    options, origin, layout = inspection.stored_options(stream), recall(stream, path), stream.layout
    return {
        "file": path,
        "closed": inspection.was_closed(stream),
        "shape": stream.shape,
        "dtype": stream.dtype.name,
        "batches": batches,
        "variable": origin.variable,
        "batch_axis": origin.batch_axis,
        "source_shape": origin.source_shape(stream.shape),
        "source_dtype": None if origin.dtype is None else origin.dtype.name,
        "source_bytes": inspection.source_bytes(stream),
        "stored_bytes": stream.stored_bytes,
        "compression_ratio": stream.compression_ratio,
        **{name: getattr(options, name) for name in ("rtol", "bound", "field_axis", "normalize", "budget")},
        "bounds": [
            {"rtol": bound.rtol, "bound": "sample" if bound.per_sample else "batch", "samples": samples}
            for bound, samples in bounds.items()
        ],
        "reshape": None if layout is None else layout.reshape,
        "tree": None if layout is None else layout.tree,
        "ranks": [{"modes": modes, "rank": rank} for modes, rank in stream.ranks.items()],
        "attrs": {name: _plain(value) for name, value in stream.attrs.items() if not name.startswith(PREFIX)},
    }


def _plain(value: Any) -> Any:
    """What JSON has no form for, such as NaN or a date, becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain((value.astype(str) if value.dtype.kind in "mM" else value).tolist())
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)) else str(value)


def _rows(facts: dict[str, Any], bounds: Counter[Bound]) -> dict[str, object]:
    shape, source_dtype = facts["shape"], facts["source_dtype"]
    rows = {
        "file": facts["file"],
        "variable": facts["variable"],
        "samples": f"{shape[0]:,} of shape {shape[1:]}, in {counted(facts['batches'], 'batch', 'batches')}",
        "batch axis": f"{facts['batch_axis']} of {facts['source_shape']}" if facts["batch_axis"] else None,
        "field axis": facts["field_axis"],
        "type": facts["dtype"] + ("" if source_dtype in (None, facts["dtype"]) else f", from {source_dtype}"),
        "bound": "; ".join(
            promise(bound) + f" ({counted(samples, 'sample')})" * (len(bounds) > 1) for bound, samples in bounds.items()
        ),
        **sizes(facts["source_bytes"], facts["stored_bytes"]),
        "modes": facts["reshape"],
        "tree": facts["tree"],
        "ranks": "  ".join(f"{','.join(map(str, node['modes']))}: {node['rank']}" for node in facts["ranks"]),
    }
    rows = {name: value for name, value in rows.items() if value not in (None, "")}
    for name, value in facts["attrs"].items():
        text = str(value)
        rows[f"attrs[{name!r}]"] = text if len(text) <= _LONGEST_ATTRIBUTE else f"{text[:_LONGEST_ATTRIBUTE]}..."
    return rows
