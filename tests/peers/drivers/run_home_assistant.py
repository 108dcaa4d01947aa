"""Runs Home Assistant's core with MQTT and one person, and prints every change of state and every warning.

Arguments: the config folder, the broker's port, a free port for HTTP, and the person's tracker.
Each line of input calls a method of `Bluetooth`, whose answer is printed with the same `call`.
"""

import asyncio
import json
import logging
import sys

from homeassistant import auth, bootstrap, config_entries, core, core_config, loader, setup
from homeassistant.const import EVENT_STATE_CHANGED

USER = "homeassistant"  # in the shipped access rules, and its password too


def say(**message):
    print(json.dumps(message, default=str), flush=True)


class WarningReporter(logging.Handler):
    def emit(self, record):
        say(logger=record.name, warning=record.getMessage())


@core.callback
def report_change(event):
    new = event.data["new_state"]
    if new is None:
        say(entity=event.data["entity_id"], state="removed", attributes={})
    else:
        say(entity=new.entity_id, state=new.state, attributes=dict(new.attributes))


async def start_core(folder, http_port, tracker):
    config = {
        "http": {"server_host": "127.0.0.1", "server_port": http_port},
        "person": [{"id": "resident", "name": "Resident", "device_trackers": [tracker]}],
    }
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, config)
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [{"type": "homeassistant"}], [])
    await core_config.async_process_ha_core_config(hass, {"latitude": 60, "longitude": 10, "time_zone": "UTC"})
    hass.bus.async_listen(EVENT_STATE_CHANGED, report_change)
    for domain in ("http", "zone", "person", "mqtt"):
        assert await setup.async_setup_component(hass, domain, config), domain
    await hass.async_start()
    return hass


async def main(folder, broker_port, http_port, tracker):
    logging.basicConfig(level=logging.WARNING, handlers=[logging.StreamHandler(), WarningReporter()])
    hass = await start_core(folder, int(http_port), tracker)
    if not hass.config_entries.async_entries("mqtt"):
        flow = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
        answers = {"broker": "127.0.0.1", "port": int(broker_port), "username": USER, "password": USER}
        if "other_settings" in flow["data_schema"].schema:  # newer releases have this section
            answers["other_settings"] = {"set_client_cert": False, "set_ca_cert": "off", "transport": "tcp"}
        result = await hass.config_entries.flow.async_configure(flow["flow_id"], answers)
        assert result["type"] == "create_entry", result
    say(ready=True)
    bluetooth = None
    while line := await asyncio.to_thread(sys.stdin.readline):
        if bluetooth is None:
            from home_assistant_bluetooth_peer import Bluetooth  # it takes seconds to load, and most checks need none

            bluetooth = await Bluetooth.start(hass)
        order = json.loads(line)
        say(call=order["call"], answer=await getattr(bluetooth, order["method"])(**order["arguments"]))
    await hass.async_stop()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
