"""Relays what Home Assistant's Bluetooth scanners hear to Surefix, over MQTT."""

from homeassistant.components import mqtt
from homeassistant.config_entries import ConfigEntry
from homeassistant.core import HomeAssistant
from homeassistant.exceptions import ConfigEntryNotReady

from .const import CONF_ADDRESSES, CONF_PREFIX
from .relay import Relay


async def async_setup_entry(hass: HomeAssistant, entry: ConfigEntry) -> bool:
    """Start relaying. Home Assistant tries again later if MQTT is not there yet."""
    if not await mqtt.async_wait_for_mqtt_client(hass):
        raise ConfigEntryNotReady("The MQTT integration is not set up")
    relay = Relay(hass, entry.data[CONF_PREFIX], entry.data[CONF_ADDRESSES])
    entry.async_create_background_task(hass, relay.run(), "Surefix relay")
    return True


async def async_unload_entry(hass: HomeAssistant, entry: ConfigEntry) -> bool:
    """Stop relaying, which Home Assistant does by cancelling the entry's background task.

    The scanners are not reported offline: they still work, and the gateway would have to do without them all.
    """
    return True
