"""Keeps two gateways out of one state folder, and tells whether the folder can be written."""

import errno
import os
from pathlib import Path
from typing import IO

from surefix._base import InputError

# A gateway serves from memory in spite of these. Any other error means that the path is wrong.
_FULL_OR_READ_ONLY = ("ENOSPC", "EDQUOT", "EROFS", "EACCES", "EPERM")


def lock_folder(folder: Path) -> IO[bytes] | None:
    """Make the folder, and return an open file that keeps other gateways out until it is closed.

    Returns None if the disk is too full or read-only to hold that file. Raises InputError.
    """
    import fcntl  # imported here because Windows has no fcntl, and `inspect` loads this module there too

    path = folder / "lock"
    _check_readable(path)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = path.open("ab" if is_writable(path) else "rb")
    except OSError as cause:
        if isinstance(cause, FileNotFoundError) or errno.errorcode.get(cause.errno or 0) in _FULL_OR_READ_ONLY:
            return None
        raise InputError(f"{folder}: cannot hold the state ({cause.strerror}). Choose a writable folder.") from cause
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise InputError(f"{folder}: another gateway is using it. Give each its own --state.") from None
    return lock


def _check_readable(lock: Path) -> None:
    """Raise InputError if this user cannot read the state folder.

    Serving without the folder would be unsafe, because it may list faulty receivers that must not be used.
    """
    try:
        lock.open("rb").close()
    except PermissionError:
        raise InputError(f"{lock.parent}: this user may not read it. Check its owner, or choose another.") from None
    except OSError:
        return  # the lock is yet to be made


def is_writable(path: Path) -> bool:
    """Return whether this process may write the file, and make others beside it."""
    may_write_file = not os.access(path, os.F_OK) or os.access(path, os.W_OK, effective_ids=True)
    return may_write_file and os.access(path.parent, os.W_OK, effective_ids=True)
