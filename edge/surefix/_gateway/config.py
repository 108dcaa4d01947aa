"""The gateway's settings: one TOML file, overridden by flags. Secrets come from a file or the environment."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import msgspec

from surefix._base import read_toml, to_record
from surefix._bundle import Runtime
from surefix._feeds import FeedConfig

_PATH_KEYS = ("bundle", "state", "site", "password_file", "ca_file", "cert_file", "key_file", "http_token_file")


class Config(FeedConfig, frozen=True, forbid_unknown_fields=True):
    """Holds every setting of a gateway. docs/configuration.md says what each one means."""

    bundle: str | None = None
    state: str | None = None
    site: str | None = None
    expire_after: Annotated[float, msgspec.Meta(gt=0, le=1e8)] = 300.0
    recalibrate_every: Annotated[float, msgspec.Meta(ge=0, le=1e9)] = 86_400.0
    http: str | None = None
    http_token_file: str | None = None
    trust_pool: bool = False
    home_assistant: bool = False
    runtime: Runtime = "auto"
    history_days: Annotated[float, msgspec.Meta(ge=0, le=3660)] = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.history_days and self.share:
            raise ValueError(
                "history_days cannot be used with share, because no worker would see all of a device's scans: "
                "divide the devices with shard alone"
            )


def load_config(path: Path | None, flags: Mapping[str, object] | None = None) -> Config:
    """Return the settings in the file at `path`, if there is one, with the command line's `flags` laid over them.

    A flag counts if it names a key and is not None. Paths in the file are relative to the file.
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
    source = path or "A flag"  # what an error message blames
    if path and overrides:
        source = f"{path} or a flag"
    return to_record(fields | overrides, Config, source)
