"""Gives a running Home Assistant real ESPHome and Shelly scanner objects, and plays made-up adverts into them."""

import asyncio
import base64
import time
from unittest.mock import patch

from aioesphomeapi.api_pb2 import BluetoothLERawAdvertisement, BluetoothLERawAdvertisementsResponse
from aioshelly.ble import create_scanner
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData
from bleak_esphome.backend.scanner import ESPHomeScanner
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from habluetooth import BaseHaScanner
from homeassistant import setup
from homeassistant.components import bluetooth
from homeassistant.helpers import device_registry

RANDOM_ADDRESS = 1


class LocalAdapter(BaseHaScanner):
    """Stands in for a BlueZ adapter, which needs hardware. Like one, it keeps adverts and no stamps."""

    def __init__(self, source, name):
        super().__init__(source, name)
        self.packets = {}

    @property
    def discovered_devices_and_advertisement_data(self):
        return self.packets

    @property
    def discovered_devices(self):
        return [device for device, _ in self.packets.values()]

    @property
    def discovered_addresses(self):
        return self.packets

    def get_discovered_device_advertisement_data(self, address):
        return self.packets.get(address)


class ProcessorTime:
    """Wraps a coroutine, and adds up the processor time that it takes between its waits."""

    def __init__(self, coroutine):
        self._coroutine = coroutine
        self.seconds = 0.0

    def __await__(self):
        resume, value = self._coroutine.send, None
        while True:
            start = time.thread_time()
            try:
                awaited = resume(value)
            except StopIteration:
                return
            finally:
                self.seconds += time.thread_time() - start
            try:
                resume, value = self._coroutine.send, (yield awaited)
            except asyncio.CancelledError as cancellation:
                resume, value = self._coroutine.throw, cancellation


class Bluetooth:
    def __init__(self, hass):
        self._hass = hass
        self._scanners = {}
        self._unregister = {}
        self._relay_time = None

    @classmethod
    async def start(cls, hass):
        # The real `usb` would watch this machine's devices.
        hass.config.components.add("usb")
        patch("homeassistant.components.usb.async_register_scan_request_callback").start()
        assert await setup.async_setup_component(hass, "bluetooth", {})
        return cls(hass)

    async def add_scanner(self, source, name, kind):
        makers = {"esphome": ESPHomeScanner, "shelly": create_scanner, "local": LocalAdapter}
        scanner = self._scanners[source] = makers[kind](source, name)
        scanner.async_setup()
        self._unregister[source] = bluetooth.async_register_scanner(self._hass, scanner)

    async def remove_scanner(self, source):
        self._unregister.pop(source)()

    async def hear(self, adverts):
        """Each advert is a scanner's source, the sender's address, its dBm, and its bytes in hex."""
        for source, address, rssi, data in adverts:
            scanner = self._scanners[source]
            raw = bytes.fromhex(data)
            if isinstance(scanner, ESPHomeScanner):
                number = int(address.replace(":", ""), 16)
                advert = BluetoothLERawAdvertisement(address=number, rssi=rssi, address_type=RANDOM_ADDRESS, data=raw)
                scanner.async_on_raw_advertisements(BluetoothLERawAdvertisementsResponse(advertisements=[advert]))
            elif isinstance(scanner, LocalAdapter):
                advert = AdvertisementData(None, {}, {}, [], None, rssi, ())
                scanner.packets[address] = (BLEDevice(address, None, {}), advert)
            else:
                results = [[address.lower(), rssi, base64.b64encode(raw).decode(), ""]]
                scanner.async_on_event({"event": "ble.scan_result", "data": [2, results]})

    async def private_address(self, irk, number):
        """Return one of the addresses that a phone with this key would use, as the Bluetooth standard makes them."""
        random_part = (0x400000 + number).to_bytes(3)
        block = Cipher(algorithms.AES(bytes.fromhex(irk)), modes.ECB()).encryptor().update(bytes(13) + random_part)
        return (random_part + block[13:]).hex(":").upper()

    async def add_phone(self, irk, name):
        """Go through Private BLE Device's own form, and rename the device as a user does."""
        result = await self._fill_in("private_ble_device", {"irk": irk})
        assert result["type"] == "create_entry", result
        await self._hass.async_block_till_done()
        registry = device_registry.async_get(self._hass)
        (device,) = device_registry.async_entries_for_config_entry(registry, result["result"].entry_id)
        registry.async_update_device(device.id, name_by_user=name)

    async def add_relay(self, answers):
        """Go through the Surefix integration's form, and return its errors."""
        flow = await self._hass.config_entries.flow.async_init("surefix", context={"source": "user"})
        from custom_components.surefix.relay import Relay

        real_run = Relay.run

        async def timed_run(relay):
            self._relay_time = ProcessorTime(real_run(relay))
            await self._relay_time

        with patch.object(Relay, "run", timed_run):
            result = await self._hass.config_entries.flow.async_configure(flow["flow_id"], answers)
        if result["type"] == "form":
            self._hass.config_entries.flow.async_abort(flow["flow_id"])
        return result.get("errors")

    async def reconfigure_relay(self, answers):
        (entry,) = self._hass.config_entries.async_entries("surefix")
        result = await self._fill_in("surefix", answers, source="reconfigure", entry_id=entry.entry_id)
        await self._hass.async_block_till_done()
        return result["reason"]

    async def relay_seconds(self):
        return self._relay_time.seconds

    async def _fill_in(self, domain, answers, source="user", **context):
        flow = await self._hass.config_entries.flow.async_init(domain, context={"source": source, **context})
        return await self._hass.config_entries.flow.async_configure(flow["flow_id"], answers)
