"""Handle Ctrl-C in the commands that can resume."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SHOW_CURSOR = b"\x1b[?25h\n"


def _stop(*_: object) -> None:
    os.write(2, _SHOW_CURSOR * os.isatty(2) + b"Stopped. Run the same command again to resume.\n")
    # An exception would wait for the compiler's threads, and some libraries swallow one as they import.
    os._exit(128 + signal.SIGINT)


@contextmanager
def exit_on_interrupt() -> Iterator[None]:
    """Exit at once on Ctrl-C within the block. Use it only for work that can resume after being killed."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, _stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
