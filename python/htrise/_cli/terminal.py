"""All that the command prints: results on stdout, messages and progress on stderr."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Protocol, TextIO

from htrise._types import Array

_REDRAWN_AFTER = 0.1  # seconds
_WIDEST_NAME = 40
_CLEAR_LINE = "\r\x1b[K"


def printable(text: str) -> str:
    """Escapes control characters, with which a name from a file could drive the terminal or forge a line."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def silence() -> None:
    """Drops all that this process would print."""
    sys.stdout = sys.stderr = None


def show(*lines: str) -> None:
    try:
        _write(sys.stdout, "".join(f"{printable(line)}\n" for line in lines))
    except OSError as error:
        error.filename = "standard output"
        raise


def show_table(rows: Mapping[str, object]) -> None:
    width = min(max(map(len, rows)), _WIDEST_NAME)
    show(*(f"{name:{width}}  {value}" for name, value in rows.items()))


def complain(message: str) -> None:
    with suppress(OSError):
        _write(sys.stderr, f"{_CLEAR_LINE * _on_terminal()}htrise: {printable(message)}\n")


class Advance(Protocol):
    def __call__(self, done: int, note: str = "") -> None: ...


@contextmanager
def progress(action: str, total: int, unit: str = " samples") -> Iterator[Advance]:
    """A bar with the speed and the time left. Gives a function to call with how much is done."""
    if not _on_terminal():
        yield lambda done, note="": None
        return
    from tqdm import tqdm  # slow to import, and only a terminal needs it

    tqdm.monitor_interval = 0  # no thread
    pace = {"leave": False, "miniters": 1, "mininterval": _REDRAWN_AFTER}
    with tqdm(desc=action, total=total, unit=unit, unit_scale=unit == "B", file=sys.stderr, **pace) as bar:

        def advance(done: int, note: str = "") -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(done - bar.n)

        yield advance


@contextmanager
def counting(action: str, total: int) -> Iterator[Callable[[Array], None]]:
    """`progress` in values. It gives a function to call with each array that is done."""
    done = 0
    with progress(action, total, " values") as advance:

        def note(part: Array) -> None:
            nonlocal done
            done += part.size
            advance(min(done, total))

        yield note


def offset_by(advance: Advance, before: int) -> Callable[[int], None]:
    """For a step that counts from 0, when `before` units of the whole are done."""
    return lambda done: advance(before + done)


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _write(file: TextIO | None, text: str) -> None:
    if file is None:  # closed when the process started
        return
    encoding = file.encoding or "utf-8"
    try:
        file.write(text.encode(encoding, "backslashreplace").decode(encoding))
        file.flush()
    except OSError:
        # Or Python would try again on its way out, and print that failure.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), file.fileno())
        raise
