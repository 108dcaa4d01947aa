"""How to reach the broker. These keys are part of the config file."""

from typing import Annotated

import msgspec

_Prefix = Annotated[str, msgspec.Meta(pattern=r"\A[\w.-]+(/[\w.-]+)*\Z", max_length=128)]


class BrokerConfig(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    broker: str = "mqtt://127.0.0.1:1883"
    prefix: _Prefix = "surefix"
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
