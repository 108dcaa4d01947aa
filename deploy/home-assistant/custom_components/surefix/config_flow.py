"""The form that adds the integration, or changes its settings."""

import re
from typing import Any

import voluptuous as vol
from homeassistant.components import mqtt
from homeassistant.config_entries import SOURCE_RECONFIGURE, ConfigFlow, ConfigFlowResult

from .const import CONF_ADDRESSES, CONF_PREFIX, DOMAIN

_PREFIX = re.compile(r"(?=.{1,64}\Z)[\w.-]+(/[\w.-]+)*")
_FORM = vol.Schema({vol.Required(CONF_PREFIX, default="surefix"): str, vol.Optional(CONF_ADDRESSES): str})


class SurefixConfigFlow(ConfigFlow, domain=DOMAIN):
    """Asks for the topic prefix, and for any addresses that must always be relayed."""

    VERSION = 1

    async def async_step_user(self, user_input: dict[str, Any] | None = None) -> ConfigFlowResult:
        """Show the form, or store its answers."""
        if not mqtt.mqtt_config_entry_enabled(self.hass):
            return self.async_abort(reason="no_mqtt")
        if user_input is None:
            return self._show_form({}, {})

        prefix = user_input[CONF_PREFIX].strip()
        addresses = _read_addresses(user_input.get(CONF_ADDRESSES, ""))
        if not _PREFIX.fullmatch(prefix):
            return self._show_form(user_input, {CONF_PREFIX: "bad_prefix"})
        if addresses is None:
            return self._show_form(user_input, {CONF_ADDRESSES: "bad_address"})
        settings = {CONF_PREFIX: prefix, CONF_ADDRESSES: addresses}
        if self.source == SOURCE_RECONFIGURE:
            return self.async_update_reload_and_abort(self._get_reconfigure_entry(), data=settings)
        return self.async_create_entry(title="Surefix", data=settings)

    async def async_step_reconfigure(self, user_input: dict[str, Any] | None = None) -> ConfigFlowResult:
        """Show the same form, filled in with the present settings."""
        settings = self._get_reconfigure_entry().data
        answers = {CONF_PREFIX: settings[CONF_PREFIX], CONF_ADDRESSES: ", ".join(settings[CONF_ADDRESSES])}
        return self._show_form(answers, {})

    def _show_form(self, answers: dict[str, Any], errors: dict[str, str]) -> ConfigFlowResult:
        form = self.add_suggested_values_to_schema(_FORM, answers)
        return self.async_show_form(step_id="user", data_schema=form, errors=errors)


def _read_addresses(text: str) -> list[str] | None:
    """Return the addresses as Home Assistant spells them, or None if one is not an address."""
    addresses = []
    for word in re.findall(r"[^\s,;]+", text.upper()):
        digits = re.sub("[:.-]", "", word)
        if not re.fullmatch("[0-9A-F]{12}", digits):
            return None
        addresses.append(bytes.fromhex(digits).hex(":").upper())
    return addresses
