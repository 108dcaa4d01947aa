"""What a parser makes of a message: scans, readings and adverts, a receiver's status, or junk."""

from enum import IntEnum
from typing import NamedTuple

import msgspec

from surefix._signals import Heard

MAX_RECEIVERS = 1024  # in one scan; twice the largest public site


class Junk(Exception):  # noqa: N818
    """Signals a message that cannot be used. The gateway counts it by its cause, and drops it.

    The cause is a fixed word. Topics and payloads can hold secrets, so they are never quoted.
    """


class Scan(msgspec.Struct, gc=False):
    """Holds what all receivers heard of one device, in dBm by receiver. `time` is in Unix seconds."""

    device: str
    rssi: Heard
    time: float | None = None
    window: float | None = None  # the seconds over which it was gathered from single readings
    recorded: bool = False  # whether it is replayed from a recording, so that `time` counts and its arrival does not
    doubt: str | None = None  # why its fix may not be certified


class Reading(msgspec.Struct, gc=False):
    """Holds what one receiver heard of one device, in dBm. `time` is in Unix seconds, by the receiver's clock."""

    device: str
    receiver: str
    rssi: float
    time: float | None = None
    recorded: bool = False  # replayed, so its own time decides its window
    doubt: str | None = None  # why no fix that holds this reading may be certified
    formerly: str | None = None  # the tag's previous name, if this reading is the first under a new one


class LabelKind(IntEnum):
    """Says how far a label can be trusted. A tag with several labels is named by the kind that is listed first."""

    KEY = 0  # resolved with a secret key, so only one tag can have it
    ENROLLED = 1  # given by a user to a phone, which may use several MACs at once
    BROADCAST = 2  # sent in the clear, so any number of tags may have it
    EDDYSTONE = 3  # like BROADCAST, but the tag's iBeacon label is preferred if it has one
    SPARE = 4  # like BROADCAST, but the tag is named by its MAC unless the config names this label


class Label(NamedTuple):
    """Holds an id that stays when a tag's MAC changes, such as an iBeacon's uuid, major and minor."""

    text: str
    kind: LabelKind = LabelKind.BROADCAST
    family: str | None = None  # an iBeacon's uuid, which is the part of `text` that a feed may also give by itself


class Advert(msgspec.Struct, gc=False):
    """Holds a Bluetooth reading whose device is still to be worked out from its MAC `address` and its `label`."""

    address: str
    label: Label | None
    receiver: str
    rssi: float
    time: float | None = None


class ReceiverStatus(NamedTuple):
    """Holds what a feed says of one of its receivers: whether it works, or what people call it."""

    receiver: str
    online: bool | None  # None if the message does not say
    title: str | None = None


class RxAdj(NamedTuple):
    """Gives the dB that a receiver now subtracts from its levels. It applies to the later readings of its message."""

    receiver: str
    decibels: float
