"""htrise repack"""

import argparse
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from htrise._api.loading import listed
from htrise._api.safe_writing import replace_file
from htrise._cli import inputs, options, paths, terminal
from htrise._cli.arguments import UsageError, add_force, add_threads
from htrise._cli.messages import NO_BOUND, counted, on_disk, sizes
from htrise._cli.output import replace_folder, reporting_failure
from htrise._cli.repack import exporting, sources, verifying
from htrise._cli.repack.record import Record
from htrise._datasets.loss import loss_lines, warn_of_loss
from htrise._formats import writer_of
from htrise._formats.source import Exports
from htrise._threads import check_threads

SUMMARY = "write a standard netCDF, HDF5 or Zarr file that htrise's plugin compresses"
EXAMPLES = """\
  htrise repack output/ -o run.nc --max-error 0.05
  htrise repack big.h5 -o small.h5 --range-error 1e-3 --max-error temperature=0.01
  htrise repack run.htr -o run.zarr --max-error 0.05
"""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="as for compress, or one .htr file")
    add("-o", "--output", required=True, metavar="OUT", help="the file to write: .nc, .h5 or .zarr")
    options.add_bounds(parser)
    options.omit_method(parser)
    add(
        "--bound",
        dest="scope",
        choices=["sample", "chunk"],
        default="sample",
        help="what --rtol and --range-error hold for; a chunk of several samples is smaller (default: sample)",
    )
    inputs.add_arguments(parser)
    add_force(parser)
    add_threads(parser)


def run(arguments: argparse.Namespace) -> None:
    store = arguments.output.lower().rstrip(os.sep).endswith(".zarr")
    output = arguments.output.rstrip(os.sep) if store else arguments.output
    if (writer := writer_of(output)) is None or writer.plugin is None:
        raise UsageError(f"{output} is not of a format that takes the plugin; end its name in .nc, .h5 or .zarr")
    given, choices = inputs.expand(arguments.inputs, arguments.shape is not None), options.given_options(arguments)
    if not choices.has_bound and not sources.is_archive(given):
        raise UsageError(NO_BOUND)
    paths.check_output(output, given, arguments.force, store=store)
    with sources.opened(given, arguments, choices) as dataset:
        variables, records = dataset.variables, dict[str, Record]()
        total = sum(math.prod(one.shape) for one in variables.values())
        with terminal.counting("repacking", total) as note, _filter_threads(arguments.threads):
            arrays = {
                name: exporting.exact(one, writer, note)
                for name, one in variables.items()
                if name not in dataset.gridded
            }
            for name in dataset.gridded:
                records[name] = Record.of(variables[name], choices, arguments)
                arrays[name] = exporting.compressed(variables[name], records[name], writer, note)
            exports = Exports({name: arrays[name] for name in variables}, dataset.attrs, dataset.unlimited)
            with reporting_failure(output):
                (replace_folder if store else replace_file)(output, lambda partial: writer.write(partial, exports))
        with _filter_threads(arguments.threads):
            losses = verifying.losses_of(output, variables, records)
        source_bytes = sum(one.source_bytes for one in variables.values())
    stored = sum(path.stat().st_size for path in [Path(output), *Path(output).rglob("*")] if path.is_file())
    rows = {"wrote": f"{output}: {counted(len(variables), 'variable')}"} | sizes(source_bytes, stored)
    rows["on disk"] = on_disk(given, stored, dataset.whole)
    for name, record in records.items():
        rows[f"bound of {name}"] = record.describe()
        for label, line in loss_lines(losses[name], variables[name].variable).items():
            rows[f"absolute error in {name}{label}"] = line
    if exact := [name for name in variables if name not in records]:
        rows["kept exactly"] = listed(exact)
    rows["to read it"] = "have htrise installed" if store else 'export HDF5_PLUGIN_PATH="$(htrise plugin-path)"'
    terminal.show_table(rows)
    for name, loss in losses.items():
        warn_of_loss(name, loss, variables[name].variable)


@contextmanager
def _filter_threads(threads: int | None) -> Iterator[None]:
    """The HDF5 filter takes its number of threads from the environment."""
    name = "HTRISE_NUM_THREADS"
    before, os.environ[name] = os.environ.get(name), str(check_threads(threads))
    try:
        yield
    finally:
        del os.environ[name]
        os.environ.update({} if before is None else {name: before})
