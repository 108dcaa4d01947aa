"""Reads the parts that several formats share: JSON, times, iBeacon ids and status words."""

import math
import re
from collections.abc import Callable
from typing import TypeVar

import msgspec

from surefix._feeds.messages import Junk, Label, LabelKind, ReceiverStatus
from surefix._signals import epoch_seconds, iso_seconds

_Shape = TypeVar("_Shape")
_BARE_NAN = re.compile(rb"(?<=:)\s*-?(nan|inf|infinity)\s*(?=[,}])", re.IGNORECASE)
_RESOLVABLE_MAC = re.compile("[4-7][0-9a-f]{11}")  # its top two bits are 01


def json_decoder(shape: type[_Shape]) -> Callable[[bytes], _Shape]:
    """Return a function that reads a payload into `shape`, or raises Junk."""
    decode = msgspec.json.Decoder(shape).decode

    def checked(payload: bytes) -> _Shape:
        try:
            return decode(payload)
        except msgspec.ValidationError:
            raise Junk("wrong_fields") from None
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            raise Junk("not_json") from None

    return checked


def without_bare_nan(payload: bytes) -> bytes:
    """Return the payload with null for each `nan` or `inf`, which firmware prints and JSON does not allow."""
    return _BARE_NAN.sub(b"null", payload)


def unix_seconds(stamp: float | str | None) -> float | None:
    """Return Unix seconds from Unix time in any unit or from a date, or None if the stamp cannot be read."""
    if stamp is None:
        return None
    if not isinstance(stamp, str):
        return epoch_seconds(stamp)
    try:
        seconds = _text_seconds(stamp)
    except (ValueError, OverflowError):
        return None
    return seconds if math.isfinite(seconds) else None


def _text_seconds(stamp: str) -> float:
    """Read a number or a date that was sent as text. Raises ValueError if it is neither."""
    try:
        number = float(stamp.replace(",", "."))
    except ValueError:
        return iso_seconds(stamp)
    return round(epoch_seconds(number), 6)  # to the microsecond


def may_rotate(address: str) -> bool:
    """Return whether a MAC, as `device_key` spells it, has the form of the private addresses that phones rotate."""
    return _RESOLVABLE_MAC.fullmatch(address) is not None


def ibeacon_label(uuid: object, major: object, minor: object, kind: LabelKind) -> Label | None:
    """Return the label `uuid-major-minor`, or None if there is no uuid."""
    if not uuid or not isinstance(uuid, str):
        return None
    family = uuid.strip().lower()
    numbers = [str(number) for number in (major, minor) if isinstance(number, int)]
    return Label("-".join([family, *numbers]), kind, family)


def spare_unless_rotating(address: str) -> LabelKind:
    """Return the kind for an iBeacon's label: BROADCAST if its MAC may rotate, and otherwise SPARE.

    This is for systems whose users know their tags by MAC. A tag with a fixed MAC then keeps that MAC as its name.
    """
    return LabelKind.BROADCAST if may_rotate(address) else LabelKind.SPARE


def plain_status(receiver: str, word: bytes) -> ReceiverStatus:
    """Return a receiver's status from a one-word payload. Any word but `offline` counts as online."""
    return ReceiverStatus(receiver, online=word.strip() != b"offline")
