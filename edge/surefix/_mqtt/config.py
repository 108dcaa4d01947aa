"""How to reach the broker. These keys are part of the config file."""

import os
import ssl
from typing import Annotated
from urllib.parse import SplitResult, unquote, urlsplit

import msgspec
from paho.mqtt.client import Client

from surefix._base import InputError, read_secret

_Prefix = Annotated[str, msgspec.Meta(pattern=r"\A[\w.-]+(/[\w.-]+)*\Z", max_length=128)]
_PORT_BY_SCHEME = {"mqtt": 1883, "mqtts": 8883}


class BrokerConfig(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """docs/configuration.md says what each key means."""

    broker: str = "mqtt://127.0.0.1:1883"
    prefix: _Prefix = "surefix"
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None


def configure(client: Client, config: BrokerConfig) -> tuple[str, int]:
    """Give the client its login and TLS settings, and return the host and port. Raises InputError."""
    url = _read_url(config.broker)
    username = config.username or unquote(url.username or "") or os.environ.get("SUREFIX_MQTT_USERNAME")
    if username:
        client.username_pw_set(username, read_secret(config.password_file, "SUREFIX_MQTT_PASSWORD"))
    elif config.password_file:
        raise InputError("A password file needs a username too. Pass --username.")

    tls_files = [name for name in (config.ca_file, config.cert_file, config.key_file) if name]
    if url.scheme == "mqtts":
        client.tls_set_context(_tls_context(config, tls_files))
    elif tls_files:
        raise InputError(f"{tls_files[0]} is for TLS, but the broker URL is plain mqtt://. Use mqtts://.")
    return url.hostname or "", url.port or _PORT_BY_SCHEME[url.scheme]


def _read_url(text: str) -> SplitResult:
    """No error quotes the URL, because it may hold a password."""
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


def _tls_context(config: BrokerConfig, files: list[str]) -> ssl.SSLContext:
    if config.key_file and not config.cert_file:
        raise InputError("A key file needs its client certificate too. Pass --cert-file.")
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
        if config.cert_file:
            # The empty password makes an encrypted key an error, where OpenSSL would ask at the terminal.
            context.load_cert_chain(config.cert_file, config.key_file, password="")
    except OSError as cause:
        raise InputError(f"{', '.join(files)}: cannot be loaded ({cause}). Give unencrypted PEM files.") from cause
    return context
