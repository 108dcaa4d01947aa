"""Writes the site file and the gateway's config as TOML that a person can edit."""

from pathlib import Path

import msgspec

from surefix._gateway.config import Config
from surefix._geometry import Plan, Receiver, Room, SiteFile
from surefix_calibrator._setup.journal import Floor, Journal, Picture
from surefix_calibrator._toml_text import toml_text


def site_toml(journal: Journal) -> str:
    """Return the site file: the scaled floors' plans, rooms and receivers, and the georeference."""
    plans = []
    rooms = []
    receivers = []
    for floor in journal.floors:
        if not floor.is_scaled:
            continue
        number = floor.number if journal.has_floors else None
        rooms += [Room(room.name, list(room.polygon), number) for room in floor.rooms]
        receivers += [Receiver(receiver.id, *receiver.at, number) for receiver in floor.receivers]
        if floor.picture:
            plans.append(_plan(floor, floor.picture, number))
    return toml_text(msgspec.to_builtins(SiteFile(journal.georeference, plans, rooms, receivers)))


def config_toml(config: Config, folder: Path) -> str:
    """Return the config's keys that are not at their defaults, for a file in `folder`."""
    defaults = msgspec.to_builtins(Config())
    fields = {key: value for key, value in msgspec.to_builtins(config).items() if value != defaults[key]}
    for key, value in fields.items():
        if key in ("bundle", "site", "state") or key.endswith("_file"):
            path = Path(value).absolute()
            # What is in the folder is named from there, so that the folder can be copied to another machine.
            fields[key] = str(path.relative_to(folder) if path.is_relative_to(folder) else path)
    return toml_text(fields)


def _plan(floor: Floor, picture: Picture, number: int | None) -> Plan:
    metres_per_pixel = round(floor.size[0] / picture.width, 8)
    return Plan(picture.file, metres_per_pixel, origin_pixel=(0, picture.height), origin=floor.corner, floor=number)
