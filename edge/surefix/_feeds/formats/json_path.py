"""Paths into JSON, as a custom feed's config writes them: `gateway.id`, `tags[].rssi`, `row[2]`, `tags.{device}.rssi`.

`[]` loops over a list, and `{role}` loops over an object. A "turn" is the index or key that a loop is at. A feed's
`rssi` path is walked first, which gives each value with its turns. The feed's other paths are then looked up at the
same turns, so that `tags[].mac` is read from the same tag as `tags[].rssi`.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

Turns = tuple[int | str, ...]  # for each loop, outermost first: a place in a list or a key of an object

_STEP = re.compile(
    r"""\[(?P<place>\d{1,6}|\*?)\]
    | (?:^|\.) (?: \{(?P<role>\w+)\} | "(?P<quoted>[^"]*)" | (?P<key>[^.\[\]{}"]+) )""",
    re.VERBOSE,
)


class _Loop(NamedTuple):
    role: str | None  # what an object's keys are; None for a list


class JsonPath:
    """Finds values in a JSON document. `$` alone is the whole document. Raises ValueError for text that is no path."""

    def __init__(self, text: str) -> None:
        self._steps = _steps_of(text)
        self.loops = [step.role for step in self._steps if isinstance(step, _Loop)]

    def walk(self, document: object) -> list[tuple[object, Turns]]:
        """Return every value that the path leads to, each with its turns: the index or key taken in each loop."""
        found: list[tuple[object, Turns]] = [(document, ())]
        for step in self._steps:
            found = [reached for node, turns in found for reached in _follow(step, node, turns)]
        return found

    def look_up(self, document: object, turns: Turns) -> object:
        """Return the value that the path leads to when each loop takes its index or key from `turns`, or None."""
        remaining = iter(turns)
        node = document
        for step in self._steps:
            node = _child(node, next(remaining) if isinstance(step, _Loop) else step)
        return node


def _steps_of(text: str) -> Sequence[int | str | _Loop]:
    """Split a path into its keys, list positions and loops. Raises ValueError if it is no path."""
    # A leading $ stands for the whole document and is dropped, unless it begins a key such as `$id`.
    rest = text if text.startswith("$") and text[1:2] not in ("", ".", "[") else text.removeprefix("$")
    matches = list(_STEP.finditer(rest))
    if not text or sum(len(match[0]) for match in matches) != len(rest):
        raise ValueError(f"{text!r} is not a path: write it like gateway.id, tags[].rssi or row[2]")
    steps: list[int | str | _Loop] = []
    for match in matches:
        part = match[match.lastgroup or 0]
        if match.lastgroup == "place":  # [2] is one item of a list, and [] or [*] loops over the list
            steps.append(int(part) if part.isdecimal() else _Loop(None))
        elif match.lastgroup == "role":  # {device} loops over an object
            steps.append(_Loop(part))
        else:
            steps.append(part)
    return steps


def _follow(step: int | str | _Loop, node: object, turns: Turns) -> Iterator[tuple[object, Turns]]:
    """Yield each value that one step leads to from `node`, with `turns`. A loop adds its index or key to `turns`."""
    if not isinstance(step, _Loop):
        child = _child(node, step)
        if child is not None:
            yield child, turns
    elif step.role is None and isinstance(node, list):
        for place, child in enumerate(node):
            yield child, (*turns, place)
    elif step.role is not None and isinstance(node, dict):
        for key, child in node.items():
            yield child, (*turns, key)


def _child(node: object, step: int | str) -> object:
    """Return an object's value at a key or a list's item at an index, or None if there is none."""
    if isinstance(node, dict):
        return node.get(step)
    if isinstance(node, list) and isinstance(step, int) and step < len(node):
        return node[step]
    return None
