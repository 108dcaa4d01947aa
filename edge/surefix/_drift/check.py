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

from surefix._base import Bools, Floats, Ints
from surefix._drift.devices import Evidence
from surefix._drift.finding import Drift
from surefix._drift.reference import DEVICE_SCANS, Reference, row_medians, weighted_variance
from surefix._signals import Heard, ReceiverColumns, receiver_key

MIN_SCANS = 100
_RECEIVER_SCANS = 40  # to judge a receiver
_UNFAMILIAR_SHARE = 0.4
_TOLERANCE = 1.25  # times the survey's 95th percentile
_SHIFT_DB = 7.0
_VARIETY_NEEDED = 0.3  # of the survey's, below which the scans may all come from one room
_SUSPECTS = 3
_MATTERS = 0.02  # a receiver's share of the signal expected in the live scans
_MOST_NAMED = 50


@dataclass(frozen=True)
class Report:
    drift: Drift | None
    evidence: list[Evidence]  # scan by scan
    heard: dict[str, float]  # the share of scans that each receiver heard
    appeared: tuple[str, ...]


def check(reference: Reference, recent: Sequence[tuple[str, Heard]], standing: Drift | None) -> Report:
    """`recent` holds (device, scan) pairs. `standing` is the finding so far."""
    live = _Live(reference, recent)
    names = reference.receivers.tolist()
    heard = dict(zip(names, live.heard.mean(axis=0).round(3).tolist(), strict=True))
    appeared = live.appeared()
    if len(recent) < MIN_SCANS:
        return Report(standing, live.evidence(), heard, appeared)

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
    return Report(drift, live.evidence(), heard, appeared)


class _Live:
    def __init__(self, reference: Reference, recent: Sequence[tuple[str, Heard]]) -> None:
        self._reference, self._recent = reference, recent
        self._columns = ReceiverColumns(reference.receivers.tolist())
        self._rssi = self._columns.matrix([scan for _, scan in recent])
        self.heard = ~np.isnan(self._rssi)
        self._names, self._device, counts = np.unique([d for d, _ in recent], return_inverse=True, return_counts=True)
        self._vote = (1 / np.maximum(counts, DEVICE_SCANS)).astype(np.float32)[self._device]

        expected = reference.expect(self._rssi)
        self._place, self._rate, self._level = expected.place, expected.rate, expected.level
        self._gain = expected.gain
        self._unfamiliar = (expected.strangeness > _TOLERANCE * reference.usual_strangeness[95]).any(axis=1)

    @cached_property
    def importance(self) -> Floats:
        votes = np.bincount(self._place, self._vote, len(self._reference.places)).astype(np.float32)
        return np.asarray(votes @ self._reference.shape**2 / votes.sum())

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
        return silent, (got >= 0.5 * due) & (self.heard.sum(axis=0) >= DEVICE_SCANS)

    def suspects(self, matters: Bools) -> Ints:
        columns = np.flatnonzero(matters)
        typical = np.nan_to_num(
            abs(row_medians((self._rssi[:, columns] - self._level[:, columns] - self._gain[:, None]).T))
        )
        order = np.argsort(-typical)[:_SUSPECTS]
        return columns[order[typical[order] >= _SHIFT_DB / 3]]

    def shift(self, column: int) -> float | None:
        """One receiver's change in dB, with the scans placed by the other receivers. None if too few show it."""
        place, _, level, *_ = self._reference.expect(self._rssi, without=column)
        excess = self._rssi - level
        own = excess[:, column].copy()
        excess[:, column] = np.nan
        own -= row_medians(excess)
        # Near the edge of hearing only the luckier readings arrive, and those would hide a drop.
        rows = ~np.isnan(own) & (level[:, column] >= row_medians(level[None, :, column]))
        if not self._enough(rows) or not self._varied(rows, column):
            return None
        own, device, where = own[rows], self._device[rows], self._reference.places[place[rows], :2]
        # Fading is peculiar to a place, so a shift must show at both ends of the area that the scans cover.
        along = where @ np.linalg.eigh(np.cov(where.T))[1][:, -1]
        thirds = np.array_split(np.argsort(along, kind="stable"), 3)
        others = device != np.bincount(device).argmax()
        overall = float(np.median(own[others] if others.any() else own))
        parts = np.array([np.median(own), *(np.median(own[third]) for third in thirds)])
        if abs(overall) >= _SHIFT_DB and (parts * np.sign(overall)).min() < _SHIFT_DB * 0.7:
            return None
        return overall

    def _varied(self, rows: Bools, without: int) -> bool:
        """Whether the other receivers vary over these scans by more than noise, as they do from place to place."""
        heard = self.heard[rows]
        spread = weighted_variance(self._rssi[rows] - np.nan_to_num(self._gain[rows, None]), heard)
        weight = heard.sum(axis=0) * self.importance
        weight[without] = 0
        return bool(weight @ (spread - self._reference.noise) >= _VARIETY_NEEDED * weight @ self._reference.variety)

    def evidence(self) -> list[Evidence]:
        devices = (device for device, _ in self._recent)
        return list(zip(devices, self._gain.tolist(), self._unfamiliar.tolist(), strict=True))

    def appeared(self) -> tuple[str, ...]:
        """Unsurveyed receivers that are heard often. The model ignores them, so alone they are no drift."""
        counts = Counter(name for _, scan in self._recent for name, rssi in scan.items() if rssi and rssi < 0)
        often = (name for name, count in counts.items() if count >= max(_RECEIVER_SCANS, len(self._recent) / 5))
        return tuple(sorted({receiver_key(name) for name in often if self._columns.find(name) < 0})[:_MOST_NAMED])
