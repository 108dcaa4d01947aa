"""Reads a versioned TOML file into a typed record. An unknown key is an error."""

import tomllib
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from surefix._base.errors import InputError
from surefix._base.files import read_limited

_Record = TypeVar("_Record")


def read_toml(path: Path) -> dict[str, Any]:
    content = read_limited(path, 2**20)
    try:
        fields = tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except (UnicodeError, tomllib.TOMLDecodeError) as cause:
        raise InputError(f"{path}: is not valid UTF-8 TOML: {cause}.") from cause
    if (version := fields.pop("version", 1)) != 1:
        raise InputError(f"{path}: has version {version!r}, and this Surefix reads version 1. Upgrade Surefix.")
    return fields


def to_record(fields: dict[str, Any], kind: type[_Record], source: object) -> _Record:
    try:
        return msgspec.convert(fields, kind)
    except msgspec.ValidationError as cause:
        fault = str(cause).replace("Object contains unknown field", "unknown key").replace("$.", "")
        raise InputError(f"{source}: {fault}. docs/configuration.md lists the keys.") from cause
