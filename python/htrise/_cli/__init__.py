"""The `htrise` command. Each command is a module with `SUMMARY`, `EXAMPLES`, `configure` and `run`."""

import argparse
import errno
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from htrise import FormatError
from htrise._cli import (
    advise,
    compress,
    decompress,
    demo,
    info,
    paths,
    plugin_path,
    recompress,
    repack,
    report,
    salvage,
    terminal,
    verify,
)
from htrise._cli.arguments import UsageError
from htrise._formats.source import ChoiceError
from htrise._startup import allow_interrupts
from htrise._version import __version__

_COMMANDS = {
    "demo": demo,
    "advise": advise,
    "compress": compress,
    "recompress": recompress,
    "decompress": decompress,
    "repack": repack,
    "info": info,
    "verify": verify,
    "salvage": salvage,
    "report": report,
    "plugin-path": plugin_path,
}
_EXAMPLES = """\
  htrise demo
  htrise advise output/
  htrise compress output/ -o run.htr --range-error 0.001
  htrise verify run.htr --against output/
  htrise report run.htr -o run.html --against output/
  htrise decompress run.htr -o run.nc

`htrise COMMAND --help` has each command's options.
Exit status: 0 done, 1 bad data or a failed check, 2 wrong usage, 130 interrupted.
"""
# Options whose number of words is open, so that they take an input that follows them.
_GREEDY = {"--keep-sign": "for a variable's name", "--against": "for a source"}
_ADVICE_BY_ERRNO = {
    errno.ENOENT: "check the path",
    errno.ENOTDIR: "check the path",
    errno.EISDIR: "name a file",
    errno.EACCES: "check the permissions, or choose another path",
    errno.EROFS: "choose another path",
    errno.ENOSPC: "free some space, or write to another disk",
    errno.EDQUOT: "free some space, or write to another disk",
    errno.EFBIG: "raise the limit on file sizes, or write to another disk",
    errno.EPIPE: "the program that reads it has stopped",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see `{self.prog} --help`")


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command and returns its exit status."""
    given = sys.argv[1:] if arguments is None else arguments

    def fail(status: int, message: str) -> int:
        terminal.complain(paths.hiding_secrets(message, given))
        return status

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: terminal.complain(f"warning: {message}")
        try:
            allow_interrupts()
            _run(given)
        except (UsageError, ChoiceError) as error:
            return fail(2, str(error))
        except (FormatError, ValueError, TypeError, ImportError) as error:
            return fail(1, str(error))
        except OSError as error:
            return fail(1, _describe(error))
        except MemoryError:
            return fail(1, "out of memory; compress with a smaller --batch-size, or decompress less with --select")
        except KeyboardInterrupt as error:
            return fail(130, "; ".join(("interrupted", *error.args)))
    return 0


def _run(arguments: Sequence[str]) -> None:
    try:
        parsed = _parser().parse_args(_with_selection_attached(arguments))
    except SystemExit:  # after --help or --version
        terminal.show()
        return
    except UsageError as error:
        if "required: IN" in str(error) and (flag := next(filter(_GREEDY.__contains__, arguments), None)):
            raise UsageError(f"the input is missing, or {flag} took it {_GREEDY[flag]}; put the input first") from None
        raise
    paths.take_urls(parsed)
    _COMMANDS[parsed.command].run(parsed)


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="htrise",
        description="Compress streams of N-dimensional arrays within an error that you set.",
        epilog=f"examples:\n{_EXAMPLES}",
        formatter_class=layout,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"htrise {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands", metavar="COMMAND")
    for name, command in _COMMANDS.items():
        texts = {"help": command.SUMMARY, "description": command.SUMMARY, "epilog": f"examples:\n{command.EXAMPLES}"}
        command.configure(commands.add_parser(name, formatter_class=layout, allow_abbrev=False, **texts))
    return parser


def _with_selection_attached(arguments: Sequence[str]) -> list[str]:
    """argparse would take the `-5:` of `--select -5:` for an option."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] == ["--select"] and argument[:1] == "-" and argument[1:2].isdecimal():
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _describe(error: OSError) -> str:
    cause = error.strerror or str(error)
    if ";" not in cause and error.errno in _ADVICE_BY_ERRNO:
        cause = f"{cause.lower()}; {_ADVICE_BY_ERRNO[error.errno]}"
    return cause if error.filename is None else f"{error.filename}: {cause}"
