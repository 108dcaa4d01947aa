"""Finds the tracks, stops and stretches in timed labels. No signal strength is looked at.

A track is an unbroken recording of one device. A stop is a part of a track in which the device stood still. A stretch
is a short part of a track in which it walked.

A walk has far fewer independent samples than scans, because the tracker remembers and fading changes slowly. So a
walk's evidence is counted in stretches, as a survey's is counted in spots.
"""

import math

import numpy as np

from surefix._base import Bools, Floats, Ints
from surefix._signals import Labels

_TOP_SPEED = 3.0  # m/s; a label that moves faster has jumped to another spot
_LONGEST_STEP = 10.0  # seconds at one position, for a device that is passing through
_SHORTEST_WALK = 15.0  # seconds
_PASSING_SHARE = 0.6  # a file is a walk if this share of its changes of position could be a walker's steps
_BREAK = 30.0  # seconds of silence that end a track
_STOP_METRES = 0.15  # as for the spots of a survey
_STOP_SECONDS = 10.0
_STRETCH_SECONDS = 8.0  # twice the moving filter's memory on raw packets
_STRETCH_AGES = 1.4  # times the signals' age; on ESPresense that is 15 s, the length of its trailing mean
_STRETCH_METRES = 1.0  # a slow robot needs longer to leave the fading of one place
_SETTLING_AGES = 1.8  # times the signals' mean age; a scan's oldest signals are nearly twice as old as that


def device_numbers(labels: Labels) -> Ints:
    """Return a device number, from 0, for each row.

    If no two rows share a device, all rows get the number 0. That is because the table reader makes up a device for
    each row when the file names none.
    """
    number = np.unique(labels.device.astype(str), return_inverse=True)[1]
    return np.zeros_like(number) if number.max() + 1 == len(number) else number


def is_timed_walk(labels: Labels, ground: Floats) -> bool:
    """Return whether the rows follow a moving device. `ground` holds their (rows, 2) positions in metres.

    Rows that lack times, or that all have a spot name, are never taken as a walk.
    """
    if not np.isfinite(labels.time).all() or (labels.spot != "").all():
        return False
    device = device_numbers(labels)
    order = np.lexsort((labels.time, device))
    has_moved = np.linalg.norm(np.diff(ground[order], axis=0), axis=1) > 0
    arrivals = order[np.concatenate([[True], has_moved])]
    seconds = np.diff(labels.time[arrivals])
    metres = np.linalg.norm(np.diff(ground[arrivals], axis=0), axis=1)
    # The slack is for readings that come a millisecond apart with labels from a jittery camera.
    is_step = (np.diff(device[arrivals]) == 0) & (seconds <= _LONGEST_STEP) & (metres <= _TOP_SPEED * seconds + 0.3)
    return bool(seconds[is_step].sum() >= _SHORTEST_WALK and is_step.mean() >= _PASSING_SHARE)


def find_tracks(device: Ints, time: Floats, ground: Floats) -> Ints:
    """Return each scan's track number. The scans must be sorted by device, and then by time."""
    seconds = np.diff(time)
    metres = np.linalg.norm(np.diff(ground, axis=0), axis=1)
    # A track ends at another device, a long gap, or a jump too far to walk, with 1 m of slack.
    is_break = (np.diff(device) != 0) | (seconds > _BREAK) | (metres > _TOP_SPEED * seconds + 1)
    return np.concatenate([[0], np.cumsum(is_break)])


def find_stops(track: Ints, time: Floats, ground: Floats, signal_age: float) -> tuple[Bools, Bools]:
    """Return two masks over the scans: those taken at a stop, and those whose signals all come from that stop.

    The two differ on a slow feed, whose first scans at a stop still average in signals from the way there.
    """
    at_stop = np.zeros(len(track), dtype=np.bool_)
    is_settled = at_stop.copy()
    places = ground.tolist()
    # Each run of scans, from `start` to `end`, stays near its first place and within one track.
    start = 0
    for end in range(1, len(track) + 1):
        goes_on = end < len(track) and track[end] == track[start]
        if goes_on and math.dist(places[end], places[start]) <= _STOP_METRES:
            continue
        starts_track = start == 0 or track[start - 1] != track[start]
        waited = time[start:end] - time[start]
        # A run is a stop if it lasts long enough, or if it is the whole track.
        if waited[-1] >= _STOP_SECONDS or (starts_track and not goes_on):
            at_stop[start:end] = True
            is_settled[start:end] = starts_track | (waited >= _SETTLING_AGES * signal_age)
        start = end
    return at_stop, is_settled


def standing_seconds_wanted(signal_age: float, window: float) -> float:
    """Return the seconds to stand still so that `find_stops` finds a stop with at least one settled scan.

    A scan is settled if all of its signals come from the stop. The result allows for windows that start at any moment.
    """
    between_scans = max(_STOP_SECONDS, _SETTLING_AGES * signal_age + window)
    return (math.ceil(between_scans / window) + 1) * window


def just_started(at_stop: Bools, track: Ints, time: Floats, signal_age: float) -> Bools:
    """Return which scans were taken so soon after a stop that most of their signals still come from there."""
    last_stop = np.maximum.accumulate(np.where(at_stop, np.arange(len(track)), -1))
    is_after_stop = (last_stop >= 0) & (track[last_stop] == track)
    # The 0.5 is slack, in seconds.
    return np.asarray(is_after_stop & ~at_stop & (time - time[last_stop] <= signal_age + 0.5))


def stretch_seconds(signal_age: float) -> float:
    """Return the shortest duration of a stretch, for a feed whose signals are `signal_age` seconds old."""
    return max(_STRETCH_SECONDS, _STRETCH_AGES * signal_age)


def cut_stretches(track: Ints, time: Floats, ground: Floats, walking: Bools, seconds: float) -> tuple[Ints, float]:
    """Cut the `walking` scans into stretches that each last at least `seconds`.

    Returns:
        Each scan's stretch number, which is -1 where it is not `walking`; and the seconds walked in all.
    """
    goes_on = np.concatenate([[False], np.diff(track) == 0])
    lasted = np.where(goes_on, np.diff(time, prepend=time[0]), 0)
    covered = np.where(goes_on, np.linalg.norm(np.diff(ground, axis=0, prepend=ground[:1]), axis=1), 0)
    stretch = np.full(len(track), -1)
    finished_stretches = 0
    seconds_so_far = 0.0
    metres_so_far = 0.0
    for row in np.flatnonzero(walking):
        stretch[row] = finished_stretches
        seconds_so_far += lasted[row]
        metres_so_far += covered[row]
        if seconds_so_far >= seconds and metres_so_far >= _STRETCH_METRES:
            finished_stretches += 1
            seconds_so_far = metres_so_far = 0.0
    # What is left over is too short to count by itself, and joins the last stretch.
    return np.minimum(stretch, finished_stretches - 1), float(lasted[walking].sum())
