"""Finds out how much more memory this process can take."""

import os
import re
from contextlib import suppress
from pathlib import Path

_IF_UNKNOWN = 4 * 2**30  # bytes; a small laptop's memory, since only desktop systems fail to report theirs
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def free_memory() -> int:
    """Return how many more bytes this process can take.

    That is the least of what the machine has free, what a container's or service's limit leaves, and what `ulimit -v`
    leaves.
    """
    available_kb = _number_in(Path("/proc/meminfo"), r"MemAvailable:\s*(\d+) kB")
    if available_kb is None:
        return _installed_memory()
    allowances = [available_kb * 1024, *_left_by_control_groups()]
    address_space = _number_in(Path("/proc/self/limits"), r"Max address space\s*(\d+)")
    if address_space is not None:
        mapped_kb = _number_in(Path("/proc/self/status"), r"VmSize:\s*(\d+) kB") or 0
        allowances.append(address_space - mapped_kb * 1024)
    return max(min(allowances), 0)


def _installed_memory() -> int:
    """Return the bytes of memory that the machine has, or a default if the system does not say."""
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return _IF_UNKNOWN


def _left_by_control_groups() -> list[int]:
    """Return the bytes left under each cgroup limit that applies to this process. Cached files count as free."""
    own_group = Path(_text_in(Path("/proc/self/cgroup"), r"(?m)^0::/(.*)") or "")
    left = []
    for group in (own_group, *own_group.parents):
        limit = _number_in(_CONTROL_GROUPS / group / "memory.max", r"(\d+)")
        used = _number_in(_CONTROL_GROUPS / group / "memory.stat", r"(?m)^anon (\d+)")
        if limit is not None:
            left.append(limit - (used or 0))
    return left


def _number_in(path: Path, pattern: str) -> int | None:
    text = _text_in(path, pattern)
    return None if text is None else int(text)


def _text_in(path: Path, pattern: str) -> str | None:
    """Return the pattern's first group in a file, or None if the file cannot be read or does not match."""
    try:
        match = re.search(pattern, path.read_text())
    except (OSError, UnicodeError):
        return None
    return match[1] if match else None
