"""Lists and flags, as messages write them."""

import shlex
from collections.abc import Sequence

OWN_NAMES = "Give each receiver a name of its own. If there are several header rows, keep only the one with such names"

_LONGEST_NAME = 40  # characters


def listed(names: Sequence[str], last_word: str = "and", most: int = 12, longest: int = _LONGEST_NAME) -> str:
    """Return the names as "a, b and c". A long list keeps both ends, as an odd column is often the last."""
    shown = [_printable(name, longest) for name in names]
    if len(shown) > most + 1:
        ends = most // 2
        shown = [*shown[:ends], f"({len(shown) - 2 * ends:,} more)", *shown[-ends:]]
    if len(shown) < 2:
        return "".join(shown)
    return f"{', '.join(shown[:-1])} {last_word} {shown[-1]}"


def flag(name: str, value: str) -> str:
    """Return a flag and its value, ready to be pasted into a shell."""
    return f"{name} {shlex.quote(value)}"


def _printable(name: str, longest: int) -> str:
    short = name if len(name) <= longest else f"{name[:longest]}…"
    return short if short.isprintable() else repr(short)
