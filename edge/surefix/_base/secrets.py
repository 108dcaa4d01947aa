"""Passwords and tokens come from a file or the environment, never from a flag."""

import os
from pathlib import Path

from surefix._base.errors import InputError
from surefix._base.files import read_limited

_LONGEST_SECRET = 4096  # bytes; a signed token fits


def read_secret(path: str | None, variable: str) -> str | None:
    """Return the text of the file at `path`, or else of the environment `variable`. Raises InputError."""
    if path is None:
        return os.environ.get(variable) or None
    try:
        secret = read_limited(Path(path), _LONGEST_SECRET).decode("utf-8-sig").rstrip("\r\n")
    except UnicodeError:
        raise InputError(f"{path}: is not UTF-8 text. Save it as UTF-8.") from None
    if not secret:
        raise InputError(f"{path}: is empty. Write the secret into it.")
    return secret
