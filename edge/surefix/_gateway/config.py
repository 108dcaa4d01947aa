"""The gateway's settings: one TOML file, overridden by flags. Secrets come from a file or the environment."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from surefix._errors import InputError
from surefix._files import read_limited
from surefix._toml import read_toml, to_record

_PATH_KEYS = (
    "bundle",
    "state",
    "site",
    "password_file",
    "ca_file",
    "cert_file",
    "key_file",
    "http_token_file",
)
_Prefix = Annotated[str, msgspec.Meta(pattern=r"\A[\w.-]+(/[\w.-]+)*\Z", max_length=128)]
_Name = Annotated[str, msgspec.Meta(pattern=r"\A[^\x00-\x1f\x7f-\x9f\ufdd0-\ufdef\ufffe\uffff]+\Z", max_length=128)]


class ReferenceTag(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    x: float
    y: float


class Config(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    bundle: str | None = None
    state: str | None = None
    site: str | None = None
    broker: str = "mqtt://127.0.0.1:1883"
    prefix: _Prefix = "surefix"
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    feeds: tuple[Literal["espresense", "openmqttgateway", "raddec", "find3"], ...] = ()
    allow: tuple[str, ...] | None = None
    aliases: dict[str, _Name] = {}
    reference_tags: dict[str, ReferenceTag] = {}
    expire_after: Annotated[float, msgspec.Meta(gt=0, le=1e8)] = 300.0
    recalibrate_every: Annotated[float, msgspec.Meta(ge=0, le=1e9)] = 86_400.0
    http: str | None = None
    http_token_file: str | None = None
    share: Annotated[str, msgspec.Meta(pattern=r"\A[\w.-]{1,64}\Z")] | None = None
    shard: Annotated[str, msgspec.Meta(pattern=r"\A[1-9]\d{0,3}/[1-9]\d{0,3}\Z")] | None = None
    home_assistant: bool = False

    def __post_init__(self) -> None:
        number, count = self.shard_of
        if number > count:
            raise ValueError(f"shard {self.shard} does not exist: use 1/{count} to {count}/{count}")
        if self.share and not self.shard and set(self.feeds) - {"find3"}:
            raise ValueError("share would scatter one device's single readings over the workers: add shard too")

    @property
    def shard_of(self) -> tuple[int, int]:
        number, count = (self.shard or "1/1").split("/")
        return int(number), int(count)


def load_config(args: Namespace) -> Config:
    fields = {}
    if args.config:
        fields = read_toml(args.config)
        for key in _PATH_KEYS:
            if isinstance(fields.get(key), str):
                fields[key] = str(args.config.parent / fields[key])
    flags = {key: value for key in Config.__struct_fields__ if (value := getattr(args, key, None)) is not None}
    return to_record(
        fields | flags,
        Config,
        f"{args.config} or a flag" if args.config and flags else args.config or "A flag",
    )


def read_secret(path: str | None, variable: str) -> str | None:
    if path is None:
        return os.environ.get(variable) or None
    try:
        secret = read_limited(Path(path), 4096).decode("utf-8-sig").rstrip("\r\n")
    except UnicodeError:
        raise InputError(f"{path}: is not UTF-8 text. Save it as UTF-8.") from None
    if not secret:
        raise InputError(f"{path}: is empty. Write the secret into it.")
    return secret
