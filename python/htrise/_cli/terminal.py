"""All that the command prints: results on stdout, messages and progress on stderr."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TextIO

from htrise._cli.wording import counted

_REDRAWN_AFTER = 0.1  # seconds
_CLEAR_LINE = "\r\x1b[K"


def printable(text: str) -> str:
    """Names come from files, and must not drive the terminal or forge a line."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def show(*lines: str) -> None:
    try:
        _write(sys.stdout, "".join(f"{printable(line)}\n" for line in lines))
    except OSError as error:
        error.filename = "standard output"
        raise


def show_table(rows: Mapping[str, object]) -> None:
    width = max(map(len, rows))
    show(*(f"{name:{width}}  {value}" for name, value in rows.items()))


def complain(message: str) -> None:
    with suppress(OSError):
        _write(sys.stderr, f"{_CLEAR_LINE * _on_terminal()}htrise: {printable(message)}\n")


@contextmanager
def progress(action: str, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number of samples that are done."""
    shown, due = _on_terminal(), 0.0

    def draw(text: str) -> None:
        if shown:
            with suppress(OSError):
                _write(sys.stderr, _CLEAR_LINE + text)

    def advance(done: int) -> None:
        nonlocal due
        if shown and time.monotonic() >= due:
            due = time.monotonic() + _REDRAWN_AFTER
            draw(f"{action}: {done:,} of {counted(total, 'sample')} ({done / max(total, 1):.0%})")

    try:
        advance(0)
        yield advance
    finally:
        draw("")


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
