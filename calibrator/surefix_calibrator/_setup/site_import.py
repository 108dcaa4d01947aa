"""Takes in a site that was drawn elsewhere: a site file of the user's own, or ESPresense-companion's config."""

import logging
import math
from collections.abc import Sequence

import msgspec
import numpy as np
from msgspec.structs import replace

from surefix._base import InputError
from surefix._geometry import Plan, Site, SiteFile
from surefix_calibrator._setup.edits import Edit
from surefix_calibrator._setup.folder import SITE_FILE, Folder
from surefix_calibrator._setup.images import checked_picture
from surefix_calibrator._setup.journal import Floor, Journal, Outline, Picture, PlacedReceiver
from surefix_calibrator._setup.progress import Progress
from surefix_calibrator._setup.site_edits import MOST_FLOORS, with_checked_floor

log = logging.getLogger(__name__)


class ImportSite(Edit, frozen=True, tag="import_site"):
    """Replace every floor with those of an uploaded site."""

    site: SiteFile

    def apply(self, progress: Progress, time: float) -> Journal:
        """Replace the floors with the imported site's. Raises InputError if any tap has been made."""
        if progress.journal.marks:
            raise InputError("This site has been measured on its present plan. Import into a new folder.")
        return replace(_with_site(progress.journal, self.site, ()), is_bundle_void=True)


def with_own_site_file(journal: Journal, folder: Folder) -> Journal:
    """Return the journal with the floors of the site file that the user put in the folder, if the page can show it."""
    try:
        site = Site(folder / SITE_FILE)
        upright = [
            (plan, content, checked_picture(content))
            for plan, (_, content) in zip(site.plans, site.images, strict=True)
            if (plan.x_axis, plan.y_axis) == ("right", "up")
        ]
        file = SiteFile(site.georeference, [], site.rooms, site.receivers)
        journal = _with_site(journal, file, [(plan, picture) for plan, _, picture in upright])
    except InputError as error:
        log.warning("The page cannot edit %s, though the gateway reads it. %s", folder / SITE_FILE, error)
        return journal
    for _, content, picture in upright:
        folder.write(picture.file, content)
    return journal


def _with_site(journal: Journal, site: SiteFile, pictures: Sequence[tuple[Plan, Picture]]) -> Journal:
    """Return the journal with its floors and georeference replaced by the site's. Raises InputError."""
    named = {room.floor for room in site.rooms} | {receiver.floor for receiver in site.receivers}
    named |= {plan.floor for plan, _ in pictures}
    numbers = sorted(number for number in named if number is not None) or ([0] if named else [])
    if len(numbers) > MOST_FLOORS:
        raise InputError(f"A site has at most {MOST_FLOORS} floors.")
    journal = replace(journal, floors=(), georeference=site.georeference)
    for number in numbers:
        journal = with_checked_floor(journal, _floor(number, site, pictures))
    # Decoding the journal again checks the limits on its coordinates.
    try:
        return msgspec.json.decode(msgspec.json.encode(journal), type=Journal)
    except msgspec.ValidationError:
        raise InputError("Its places must be in metres, within 100 km of the point 0, 0.") from None


def _floor(number: int, site: SiteFile, pictures: Sequence[tuple[Plan, Picture]]) -> Floor:
    """Return one floor of a site file. Its extent is that of its plan, or else that of its rooms and receivers."""
    rooms = tuple(Outline(room.name, tuple(room.polygon)) for room in site.rooms if room.is_on(number))
    receivers = tuple(PlacedReceiver(one.id, (one.x, one.y)) for one in site.receivers if one.floor in (None, number))
    for plan, picture in pictures:
        if plan.floor in (None, number):
            scale = plan.metres_per_pixel
            left = plan.origin[0] - plan.origin_pixel[0] * scale
            bottom = plan.origin[1] - (picture.height - plan.origin_pixel[1]) * scale
            size = (picture.width * scale, picture.height * scale)
            return Floor(number, (left, bottom), size, picture, rooms=rooms, receivers=receivers)
    points = np.array([*(corner for room in rooms for corner in room.polygon), *(one.at for one in receivers)])
    left, bottom = points.min(axis=0).tolist()
    width, depth = np.ptp(points, axis=0).tolist()
    if rooms:
        return Floor(number, (left, bottom), (width, depth), rooms=rooms, receivers=receivers)
    # A floor with only a receiver or two has no extent of its own.
    return Floor(number, (left, bottom), (math.floor(width) + 1, math.floor(depth) + 1), receivers=receivers)
