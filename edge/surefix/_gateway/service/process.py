"""Settings of the interpreter and the allocator that keep a long-running gateway quick and small."""

import ctypes
import gc
import sys
import threading
from collections.abc import Callable
from functools import cache

# At each system call the worker may take the GIL. By default, the serving thread would get it back only after 5 ms.
_SWITCH_SECONDS = 0.00005
# A batch of scans makes a few thousand objects that soon go. The default of 700 would collect in the midst of each.
_OBJECTS_BETWEEN_COLLECTIONS = 5000
_THREAD_STACK = 8 * 2**20  # bytes, as under glibc; musl gives a thread 128 KB, and only what is used takes memory
_KEPT_BYTES = 4 * 2**20  # of freed memory. A batch's arrays would otherwise be fetched anew from the system each time
# These are from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8


def tune_process() -> None:
    """Tune the interpreter and the allocator. Call it when everything is loaded, before the worker starts."""
    sys.setswitchinterval(_SWITCH_SECONDS)
    # A full collection would otherwise walk every loaded module while scans wait.
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    threading.stack_size(_THREAD_STACK)
    mallopt = _glibc_function("mallopt")
    mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
    mallopt(_M_MMAP_THRESHOLD, _KEPT_BYTES)
    # All threads share one heap, so that memory freed by one thread can be reused by another.
    mallopt(_M_ARENA_MAX, 1)


def release_memory() -> None:
    """Hand back to the system what a large job has freed."""
    _glibc_function("malloc_trim")(0)


@cache
def _glibc_function(name: str) -> Callable[..., object]:
    """Return glibc's function of this name, or one that does nothing. musl has one heap, and trims it by itself."""
    return getattr(ctypes.CDLL(None), name, lambda *_: None)
