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
    """Return the same items, and show progress as they are taken. Nothing is shown if `title` is None."""
    if title is None:
        return items
    if sys.stderr.isatty():
        return tqdm(items, title, leave=False)
    return _logged(items, title)


def _logged(items: Iterable[_Item], title: str) -> Iterator[_Item]:
    """Yield the items, and log a line of progress every so often."""
    log.info("%s", title)
    last = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            so_far = f"{done / len(items):.0%}" if isinstance(items, Sized) else f"{done} done"
            log.info("%s: %s", title, so_far)
        yield item
