"""The limit on the threads of linear algebra."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to one thread, within a block or a decorated function.

    Its threads gain little on the matrices of strata. On a busy machine they spin while waiting for each
    other, and the analysis takes ten times as long.
    """
    with _controller().limit(limits=1, user_api="blas"):
        yield
