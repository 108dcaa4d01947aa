"""What a parser makes of a message: scans, readings and adverts, a receiver's status, or junk."""

from enum import IntEnum
from typing import NamedTuple

import msgspec

from surefix._signals import Heard

MAX_RECEIVERS = 1024  # in one scan; twice the largest public site


class Junk(Exception):  # noqa: N818
    """A message to count by its cause, and drop.

    The cause is a fixed word. Topics and payloads can hold secrets, so they are never quoted.
    """


class Scan(msgspec.Struct, gc=False):
    """One device as all the receivers heard it, in dBm by receiver. `time` is in Unix seconds."""

    device: str
    rssi: Heard
    time: float | None = None
    window: float | None = None  # the seconds over which it was gathered from single readings
    recorded: bool = False  # replayed, so it is judged by its own time
    doubt: str | None = None  # why its fix may not be certified


class Reading(msgspec.Struct, gc=False):
    """One device as one receiver heard it, in dBm. `time` is in Unix seconds, by the receiver's clock."""

    device: str
    receiver: str
    rssi: float
    time: float | None = None
    recorded: bool = False  # replayed, so its own time decides its window
    doubt: str | None = None  # why no fix that holds this reading may be certified
    formerly: str | None = None  # the name that the same tag's earlier readings had, and that is now given up


class LabelKind(IntEnum):
    """What a label proves. A tag that has several goes by the one that comes first here."""

    KEY = 0  # resolved with a secret key, so only one tag can have it
    ENROLLED = 1  # given by a user to a phone, which may use several MACs at once
    BROADCAST = 2  # sent in the clear, so any number of tags may have it
    EDDYSTONE = 3  # the same, but an iBeacon frame of the same tag outranks it
    SPARE = 4  # the same, but the tag goes by its MAC unless the config names this label


class Label(NamedTuple):
    """An id that outlives a tag's MAC, such as an iBeacon's uuid, major and minor."""

    text: str
    kind: LabelKind = LabelKind.BROADCAST
    family: str | None = None  # a part of it that the feed also gives alone: an iBeacon's uuid


class Advert(msgspec.Struct, gc=False):
    """A Bluetooth reading whose device is yet to be worked out from its MAC `address` and its `label`."""

    address: str
    label: Label | None
    receiver: str
    rssi: float
    time: float | None = None


class ReceiverStatus(NamedTuple):
    """What a feed says of one of its receivers: whether it works, or what people call it."""

    receiver: str
    online: bool | None  # None if the message does not say
    title: str | None = None


class RxAdj(NamedTuple):
    """The dB that a receiver now subtracts from its levels. It applies to the readings that follow it in a message."""

    receiver: str
    decibels: float
