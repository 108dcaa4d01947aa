"""Defines the journal, which holds all that the user has chosen and tapped.

A journal is never changed in place, so an edit is undone by going back to the journal before it.
Places are in metres, with x to the right and y up as the plan is drawn. Times are Unix seconds on this machine.
"""

from pathlib import Path
from typing import Annotated, Literal, Self

import msgspec
from msgspec.structs import replace

from surefix._base import InputError, read_limited, write_atomically
from surefix._certify import SurveySize
from surefix._geometry import Georeference

VERSION = 2  # adds receivers and stops at rings. Version 1 still opens
_LARGEST_JOURNAL = 16 * 2**20  # bytes; several times what the limits on marks and rooms allow

Coordinate = Annotated[float, msgspec.Meta(ge=-1e5, le=1e5)]
Point = tuple[Coordinate, Coordinate]
# "spot" and "walk" belong to the survey, which trains the model. "stop" and "check" are held out to certify it.
Kind = Literal["spot", "walk", "stop", "check"]
FIRST_ROUND = SurveySize().fewest_calibration_spots + 1  # stops; one is spare, in case export cannot use them all


class Outline(msgspec.Struct, frozen=True):
    """Holds a room's name and its corners."""

    name: str
    polygon: tuple[Point, ...]


class Picture(msgspec.Struct, frozen=True):
    """Names a plan's image in the folder, and gives its size in pixels."""

    file: Annotated[str, msgspec.Meta(pattern=r"\Aplan-[0-9a-f]+\.(png|jpg)\Z")]
    width: int
    height: int


class PlacedReceiver(msgspec.Struct, frozen=True):
    """Says where the user has put a receiver on the plan."""

    id: str
    at: Point


class Floor(msgspec.Struct, frozen=True):
    """Describes one floor of the site as a rectangle. If it has a picture, that fills the rectangle."""

    number: int
    corner: Point  # bottom left
    size: Point
    picture: Picture | None = None
    is_scaled: bool = True  # until then, a picture has a made-up size
    rooms: tuple[Outline, ...] = ()
    rooms_only: bool | None = None  # whether the site ends at the rooms' walls; None means that it does
    receivers: tuple[PlacedReceiver, ...] = ()
    new_picture: Picture | None = None  # it replaces `picture` once the user has lined it up


class Mark(msgspec.Struct, frozen=True):
    """Records a tap, which says that the tag was at `at` from `time` until `until`."""

    id: int
    kind: Kind
    device: str
    floor: int
    at: Point
    time: float
    until: float
    is_joined: bool = False  # the tag came straight here from the mark before
    is_waiting: bool = False  # only in version 1, whose check walk had stops in it
    ring: int | None = None  # the number of a stop's ring


class Goal(msgspec.Struct, frozen=True):
    """Where the user is sent next."""

    kind: Kind
    floor: int
    at: Point
    is_stop: bool = False  # only in version 1
    ring: int | None = None


class Milestone(msgspec.Struct, frozen=True):
    """Records the radii that one calibration certified, in metres."""

    stops: int
    still_radius: float
    moving_radius: float | None


class PageSettings(msgspec.Struct, frozen=True):
    """Holds the parts of the config that were set on the page."""

    aliases: dict[str, str] = {}
    receiver_aliases: dict[str, str] = {}
    home_assistant: bool = False
    history_days: float = 0.0


class Journal(msgspec.Struct, frozen=True, kw_only=True):
    """Holds all of the user's choices and taps. It is stored as setup.json."""

    version: int = VERSION
    seed: int  # of the rings and the check walk's route
    tag: str | None = None
    feeds: tuple[str, ...] = ()
    averaging: float | None = None  # seconds that a report is a mean over; None for what the feed is known to do
    floors: tuple[Floor, ...] = ()
    georeference: Georeference | None = None
    marks: tuple[Mark, ...] = ()  # in time order
    is_walking: bool = False  # the next tap goes on from the last mark
    to_redo: tuple[Goal, ...] = ()
    route_step: int = 0  # how many of the route's places were reached or skipped
    stops_next: bool = False  # only in version 1
    walking_asked: float = 0.0  # seconds of check walk, where an export has asked for more than is usual
    calibrated_on: str | None = None  # a digest of the marks behind the bundle
    is_live: bool = False  # only in version 1; a bundle is now always served
    edit_keys: tuple[str, ...] = ()  # of the latest edits, so that one which is sent twice is made once
    is_espresense_raw: bool = False  # its firmware sends single packets, and not means
    first_ring: int = 0  # rings with lower numbers belong to stops that the user threw away
    rings_wanted: int = FIRST_ROUND
    ringed_square_metres: float = 0.0  # the site's area when the first stop was made
    skipped_rings: tuple[int, ...] = ()
    skipped_places: tuple[Goal, ...] = ()  # of the survey, that the user could not reach
    measured_since: float = 0.0  # earlier marks were made with other receivers, and no longer count
    certified_at: float | None = None  # when the last mark behind the certified bundle ended
    certificate_id: str | None = None  # of the last bundle that the page made or was given
    is_bundle_void: bool = False  # a receiver or the plan's coordinates have moved since the bundle was made
    left_out: tuple[str, ...] = ()  # new receivers that the user does not want
    hidden: tuple[str, ...] = ()  # devices that the page does not show
    page_settings: PageSettings = msgspec.field(default_factory=PageSettings)
    milestones: tuple[Milestone, ...] = ()
    plan_warnings: tuple[str, ...] = ()  # from the last export

    @property
    def receivers(self) -> list[PlacedReceiver]:
        """Return the receivers on the plans of all floors."""
        return [receiver for floor in self.floors for receiver in floor.receivers]

    def floor(self, number: int) -> Floor:
        """Return the floor of this number. Raises InputError if there is none."""
        for floor in self.floors:
            if floor.number == number:
                return floor
        raise InputError(f"Floor {number} has no plan or size yet. Give it one under Plan.")

    def with_floor(self, floor: Floor) -> Self:
        """Return a journal with this floor, in place of any of its number."""
        others = [other for other in self.floors if other.number != floor.number]
        return replace(self, floors=tuple(sorted([*others, floor], key=lambda one: one.number)))

    @property
    def has_floors(self) -> bool:
        """Return whether the written files need floor numbers. They do unless the whole site is on floor 0."""
        return any(floor.number != 0 for floor in self.floors)


class _Version(msgspec.Struct):
    version: int


def read_journal(path: Path) -> Journal:
    """Return the journal in this file. Raises InputError if the file is damaged or too new."""
    content = read_limited(path, _LARGEST_JOURNAL)
    try:
        version = msgspec.json.decode(content, type=_Version).version
        if version > VERSION:
            raise InputError(f"{path}: has version {version}, and this Surefix reads {VERSION}. Upgrade Surefix.")
        return msgspec.json.decode(content, type=Journal)
    except (msgspec.DecodeError, UnicodeError) as cause:
        raise InputError(f"{path}: is damaged, or is no set-up journal. Restore it, or use another folder.") from cause


def write_journal(journal: Journal, path: Path) -> None:
    """Write the journal, and return once it is on the disk. Raises SurefixError if it cannot be written."""
    write_atomically(path, msgspec.json.encode(replace(journal, version=VERSION)))
