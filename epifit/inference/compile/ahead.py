"""Doing early, on a thread of its own, the importing and compiling that a later stage would wait for."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from epifit.inference.compile.batches import cores


@contextmanager
def meanwhile(*tasks: Callable[[], object]) -> Iterator[None]:
    """Run the `tasks` in turn while the block runs, if there is a core to spare.

    They must only fill caches. One that fails is ignored, since the stage that needs it will fail likewise.
    """
    stop = threading.Event()

    def run() -> None:
        for task in tasks:
            if not stop.is_set():
                with suppress(Exception):
                    task()

    thread = threading.Thread(target=run)
    if cores() > 1:
        thread.start()
    try:
        yield
    finally:
        stop.set()
    # After an interrupt or an error, nobody should have to wait for a compiler.
    if thread.is_alive():
        thread.join()
