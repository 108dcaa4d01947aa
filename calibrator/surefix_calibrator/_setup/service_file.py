"""Writes a systemd unit that starts `surefix run` on this folder at every boot."""

import getpass
import sys
from collections.abc import Sequence
from pathlib import Path

_UNIT = """\
# Stop the `surefix run` in your terminal. Then, as root:
#   install -m 644 surefix.service /etc/systemd/system/ && systemctl enable --now surefix
[Unit]
Description=Surefix
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
User={user}
ExecStart={command}
# If you gave SUREFIX_MQTT_PASSWORD or another secret as a variable, put it in this file as NAME=value.
EnvironmentFile={environment}
ExecReload=/bin/kill -HUP $MAINPID
Restart=always
RestartSec=2
TimeoutStopSec=45
UMask=0077
NoNewPrivileges=yes
ProtectSystem=full

[Install]
WantedBy=multi-user.target
"""


def service_unit(folder: Path, flags: Sequence[str], needs_environment: bool = False) -> str:
    """Return the unit's text. `flags` are those that the folder's config does not remember.

    If it `needs_environment`, the service does not start until the user has written the file of variables.
    """
    words = [sys.executable, "-P", "-m", "surefix", "run", str(folder), *flags]
    environment = str(folder / "environment").replace("%", "%%").replace("\n", " ")
    if not needs_environment:
        environment = f"-{environment}"  # systemd then goes on without the file
    return _UNIT.format(user=getpass.getuser(), command=" ".join(map(_quoted, words)), environment=environment)


def _quoted(word: str) -> str:
    """Return the word escaped for a systemd command line, which expands % and $ and reads C escapes within quotes."""
    for plain, escaped in (("\\", "\\\\"), ('"', '\\"'), ("\n", "\\n"), ("%", "%%"), ("$", "$$")):
        word = word.replace(plain, escaped)
    return f'"{word}"' if any(character in word for character in " \t'\\") else word
