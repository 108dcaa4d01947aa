"""Uses a site file's rooms and receivers to add to a survey, or to do without one."""

import numpy as np

from surefix._base import Floats, InputError
from surefix._bundle import Settings
from surefix._geometry import Crs, Frame, Site, spot_means
from surefix._signals import Labels, Scans, receiver_key
from surefix_calibrator._tables import SurveyScans
from surefix_calibrator._training.placement import (
    FEWEST_PLACES,
    FloorReceivers,
    check_against_scans,
    check_against_spots,
)
from surefix_calibrator._training.survey import Survey

FEWEST_PLACED = 3  # receivers; two cannot tell one side of their line from the other
_SMALLEST_SITE = 1.0  # metres; rooms that span less are in degrees
_LOUDEST_MEAN = -20.0  # dBm; no scan averages more, even beside a receiver
_MOST_CHECKED = 100  # receivers on a floor, since the check's time grows as their square
_MOST_NAMED = 5


def places_receivers(site: Site | None) -> bool:
    """Return whether a model can be built from the site file alone."""
    return site is not None and bool(site.rooms) and len(site.receivers) >= FEWEST_PLACED


def empty_survey(site: Site | None, crs: Crs, window: float) -> Survey:
    """Return a survey with no spots, in a frame around the site's rooms. Raises InputError if the site will not do."""
    if site is None or not places_receivers(site):
        raise InputError(
            f"Name a survey. Or, to start without one, pass a --site file with the rooms and at least {FEWEST_PLACED} "
            "receivers; docs/labels.md shows how."
        )
    corners = np.concatenate([room.polygon for room in site.rooms])
    frame = Frame.around(corners, crs)
    if np.ptp(frame.to_ground(corners), axis=0).max() < _SMALLEST_SITE:
        raise InputError("The site file's rooms span less than a metre. If they are in degrees, pass --crs wgs84.")
    no_text = np.empty(0, dtype=object)
    labels = Labels(time=np.empty(0), device=no_text, position=np.empty((0, 2)), floor=np.empty(0), spot=no_text)
    scans = Scans((), np.empty((0, 0), dtype=np.float32), labels)
    return Survey("the site file", SurveyScans(scans, np.empty(0, dtype=np.intp)), frame, window)


def settings_from_site(site: Site, survey: Survey, training: SurveyScans, not_heard: tuple[float, ...]) -> Settings:
    """Return a bundle's settings from the site file, for a survey with too few training spots to derive them.

    The bundle gets only the receivers that the site file places. Raises InputError if the site has several floors and
    the survey does not say which floor each spot is on.
    """
    by_key = {receiver_key(receiver.id): receiver.id for receiver in site.receivers}
    floors = {part.floor for part in site.rooms if part.floor is not None}
    floors |= {part.floor for part in site.receivers if part.floor is not None}
    if np.isnan(survey.labeled.scans.labels.floor).any():
        if len(floors) > 1:
            raise InputError(
                f"{survey.name}: has no floor column, but the site file has {len(floors)} floors. Add one."
            )
        floors = set()
    else:
        floors |= set(map(int, training.scans.labels.floor))
    return Settings(
        receivers=tuple(by_key[key] for key in sorted(by_key)),
        frame=survey.frame,
        floors=tuple(sorted(floors)),
        window=survey.window,
        not_heard=not_heard,
        min_heard=min(FEWEST_PLACED, len(by_key) - 1),
        max_heard=len(by_key),
        max_mean_rssi=_LOUDEST_MEAN,
    )


def check_site(site: Site, frame: Frame, labeled: SurveyScans, unlabeled: Scans | None) -> list[str]:
    """Return a warning for each mistake in the site file's receivers that the scans show."""
    recorded = [scans for scans in (labeled.scans, unlabeled) if scans is not None and len(scans)]
    warnings = _mismatched_ids(site, recorded) if recorded else []
    floors = {receiver.floor for receiver in site.receivers}
    for floor in sorted(floors, key=str):
        own = [receiver for receiver in site.receivers if receiver.floor == floor][:_MOST_CHECKED]
        outlines = [room.polygon for room in site.rooms if room.is_on(floor)]
        positions = [(receiver.x, receiver.y) for receiver in own]
        area = np.concatenate(outlines or [positions])
        names = [receiver.id for receiver in own]
        receivers = FloorReceivers(names, frame.to_ground(np.array(positions)), frame.to_ground(area), frame)
        spots = labeled.take(labeled.scans.labels.floor == floor) if len(floors) > 1 else labeled
        if spots.spots >= FEWEST_PLACES:
            warnings += check_against_spots(receivers, *_spot_levels(spots, names, frame))
        elif unlabeled is not None and len(floors) == 1:
            warnings += check_against_scans(receivers, unlabeled.aligned(names))
    return warnings


def _spot_levels(spots: SurveyScans, names: list[str], frame: Frame) -> tuple[Floats, Floats]:
    """Return each spot's ground metres, and its mean dBm at each of these receivers, or NaN."""
    rssi = spots.scans.aligned(names)
    rate = spot_means(~np.isnan(rssi), spots.spot)
    levels = spot_means(np.nan_to_num(rssi), spots.spot) / np.where(rate > 0, rate, np.nan)
    return spot_means(frame.to_ground(spots.scans.labels.position), spots.spot), levels


def _mismatched_ids(site: Site, recorded: list[Scans]) -> list[str]:
    """Return a warning for the receivers that nothing heard, and one for those that have no position."""
    heard = {receiver_key(name): name for scans in recorded for name in scans.receivers}
    placed = {receiver_key(receiver.id): receiver.id for receiver in site.receivers}
    silent = [name for key, name in placed.items() if key not in heard]
    unplaced = [name for key, name in heard.items() if key not in placed]
    sentences = []
    if silent:
        sentences.append(f"no scan has the receiver(s) {_named(silent)}.")
    if unplaced:
        sentences.append(f"the receiver(s) {_named(unplaced)} were heard, but the site file does not place them.")
    return [f"Check the plan: {sentence}" for sentence in sentences]


def _named(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(map(repr, names[:_MOST_NAMED])) + (f" and {more} more" if more > 0 else "")
