"""Arguments that several commands take."""

import argparse


class UsageError(Exception):
    """The command line is wrong, and not the data."""


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a positive integer, not {text!r}")
    return int(text)


def sizes(text: str) -> tuple[int, ...]:
    return tuple(positive(size.strip()) for size in text.split(","))


def add_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--threads", type=positive, metavar="N", help="default: the CPUs that this process may use")


def add_var(parser: argparse.ArgumentParser, verb: str) -> None:
    text = f"a variable to {verb}, with its coordinates (default: all)"
    parser.add_argument("--var", action="append", default=[], metavar="NAME", help=text)


def add_force(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")
