"""Polls every Bluetooth scanner, and publishes the packets that are new.

Home Assistant's callbacks will not do: they report only the scanner that hears a device best, and only when the
advert's content changes. Each scanner's own table holds the latest packet from every address.
"""

import asyncio
import logging
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData
from homeassistant.components import bluetooth, mqtt
from homeassistant.core import HomeAssistant
from homeassistant.exceptions import HomeAssistantError
from homeassistant.helpers.json import json_dumps

from .phones import known_phones
from .senders import Senders

log = logging.getLogger(__name__)

_POLL_EVERY = 0.25  # seconds, as are the next three. Polling once a second loses half of a quick tag's packets
_REFRESH_EVERY = 2.0  # the list of phones
_OLDEST_PACKET = 3.0  # after a restart, a scanner's table is restored from the disk
_OFFLINE_AFTER = 20.0  # a proxy that reconnects is back sooner
_NO_RSSI = -127
_MOST_ENTRIES = 200  # in one message, which keeps it under the gateway's limit of 32 KB


@dataclass
class _Receiver:
    """Holds what is remembered of one scanner from one poll to the next."""

    topic: str
    name: str = ""
    seen_at: float = 0.0  # when it was last among Home Assistant's scanners
    stamps: dict[str, float] = field(default_factory=dict)  # of each address's latest packet
    levels: dict[str, int] = field(default_factory=dict)  # the same in dBm, for a scanner that has no stamps


class Relay:
    """Publishes under `prefix`. `addresses` are relayed even if they look as though they rotate."""

    def __init__(self, hass: HomeAssistant, prefix: str, addresses: Collection[str]) -> None:
        self._hass = hass
        self._prefix = prefix
        self._senders = Senders(addresses)
        self._receivers: dict[str, _Receiver] = {}
        self._retained: dict[str, str] = {}  # by topic: what the broker has been told on this connection
        self._refreshed_at = -_REFRESH_EVERY
        self._has_logged_fault = False

    async def run(self) -> None:
        """Relay until cancelled."""
        while True:
            await asyncio.sleep(_POLL_EVERY - self._hass.loop.time() % _POLL_EVERY)
            # While Home Assistant stops, its scanners vanish one by one, and none of them has failed.
            if self._hass.is_stopping or not mqtt.is_connected(self._hass):
                self._retained.clear()
                continue
            try:
                for topic, payload, retain in self.poll(bluetooth.MONOTONIC_TIME()):
                    await mqtt.async_publish(self._hass, topic, payload, qos=0, retain=retain)
            except HomeAssistantError as error:
                log.debug("The broker is away: %s", error)
                self._retained.clear()
            except Exception:
                if not self._has_logged_fault:
                    log.exception("A poll of the Bluetooth scanners failed. Relaying goes on")
                self._has_logged_fault = True

    def poll(self, now: float) -> list[tuple[str, str, bool]]:
        """Return the topic, payload and retain flag of each message that is due."""
        if now - self._refreshed_at >= _REFRESH_EVERY:
            self._refreshed_at = now
            self._senders.refresh(known_phones(self._hass), now)
        messages = []
        for scanner in bluetooth.async_current_scanners(self._hass):
            receiver = self._receivers.get(scanner.source)
            if receiver is None:
                level = re.sub("[/+#]", "_", scanner.source)
                receiver = self._receivers[scanner.source] = _Receiver(f"{self._prefix}/ble/{level}")
            receiver.name = scanner.name
            receiver.seen_at = now
            if entries := self._entries(scanner, receiver, now):
                messages.append((receiver.topic, json_dumps(entries), False))
        return [*self._changed_statuses(now), *messages]

    def _entries(self, scanner: bluetooth.BaseHaScanner, receiver: _Receiver, now: float) -> list[dict[str, Any]]:
        """Return the list to publish for one scanner: its new packets from the senders that are relayed."""
        entries = []
        for device, advert in _new_packets(scanner, receiver, now):
            if not _NO_RSSI < advert.rssi < 0:
                continue
            sender = self._senders.identify(device.address, device.details, advert.manufacturer_data, now)
            if sender is not None:
                entries.append({**sender, "rssi": advert.rssi})
        if len(entries) > _MOST_ENTRIES:
            # Phones come first, and then the loudest.
            entries.sort(key=lambda entry: ("name" in entry, entry["rssi"]), reverse=True)
        return entries[:_MOST_ENTRIES]

    def _changed_statuses(self, now: float) -> Iterator[tuple[str, str, bool]]:
        """Yield the retained name and status of each scanner, where they have changed."""
        for receiver in self._receivers.values():
            status = "online" if now - receiver.seen_at < _OFFLINE_AFTER else "offline"
            for topic, payload in ((f"{receiver.topic}/name", receiver.name), (f"{receiver.topic}/status", status)):
                if self._retained.get(topic) != payload:
                    self._retained[topic] = payload
                    yield topic, payload, True


def _new_packets(
    scanner: bluetooth.BaseHaScanner, receiver: _Receiver, now: float
) -> Iterator[tuple[BLEDevice, AdvertisementData]]:
    """Yield the latest packet of each address that the scanner has heard since the last poll."""
    earlier_stamps = receiver.stamps
    receiver.stamps = scanner.discovered_device_timestamps
    for address, stamp in receiver.stamps.items():
        is_new = stamp != earlier_stamps.get(address) and now - stamp <= _OLDEST_PACKET
        if is_new and (packet := scanner.get_discovered_device_advertisement_data(address)):
            yield packet
    if receiver.stamps:
        return
    # A local adapter may keep no stamps. A change of level is then the only proof of a new packet.
    earlier_levels = receiver.levels
    packets = scanner.discovered_devices_and_advertisement_data
    receiver.levels = {address: advert.rssi for address, (_, advert) in packets.items()}
    for address, level in receiver.levels.items():
        if level != earlier_levels.get(address, level):
            yield packets[address]
