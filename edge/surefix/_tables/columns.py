"""What a column's name means. Columns match by name in any letter case, never by position."""

import re
from dataclasses import dataclass

from surefix._base import InputError
from surefix._signals import is_valid_id, receiver_key

_SPELLINGS = {
    "x": "x posx xpos easting ecoord",
    "y": "y posy ypos northing ncoord",
    "longitude": "longitude lon lng long",
    "latitude": "latitude lat",
    "floor": "floor floorid level storey",
    "spot": "spot spotid",
    "time": "time timestamp ts datetime",
    "device": "device deviceid phoneid tag tagid",
    "receiver": "receiver receiverid bssid anchor",
    "rssi": "rssi rss",
    "scan": "scan scanid",
    "other": "z heading yaw pitch roll altitude height index id row date temperature battery txpower noise "
    "building buildingid spaceid relativeposition userid unnamed:0",
}
_ROLE_OF = {spelling: role for role, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_UJI_COLUMNS = {"wap001", "longitude", "latitude", "floor"}
_WITH_UNIT = re.compile(r"(.+?)(?:\s*[(\[](.*)[)\]]|_(m|cm|mm|ft|s|ms|us|ns|dbm|deg))")
_MEASUREMENT = re.compile(r"[-−–]\s?\d[\d.,]*(\s*dbm)?|100([.,]0+)?|\d+[.,]\d+(e[-+]?\d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Columns:
    roles: dict[str, int]
    units: dict[str, str]
    others: dict[int, str]  # in a wide table, these may be receivers
    ignored: list[str]
    is_uji: bool

    @property
    def is_long(self) -> bool:
        return "receiver" in self.roles and "rssi" in self.roles


def _role_and_unit(name: str) -> tuple[str | None, str]:
    name, unit = name.strip().casefold().lstrip("#"), ""
    if match := _WITH_UNIT.fullmatch(name):
        name, unit = match[1], match[2] or match[3] or ""
    return _ROLE_OF.get(re.sub(r"[\s_-]", "", name)), unit.strip()


def header_strength(cells: list[str]) -> int:
    """0 for a row of data, else 1 plus the number of known column names in it."""
    names = [cell.strip() for cell in cells if cell.strip()]
    known = len({_role_and_unit(name)[0] for name in names} - {None})
    if known < 2 and any(_MEASUREMENT.fullmatch(name) for name in names):
        return 0
    if not known and all(name.isdigit() and len(name) < 12 for name in names):
        return 0
    return 1 + known


def find_columns(header: list[str], ignore: tuple[str, ...]) -> Columns:
    roles: dict[str, int] = {}
    units: dict[str, str] = {}
    others: dict[int, str] = {}
    ignored: list[str] = []
    unwanted = {receiver_key(name) for name in ignore}
    seen: dict[str, str] = {}
    for column, name in enumerate(header):
        role, unit = _role_and_unit(name)
        if not name or role == "other" or receiver_key(name) in unwanted:
            ignored.append(name or f"unnamed column {column + 1}")
            continue
        if not is_valid_id(name):
            raise InputError(f"column {column + 1} has a very long name or a control character. Rename it.")
        meaning = role or receiver_key(name)
        if meaning in seen:
            raise InputError(f"columns {seen[meaning]!r} and {name!r} mean the same. Remove or rename one.")
        seen[meaning] = name
        if role:
            roles[role], units[role] = column, unit
        else:
            others[column] = re.sub(r"\s*[(\[]dbm[)\]]$", "", name, flags=re.IGNORECASE)
    return Columns(roles, units, others, ignored, {name.casefold() for name in header} >= _UJI_COLUMNS)
