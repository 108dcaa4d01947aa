"""Progress on stderr for long steps: a bar on a terminal, an occasional line in a log."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")


def progress(items: Iterable[_Item], title: str | None) -> Iterable[_Item]:
    """Silent without a title."""
    if title is None:
        return items
    if sys.stderr.isatty():
        return tqdm(items, title, leave=False)
    return tqdm(
        items, title, mininterval=10, delay=2, bar_format="{desc}: {percentage:.0f}%, {remaining} left\n"
    )
