"""Passwords and tokens come from a file or the environment, never from a flag."""

import os
from pathlib import Path

from surefix._base.errors import InputError
from surefix._base.files import read_limited


def read_secret(path: str | None, variable: str) -> str | None:
    if path is None:
        return os.environ.get(variable) or None
    try:
        secret = read_limited(Path(path), 4096).decode("utf-8-sig").rstrip("\r\n")
    except UnicodeError:
        raise InputError(f"{path}: is not UTF-8 text. Save it as UTF-8.") from None
    if not secret:
        raise InputError(f"{path}: is empty. Write the secret into it.")
    return secret
