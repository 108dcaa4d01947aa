"""How receiver and device ids are compared, and how they are written into a topic.

Ids are text. Every spelling of a MAC address is one id, and receivers match in any letter case.
"""

import re
import unicodedata

MAX_ID_LENGTH = 128

_HEX = "[0-9a-fA-F]"
_MAC = re.compile(rf"(?:{_HEX}{{2}}[:-]){{5}}{_HEX}{{2}}|(?:{_HEX}{{4}}\.){{2}}{_HEX}{{4}}|{_HEX}{{12}}")
_MAC_SEPARATORS = str.maketrans("", "", ":-.")
_HARMLESS = str.maketrans("", "", "\u00a0\u200c\u200d")  # a hard space, and the joiners in emoji and some scripts
_ESCAPED = re.compile("%(23|25|2B|2F)")
_NEEDS_ESCAPE = re.compile("[#+/]|%(?=23|25|2B|2F)")


def device_key(name: str) -> str:
    name = name.strip()
    if _MAC.fullmatch(name):
        return name.translate(_MAC_SEPARATORS).lower()
    return unicodedata.normalize("NFC", name)


def receiver_key(name: str) -> str:
    return device_key(name).casefold()


def is_valid_id(name: str) -> bool:
    """Brokers disconnect a client that puts a control character in a topic, so ids have none."""
    return (
        0 < len(name) <= MAX_ID_LENGTH
        and (name.isprintable() or name.translate(_HARMLESS).isprintable())
        and not name.isspace()
    )


def to_topic_level(name: str) -> str:
    return _NEEDS_ESCAPE.sub(lambda match: f"%{ord(match[0]):02X}", name)


def from_topic_level(level: str) -> str:
    return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), level) if "%" in level else level
