"""The site file and the gateway's config, as TOML that a person can go on with.

These are written by hand because the standard library has no TOML writer, and a gateway should not need one.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from surefix._gateway.config import Config
from surefix._geometry import Plan, Room, SiteFile
from surefix_calibrator._setup.journal import Floor, Journal, Picture


def site_toml(journal: Journal) -> str:
    """The scaled floors' plans and rooms, and the georeference."""
    plans = []
    rooms = []
    for floor in journal.floors:
        if not floor.is_scaled:
            continue
        number = floor.number if journal.has_floors else None
        rooms += [Room(room.name, list(room.polygon), number) for room in floor.rooms]
        if floor.picture:
            plans.append(_plan(floor, floor.picture, number))
    return _toml(msgspec.to_builtins(SiteFile(journal.georeference, plans, rooms)))


def config_toml(config: Config, folder: Path) -> str:
    """The keys that are not at their defaults, for a file in `folder`."""
    defaults = msgspec.to_builtins(Config())
    fields = {key: value for key, value in msgspec.to_builtins(config).items() if value != defaults[key]}
    for key, value in fields.items():
        if key in ("bundle", "site", "state") or key.endswith("_file"):
            path = Path(value).absolute()
            # What is in the folder is named from there, so that the folder can be copied to another machine.
            fields[key] = str(path.relative_to(folder) if path.is_relative_to(folder) else path)
    return _toml(fields)


def _plan(floor: Floor, picture: Picture, number: int | None) -> Plan:
    metres_per_pixel = round(floor.size[0] / picture.width, 8)
    return Plan(picture.file, metres_per_pixel, origin_pixel=(0, picture.height), origin=floor.corner, floor=number)


def _toml(fields: Mapping[str, Any]) -> str:
    plain: dict[str, Any] = {"version": 1}
    sections = []
    for key, value in fields.items():
        if isinstance(value, dict):
            sections.append(f"[{key}]\n{_pairs(value)}")
        elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
            sections += [f"[[{key}]]\n{_pairs(item)}" for item in value]
        else:
            plain[key] = value
    return "\n".join([_pairs(plain), *sections])


def _pairs(fields: Mapping[str, Any]) -> str:
    return "".join(f"{assignment}\n" for assignment in _assignments(fields))


def _assignments(fields: Mapping[str, Any]) -> list[str]:
    return [f"{_key(key)} = {_value(value)}" for key, value in fields.items() if value is not None]


def _key(key: str) -> str:
    return key if key.isascii() and key.isidentifier() else _value(key)


def _value(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_assignments(value))} }}"
    # JSON's strings, numbers and arrays are TOML's too, but for the one control character that JSON leaves bare.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
