"""Starts `surefix run` as a Home Assistant add-on: with the Supervisor's broker, and with the add-on's options."""

import argparse
import json
import os
import sys
import urllib.request
from pathlib import Path
from typing import Any

_TIMEOUT = 30.0  # seconds


def broker_of(supervisor: str) -> dict[str, Any]:
    """Return the host, port and login of the Supervisor's MQTT service. Exits with the cause if there is none."""
    headers = {"Authorization": f"Bearer {os.environ.get('SUPERVISOR_TOKEN', '')}"}
    request = urllib.request.Request(f"{supervisor}/services/mqtt", headers=headers)
    # The token must not go to any web proxy that the environment names.
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(request, timeout=_TIMEOUT) as response:
            service = json.load(response)["data"]
        return {"host": service["host"], "port": service["port"]} | service
    except (OSError, ValueError, KeyError, TypeError) as cause:
        sys.exit(
            f"The Supervisor named no MQTT broker ({cause}). Install and start the Mosquitto broker add-on, "
            "and then start Surefix again."
        )


def config_text(options: dict[str, Any], broker: dict[str, Any]) -> str:
    """Return the gateway's config as TOML. It holds no password."""
    scheme = "mqtts" if broker.get("ssl") else "mqtt"
    settings = {"version": 1, "broker": f"{scheme}://{broker['host']}:{broker['port']}", "home_assistant": True}
    if broker.get("username"):
        settings["username"] = broker["username"]
    # An empty list of devices means all of them.
    settings |= {key: options[key] for key in ("feeds", "allow", "expire_after", "history_days") if options.get(key)}
    aliases = {alias["id"]: alias["name"] for alias in options.get("aliases", [])}
    return f"{_assignments(settings)}\n[aliases]\n{_assignments(aliases)}"


def _assignments(values: dict[str, Any]) -> str:
    """Return the values as lines of TOML, which writes strings, numbers and lists as JSON does."""
    pairs = [[json.dumps(part, ensure_ascii=False) for part in pair] for pair in values.items()]
    return "".join(f"{key} = {value}\n" for key, value in pairs)


def main() -> None:
    """Write the config, and become `surefix run`, so that it gets the Supervisor's signal to stop."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--supervisor", required=True, metavar="URL")
    parser.add_argument("--data", required=True, type=Path, metavar="FOLDER")
    args, page_flags = parser.parse_known_args()

    broker = broker_of(args.supervisor)
    options = json.loads((args.data / "options.json").read_bytes())
    config = args.data / "add-on.toml"
    config.write_text(config_text(options, broker), encoding="utf-8")

    environment = os.environ | {"SUREFIX_MQTT_PASSWORD": broker.get("password") or ""}
    environment.pop("SUPERVISOR_TOKEN", None)
    command = [sys.executable, "-m", "surefix", "run", str(args.data / "site"), "--config", str(config), *page_flags]
    os.execve(sys.executable, command, environment)


if __name__ == "__main__":
    main()
