"""A format that the config describes: a topic pattern, and where in the JSON each part of a reading lies."""

import math
import re
from typing import Any

import msgspec

from surefix._feeds.formats.feed import Feed, Parsed
from surefix._feeds.formats.fields import json_decoder, unix_seconds, without_bare_nan
from surefix._feeds.formats.json_path import JsonPath, Turns
from surefix._feeds.messages import MAX_RECEIVERS, Advert, Junk, Label, Reading, Scan
from surefix._signals import device_key, ibeacon_uuid

_NEEDED_ROLES = ("device", "receiver")
_ROLES = (*_NEEDED_ROLES, "mac", "time")
_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_LONGEST_TOPIC = 256  # characters

_decode = json_decoder(object)


class CustomFeed(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Holds a `[custom_feeds.<name>]` table. All keys but `topic` and `whole_scans` are paths into the payload."""

    topic: str
    rssi: str
    device: str | None = None
    receiver: str | None = None
    mac: str | None = None
    time: str | None = None
    whole_scans: bool = False


def custom_feed(described: CustomFeed) -> Feed:
    """Return the feed that a config table describes. Raises ValueError, with the remedy, if it cannot work."""
    topic_filter, level_by_role = _read_pattern(described.topic)
    return Feed(topic_filter, _Parser(described, level_by_role).parse, described.whole_scans)


def _read_pattern(pattern: str) -> tuple[str, list[tuple[str, int]]]:
    """Return the MQTT filter for a topic pattern, and each `{role}` with the number of its level."""
    if not pattern.isprintable() or not 0 < len(pattern) <= _LONGEST_TOPIC or pattern.startswith("$"):
        raise ValueError(f"`topic` must be 1 to {_LONGEST_TOPIC} printable characters, and cannot start with $")
    levels = pattern.split("/")
    roles = []
    for number, level in enumerate(levels):
        placeholder = _PLACEHOLDER.fullmatch(level)
        is_wildcard = level == "+" or (level == "#" and number == len(levels) - 1)
        if placeholder:
            roles.append((placeholder[1], number))
            levels[number] = "+"
        elif not is_wildcard and not set(level).isdisjoint("+#{}"):
            raise ValueError("in `topic`, each +, {device} or {receiver} must be a whole level, and # the last one")
    return "/".join(levels), roles


class _Parser:
    """Reads a custom feed's messages. Each part of a reading is in the topic, in an object's keys, or at a path."""

    def __init__(self, described: CustomFeed, in_topic: list[tuple[str, int]]) -> None:
        self._whole_scans = described.whole_scans
        self._rssi = JsonPath(described.rssi)
        # A role, such as the device, comes from a level of the topic, from an object's keys, or from its own path.
        in_keys = [(role, loop) for loop, role in enumerate(self._rssi.loops) if role]
        path_texts = {role: getattr(described, role) for role in _ROLES}
        self._path_by_role = {role: JsonPath(text) for role, text in path_texts.items() if text is not None}
        self._level_by_role = dict(in_topic)
        self._loop_by_role = dict(in_keys)
        _check_roles([role for role, _ in in_topic + in_keys] + list(self._path_by_role))
        for role, path in self._path_by_role.items():
            if path.loops != self._rssi.loops[: len(path.loops)]:
                raise ValueError(f"`{role}` goes through a list or object that `rssi` does not go through")
        if described.whole_scans and "device" not in self._level_by_role:
            # An overloaded gateway keeps only the newest scan of each topic, so each device needs its own topic.
            raise ValueError("`whole_scans` needs {device} in `topic`")

    def parse(self, levels: list[str], payload: bytes) -> Parsed:
        """Return the readings in one message, or its one scan. Raises Junk if it has none."""
        document = _decode(without_bare_nan(payload))
        rssi_values = self._rssi.walk(document)
        entries = [self._read(levels, document, value, turns) for value, turns in rssi_values]
        items = [item for item in entries if item is not None]
        if not items:
            raise Junk("wrong_fields" if rssi_values else "no_rssi")
        if self._whole_scans:
            return [_as_scan(items, levels[self._level_by_role["device"]])]
        return items

    def _read(self, levels: list[str], document: object, value: object, turns: Turns) -> Reading | Advert | None:
        """Return one entry of a message as a reading, or as an advert if it has a MAC.

        Return None if the entry lacks an RSSI, a receiver or a device. A gateway's entry about itself is such a case.
        """
        parts: dict[str, Any] = {role: path.look_up(document, turns) for role, path in self._path_by_role.items()}
        parts |= {role: levels[number] for role, number in self._level_by_role.items()}
        parts |= {role: turns[loop] for role, loop in self._loop_by_role.items()}
        rssi = _as_number(value)
        device = _as_id(parts["device"])
        receiver = _as_id(parts["receiver"])
        address = _as_id(parts.get("mac"))
        if rssi is None or not receiver or not (device or address):
            return None
        stamp = parts.get("time")
        time = unix_seconds(stamp if isinstance(stamp, str) else _as_number(stamp))
        if not address:
            return Reading(device, receiver, rssi, time)
        label = Label(device, family=ibeacon_uuid(device)) if device and device != address else None
        return Advert(address, label, receiver, rssi, time)


def _check_roles(given: list[str]) -> None:
    """Raise ValueError if a part of a reading is unknown, is given twice, or is needed and missing."""
    for role in given:
        if role not in _ROLES:
            raise ValueError(f"{{{role}}} means nothing here: use {{device}}, {{receiver}}, {{mac}} or {{time}}")
        if given.count(role) > 1:
            raise ValueError(f"the {role} is given twice: keep one")
    for role in _NEEDED_ROLES:
        if role not in given:
            raise ValueError(f"nothing says where the {role} is: give `{role}` a path, or put {{{role}}} in `topic`")


def _as_number(value: object) -> float | None:
    """Return a JSON number or numeric text as a finite float, or None for anything else."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def _as_id(value: object) -> str:
    """Return a value as an id, which is empty unless the value is text or a whole number."""
    if isinstance(value, bool) or not isinstance(value, int | str):
        return ""
    return device_key(str(value))


def _as_scan(items: list[Reading | Advert], device: str) -> Scan:
    """Join a message's readings into one scan, with the latest of their times. Raises Junk if they are too many."""
    if len(items) > MAX_RECEIVERS:
        raise Junk("too_large")
    heard = {item.receiver: item.rssi for item in items}
    times = [item.time for item in items if item.time is not None]
    return Scan(device_key(device), heard, max(times, default=None))
