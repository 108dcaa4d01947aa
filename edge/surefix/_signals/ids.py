"""How receiver and device ids are compared, and how they are written into a topic.

Ids are text. Every spelling of a MAC address is one id, as is every spelling of an iBeacon's. Receivers
match in any letter case.
"""

import re
import unicodedata

MAX_ID_LENGTH = 128  # characters; the longest real id, an iBeacon's in ESPresense, has 56

_HEX = "[0-9a-fA-F]"
_MAC = re.compile(rf"(?:{_HEX}{{2}}[:-]){{5}}{_HEX}{{2}}|(?:{_HEX}{{4}}\.){{2}}{_HEX}{{4}}|{_HEX}{{12}}")
_MAC_SEPARATORS = str.maketrans("", "", ":-.")
_UUID_DIGITS = 32
_IBEACON = re.compile(
    rf"(?:ibeacon:)?({_HEX}{{8}}(?:-?{_HEX}{{4}}){{3}}-?{_HEX}{{12}})((?:[-_]\d{{1,5}}){{0,2}})", re.IGNORECASE
)
_HARMLESS = str.maketrans("", "", "\u00a0\u200c\u200d")  # a hard space, and the joiners in emoji and some scripts
_ESCAPED = re.compile("%(23|25|2B|2F)")
_NEEDS_ESCAPE = re.compile("[#+/]|%(?=23|25|2B|2F)")


def device_key(name: str) -> str:
    """Return the canonical spelling of a device's id.

    A MAC address becomes twelve lower-case digits. Other ids keep their letter case.
    """
    name = name.strip()
    if _MAC.fullmatch(name):
        return name.translate(_MAC_SEPARATORS).lower()
    return unicodedata.normalize("NFC", name)


def receiver_key(name: str) -> str:
    """Return the key by which two ids are compared, whether of receivers or of devices. Do not show it to users."""
    key = device_key(name).casefold()
    beacon = _IBEACON.fullmatch(key) if len(key) >= _UUID_DIGITS else None
    if beacon:
        uuid, numbers = beacon.groups()
        return uuid.replace("-", "") + numbers.replace("_", "-")
    return key


def ibeacon_uuid(name: str) -> str | None:
    """Return the uuid in an id that has the form of an iBeacon's, as it is spelled there, or else None."""
    beacon = _IBEACON.fullmatch(name)
    return beacon[1] if beacon else None


def is_valid_id(name: str) -> bool:
    """Return whether text can be an id. It may hold no control character, since brokers refuse those in a topic."""
    if not 0 < len(name) <= MAX_ID_LENGTH or name.isspace():
        return False
    return name.isprintable() or name.translate(_HARMLESS).isprintable()


def to_topic_level(name: str) -> str:
    """Return the id as one level of a topic. `#`, `+` and `/` are percent-encoded, and `%` where it would mislead."""
    return _NEEDS_ESCAPE.sub(_escape, name)


def from_topic_level(level: str) -> str:
    """Return the id that `to_topic_level` wrote as this level."""
    if "%" not in level:
        return level
    return _ESCAPED.sub(_unescape, level)


def _escape(character: re.Match[str]) -> str:
    return f"%{ord(character[0]):02X}"


def _unescape(escape: re.Match[str]) -> str:
    return chr(int(escape[1], 16))
