"""Holds Ctrl-C back while the command loads, where it would end in a traceback. The package imports this first."""

import os
import signal
import sys

# The script's path, or the module that `python -m` runs.
_IS_COMMAND = [os.path.basename(word) for word in sys.orig_argv[-len(sys.argv) :][:1]] == ["htrise"]

if _IS_COMMAND:
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])


def allow_interrupts() -> None:
    """Raises `KeyboardInterrupt` for a Ctrl-C that has been held back."""
    if _IS_COMMAND:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
