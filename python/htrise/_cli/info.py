"""htrise info"""

import argparse
import json
import math
from collections import Counter
from dataclasses import fields
from typing import Any

import numpy as np

from htrise import Layout
from htrise._api import history, inspection
from htrise._api.inspection import Bound
from htrise._api.stream import Stream
from htrise._api.validation import BOUND_OPTIONS
from htrise._cli import paths, terminal
from htrise._cli.messages import counted, describe_bound, sizes
from htrise._formats.stored import StoredVariable, stored_variables
from htrise._formats.variable import public_attrs
from htrise._types import Shape

SUMMARY = "describe an .htr file without decoding it"
EXAMPLES = """\
  htrise info run.htr
  htrise info run.htr --json
"""
_LONGEST_ATTRIBUTE = 100
_MOST_EPOCHS = 4
_CHUNKS = "chunks"
_OPTIONS = (*BOUND_OPTIONS, "bound", "quantize", "field_axis", "normalize", "budget", "effort")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="IN.htr", help="the file to read")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> None:
    path = arguments.file
    with paths.open_file(path) as file:
        paths.warn_if_unsound(path, file)
        stored = stored_variables(file, path)
        variables = {name: _facts(one) for name, one in stored.items()}
        source_bytes = sum(one.source_bytes for one in stored.values())
        facts = {"file": path, "closed": inspection.was_closed(file), "source_bytes": source_bytes}
        facts |= {"stored_bytes": file.stored_bytes, "compression_ratio": source_bytes / max(file.stored_bytes, 1)}
        attrs = {name: plain(value) for name, value in public_attrs(file.attrs).items()}
        if arguments.json:
            only = next(iter(variables.values())) if len(variables) == 1 else {}
            terminal.show(json.dumps(only | facts | {"file_attrs": attrs, "variables": variables}, allow_nan=False))
            return
        whole = {"file": path, **sizes(source_bytes, file.stored_bytes), **_attribute_rows(attrs)}
        terminal.show_table(whole)
        for name, one in stored.items():
            terminal.show("")
            terminal.show_table(
                description(one, len(stored) == 1, variables[name]) | _attribute_rows(variables[name]["attrs"])
            )


def _bounds(stream: Stream) -> Counter[Bound]:
    """The stream's bounds, each with the number of samples that were stored under it."""
    bounds = Counter[Bound]()
    for batch in inspection.batches(stream):
        bounds[batch.bound] += batch.stop - batch.start
    return bounds


def _facts(one: StoredVariable) -> dict[str, Any]:
    data, variable = one.data, one.variable
    facts = {
        "variable": one.name,
        "fixed": variable.fixed,
        "shape": data.shape,
        "dtype": data.dtype.name,
        "dims": data.dims,
        "source_shape": one.shape,
        "source_dtype": None if variable.dtype is None else variable.dtype.name,
        "source_bytes": one.source_bytes,
        "stored_bytes": data.stored_bytes,
        "attrs": {name: plain(value) for name, value in one.attrs.items()},
    }
    if not isinstance(data, Stream):
        return facts
    return facts | {
        "batches": sum(1 for _ in inspection.batches(data)),
        "batch_axis": variable.batch_axis,
        **{name: data.options[name] for name in _OPTIONS},
        "bounds": [
            {"rtol": None if bound.rtol == math.inf else bound.rtol, "bound": "sample" if bound.per_sample else "batch"}
            | bound.on_values()
            | {"samples": samples}
            for bound, samples in _bounds(data).items()
        ],
        **_layout_facts(data.layout, data.ranks),
        "epochs": [
            {"start": start, "stop": stop, **_layout_facts(layout, ranks)}
            for start, stop, layout, ranks in history.epochs(data)
        ],
    }


def _layout_facts(layout: Layout | None, ranks: dict[Shape, int]) -> dict[str, Any]:
    kind = None if layout is None else "growing bases" if layout.leaves is None else "flat tree with chosen leaves"
    facts = {field.name: getattr(layout, field.name, None) for field in fields(Layout)}
    return {"kind": kind, **facts, "ranks": [{"modes": modes, "rank": rank} for modes, rank in ranks.items()]}


def plain(value: Any) -> Any:
    """What JSON has no form for, such as NaN or a date, becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        return plain((value.astype(str) if value.dtype.kind in "mM" else value).tolist())
    if isinstance(value, list):
        return [plain(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)) else str(value)


def description(one: StoredVariable, alone: bool, facts: dict[str, Any] | None = None) -> dict[str, object]:
    facts = facts or _facts(one)
    shape, source_dtype, data = facts["shape"], facts["source_dtype"], one.data
    rows = {
        "variable": one.name + (f" ({', '.join(one.dims)})" if one.dims else ""),
        "type": facts["dtype"] + ("" if source_dtype in (None, facts["dtype"]) else f", from {source_dtype}"),
    }
    if not isinstance(data, Stream):
        return {**rows, "shape": f"{shape}, kept exactly"}
    bounds, stored = _bounds(data), facts["stored_bytes"]
    rows |= {
        "samples": f"{shape[0]:,} of shape {shape[1:]}, in {counted(facts['batches'], 'batch', 'batches')}",
        "batch axis": f"{facts['batch_axis']} of {facts['source_shape']}" if facts["batch_axis"] else None,
        "field axis": facts["field_axis"],
        "bound": "; ".join(
            describe_bound(bound) + f" ({counted(samples, 'sample')})" * (len(bounds) > 1)
            for bound, samples in bounds.items()
        ),
        "stored": None if alone else f"{stored:,} bytes, ratio {facts['source_bytes'] / stored:,.2f}",
        "method": facts["kind"] and _method(facts) + ", as floats" * (not facts["quantize"]),
        "effort": facts["effort"] if facts["quantize"] else None,
        "epochs": _epochs(facts["epochs"]),
        "tile": facts["tile"],
    }
    if _method(facts) == _CHUNKS:
        return _without_blanks(rows)
    rows["modes"] = facts["reshape"]
    if facts["leaves"] is not None:
        rows["leaves"] = f"{', '.join(facts['leaves'])}; along the samples {facts['batch_leaf']}"
    else:
        ranks = "  ".join(f"{','.join(map(str, node['modes']))}: {node['rank']}" for node in facts["ranks"])
        rows |= {"tree": facts["tree"], "ranks": ranks}
    return _without_blanks(rows)


def _without_blanks(rows: dict[str, Any]) -> dict[str, object]:
    return {name: value for name, value in rows.items() if value not in (None, "")}


def _method(layout_facts: dict[str, Any]) -> str:
    return _CHUNKS if layout_facts["batch_leaf"] == "per tile" else str(layout_facts["kind"])


def _epochs(epochs: list[dict[str, Any]]) -> str | None:
    if len(epochs) < 2:
        return None
    shown = "; ".join(f"{epoch['start']}:{epoch['stop']} {_method(epoch)}" for epoch in epochs[-_MOST_EPOCHS:])
    return f"{len(epochs):,} ({'...; ' * (len(epochs) > _MOST_EPOCHS)}{shown})"


def _attribute_rows(attrs: dict[str, Any]) -> dict[str, object]:
    texts = {f"attrs[{name!r}]": str(value) for name, value in attrs.items()}
    return {name: text[:_LONGEST_ATTRIBUTE] + "..." * (len(text) > _LONGEST_ATTRIBUTE) for name, text in texts.items()}
