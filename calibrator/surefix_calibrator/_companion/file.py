"""Reads the parts of ESPresense-companion's `config.yaml` that describe the building.

The file also holds the broker's password. So no other part is kept, and no message quotes the file.
"""

import re
from typing import Annotated

import msgspec

from surefix._base import InputError

LARGEST_FILE = 2**18  # bytes; a large house takes a twentieth of this
_MOST_VALUES = 100_000  # YAML's aliases can make a small file stand for billions
_NOTHING = ("", "~", "null", "Null", "NULL")

_Metres = Annotated[float, msgspec.Meta(ge=-1e5, le=1e5)]
_Point = Annotated[list[_Metres], msgspec.Meta(min_length=2, max_length=3)]  # x, y and perhaps z
_Name = Annotated[str, msgspec.Meta(max_length=60)]


class Gps(msgspec.Struct):
    """Holds the latitude and longitude of the drawing's origin, and its rotation in degrees."""

    latitude: Annotated[float, msgspec.Meta(ge=-85, le=85)] | None = None
    longitude: Annotated[float, msgspec.Meta(ge=-180, le=180)] | None = None
    rotation: Annotated[float, msgspec.Meta(ge=-360, le=360)] = 0.0


class Named(msgspec.Struct):
    """Holds the id and the name of a floor, a room or a node. The file may leave either out."""

    id: _Name = ""
    name: _Name = ""

    @property
    def key(self) -> str:
        """Return the companion's id for this floor, room or node: its `id`, or else its name in lower snake case."""
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name)
        return self.id or "_".join(re.findall(r"[^\W_]+", words)).lower()

    @property
    def title(self) -> str:
        """Return its name, or else its id."""
        return self.name or self.id


class CompanionRoom(Named):
    """Holds a room and its corners."""

    points: list[_Point] = []


class CompanionFloor(Named):
    """Holds a floor, with two opposite corners of its box as `bounds`."""

    bounds: list[_Point] = []
    rooms: list[CompanionRoom] = []

    @property
    def heights(self) -> tuple[float, float]:
        """Return the z of its bottom and of its top."""
        levels = [corner[2] for corner in self.bounds if len(corner) == 3]
        return min(levels, default=0.0), max(levels, default=0.0)


class CompanionNode(Named):
    """Holds an ESPresense node and its position."""

    point: _Point | None = None
    floors: list[_Name] = []
    stationary: bool = True
    enabled: bool = True


class CompanionFile(msgspec.Struct):
    """Holds the parts of `config.yaml` that describe the building."""

    gps: Gps = msgspec.field(default_factory=Gps)
    floors: Annotated[list[CompanionFloor], msgspec.Meta(max_length=100)] = []
    nodes: Annotated[list[CompanionNode], msgspec.Meta(max_length=1000)] = []


def parse_file(content: bytes, source: object) -> CompanionFile:
    """Return the building that the YAML describes. Raises InputError, which names `source`."""
    if len(content) > LARGEST_FILE:
        raise InputError(f"{source}: larger than the limit of {LARGEST_FILE // 1024} KB. Check that it is config.yaml.")
    try:
        document = _load_yaml(content, source)
        if not isinstance(document, dict):
            raise InputError(f"{source}: is not ESPresense-companion's config.yaml, which has `floors` and `nodes`.")
        wanted = {key: document.get(key, "") for key in CompanionFile.__struct_fields__}
        return msgspec.convert(_Tidier(source).tidy(wanted), CompanionFile, strict=False)
    except RecursionError:
        raise InputError(f"{source}: is nested too deeply. Check that it is the right file.") from None
    except msgspec.ValidationError as fault:
        problem = str(fault).replace("$.", "").replace("`float`", "a number").replace("`array`", "a list")
        raise InputError(f"{source}: {problem}. Correct that entry; lists are counted from 0.") from None


def _load_yaml(content: bytes, source: object) -> object:
    """Return the YAML's content with every value as text. Raises InputError, which never quotes the file."""
    try:
        import yaml
    except ImportError:
        raise InputError(f"{source}: reading YAML needs PyYAML. Run `pip install 'surefix[home]'`.") from None
    try:
        # This loader leaves every value as text, as the companion does: a room may be called 101, or "no".
        return yaml.load(content, yaml.BaseLoader)
    except yaml.MarkedYAMLError as fault:
        line = f", line {fault.problem_mark.line + 1}" if fault.problem_mark else ""
        raise InputError(f"{source}{line}: is not valid YAML. Check its indentation, quotes and brackets.") from None
    except yaml.YAMLError:
        raise InputError(f"{source}: is not UTF-8 text. Save the file as UTF-8.") from None


class _Tidier:
    """Drops the keys that have no value, and spells numbers and flags as JSON does."""

    def __init__(self, source: object) -> None:
        self._source = source
        self._values = 0

    def tidy(self, value: object, key: str = "") -> object:
        """Return the cleaned value, which stood under `key`. Raises InputError if the file has too many values."""
        self._values += 1
        if self._values > _MOST_VALUES:
            raise InputError(f"{self._source}: holds over {_MOST_VALUES:,} values. Check that it is the right file.")
        if isinstance(value, dict):
            return {name: self.tidy(item, name) for name, item in value.items() if item not in _NOTHING}
        if isinstance(value, list):
            return [self.tidy(item, key) for item in value]
        text = str(value).strip()
        if key in ("id", "name", "floors"):
            return text
        if key in ("stationary", "enabled"):
            return {"yes": "true", "on": "true", "no": "false", "off": "false"}.get(text.lower(), text.lower())
        try:
            return float(text)
        except ValueError:
            return text
