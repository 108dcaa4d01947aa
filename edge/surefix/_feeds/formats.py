"""Parsers for the message formats. Each gives scans and readings, or raises Junk; nothing else.

A cause of junk is a fixed word. Topics and payloads can hold secrets, so they are never quoted.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import msgspec

from surefix._signals import Heard, device_key, epoch_seconds, from_topic_level
from surefix._tables import read_time

MAX_RECEIVERS = 1024

_Shape = TypeVar("_Shape")
_BARE_NAN = re.compile(rb"(?<=:)\s*-?(nan|inf|infinity)\s*(?=[,}])", re.IGNORECASE)
_FIND3 = re.compile(rb"([0-9a-fA-F]{12})(\d\d)")
_RADDEC_DISAPPEARED = 4


class Junk(Exception):  # noqa: N818
    """A message to count by its cause, and drop."""


class Scan(msgspec.Struct, gc=False):
    device: str
    rssi: Heard
    time: float | None = None
    window: float | None = None  # the seconds over which it was gathered from single readings
    recorded: bool = False  # replayed, so it is judged by its own time
    doubt: str | None = None  # why its fix may not be certified


class Reading(msgspec.Struct, gc=False):
    device: str
    receiver: str
    rssi: float
    time: float | None = None
    recorded: bool = False  # replayed, so its own time decides its window
    doubt: str | None = None  # why no fix that holds this reading may be certified


Parsed = Sequence[Scan | Reading]


@dataclass(frozen=True)
class Feed:
    topic_filter: str
    parse: Callable[[list[str], bytes], Parsed]  # from the topic's levels and the payload
    whole_scans: bool = False

    @cached_property
    def matches(self) -> Callable[[str], object]:
        return re.compile(re.escape(self.topic_filter).replace(r"\+", "[^/]*")).fullmatch


def _decoder(shape: type[_Shape]) -> Callable[[bytes], _Shape]:
    decode = msgspec.json.Decoder(shape).decode

    def checked(payload: bytes) -> _Shape:
        try:
            return decode(payload)
        except msgspec.ValidationError:
            raise Junk("wrong_fields") from None
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            raise Junk("not_json") from None

    return checked


def _seconds(stamp: float | str | None) -> float | None:
    if isinstance(stamp, str):
        with suppress(ValueError, OverflowError):
            seconds = read_time(stamp, False, "")
            return seconds if seconds == seconds else None
        return None
    return None if stamp is None else epoch_seconds(stamp)


class _NativeScan(msgspec.Struct):
    rssi: dict[str, float | None]
    time: float | str | None = None
    recorded: bool = False


class _NativeReading(msgspec.Struct):
    device: str
    rssi: float
    time: float | str | None = None
    recorded: bool = False


class _Advert(msgspec.Struct):
    id: str = ""
    rssi: float | None = None
    uuid: Any = None
    major: Any = None
    minor: Any = None


class _Decoding(msgspec.Struct, rename="camel"):
    receiver_id: str | None = None
    rssi: float | None = None


class _Raddec(msgspec.Struct, rename="camel"):
    transmitter_id: str
    rssi_signature: list[_Decoding] = []
    timestamp: float | str | None = None
    events: list[int] = []


_decode_scan, _decode_reading = _decoder(_NativeScan), _decoder(_NativeReading)
_decode_advert, _decode_raddec = _decoder(_Advert), _decoder(_Raddec)


def _scan(levels: list[str], payload: bytes) -> Parsed:
    message = _decode_scan(payload)
    if len(message.rssi) > MAX_RECEIVERS:
        raise Junk("too_large")
    time = _seconds(message.time)
    return (Scan(from_topic_level(levels[-1]), message.rssi, time, recorded=message.recorded and time is not None),)


def _reading(levels: list[str], payload: bytes) -> Parsed:
    message = _decode_reading(payload)
    device, receiver = device_key(message.device), from_topic_level(levels[-1])
    return (Reading(device, receiver, message.rssi, _seconds(message.time), message.recorded),)


def _espresense(levels: list[str], payload: bytes) -> Parsed:
    advert = _decode_advert(_BARE_NAN.sub(b"null", payload))
    device = advert.id or levels[2]
    if device.startswith("node:"):  # the nodes hearing each other
        return ()
    if advert.rssi is None:
        raise Junk("no_rssi")
    return (Reading(device_key(device), levels[3], advert.rssi),)


def _openmqttgateway(levels: list[str], payload: bytes) -> Parsed:
    if levels[3] == "undecoded":
        return ()
    advert = _decode_advert(_BARE_NAN.sub(b"null", payload))
    if advert.rssi is None:
        raise Junk("no_rssi")
    device = advert.id or levels[3]
    if advert.uuid and isinstance(advert.uuid, str):
        # A uuid outlives a rotating MAC, but a whole batch of beacons may share one.
        numbers = [str(number) for number in (advert.major, advert.minor) if isinstance(number, int)]
        device = "-".join([advert.uuid.lower(), *numbers])
    return (Reading(device_key(device), levels[1], advert.rssi),)


def _raddec(levels: list[str], payload: bytes) -> Parsed:
    raddec = _decode_raddec(payload)
    if _RADDEC_DISAPPEARED in raddec.events:
        return ()
    device, time = device_key(raddec.transmitter_id), _seconds(raddec.timestamp)
    heard = [(one.receiver_id, one.rssi) for one in raddec.rssi_signature]
    readings = [Reading(device, receiver, rssi, time) for receiver, rssi in heard if receiver and rssi is not None]
    if not readings:
        raise Junk("no_rssi")
    return readings


def _find3(levels: list[str], payload: bytes) -> Parsed:
    records = _FIND3.findall(payload := payload.strip())
    if not records or 14 * len(records) != len(payload):
        raise Junk("wrong_fields")
    if len(records) > MAX_RECEIVERS:
        raise Junk("too_large")
    return (Scan(levels[2], {mac.decode(): -float(level) for mac, level in records}),)


_OTHER_SYSTEMS = {
    "espresense": Feed("espresense/devices/+/+", _espresense),
    "openmqttgateway": Feed("+/+/BTtoMQTT/+", _openmqttgateway),
    "raddec": Feed("paretoanywhere/devices/+/+/raddec", _raddec),
    "find3": Feed("+/track/+", _find3, whole_scans=True),
}
FEEDS = tuple(_OTHER_SYSTEMS)


def feeds_for(prefix: str, names: Sequence[str]) -> list[Feed]:
    native = [Feed(f"{prefix}/scans/+", _scan, whole_scans=True), Feed(f"{prefix}/readings/+", _reading)]
    return native + [_OTHER_SYSTEMS[name] for name in dict.fromkeys(names)]
