"""What a report says, from top to bottom."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from xml.etree.ElementTree import Element

import numpy as np

from htrise import FormatError
from htrise._api import history, inspection
from htrise._api.file import File
from htrise._api.history import Cost, Span
from htrise._api.stream import Stream
from htrise._cli import info, measuring, paths
from htrise._cli.messages import counted, describe_bound, sizes
from htrise._cli.report import pictures, trees
from htrise._cli.report.charts import Series, chart
from htrise._cli.report.comparing import Comparison
from htrise._cli.report.markup import alarm, document, facts, note, table, tag
from htrise._datasets.loss import loss_lines
from htrise._datasets.measuring import is_within
from htrise._formats.source import Attrs
from htrise._formats.stored import StoredVariable, gridded
from htrise._formats.variable import public_attrs
from htrise._version import __version__

_LONGEST_ATTRIBUTE = 2000
_MOST_TREES, _MOST_EPOCHS = 4, 50


def page(path: str, file: File, variables: Mapping[str, StoredVariable], compared: Mapping[str, Comparison]) -> bytes:
    name, main = os.path.basename(path), gridded(dict(variables))
    body = [tag("h1", name), facts(sizes(sum(one.source_bytes for one in variables.values()), file.stored_bytes))]
    try:
        costs = history.costs(file)
    except FormatError:
        costs = {}
        if not inspection.damage(file):  # which opening has warned of
            warnings.warn(paths.damaged(path), stacklevel=1)
        body.append(alarm(f"{paths.damaged(name)}."))
    if costs and not inspection.was_closed(file):
        body.append(alarm(paths.not_closed(name, file)))
    body += [alarm(f"{key} is outside its bound.") for key, found in compared.items() if not found.is_within]
    body += _attributes(public_attrs(file.attrs))
    order = [*main, *(key for key in variables if key not in main)]
    if len(order) > 1:
        rows = (_summary(variables[key], f"#v{place}") for place, key in enumerate(order))
        body.append(table(["variable", "shape", "type", "bound", "bytes", "ratio"], rows))
    for place, key in enumerate(order):
        one, found = variables[key], compared.get(key)
        parts = [tag("h2", key), facts(info.description(one, len(order) == 1)), *_attributes(one.attrs)]
        for bound, worst in found.worst.items() if found else ():
            parts.append((note if is_within(bound, worst) else alarm)(measuring.finding(bound, worst)))
        for label, line in loss_lines(found.loss, one.variable).items() if found else ():
            parts.append(note(f"absolute error{label}: {line}"))
        if key in main and isinstance(one.data, Stream) and len(one.data):
            parts += _stream(one.data, costs.get(key), found)
        body.append(tag("section", *parts, id=f"v{place}"))
    return document(name, [*body, note(f"htrise {__version__}")])


def _summary(one: StoredVariable, link: str) -> list[Element | str]:
    bounds = {it.bound: None for it in inspection.batches(one.data)} if isinstance(one.data, Stream) else {}
    bound, stored = "exact" if one.is_lossless else "; ".join(map(describe_bound, bounds)), one.data.stored_bytes
    numbers = f"{stored:,}", f"{one.source_bytes / max(stored, 1):,.2f}"
    return [
        tag("a", one.name, href=link),
        str(one.shape),
        "text" if one.dtype.kind in "SU" else one.dtype.name,
        bound,
        *numbers,
    ]


def _attributes(attrs: Attrs) -> Iterator[Element]:
    texts = {name: str(info.plain(value)) for name, value in attrs.items()}
    cut = {name: text[:_LONGEST_ATTRIBUTE] + "..." * (len(text) > _LONGEST_ATTRIBUTE) for name, text in texts.items()}
    if cut:
        yield tag(
            "details",
            tag("summary", counted(len(cut), "attribute")),
            facts(cut),
            **{"open": ""} if len(cut) <= 8 else {},
        )


def _stream(stream: Stream, costs: Sequence[Cost] | None, found: Comparison | None) -> Iterator[Element]:
    epochs = list(history.epochs(stream))
    starts = [epoch.start for epoch in epochs[1:]]
    if found is not None:
        yield from _pictures(stream, found)
        yield from _patterns(found)
    yield from _errors(stream, found, starts)
    if costs is not None:
        series = Series(len(stream))
        for start, stop, size in costs:
            series.add(start, stop, size / (stop - start))
        yield tag("h3", "Bytes a sample")
        yield chart("bytes a sample", series, series.mean, None, starts)
        yield note(
            "An append's bytes, with the bases and masks that it brought, are spread over its samples."
            + " A dotted line starts an epoch." * bool(starts)
            + _steps(series, "mean")
        )
    yield from _trees(epochs)


def _steps(series: Series, figure: str) -> str:
    return f" A step is the {figure} of {series.stride:,} samples." * (series.stride > 1)


def _errors(stream: Stream, found: Comparison | None, starts: Sequence[int]) -> Iterator[Element]:
    rtols, limits, by_batch, by_field = Series(len(stream)), Series(len(stream)), False, False
    for start, stop, bound in inspection.batches(stream):
        if bound.rtol < np.inf:
            rtols.add(start, stop, bound.rtol)
            by_batch |= not bound.per_sample
        if bound.max_error is not None:
            limits.add(start, stop, max(bound.max_error))
            by_field |= len(set(bound.max_error)) > 1
    kinds = {
        "relative error": (rtols, "rtol" + ", which holds for whole batches: a sample may lie above it" * by_batch),
        "largest absolute error": (limits, "max_error" + " of the field with the loosest" * by_field),
    }
    measured = (found.relative.highest, found.absolute.highest) if found else (np.empty(0),) * 2
    remark = _steps(rtols, "worst") if found else " To measure the errors, name the sources with --against."
    for (label, (bounds, name)), values in zip(kinds.items(), measured, strict=True):
        bounded = not np.isnan(bounds.highest).all()
        if bounded or found:
            yield tag("h3", f"Each sample's {label}")
            yield chart(label, bounds, values, bounds.highest if bounded else None, starts)
            if text := (f"The dashed line is {name}." * bounded + remark).strip():
                yield note(text)


def _pictures(stream: Stream, found: Comparison) -> Iterator[Element]:
    index = [
        str(item) if isinstance(item, int) else ":" if item.step == 1 else f"::{item.step}" for item in found.plane
    ]
    if stream.ndim == 2 and found.planes:
        yield tag("h3", f"All samples: [{', '.join(index)}]")
        yield pictures.comparison(*map(np.stack, zip(*found.planes.values(), strict=True)))
    for sample, pair in found.planes.items() if stream.ndim > 2 else ():
        role = "The sample with the largest relative error" if sample == found.worst_sample else "The middle sample"
        yield tag("h3", f"{role}: [{', '.join([str(sample), *index])}]")
        yield pictures.comparison(*pair)
    if found.planes:
        whole = all(np.isfinite(original).all() for original, _ in found.planes.values())
        yield note("The first row is at the top." + " Missing values are grey." * (not whole))


def _patterns(found: Comparison) -> Iterator[Element]:
    if (errors := found.mean_error) is not None:
        yield tag("h3", "The mean error's map")
        yield pictures.mean_error(errors)
        yield note(
            "The mean over all samples, in the same plane. A pattern here is a bias that averaging will not remove."
        )
    if (spectra := found.spectra.chart()) is not None:
        yield tag("h3", f"Power spectra along axis {found.spectral_axis} of a sample")
        yield spectra
        yield note(
            "The wide line is the original, the thin one the decoded values, and the dashed one the error. "
            "Where the error reaches the original, detail of that size is lost."
        )


def _trees(epochs: Sequence[Span]) -> Iterator[Element]:
    numbered = list(enumerate(epochs, 1))
    longest = sorted(numbered, key=lambda pair: pair[1].start - pair[1].stop)
    if len(epochs) > 1:
        yield tag(
            "h3",
            counted(len(epochs), "epoch")
            + f", of which these are the {_MOST_EPOCHS} longest" * (len(epochs) > _MOST_EPOCHS),
        )
        rows = ([str(number), f"{it.start}:{it.stop}", *_choices(it)] for number, it in sorted(longest[:_MOST_EPOCHS]))
        yield table(["epoch", "samples", "kind", "modes", "leaves or ranks"], rows)
    for number, epoch in sorted(longest[:_MOST_TREES]):
        yield tag("h3", "The tree" + f" of epoch {number}" * (len(epochs) > 1))
        layout = epoch.layout
        if layout.leaves is None:
            yield trees.drawing(layout, {modes: f"rank {rank:,}" for modes, rank in epoch.ranks.items()})
            text = "Growing bases, with the ranks that they reached."
        else:
            yield trees.drawing(layout, {(mode,): leaf for mode, leaf in enumerate(layout.leaves)})
            text = f"A flat tree, with the transform that each mode last had. Along the samples: {layout.batch_leaf}."
        yield note(text + f" Samples are cut into tiles of shape {layout.tile}." * (layout.tile is not None))


def _choices(epoch: Span) -> tuple[str, str, str]:
    layout = epoch.layout
    if layout.leaves is None:
        return "growing bases", str(layout.reshape), ", ".join(map(str, epoch.ranks.values()))
    return "flat tree", str(layout.reshape), f"{', '.join(layout.leaves)}; along the samples {layout.batch_leaf}"
