"""Keeps the numerical libraries to one thread."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the numerical libraries to one thread. This suits training, which is thousands of small products.

    The threads of OpenBLAS and OpenMP meet after each product, and spin while they wait. On a busy machine one of them
    is often not running, so the others burn a whole time slice. One thread also gives the same bundle on any number of
    cores.
    """
    with threadpool_limits(1):
        yield
