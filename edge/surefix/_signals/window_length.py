"""Chooses how single readings are gathered, from how often a feed reports. No signal strength is looked at."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surefix._base import Floats, Ints
from surefix._signals.scans import Readings

_USUAL_WINDOW = 2.0  # seconds: a few adverts of a typical tag, and under 3 m of a walk
_READINGS_PER_WINDOW = 5  # per receiver; a faster feed gets a shorter window
_STEP = 0.5  # seconds; windows are multiples of it, so that like feeds get the same one
_SHORTEST_GAP = 0.02  # less is one advert heard twice
_LONGEST_GAP = 120.0
_PAUSE_GAPS = 3  # a link that is silent for this many typical gaps has paused, as between two spots
_BURST_SHARE = 0.85  # a feed comes in bursts if its long silences take this share of the time
_ROUNDS_HELD = 2.2  # a report fills in for the next two, with a little to spare for jitter
_SLOW_FEED = 3.0  # seconds between reports, beyond which a feed is taken to send trailing means
_ROUNDS_AVERAGED = 3  # ESPresense sends a 15 s mean every 5 s, and other slow feeds are taken to be no worse


@dataclass(frozen=True)
class Cadence:
    """Says how a feed's single readings are gathered into scans. All three values are in seconds."""

    window: float  # how long readings are gathered
    hold: float  # how long a receiver's latest report stands in for newer ones
    lag: float  # how old a scan's signals are, on average, at its window's end


def pick_cadence(recordings: Sequence[Readings], window: float | None = None) -> Cadence:
    """Choose how to gather readings that arrive as these did. `window`, if given, fixes the window's length."""
    gap = _typical_gap(recordings)
    if gap is None or 1.5 * gap <= _USUAL_WINDOW:
        # A fast feed: every receiver reports within each window, so no earlier report needs to be held.
        time_for_enough = _READINGS_PER_WINDOW * (gap or _USUAL_WINDOW)
        window = window or _rounded_up(min(_USUAL_WINDOW, time_for_enough))
        return Cadence(window, hold=0.0, lag=window / 2)

    if _come_in_bursts(recordings, gap):
        # All receivers report at once, at the window's start, so the signals wait for the whole window.
        window = window or _USUAL_WINDOW
        hold = 0.0
        waiting = window
    else:
        # A window lasts one round of reports. It need not be longer, because a receiver that misses the round is
        # filled in from its held report.
        window = window or max(_USUAL_WINDOW, round(gap / _STEP) * _STEP)
        hold = _ROUNDS_HELD * window if window < 1.5 * gap else 0.0
        waiting = window / 2
    averaging = _ROUNDS_AVERAGED * gap / 2 if gap > _SLOW_FEED else 0.0
    return Cadence(window, hold, lag=_rounded_up(waiting + averaging))


def pick_window(recordings: Sequence[Readings]) -> float:
    """Return the window's length in seconds, for readings that arrive as these did."""
    return pick_cadence(recordings).window


def _rounded_up(seconds: float) -> float:
    return math.ceil(seconds / _STEP - 0.01) * _STEP


def _gaps_within(group: Ints, time: Floats) -> Floats:
    """Return the seconds from each reading to the next one of the same group."""
    order = np.argsort(group, kind="stable")
    gaps = np.diff(time[order])
    is_same_group = np.diff(group[order]) == 0
    return np.asarray(gaps[is_same_group])


def _device_numbers(readings: Readings) -> Ints:
    return np.unique(readings.labels.device.astype(str), return_inverse=True)[1]


def _typical_gap(recordings: Sequence[Readings]) -> float | None:
    """Return the median seconds between two reports of one device by one receiver, or None if none repeats.

    Long pauses, such as those between a survey's spots, are left out.
    """
    parts: list[Floats] = [np.empty(0)]
    for readings in recordings:
        link = _device_numbers(readings) * len(readings.receivers) + readings.receiver
        parts.append(_gaps_within(link, readings.labels.time))
    gaps = np.concatenate(parts)
    gaps = gaps[(gaps > _SHORTEST_GAP) & (gaps < _LONGEST_GAP)]
    if not len(gaps):
        return None
    is_pause = gaps > _PAUSE_GAPS * np.median(gaps)
    return float(np.median(gaps[~is_pause]))


def _come_in_bursts(recordings: Sequence[Readings], gap: float) -> bool:
    """Return whether all receivers report at the same moment, as they do for a tag that seldom advertises."""
    silences = np.concatenate([_gaps_within(_device_numbers(part), part.labels.time) for part in recordings])
    silences = silences[silences <= _PAUSE_GAPS * gap]
    between_bursts = silences[silences > 0.75 * gap]
    return bool(between_bursts.sum() >= _BURST_SHARE * silences.sum())
