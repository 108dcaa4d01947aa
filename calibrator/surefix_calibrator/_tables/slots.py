"""Finds ranked slots: pairs of columns such as MAC1 and Signal1, in which the first says whose signal the second is."""

import re
from collections import defaultdict
from itertools import pairwise

from surefix_calibrator._tables.column import Column
from surefix_calibrator._tables.names import meaning_of

Slot = tuple[Column, Column]  # the receiver's id, and its dBm

_NUMBERING = re.compile(r"\d+(st|nd|rd|th)?|wi-?fi|^ble|top|strongest")
_STRENGTH = re.compile(r"rss|signal|level|strength|dbm|(?<!tx)power")
_PLAIN_IDS = ("id", "name", "uuid")


def find_slots(columns: list[Column]) -> list[Slot]:
    """Return the slots among the columns if there are two or more, and otherwise none."""
    slots = _paired_by_name(columns)
    if len(slots) < 2:
        slots = _paired_by_content(columns)
    return slots if len(slots) >= 2 else []


def _paired_by_name(columns: list[Column]) -> list[Slot]:
    """Return the slots found by matching the numbers in the columns' names, as in MAC1 and Signal1.

    Names without numbers give slots only if the same two names repeat along the header.
    """
    # Sort the columns by the number in their names. Ids are first sorted by the rest of the name, the stem.
    ids: defaultdict[str, defaultdict[str, list[Column]]] = defaultdict(lambda: defaultdict(list))
    strengths: defaultdict[str, list[Column]] = defaultdict(list)
    for column in columns:
        number = "".join(re.findall(r"\d+", column.meaning.key))
        stem = _NUMBERING.sub("", column.meaning.key)
        if _STRENGTH.search(stem):
            strengths[number].append(column)
        elif stem in _PLAIN_IDS or meaning_of(stem).has_role("receiver"):
            ids[stem][number].append(column)

    # A slot may have both a BSSID and an SSID, and only the first tells receivers apart.
    for stem in sorted(ids, key=lambda stem: (stem in _PLAIN_IDS, meaning_of(stem).rank("receiver"))):
        slots = [slot for number, named in ids[stem].items() for slot in zip(named, strengths[number], strict=False)]
        if len(slots) >= 2 and not slots[0][0].could_be_receiver and not slots[0][1].holds_text:
            return slots
    return []


def _paired_by_content(columns: list[Column]) -> list[Slot]:
    """Return the slots found by content: a column of MAC addresses, followed by a column of dBm.

    Pairs of empty columns directly after two or more slots count as slots too.
    """
    slots: list[Slot] = []
    for first, second in pairwise(columns):
        is_next = len(slots) >= 2 and first.index == slots[-1][1].index + 1
        is_unfilled = is_next and not first.values and not second.values
        if is_unfilled or (first.holds_addresses and second.holds_signals):
            slots.append((first, second))
    return slots
