"""All that the user has chosen and tapped. It is never changed in place, so an older one is an undo.

Places are in metres, with x to the right and y up as the plan is drawn. Times are Unix seconds on this machine.
"""

from pathlib import Path
from typing import Annotated, Literal, Self

import msgspec
from msgspec.structs import replace

from surefix._base import InputError, read_limited, write_atomically
from surefix._geometry import Georeference

VERSION = 1
_LARGEST_JOURNAL = 16 * 2**20  # bytes; several times what the limits on marks and rooms allow

Coordinate = Annotated[float, msgspec.Meta(ge=-1e5, le=1e5)]
Point = tuple[Coordinate, Coordinate]
Kind = Literal["spot", "walk", "check"]


class Outline(msgspec.Struct, frozen=True):
    """A room."""

    name: str
    polygon: tuple[Point, ...]


class Picture(msgspec.Struct, frozen=True):
    """A plan's image, by its name in the folder and its size in pixels."""

    file: Annotated[str, msgspec.Meta(pattern=r"\Aplan-[0-9a-f]+\.(png|jpg)\Z")]
    width: int
    height: int


class Floor(msgspec.Struct, frozen=True):
    """A rectangle, which the picture fills if there is one."""

    number: int
    corner: Point  # bottom left
    size: Point
    picture: Picture | None = None
    is_scaled: bool = True  # until then, a picture has a made-up size
    rooms: tuple[Outline, ...] = ()
    rooms_only: bool | None = None  # whether the site ends at the rooms' walls; None leaves that to their share of it


class Mark(msgspec.Struct, frozen=True):
    """A tap: the tag was at `at` from `time` until `until`."""

    id: int
    kind: Kind
    device: str
    floor: int
    at: Point
    time: float
    until: float
    is_joined: bool = False  # the tag came straight here from the mark before
    is_waiting: bool = False  # a stop on a walk, whose `until` is a plan until the walker leaves


class Goal(msgspec.Struct, frozen=True):
    """Where the user is sent next."""

    kind: Kind
    floor: int
    at: Point
    is_stop: bool = False


class Journal(msgspec.Struct, frozen=True, kw_only=True):
    version: int = VERSION
    seed: int  # of the check walk's route
    tag: str | None = None
    feeds: tuple[str, ...] = ()
    averaging: float | None = None  # seconds that a report is a mean over; None for what the feed is known to do
    floors: tuple[Floor, ...] = ()
    georeference: Georeference | None = None
    marks: tuple[Mark, ...] = ()  # in time order
    is_walking: bool = False  # the next tap goes on from the last mark
    to_redo: tuple[Goal, ...] = ()
    route_step: int = 0  # how many of the route's places were reached or skipped
    stops_next: bool = False  # whether the next of them is a stop
    walking_asked: float = 0.0  # seconds of check walk, where an export has asked for more than is usual
    calibrated_on: str | None = None  # a digest of the marks behind the bundle
    is_live: bool = False
    edit_keys: tuple[str, ...] = ()  # of the latest edits, so that one which is sent twice is made once

    def floor(self, number: int) -> Floor:
        """Raises InputError if there is none."""
        for floor in self.floors:
            if floor.number == number:
                return floor
        raise InputError(f"Floor {number} has no plan or size yet. Give it one under Plan.")

    def with_floor(self, floor: Floor) -> Self:
        """With this floor, in place of any of its number."""
        others = [other for other in self.floors if other.number != floor.number]
        return replace(self, floors=tuple(sorted([*others, floor], key=lambda one: one.number)))

    @property
    def has_floors(self) -> bool:
        """Whether the files name floors. Those of a site that is all on floor 0 do not."""
        return any(floor.number != 0 for floor in self.floors)


class _Version(msgspec.Struct):
    version: int


def read_journal(path: Path) -> Journal:
    """Raises InputError if the file is damaged or too new."""
    content = read_limited(path, _LARGEST_JOURNAL)
    try:
        version = msgspec.json.decode(content, type=_Version).version
        if version > VERSION:
            raise InputError(f"{path}: has version {version}, and this Surefix reads {VERSION}. Upgrade Surefix.")
        return msgspec.json.decode(content, type=Journal)
    except (msgspec.DecodeError, UnicodeError) as cause:
        raise InputError(f"{path}: is damaged, or is no set-up journal. Restore it, or use another folder.") from cause


def write_journal(journal: Journal, path: Path) -> None:
    """Returns once it is on the disk. Raises SurefixError if it cannot be written."""
    write_atomically(path, msgspec.json.encode(journal))
