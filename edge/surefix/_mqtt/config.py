"""How to reach the broker. These keys are part of the config file."""

import os
from pathlib import Path
from typing import Annotated
from urllib.parse import SplitResult, unquote, urlsplit

import msgspec

from surefix._base import InputError, read_limited, read_secret
from surefix._mqtt.tls import tls_context

_Prefix = Annotated[str, msgspec.Meta(pattern=r"\A[\w.-]+(/[\w.-]+)*\Z", max_length=128)]
_PORT_BY_SCHEME = {"mqtt": 1883, "mqtts": 8883}
_LONGEST_PEM_FILE = 4 * 2**20  # bytes; a system's whole store of authorities takes 0.2 MB


class BrokerConfig(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Holds the settings of a broker connection. docs/configuration.md says what each key means."""

    broker: str = "mqtt://127.0.0.1:1883"
    prefix: _Prefix = "surefix"
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None


class Login:
    """Reads what a connection needs from the config and its files: the address, the password and the TLS context.

    Raises InputError for a bad URL, password file or TLS file.
    """

    def __init__(self, config: BrokerConfig) -> None:
        url = _read_url(config.broker)
        self.host = url.hostname or ""
        self.port = url.port or _PORT_BY_SCHEME[url.scheme]
        self.username = config.username or unquote(url.username or "") or os.environ.get("SUREFIX_MQTT_USERNAME")
        if config.password_file and not self.username:
            raise InputError("A password file needs a username too. Pass --username.")
        tls_files = [name for name in (config.ca_file, config.cert_file, config.key_file) if name]
        if tls_files and url.scheme != "mqtts":
            raise InputError(f"{tls_files[0]} is for TLS, but the broker URL is plain mqtt://. Use mqtts://.")

        self._files = [Path(name) for name in (config.password_file, *tls_files) if name]
        self._fingerprint = self._fingerprint_now()
        self.password = read_secret(config.password_file, "SUREFIX_MQTT_PASSWORD") if self.username else None
        self.tls = tls_context(config.ca_file, config.cert_file, config.key_file) if url.scheme == "mqtts" else None

    def is_outdated(self) -> bool:
        """Return whether one of the files has changed since it was read. Raises InputError if one cannot be read."""
        return self._fingerprint_now() != self._fingerprint

    def _fingerprint_now(self) -> list[int]:
        # Pipes are skipped, because a pipe can be read only once and hashing it would use up its content.
        return [hash(read_limited(path, _LONGEST_PEM_FILE)) for path in self._files if not _is_stream(path)]


def _is_stream(path: Path) -> bool:
    return os.path.exists(path) and not os.path.isfile(path)  # noqa: PTH110, PTH113 (Path's may raise)


def _read_url(text: str) -> SplitResult:
    """Parse the broker's URL. No error quotes it, because it may hold a password."""
    try:
        url = urlsplit(text)
        is_valid = url.port != 0 and url.scheme in _PORT_BY_SCHEME and url.hostname and not url.path.strip("/")
    except ValueError:
        is_valid = False
    if not is_valid:
        raise InputError("The broker must be given as mqtt://HOST:PORT or mqtts://HOST:PORT.")
    if url.password:
        raise InputError("A password in the broker URL shows in the process list. Use --password-file instead.")
    return url
