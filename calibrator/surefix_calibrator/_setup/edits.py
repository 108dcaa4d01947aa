"""Defines the changes that the page may ask for. Each gives a new journal, or raises InputError and changes nothing."""

import re
from typing import Annotated, Any

import msgspec
from msgspec.structs import replace

from surefix._base import InputError
from surefix._signals import MAX_ID_LENGTH, is_valid_id
from surefix_calibrator._setup.journal import Journal, Point
from surefix_calibrator._setup.progress import Progress

FloorNumber = Annotated[int, msgspec.Meta(ge=-20, le=200)]
_MOST_HIDDEN = 500  # devices; past that, the one that was hidden first shows again
_LONGEST_WAIT = 86_400.0  # seconds that a phone may have kept an edit while it could not send it


class Edit(msgspec.Struct, frozen=True, kw_only=True, tag_field="do", forbid_unknown_fields=True):
    """Describes one change that the user made on the page.

    `key` is the sender's own name for it, so that an edit which is sent twice is made once. `age` is the seconds since
    the user made it.
    """

    key: Annotated[str, msgspec.Meta(max_length=40)] = ""
    age: Annotated[float, msgspec.Meta(ge=0, le=_LONGEST_WAIT)] = 0.0

    def apply(self, progress: Progress, time: float) -> Journal:
        """Return `progress.journal` with this edit, which the user made at `time`."""
        raise NotImplementedError


class ChooseTag(Edit, frozen=True, tag="choose_tag"):
    """Say which device the user carries."""

    name: str

    def apply(self, progress: Progress, time: float) -> Journal:
        return replace(progress.journal, tag=checked_name(self.name, "tag"), is_walking=False)


class SetAveraging(Edit, frozen=True, tag="set_averaging"):
    """Say over how many seconds the feed averages, or with None leave that to Surefix."""

    seconds: Annotated[float, msgspec.Meta(ge=0, le=60)] | None

    def apply(self, progress: Progress, time: float) -> Journal:
        return replace(progress.journal, averaging=self.seconds)


class HideDevice(Edit, frozen=True, tag="hide_device"):
    """Keep a device off the page, or show it again. The gateway goes on publishing it."""

    device: str
    is_hidden: bool

    def apply(self, progress: Progress, time: float) -> Journal:
        """Add the device to the journal's hidden devices, or take it off that list."""
        device = checked_name(self.device, "device")
        hidden = [other for other in progress.journal.hidden if other != device]
        if self.is_hidden:
            hidden.append(device)
        return replace(progress.journal, hidden=tuple(hidden[-_MOST_HIDDEN:]))


def checked_name(name: str, owner: str) -> str:
    """Return the name without spaces round it. Raises InputError if it could not stand in a topic or a file."""
    name = name.strip()
    if not is_valid_id(name):
        raise InputError(f"Give the {owner} a name of 1 to {MAX_ID_LENGTH} characters, on one line.")
    return name


def to_centimetres(point: Point) -> Point:
    """Return the point rounded to centimetres."""
    return round(point[0], 2), round(point[1], 2)


def read_edit(body: bytes, decoder: msgspec.json.Decoder[Any]) -> Edit:
    """Return the edit in a request's body. Raises InputError, which names the field at fault."""
    try:
        edit: Edit = decoder.decode(body)
    except msgspec.ValidationError as cause:
        problem, _, where = str(cause).partition(" - at ")
        field = (re.findall(r"[a-z_]+", where) or ["request"])[-1]
        problem = problem.replace("`float`", "a number").replace("`int`", "a whole number").replace("`", "")
        raise InputError(f"The {field} cannot be used. {problem}.") from None
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise InputError("The request is not JSON.") from None
    return edit
