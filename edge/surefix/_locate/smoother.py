"""Smooths each device's signal levels, and judges from them whether the device moves.

It is an interacting multiple model (IMM) filter (Blom and Bar-Shalom, 1988), which mixes two Kalman filters on the
dBm at each receiver. One expects the levels to stay as they are, and the other expects them to wander.

Levels are smoothed, and not positions, because noise averages out and the radio map's error at one place does not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from surefix._base import Floats, Ints
from surefix._bundle import Settings

NEW_DEVICE_MOVES = 0.3  # the chance that a device is moving when it is first heard
_STILL_DRIFT = 0.04  # dB² a second by which a still device's levels wander
_MOVING_DRIFT = 4.0
_BLURRED_DRIFT = 0.9  # a moving device's on a slow feed, whose long means change more gently
_REST_SECONDS = 60.0  # how long a device usually stays still. After so long a silence its track starts afresh
_WALK_SECONDS = 20.0  # how long it usually keeps moving
_TAIL = 5.0  # degrees of freedom of a reading's Student-t error, so that one wild reading is no movement
_LEAST_NOISE_DB = 0.7  # a short stay at a survey spot cannot show how far a long mean wanders
_FORGOTTEN = 100.0  # dB²; a level with more variance than this says nothing any more


@dataclass(slots=True)
class Track:
    """Holds what is remembered of one device between its scans."""

    time: float = -math.inf
    moving: float = NEW_DEVICE_MOVES  # the probability
    has_moved: float = 0.0  # the probability that it moved while the signals of its last scan were gathered
    columns: Ints = field(default_factory=lambda: np.empty(0, np.intp))  # the receivers whose levels are known
    filters: Floats = field(default_factory=lambda: np.empty((2, 2, 0)))  # (mean or variance, still or moving, columns)
    walked: float = 0.0  # the metres of `Beliefs.walked` at its last fix
    room: int | None = None  # the index of the room that was last published


class Smoother:
    """Runs the filter for many devices at once. `noise` is the dB by which one spot's scans differ from their mean."""

    def __init__(self, settings: Settings, noise: float) -> None:
        self._noise_variance = max(noise, _LEAST_NOISE_DB) ** 2
        self._drift = np.array([_STILL_DRIFT, _BLURRED_DRIFT if settings.is_slow_feed else _MOVING_DRIFT])[:, None]
        self._memory = 0.8 * max(settings.signal_age, 0.001)  # seconds for a sign of movement to fade

    def smooth(self, tracks: Sequence[Track], times: Sequence[float], rssi: Floats) -> tuple[Floats, Floats]:
        """Add each scan of (scans, receivers) dBm to the track of its row, in order.

        Return the smoothed dBm at the receivers that heard each scan, and the (scans,) probability of moving.
        """
        # Gather the tracks' state into arrays, with a column for each receiver that a scan or a track uses.
        distinct, slot, turn, pause = _take_turns(tracks, times)
        is_used = np.asarray(~np.isnan(rssi).all(axis=0))
        for track in distinct:
            is_used[track.columns] = True
        [columns] = is_used.nonzero()
        filters = _gather(distinct, columns)
        moving = np.array([track.moving for track in distinct])
        has_moved = np.array([track.has_moved for track in distinct])

        readings = rssi[:, columns]
        levels = np.empty_like(readings)
        probabilities = np.empty(len(rssi))
        # A device's scans depend on each other, so each step takes at most one scan of every device.
        for step in range(turn.max(initial=-1) + 1):
            [rows] = (turn == step).nonzero()
            slots = slot[rows]
            is_afresh = np.isinf(pause[rows])
            if is_afresh.any():
                filters[slots[is_afresh], 1] = _FORGOTTEN  # index 1 holds the variances
                moving[slots[is_afresh]] = NEW_DEVICE_MOVES
            mean, variance, prior = self._predict(filters[slots], moving[slots], np.where(is_afresh, 0.0, pause[rows]))
            filters[slots], moving[slots], levels[rows] = self._update(mean, variance, prior, readings[rows])
            # A walker's averaged signals can look steady for a while. So an earlier probability of moving is kept,
            # and fades over about the age of the signals.
            earlier = has_moved[slots] * np.exp(pause[rows] / -self._memory)
            probabilities[rows] = np.maximum(moving[slots], earlier)
            has_moved[slots] = np.where(is_afresh, 0.0, probabilities[rows])

        # Store the new state back in the tracks.
        _scatter(distinct, columns, filters, moving)
        for track, probability in zip(distinct, has_moved.tolist(), strict=True):
            track.has_moved = probability
        smoothed = np.full_like(rssi, np.nan)
        smoothed[:, columns] = levels
        return smoothed, probabilities

    def _predict(self, filters: Floats, moving: Floats, pause: Floats) -> tuple[Floats, Floats, Floats]:
        """Return both filters' (devices, 2, receivers) means and variances after a pause, and the chance of moving."""
        has_stopped = moving * -np.expm1(pause / -_WALK_SECONDS)
        has_set_off = (1 - moving) * -np.expm1(pause / -_REST_SECONDS)
        prior = moving - has_stopped + has_set_off

        # Each filter starts from a mix of the two, by the chance that the device was moving before.
        share = np.array([has_stopped / (1 - prior), 1 - has_set_off / prior]).T[:, :, None]
        still = filters[:, :, :1]
        difference = filters[:, :, 1:] - still
        mean = still[:, 0] + share * difference[:, 0]
        variance = still[:, 1] + share * (difference[:, 1] + (1 - share) * difference[:, 0] ** 2)
        return mean, variance + self._drift * pause[:, None, None], prior

    def _update(self, mean: Floats, variance: Floats, prior: Floats, rssi: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the filters, the probability of moving and the smoothed dBm, given a scan of each device."""
        is_heard = ~np.isnan(rssi)[:, None]
        is_known = variance[:, :1] < _FORGOTTEN
        innovation = np.where(is_heard, rssi[:, None] - mean, 0.0)
        total_variance = variance + self._noise_variance

        # Weigh still against moving, by each filter's Student-t likelihood of the readings.
        surprise = np.log(total_variance) + (_TAIL + 1) * np.log1p(innovation**2 / (_TAIL * total_variance))
        still_surprise, moving_surprise = (surprise * (is_heard & is_known)).sum(axis=2).T
        log_odds = np.log(prior / (1 - prior)) + (still_surprise - moving_surprise) / 2
        moving = 1 / (1 + np.exp(-log_odds.clip(-12, 12)))  # never quite 0 or 1, which `_predict` divides by

        # Make the Kalman update of both filters, and blend their levels by the probability of moving.
        gain = np.where(is_known, variance / total_variance, 1.0)
        mean = mean + gain * innovation
        variance = np.where(is_heard, gain * self._noise_variance, variance)
        levels = mean[:, 0] + moving[:, None] * (mean[:, 1] - mean[:, 0])
        return np.stack([mean, variance], axis=1), moving, np.where(is_heard[:, 0], levels, np.nan)


def _take_turns(tracks: Sequence[Track], times: Sequence[float]) -> tuple[list[Track], Ints, Ints, Floats]:
    """Work out the order in which a batch's scans update their tracks, and set each track's time to its last scan's.

    Returns:
        The distinct tracks, and three (scans,) arrays: the index of the scan's track among them, the number of earlier
        scans of that track in this batch, and the seconds since the track's previous scan. The seconds are infinite
        where the track starts afresh.
    """
    distinct: list[Track] = []
    last: dict[int, tuple[int, int]] = {}
    slots_and_turns = []
    pauses = []
    for track, time in zip(tracks, times, strict=True):
        slot, turn = last.get(id(track), (len(distinct), -1))
        if turn < 0:
            distinct.append(track)
        last[id(track)] = (slot, turn + 1)
        slots_and_turns.append((slot, turn + 1))
        pause = time - track.time
        # A clock that stands still or steps back says nothing of how far the device has gone.
        pauses.append(pause if 0 < pause <= _REST_SECONDS else math.inf)
        track.time = time
    slots, turns = np.array(slots_and_turns, dtype=np.intp).reshape(-1, 2).T
    return distinct, slots, turns, np.array(pauses)


def _gather(tracks: Sequence[Track], columns: Ints) -> Floats:
    """Return the tracks' filters as one (tracks, 2, 2, columns) array."""
    filters = np.zeros((len(tracks), 2, 2, len(columns)))
    filters[:, 1] = _FORGOTTEN
    for row, track in zip(filters, tracks, strict=True):
        row[:, :, columns.searchsorted(track.columns)] = track.filters
    return filters


def _scatter(tracks: Sequence[Track], columns: Ints, filters: Floats, moving: Floats) -> None:
    """Store the filters back in their tracks. Forgotten levels are dropped, so a track stays small on a large site."""
    is_known = filters[:, 1, 0] < _FORGOTTEN
    for track, row, known, probability in zip(tracks, filters, is_known, moving.tolist(), strict=True):
        track.columns = columns[known]
        track.filters = row.compress(known, axis=2)
        track.moving = probability
