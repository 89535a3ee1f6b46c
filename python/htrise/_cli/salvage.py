"""htrise salvage"""

import argparse
import os
from contextlib import suppress
from functools import partial

from htrise import File, FormatError
from htrise._api import inspection
from htrise._api.salvaging import Salvaged, salvage
from htrise._api.stream import Stream
from htrise._cli import paths, terminal
from htrise._cli.arguments import add_force, add_threads
from htrise._cli.messages import counted
from htrise._cli.output import reporting_failure
from htrise._formats.source import Attrs
from htrise._formats.stored import StoredVariable

SUMMARY = "copy all that survives of a damaged .htr file into a sound one"
EXAMPLES = """\
  htrise salvage damaged.htr -o run.htr
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="IN.htr", help="the file to read; it is never changed")
    parser.add_argument("-o", "--output", required=True, metavar="OUT.htr", help="the file to write")
    add_force(parser)
    add_threads(parser)


def run(arguments: argparse.Namespace) -> None:
    path, output = arguments.file, arguments.output
    with paths.open_file(path, threads=arguments.threads) as file:
        paths.check_output(output, [path], arguments.force)
        total = sum(len(one) for one in file.values() if isinstance(one, Stream))
        with reporting_failure(output), terminal.progress("salvaging", total) as advance:
            found, attributes, settings, has_gaps = salvage(file, output, advance, partial(_attrs_if_lost, file, path))
        lines = [f"{name}: {_fate(one)}" for name, one in found.items() if one.lost] or ["no sample is lost"]
        lines += [f"{name}: its own name is lost" for name, one in found.items() if not one.has_name]
        lines += [f"{'the file' if name is None else name}: attributes may be lost" for name in attributes]
        lines += [f"{name}: settings are lost, so its samples may not keep the bound it shows" for name in settings]
        lines += ["any attributes or changes of bound that lay within the damage are lost"] * has_gaps
        if not inspection.was_closed(file):
            lines.append(
                f"{path} was not closed, or its end is lost, so it may have had more samples, or a later rewind"
            )
    terminal.show(f"wrote {output}: {counted(len(found), 'variable')}, {os.path.getsize(output):,} bytes", *lines)


def _attrs_if_lost(file: File, path: str, name: str) -> Attrs:
    with suppress(KeyError, FormatError):  # its name or its description may be lost too
        return StoredVariable(file[name], path).attrs_if_lost
    return {}


def _fate(one: Salvaged) -> str:
    if one.samples is None:
        return "lost, and reads as missing"
    if not one.has_shape:
        return f"all {counted(one.samples, 'sample')} are lost, and so is their shape; it is now empty"
    runs = ", ".join(f"{run.start}:{run.stop}" for run in one.lost)
    return f"samples {runs} are lost, and read as missing ({sum(map(len, one.lost)):,} of {one.samples:,})"
