"""htrise report"""

import argparse
from pathlib import Path

from htrise._api.safe_writing import replace_file
from htrise._cli import inputs, matching, paths, terminal
from htrise._cli.arguments import add_force, add_threads
from htrise._cli.output import reporting_failure
from htrise._cli.report.comparing import compare
from htrise._cli.report.page import page
from htrise._formats.stored import stored_variables

SUMMARY = "write one HTML page on an .htr file: its trees, bytes and, given its sources, errors and pictures"
EXAMPLES = """\
  htrise report run.htr -o run.html
  htrise report run.htr -o run.html --against output/
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="IN.htr", help="the file to read")
    parser.add_argument("-o", "--output", required=True, metavar="OUT.html", help="the page to write")
    inputs.add_against(parser)
    add_force(parser)
    add_threads(parser)


def run(arguments: argparse.Namespace) -> None:
    path, output, given = arguments.file, arguments.output, inputs.against(arguments)
    with paths.open_file(path, threads=arguments.threads) as file:
        paths.check_output(output, [path, *given], arguments.force)
        paths.warn_if_unsound(path, file)
        variables = stored_variables(file, path)
        with reporting_failure(output):
            compared = compare(variables, matching.against(variables, given, arguments)[1]) if given else {}
            content = page(path, file, variables, compared)
            replace_file(output, lambda partial: Path(partial).write_bytes(content))
    terminal.show(f"wrote {output}")
    for name, comparison in compared.items():
        if not comparison.is_within:
            raise ValueError(
                f"{name!r} is outside its bound, as {output} shows; "
                "check that these are its sources, unchanged and in the same order"
            )
