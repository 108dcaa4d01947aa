"""Compares recent live scans with the reference.

People do not sit where the surveyor stood, so each scan is held against the spots that it resembles,
never against the survey as a whole. A finding needs more than one device behind it, and it stands
until the scans show otherwise: a quiet hour clears nothing.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surefix._arrays import Bools, Floats, Ints
from surefix._columns import Heard, ReceiverColumns
from surefix._drift.finding import Drift
from surefix._drift.reference import Reference
from surefix._ids import receiver_key

MIN_SCANS = 100
_DEVICE_SCANS = 20  # to judge a device, and to give it a full vote
_RECEIVER_SCANS = 40  # to judge a receiver
_UNFAMILIAR_SHARE = 0.4
_DISTANCE_TOLERANCE = 1.25  # times the survey's 95th percentile
_DEVICE_OFFSET_DB = 7.5
_SHIFT_DB = 6.0
_SHIFT_PLACES = 8  # fading is peculiar to a place, and a shift is not
_SUSPECTS = 3
_MATTERS = 0.02  # a receiver's share of the signal expected in the live scans
_MOST_NAMED = 50


@dataclass(frozen=True)
class Report:
    drift: Drift | None
    devices: dict[str, str | None]  # for each that could be judged, what is odd about it
    heard: dict[str, float]  # the share of scans that each receiver heard
    appeared: tuple[str, ...]


def check(reference: Reference, recent: Sequence[tuple[str, Heard]], standing: Drift | None) -> Report:
    """`recent` holds (device, scan) pairs. `standing` is the finding so far."""
    live = _Live(reference, recent)
    names = reference.receivers.tolist()
    heard = dict(zip(names, live.heard.mean(axis=0).round(3).tolist(), strict=True))
    appeared = live.appeared()
    if len(recent) < MIN_SCANS:
        return Report(standing, live.odd_devices(), heard, appeared)

    old = standing or Drift()
    silent, alive = live.silent_and_alive()
    matters = live.importance >= _MATTERS
    was_dead, was_shifted = np.isin(names, old.died), np.isin(names, list(old.shifted))
    shifts = {name: shift for name, shift in old.shifted.items() if name in names}
    for column in {*live.suspects(matters), *np.flatnonzero(was_shifted)}:
        shift = live.shift(column)
        if shift is not None and abs(shift) >= _SHIFT_DB:
            shifts.setdefault(names[column], round(shift))
        elif shift is not None and abs(shift) < _SHIFT_DB / 2:
            shifts.pop(names[column], None)
    died = np.flatnonzero((silent & matters) | (was_dead & ~alive))
    share = live.unfamiliar_share(clearing=old.unfamiliar)
    unfamiliar = share >= (_UNFAMILIAR_SHARE / 2 if old.unfamiliar else _UNFAMILIAR_SHARE)
    drift = None
    if unfamiliar or len(died) or shifts:
        named = tuple(sorted({*old.appeared, *appeared})[:_MOST_NAMED])
        drift = Drift(unfamiliar, tuple(names[column] for column in died), dict(sorted(shifts.items())), named)
    return Report(drift, live.odd_devices(), heard, appeared)


def _row_medians(values: Floats) -> Floats:
    """Ignoring NaN; NaN for a row with nothing else."""
    ordered, count = np.sort(values, axis=1), (~np.isnan(values)).sum(axis=1)
    rows = np.arange(len(values))
    return np.asarray((ordered[rows, np.maximum(count - 1, 0) // 2] + ordered[rows, count // 2 % values.shape[1]]) / 2)


class _Live:
    def __init__(self, reference: Reference, recent: Sequence[tuple[str, Heard]]) -> None:
        self._reference, self._recent = reference, recent
        self._columns = ReceiverColumns(reference.receivers.tolist())
        self._rssi = self._columns.matrix([scan for _, scan in recent])
        self.heard = ~np.isnan(self._rssi)
        self._names, self._device, counts = np.unique([d for d, _ in recent], return_inverse=True, return_counts=True)
        self._vote = 1 / np.maximum(counts, _DEVICE_SCANS)[self._device]

        similarity = reference.similarity(self._rssi)
        self._place, self._rate, level = reference.expect(similarity)
        self._excess = np.where(self._rate >= 0.5, self._rssi - level, np.nan)
        self._gain = _row_medians(self._excess)
        self._unfamiliar = 1 - similarity.max(axis=1) > _DISTANCE_TOLERANCE * reference.usual_distance[95]

    @cached_property
    def importance(self) -> Floats:
        return np.asarray(self._vote @ self._reference.shape[self._place] ** 2 / self._vote.sum())

    def _enough(self, rows: Bools) -> bool:
        """Enough scans, and from two devices unless the site has only one."""
        return rows.sum() >= _RECEIVER_SCANS and len(np.unique(self._device[rows])) >= min(2, len(self._names))

    def unfamiliar_share(self, clearing: bool) -> float:
        """The share of votes. No device can raise the alarm alone, so the worst one is left out."""
        worst = np.bincount(self._device, self._vote * self._unfamiliar).argmax()
        others = self._device != worst
        if others.sum() < _RECEIVER_SCANS:
            return float(np.average(self._unfamiliar, weights=self._vote)) if clearing else 0.0
        return float(np.average(self._unfamiliar[others], weights=self._vote[others]))

    def silent_and_alive(self) -> tuple[Bools, Bools]:
        expected = self._rate >= 0.6
        due, got = self._vote @ (self._rate * expected), self._vote @ (self.heard & expected)
        silent = got < 0.1 * due
        for column in np.flatnonzero(silent):
            silent[column] = self._enough(expected[:, column] & ~self.heard[:, column])
        return silent, (got >= 0.5 * due) & (self.heard.sum(axis=0) >= _DEVICE_SCANS)

    def suspects(self, matters: Bools) -> Ints:
        columns = np.flatnonzero(matters)
        typical = np.nan_to_num(abs(_row_medians((self._excess[:, columns] - self._gain[:, None]).T)))
        order = np.argsort(-typical)[:_SUSPECTS]
        return columns[order[typical[order] >= _SHIFT_DB / 3]]

    def shift(self, column: int) -> float | None:
        """One receiver's change in dB, with the scans placed by the other receivers. None if too few show it."""
        place, rate, level = self._reference.expect(self._reference.similarity(self._rssi, without=column))
        excess = np.where(rate >= 0.5, self._rssi - level, np.nan)
        own = excess[:, column].copy()
        excess[:, column] = np.nan
        own -= _row_medians(excess)
        # Near the edge of hearing only the luckier readings arrive, and those would hide a drop.
        rows = ~np.isnan(own) & (level[:, column] >= _row_medians(level[None, :, column]))
        places = np.unique(place[rows])
        if len(places) < _SHIFT_PLACES or not self._enough(rows):
            return None
        overall = float(np.median([np.median(own[rows & (place == at)]) for at in places]))
        others = rows & (self._device != np.bincount(self._device[rows]).argmax())
        return min(overall, float(np.median(own[others])), key=abs) if others.any() else overall

    def odd_devices(self) -> dict[str, str | None]:
        verdicts: dict[str, str | None] = {}
        for device in np.flatnonzero(np.bincount(self._device) >= _DEVICE_SCANS):
            rows = self._device == device
            gain, reason = _row_medians(self._gain[None, rows])[0], None
            if abs(gain) >= _DEVICE_OFFSET_DB:
                reason = (
                    f"odd device: it reads {abs(gain):.0f} dB {'stronger' if gain > 0 else 'weaker'} than the survey"
                )
            elif self._unfamiliar[rows].mean() >= 0.75:
                reason = "odd device: its scans are unlike anything surveyed"
            verdicts[str(self._names[device])] = reason
        return verdicts

    def appeared(self) -> tuple[str, ...]:
        """Unsurveyed receivers that are heard often. The model ignores them, so alone they are no drift."""
        counts = Counter(name for _, scan in self._recent for name, rssi in scan.items() if rssi and rssi < 0)
        often = (name for name, count in counts.items() if count >= max(_RECEIVER_SCANS, len(self._recent) / 5))
        return tuple(sorted({receiver_key(name) for name in often if self._columns.find(name) < 0})[:_MOST_NAMED])
