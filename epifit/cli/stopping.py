"""Ctrl-C, for the commands that resume."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SHOW_CURSOR = b"\x1b[?25h\n"


def _stop(*_: Any) -> None:
    os.write(2, _SHOW_CURSOR * os.isatty(2) + b"Stopped. Run the same command again to resume.\n")
    # An exception would wait for the compiler's threads, and some libraries swallow one as they import.
    os._exit(128 + signal.SIGINT)


@contextmanager
def stoppable() -> Iterator[None]:
    """End the process at once on Ctrl-C. Only for work that loses nothing by being killed."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, _stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
