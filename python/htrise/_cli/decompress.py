"""htrise decompress"""

import argparse
import math
import os
import warnings
from collections.abc import Callable, Iterator
from itertools import groupby

import numpy as np

from htrise._api import inspection
from htrise._api.loading import listed
from htrise._api.safe_writing import replace_file
from htrise._api.stream import Stream
from htrise._cli import paths, selection, terminal
from htrise._cli.arguments import UsageError, add_force, add_threads, add_var
from htrise._cli.messages import counted, describe_bound
from htrise._cli.output import replace_folder, reporting_failure
from htrise._datasets import matching
from htrise._formats import NETCDF, WRITTEN, Writer, cf, netcdf, writer_of
from htrise._formats.source import Attrs, Export, Exports
from htrise._formats.stored import OutputForm, StoredVariable, gridded, stored_variables
from htrise._formats.variable import UNLIMITED, public_attrs
from htrise._types import Array
from htrise._version import __version__

SUMMARY = "write an .htr file's values, or some of them, as netCDF, HDF5, Zarr, NumPy or raw"
EXAMPLES = """\
  htrise decompress run.htr -o run.nc
  htrise decompress run.htr -o part.npy --var u --select 10:20,:,5
  htrise decompress video.htr -o video.h5 --dtype source
"""
_PART_VALUES = 1 << 23
_MOST_RUNS = 20  # of samples with one bound, that an attribute lists


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="IN.htr", help="the file to read")
    add("-o", "--output", required=True, metavar="OUT", help=f"the file to write: {WRITTEN}")
    add_var(parser, "write")
    add("--select", type=selection.parse, default=[], metavar="INDEX", help="as in NumPy, over the source's axes")
    add("--dtype", choices=["source"], help="round to the source's type and packing; --max-error still holds")
    add(
        "--level",
        choices=list("0123456789"),
        default="1",
        metavar="N",
        help="of the lossless compression of .nc, .h5 and .zarr: from 0, which is none, to 9 (default: 1)",
    )
    add_force(parser)
    add_threads(parser)


def run(arguments: argparse.Namespace) -> None:
    path, output = arguments.file, arguments.output
    store = output.lower().rstrip(os.sep).endswith(".zarr")
    output = output.rstrip(os.sep) if store else output
    with paths.open_file(path, threads=arguments.threads) as file:
        paths.check_output(output, [path], arguments.force, store=store)
        if (writer := writer_of(output)) is None:
            raise UsageError(f"{output} is not of a format that htrise writes; end its name in one of {WRITTEN}")
        variables = matching.chosen(stored_variables(file, path), arguments.var, path)
        leading = [name.removeprefix("/") for name in arguments.var] or gridded(variables) or list(variables)
        if not writer.several:
            if len(leading) != 1:
                raise UsageError(
                    f"{output} can hold one array; choose with --var from {listed(variables)}, or write .nc"
                )
            variables = {leading[0]: variables[leading[0]]}
        chosen = _selected(arguments.select, variables, leading)
        forms = {name: _form(one, writer, arguments.dtype is not None, path) for name, one in variables.items()}
        forms = {name: with_history(form, variables[name]) for name, form in forms.items()}
        paths.warn_if_unsound(path, file)
        total, done = sum(math.prod(_shape(chosen[name])) * form.dtype.itemsize for name, form in forms.items()), 0
        with terminal.progress("decompressing", total, "B") as advance:

            def note(part: Array) -> None:
                nonlocal done
                done += part.nbytes
                advance(min(done, total))

            arrays = {
                name: export_of(one, forms[name], chosen[name], note)._replace(compression=int(arguments.level))
                for name, one in variables.items()
            }
            for name, one in variables.items():
                if writer is NETCDF and not one.has_default_fill:
                    again = export_of(one, forms[name], chosen[name], lambda _: None)
                    arrays[name] = netcdf.unmasked(arrays[name], again.parts)
            exports = Exports(arrays, public_attrs(file.attrs), np.ravel(file.attrs.get(UNLIMITED, ())).tolist())
            with reporting_failure(output):
                (replace_folder if store else replace_file)(output, lambda partial: writer.write(partial, exports))
    held = (
        f"shape {exports.only.shape}, {exports.only.dtype.name}"
        if len(arrays) == 1
        else counted(len(arrays), "variable")
    )
    terminal.show(f"wrote {output}: {held}")


def _selected(
    items: list[selection.Item], variables: dict[str, StoredVariable], leading: list[str]
) -> dict[str, list[int | range]]:
    """Each variable's indices. --select counts the axes of the `leading` variables; others follow by axis name."""
    chosen = {name: selection.resolve([], one.shape) for name, one in variables.items()}
    if not items or not leading:
        return chosen
    main = max((variables[name] for name in leading), key=lambda one: (not one.variable.is_static, len(one.shape)))
    indices = selection.resolve(items, main.shape)
    by_dim = dict(zip(main.dims or (), indices, strict=False))
    for name, one in variables.items():
        if one.dims is not None and main.dims is not None:
            chosen[name] = [by_dim.get(dim, whole) for dim, whole in zip(one.dims, chosen[name], strict=True)]
        elif name in leading:
            if one.shape != main.shape:
                raise UsageError(f"--select fits one shape; choose with --var from {listed(leading)}")
            chosen[name] = list(indices)
        elif one.batch_axis is not None and main.batch_axis is not None and len(one.data) == len(main.data):
            chosen[name][one.batch_axis] = indices[main.batch_axis]
    return chosen


def _form(one: StoredVariable, writer: Writer, as_source: bool, path: str) -> OutputForm:
    if as_source and one.variable.dtype is None and not one.is_lossless:
        raise UsageError(f"{path} does not record its source's type, as `htrise compress` does; leave out --dtype")
    if as_source and not one.variable.mixed:
        return one.as_source(writer is NETCDF)
    if as_source:
        cause = "its sources differ in their packing or units, or some values were lost to damage"
        warnings.warn(f"{one.name!r} stays {one.dtype}: {cause}", stacklevel=1)
    return one.as_file(writer is NETCDF) if writer.attributes else one.as_values()


def with_history(form: OutputForm, one: StoredVariable) -> OutputForm:
    """Adds the attributes that say what a lossy variable has lost, after any that an earlier export gave it."""
    if one.is_lossless:
        return form
    assert isinstance(one.data, Stream)
    runs = [(text, list(run)) for text, run in groupby(inspection.batches(one.data), lambda b: describe_bound(b.bound))]
    bounds = [text + f" in samples {run[0].start}:{run[-1].stop}" * (len(runs) > 1) for text, run in runs]
    if len(runs) > _MOST_RUNS:
        bounds = [f"{text} in some samples" for text in dict(runs)]
    rounded = form.dtype.name != one.dtype.name or cf.Encoding.of(form.dtype, form.attrs).packed
    bound = ", ".join(bounds) + f", before rounding to {form.dtype.name}" * rounded
    return form._replace(attrs=with_bound(form.attrs, bound))


def with_bound(attrs: Attrs, bound: str) -> Attrs:
    history = {
        name: "; then ".join(filter(None, [cf.text(attrs, name), text]))
        for name, text in (("htrise_version", __version__), ("htrise_bound", bound))
    }
    return {**attrs, **history}


def _shape(chosen: list[int | range]) -> tuple[int, ...]:
    return tuple(len(indices) for indices in chosen if isinstance(indices, range))


def export_of(
    one: StoredVariable, form: OutputForm, chosen: list[int | range], note: Callable[[Array], None]
) -> Export:
    shape, dtype, axis = _shape(chosen), form.dtype, one.batch_axis
    samples = None if axis is None else chosen[axis]

    def read(indices: list[int | range]) -> Array:
        part = form.convert(one[[selection.as_index(item) for item in indices]])
        note(part)
        return part

    def parts() -> Iterator[Array]:
        if not math.prod(shape):
            return
        if axis is None or not isinstance(samples, range):
            yield read(chosen)
            return
        step = _samples_a_part(one, math.prod(shape) // len(samples))
        for start in range(0, len(samples), step):
            yield read([*chosen[:axis], samples[start : start + step], *chosen[axis + 1 :]])

    dims = (
        None
        if one.dims is None
        else tuple(dim for dim, item in zip(one.dims, chosen, strict=True) if isinstance(item, range))
    )
    place = len(_shape(chosen[:axis])) if isinstance(samples, range) else 0
    if dtype.kind == "U" and not dtype.itemsize:  # as wide as its longest
        texts = list(parts())
        dtype = np.result_type("U1", *texts)
        return Export(shape, dtype, place, [text.astype(dtype) for text in texts], dims, form.attrs)
    return Export(shape, dtype, place, parts(), dims, form.attrs)


def _samples_a_part(one: StoredVariable, values: int) -> int:
    """How many samples to decode at once: whole batches if they fit, so that none is decoded twice."""
    assert isinstance(one.data, Stream)
    most = 1 + _PART_VALUES // values
    batch = next((batch.stop - batch.start for batch in inspection.batches(one.data)), 1)
    return max(most // batch, 1) * batch if batch <= 2 * most else most
