"""Reading with a size limit, and writing that is all or nothing."""

import os
from contextlib import suppress
from pathlib import Path

from surefix._base.errors import InputError, SurefixError


def read_limited(path: Path, limit: int, error: type[SurefixError] = InputError) -> bytes:
    """Return the whole file. Raises `error` if it cannot be read, or holds more than `limit` bytes."""
    too_large = error(f"{path}: larger than the limit of {limit / 2**20:g} MB. Check that it is the right file.")
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > limit:
                raise too_large
            # A pipe reports no size, so it is read up to the limit.
            content = file.read() if size else file.read(limit + 1)
    except OSError as cause:
        raise error(f"{path}: {cause.strerror}. Check the path and its permissions.") from cause
    if len(content) > limit:
        raise too_large
    return content


def check_writable(path: Path, inputs: list[Path]) -> None:
    """Check that `path` can be written and is none of `inputs`, before a long computation. Raises InputError."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Name a file to write.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: its folder is missing or read-only. Create it, or choose another.")
    if any(path.resolve() == source.resolve() for source in inputs):
        raise InputError(f"{path}: would overwrite another file of this command. Choose another name.")


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file so that a crash leaves the old one or the new one, whole. Raises SurefixError."""
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as cause:
        raise SurefixError(f"{path}: could not be written ({cause.strerror}). It is unchanged.") from cause
    finally:
        with suppress(OSError):  # `unlink` fails if the draft is gone, and on a read-only disk even if it never existed
            draft.unlink()
    _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    """Flush the folder's entries to disk, where the system can, so that a renamed file survives a power cut."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
