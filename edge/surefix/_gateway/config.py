"""The gateway's settings: one TOML file, overridden by flags. Secrets come from a file or the environment."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import msgspec

from surefix._base import read_toml, to_record
from surefix._feeds import FeedConfig

_PATH_KEYS = ("bundle", "state", "site", "password_file", "ca_file", "cert_file", "key_file", "http_token_file")


class Config(FeedConfig, frozen=True, forbid_unknown_fields=True):
    bundle: str | None = None
    state: str | None = None
    site: str | None = None
    expire_after: Annotated[float, msgspec.Meta(gt=0, le=1e8)] = 300.0
    recalibrate_every: Annotated[float, msgspec.Meta(ge=0, le=1e9)] = 86_400.0
    http: str | None = None
    http_token_file: str | None = None
    trust_pool: bool = False
    home_assistant: bool = False


def load_config(path: Path | None, flags: Mapping[str, object] | None = None) -> Config:
    """The config file at `path`, if any, overridden by the `flags` that name a key and are not None.

    Raises InputError for a file that cannot be read, an unknown key or a bad value.
    """
    fields = {}
    if path:
        fields = read_toml(path)
        for key in _PATH_KEYS:
            if isinstance(fields.get(key), str):
                fields[key] = str(path.parent / fields[key])
    given = {key: value for key, value in (flags or {}).items() if value is not None}
    overrides = {key: given[key] for key in Config.__struct_fields__ if key in given}
    source = path or "A flag"
    if path and overrides:
        source = f"{path} or a flag"
    return to_record(fields | overrides, Config, source)
