"""Joins survey tables, splits them by spot, and fixes the bundle's settings from the training part."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from surefix._base import InputError
from surefix._bundle import Settings, percent
from surefix._certify import MIN_TRAINING_SPOTS, SurveySize
from surefix._geometry import Frame, Site
from surefix._radio import FloorPlan, Layout
from surefix._signals import Readings, pick_window
from surefix_calibrator._models import Training
from surefix_calibrator._tables import SurveyScans, Table

_MOST_RECEIVERS = 4096  # a model's size and a gateway's memory grow in proportion

# A scan gets a position only if it is roughly like the survey's. These limits are wide, and stop only nonsense.
_ALWAYS_ENOUGH_HEARD = 3
_SPARE_RECEIVERS = 10  # beyond twice the most that a survey scan heard
_SPARE_DB = 20  # beyond the survey's loudest scans


@dataclass(frozen=True)
class Survey:
    """Holds the labelled scans of all the survey's files, grouped into spots."""

    name: str  # its files, for messages
    labeled: SurveyScans
    frame: Frame
    window: float  # seconds over which single readings are gathered into a scan


def join_survey(tables: Sequence[Table], window: float | None = None) -> Survey:
    """Join labelled tables into one survey. Without a `window`, one is picked from their reporting rate.

    Raises InputError if the tables differ in their kind of coordinates, or in having floors.
    """
    name = ", ".join(str(table.path) for table in tables)
    has_floors = [np.isfinite(table.content.labels.floor).all() for table in tables]
    if any(has_floors) and not all(has_floors):
        raise InputError(f"{name}: only some have a floor column. Add it to all, or leave it out with --ignore.")
    positions = np.concatenate([table.content.labels.position for table in tables])
    frame = Frame.around(positions, tables[0].crs or "local")
    readings = [table.content for table in tables if isinstance(table.content, Readings)]
    window = window or pick_window(readings)
    return Survey(name, SurveyScans.of(tables, window, frame), frame, window)


def split_by_spot(survey: Survey, size: SurveySize, seed: int) -> tuple[SurveyScans, SurveyScans]:
    """Split the survey's spots at random, and return the training part and the calibration part.

    The split does not depend on the signal strengths. Raises InputError if there are too few spots.
    """
    labeled = survey.labeled
    spots = np.unique(labeled.spot)
    if len(spots) < size.fewest_spots:
        raise InputError(
            f"{survey.name}: {len(spots)} spots are too few. {percent(1 - size.alpha)} coverage at "
            f"{percent(1 - size.delta)} confidence needs at least {size.fewest_spots}: "
            f"{size.fewest_calibration_spots} to certify and {MIN_TRAINING_SPOTS} to train. "
            + _how_to_get_more(labeled, size.fewest_spots)
            + " With a --site file that has the rooms and the receivers' positions, none is needed to train."
        )
    count = size.calibration_spots(len(spots), one_scan_each=len(labeled.spot) == len(spots))
    held_out = np.random.default_rng([seed, 0]).permutation(spots)[:count]
    calibrates = np.isin(labeled.spot, held_out)
    return labeled.take(np.flatnonzero(~calibrates)), labeled.take(np.flatnonzero(calibrates))


def _how_to_get_more(labeled: SurveyScans, needed: int) -> str:
    """Return advice on how to reach `needed` spots: survey more spots, or walk for longer if the survey is a walk."""
    labels = labeled.scans.labels
    positions = len(np.unique(labels.position[labels.spot == ""], axis=0))
    # A walk has many more positions than spots.
    if positions <= 2 * labeled.spots:
        return f"Survey {needed - labeled.spots} more; more scans at the same spots do not count."
    # The advice asks for a tenth more, because the number of spots in a walk grows in steps rather than evenly.
    times_as_long = 1.1 * needed / labeled.spots
    return (
        f"Its {positions} positions read as a walk, whose scans are too alike to count one by one. Walk about "
        f"{times_as_long:.1f} times as long, over the whole site. If the device stood still at each position, "
        "name the positions in a spot column."
    )


def settings_for(survey: Survey, training: SurveyScans, not_heard: tuple[float, ...]) -> Settings:
    """Return the bundle's receivers, floors and limits on a scan. `not_heard` lists the values that mean silence.

    Raises InputError if there are too many receivers.
    """
    rssi = training.scans.rssi
    heard = ~np.isnan(rssi)
    receivers = tuple(training.scans.receivers[column] for column in np.flatnonzero(heard.any(axis=0)))
    if len(receivers) > _MOST_RECEIVERS:
        raise InputError(
            f"{survey.name}: has {len(receivers)} receivers, over the limit of {_MOST_RECEIVERS}. "
            "Export each building by itself."
        )
    audible = heard.any(axis=1)
    counts = heard.sum(axis=1)[audible]
    mean_rssi = rssi.sum(axis=1, where=heard)[audible] / counts
    floors = training.scans.labels.floor
    return Settings(
        receivers=receivers,
        frame=survey.frame,
        floors=tuple(map(int, np.unique(floors[np.isfinite(floors)]))),
        window=survey.window,
        not_heard=not_heard,
        min_heard=int(min(np.quantile(counts, 0.01), _ALWAYS_ENOUGH_HEARD)),
        max_heard=2 * int(counts.max()) + _SPARE_RECEIVERS,
        max_mean_rssi=float(np.ceil(np.quantile(mean_rssi, 0.999))) + _SPARE_DB,
    )


def answerable_part(labeled: SurveyScans, settings: Settings) -> SurveyScans:
    """Return the scans that a gateway would answer, with the model's receivers as their columns."""
    scans = replace(labeled.scans, receivers=settings.receivers, rssi=labeled.scans.aligned(settings.receivers))
    aligned = replace(labeled, scans=scans)
    usable = settings.answerable(scans.rssi)
    if usable.all():
        return aligned  # spares a copy of a large matrix
    return aligned.take(usable)


def as_training(
    answerable: SurveyScans, settings: Settings, site: Site | None = None, with_layout: bool = False
) -> Training:
    """Return the result of `answerable_part` as the models take it.

    A `site` gives the radio map its rooms and walls. `with_layout` uses its receivers' positions too.
    """
    labels = answerable.scans.labels
    floors = np.array(settings.floors or (0,))
    # The nearest floor, because a calibration spot may lie on one that no training spot does.
    floor = abs(np.nan_to_num(labels.floor)[:, None] - floors).argmin(axis=1)
    _, device = np.unique(labels.device.astype(str), return_inverse=True)
    ground = settings.frame.to_ground(labels.position)
    layout = Layout.of(site, settings.frame, settings.receivers, settings.floors) if site and with_layout else None
    plan = FloorPlan(site, settings.frame, settings.floors) if site and site.rooms else None
    return Training(answerable.scans.rssi, ground, floor, answerable.spot, device, len(floors), layout, plan)
