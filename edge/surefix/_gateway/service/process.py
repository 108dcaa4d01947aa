"""Settings of the interpreter and the allocator that keep a long-running gateway quick and small."""

import ctypes
import gc
import sys
from contextlib import suppress

_M_ARENA_MAX = -8


def tune_process() -> None:
    # Each system call lets the worker take the interpreter, and the default gives it back only after 5 ms.
    sys.setswitchinterval(0.00005)
    # A full collection would otherwise walk every loaded module while scans wait.
    gc.freeze()
    gc.set_threshold(5000)
    with suppress(AttributeError):  # not glibc
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def release_memory() -> None:
    """Hand back to the system what a large job has freed."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
