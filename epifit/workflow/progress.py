"""The progress bar that is shown while a fit runs."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TimeElapsedColumn
from rich.progress import Progress as Bar

from epifit.inference.sampler import Progress, silent


@contextmanager
def progress_bar(show: bool | Progress) -> Iterator[Progress]:
    """Yield a callback that reports progress.

    If `show` is itself a callback, it is yielded. If it is true and standard error is a terminal or a
    notebook, the callback draws a bar there. Otherwise the callback does nothing.
    """
    console = Console(stderr=True)
    if callable(show) or not (show and (console.is_terminal or console.is_jupyter)):
        yield show if callable(show) else silent
        return
    columns = "{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Bar(*columns, console=console, transient=True) as bar:
        task = bar.add_task("", total=None)
        yield lambda stage, done, total: bar.update(task, description=stage, completed=done, total=total)
