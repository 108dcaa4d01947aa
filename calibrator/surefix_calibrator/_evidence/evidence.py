"""Turns labelled scans that no model saw into the evidence that a bundle keeps: still spots, and a check walk."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from surefix._base import Array, InputError, Ints
from surefix._bundle import HeldOut, Settings, percent
from surefix._certify import SurveySize, betting_order, rank_within
from surefix._geometry import at_most_per_spot, find_spots
from surefix._signals import Scans
from surefix_calibrator._evidence.walks import (
    cut_stretches,
    device_numbers,
    find_stops,
    find_tracks,
    is_timed_walk,
    just_started,
    stretch_seconds,
)
from surefix_calibrator._tables import SurveyScans, Table, require_frame

log = logging.getLogger(__name__)

_SCANS_PER_SPOT = 100  # more add nothing to a spot's share of misses
_MOST_WALK_SCANS = 10_000  # A gateway replays all of these scans whenever it certifies again without a faulty receiver.
_STILL_SHARE = 0.9  # timed spots are replayed as tracks if this share of their scans comes from a device at rest
# The fewest stretches certify only if almost no scan misses, so the advice asks for this many times more.
_SPARE = 1.25


@dataclass(frozen=True)
class Evidence:
    """Holds labelled scans that can certify a bundle, numbered by still spot and by stretch of a walk."""

    held_out: HeldOut
    scans: Scans  # row for row, with the bundle's receivers as columns
    walked: float = 0.0  # seconds, if it is a walk

    @property
    def spots(self) -> int:
        """Return the number of still spots."""
        return int(self.held_out.spot.max(initial=-1)) + 1

    @property
    def stretches(self) -> int:
        """Return the number of stretches of the walk."""
        return int(self.held_out.stretch.max(initial=-1)) + 1

    @property
    def at_spots(self) -> SurveyScans:
        """Return the scans that belong to still spots, each labelled with its true position at its own time."""
        rows = self.held_out.spot >= 0
        scans = self.scans.take(rows)
        labels = replace(scans.labels, position=scans.truth)
        return SurveyScans(Scans(scans.receivers, scans.rssi, labels), self.held_out.spot[rows])

    def without(self, kind: str) -> "Evidence":
        """Return a copy with no spots if `kind` is "spot", or with no stretches if it is "stretch"."""
        cleared: dict[str, Array] = {kind: np.full(len(self.held_out), -1)}
        return replace(self, held_out=replace(self.held_out, **cleared))


def is_check_walk(table: Table, settings: Settings) -> bool:
    """Return whether a labelled table follows a moving device."""
    labels = table.content.labels
    return is_timed_walk(labels, settings.frame.to_ground(labels.position))


def table_evidence(table: Table, settings: Settings, seed: int) -> Evidence:
    """Return the evidence in a labelled table, whether it holds still spots or a walk with stops.

    Scans that would get no position are left out. Raises InputError if the coordinates are not the survey's.
    """
    if not is_check_walk(table, settings):
        return spot_evidence(SurveyScans.of([table], settings.window, settings.frame, settings.hold), settings, seed)
    require_frame(table, settings.frame)
    scans = _answerable(table.scans(settings.window, settings.hold), settings)
    if not len(scans):
        return spot_evidence(SurveyScans(scans, np.empty(0, np.intp)), settings, seed)
    # Sort the walk by device and time, and cut it into unbroken tracks.
    order = np.lexsort((scans.labels.time, device_numbers(scans.labels)))
    scans = scans.take(order[:_MOST_WALK_SCANS])
    time = scans.labels.time
    ground = settings.frame.to_ground(scans.truth)
    track = find_tracks(device_numbers(scans.labels), time, ground)
    # Tell the stops from the walking, and cut the walking into stretches.
    signal_age = settings.signal_age if scans.are_windows else 0.0
    at_stop, is_settled = find_stops(track, time, ground, signal_age)
    walking = ~at_stop & ~just_started(at_stop, track, time, signal_age)
    stretch, walked = cut_stretches(track, time, ground, walking, stretch_seconds(signal_age))

    # The settled scans at the stops become spots. Every other scan has the spot -1.
    spot = np.full(len(scans), -1)
    if is_settled.any():
        # Each stop gets a name, so that `find_spots` treats it as one spot, and merges two stops only if they are at
        # the same place.
        starts_track = np.diff(track, prepend=0).astype(bool)
        stop = np.cumsum(np.diff(is_settled, prepend=False) | starts_track)
        labels = replace(scans.labels, spot=stop.astype(str).astype(object)).take(is_settled)
        spot[is_settled] = find_spots(labels, ground[is_settled], np.zeros(is_settled.sum(), dtype=np.intp))
        spot[rank_within(spot) >= _SCANS_PER_SPOT] = -1
    return Evidence(_held_out(scans, settings, track, spot, stretch, seed), scans, walked)


def spot_evidence(labeled: SurveyScans, settings: Settings, seed: int) -> Evidence:
    """Return the evidence in labelled spots. Scans that would get no position are left out.

    Timed windows from a device that stood still are kept in order as tracks, so that they can certify the tracker.
    """
    aligned = labeled.scans.aligned(settings.receivers)
    labeled = replace(labeled, scans=replace(labeled.scans, receivers=settings.receivers, rssi=aligned))
    labeled = labeled.take(settings.answerable(aligned))
    # Timed windows: keep them as tracks, if enough of them come from a device that stood still.
    if labeled.scans.are_windows and np.isfinite(labeled.scans.labels.time).all() and labeled.spots:
        device = device_numbers(labeled.scans.labels)
        order = np.lexsort((labeled.scans.labels.time, device, labeled.spot))
        stays = labeled.take(order)
        time = stays.scans.labels.time
        ground = settings.frame.to_ground(stays.scans.truth)
        device_at_spot = device[order] + stays.spot * (device.max() + 1)  # so that each spot starts a new track
        track = find_tracks(device_at_spot, time, ground)
        at_stop, _ = find_stops(track, time, ground, 0.0)
        has_several_scans = np.bincount(track)[track] > 1
        if (at_stop & has_several_scans).mean() >= _STILL_SHARE:
            rows = rank_within(stays.spot) < _SCANS_PER_SPOT
            return _of_spots(stays.take(rows), settings, track[rows], seed)
    # Otherwise, sample each spot's scans, with no tracks. The 5 gives this draw its own random stream.
    labeled = labeled.take(at_most_per_spot(labeled.spot, _SCANS_PER_SPOT, np.random.default_rng([seed, 5])))
    return _of_spots(labeled, settings, np.full(len(labeled.spot), -1), seed)


def _of_spots(labeled: SurveyScans, settings: Settings, track: Ints, seed: int) -> Evidence:
    """Return the evidence for still spots, with no walk. `track` is -1 for scans that belong to no track."""
    no_stretch = np.full(len(track), -1)
    return Evidence(_held_out(labeled.scans, settings, track, labeled.spot, no_stretch, seed), labeled.scans)


def _answerable(scans: Scans, settings: Settings) -> Scans:
    """Return the scans that would get a position, with the bundle's receivers as their columns."""
    scans = replace(scans, receivers=settings.receivers, rssi=scans.aligned(settings.receivers))
    return scans.take(settings.answerable(scans.rssi))


def _held_out(scans: Scans, settings: Settings, track: Ints, spot: Ints, stretch: Ints, seed: int) -> HeldOut:
    """Return the scans in the form that a bundle stores, with spots and stretches numbered in random order."""
    track_start = scans.labels.time[np.searchsorted(track, track)]
    time = np.where(track >= 0, scans.labels.time - track_start, 0.0)
    on_floor = np.nan_to_num(scans.labels.floor)[:, None] == np.array(settings.floors or (0,))
    is_known = on_floor.any(axis=1) & np.isfinite(scans.labels.floor)
    return HeldOut.of(
        scans.rssi,
        time=time,
        track=track,
        truth=settings.frame.to_ground(scans.truth),
        floor=np.where(is_known, on_floor.argmax(axis=1), -1),
        spot=betting_order(spot, seed),
        stretch=betting_order(stretch, seed),
    )


def require_spots(count: int, size: SurveySize, source: object) -> None:
    """Raise InputError, naming `source`, if `count` calibration spots are too few to certify."""
    needed = size.fewest_calibration_spots
    if count < needed:
        raise InputError(
            f"{source}: {count} usable spots are too few. {percent(1 - size.alpha)} coverage at "
            f"{percent(1 - size.delta)} confidence needs at least {needed} calibration spots with {size.method}. "
            f"Survey {needed - count} more."
        )


def walking_seconds_wanted(signal_age: float, window: float, size: SurveySize) -> float:
    """Return how many seconds of walking, without stops, should be enough to certify moving devices.

    `signal_age` and `window` are the feed's, in seconds.
    """
    whole_windows = math.ceil(stretch_seconds(signal_age) / window) * window
    return _SPARE * size.fewest_calibration_spots * whole_windows


def with_enough_walk(evidence: Evidence, settings: Settings, size: SurveySize, source: object) -> Evidence:
    """Check that a walk is long enough to certify moving devices, and return the evidence that can be used.

    If the walk is too short but has enough stops, only the stops are returned, with a warning. If it has neither,
    InputError says how much longer to walk.
    """
    needed = size.fewest_calibration_spots
    if not evidence.walked or evidence.stretches >= needed:
        return evidence
    seconds_per_stretch = stretch_seconds(settings.signal_age) + settings.window
    if evidence.stretches:
        seconds_per_stretch = evidence.walked / evidence.stretches
    minutes = math.ceil((_SPARE * needed - evidence.stretches) * seconds_per_stretch / 60)
    problem = (
        f"{source}: {evidence.walked / 60:.1f} minutes of walking make {evidence.stretches} independent stretches, "
        f"and certifying moving devices takes at least {needed}. Walk for about {minutes} more minute(s), "
        "all over the site."
    )
    if evidence.spots and settings.is_slow_feed:
        problem += f" Keep moving: with this feed, the first {settings.signal_age:.0f} s after a stop do not count."
    if evidence.spots < needed:
        raise InputError(problem)
    log.warning("%s Only its stops are used", problem)
    return replace(evidence.without("stretch"), walked=0.0)
