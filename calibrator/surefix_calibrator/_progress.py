"""Progress on stderr for long steps: a bar on a terminal, an occasional line in a log."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

from tqdm import tqdm

log = logging.getLogger(__name__)

_Item = TypeVar("_Item")
_SECONDS_BETWEEN_LINES = 10


def progress(items: Iterable[_Item], title: str | None) -> Iterable[_Item]:
    """Silent without a title."""
    if title is None:
        return items
    return tqdm(items, title, leave=False) if sys.stderr.isatty() else _logged(items, title)


def _logged(items: Iterable[_Item], title: str) -> Iterator[_Item]:
    log.info("%s", title)
    last = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            log.info("%s: %s", title, f"{done / len(items):.0%}" if isinstance(items, Sized) else f"{done} done")
        yield item
