"""Decides which receivers not to believe.

Doing without a healthy receiver costs a few centimetres, and believing a faulty one costs the promise. So a receiver
is suspected early, and taken back as soon as it fits. Each verdict is a sequential test that runs from the newest
place backwards: whichever of guilt and innocence is shown first stands.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from surefix._base import Bools, Floats, Ints
from surefix._drift.examination import KINDS, MISFIT, SHIFTS_DB, Examination, single_fault, swap_fault
from surefix._drift.finding import Fault

# Log-likelihood ratios. Guilt takes two places at the least, and about five for a shift of 10 dB.
_GUILTY = 7.5
_UNFOUNDED = -5.0  # a new charge is dropped here
_INNOCENT = -10.0  # a standing one needs more, since a moved receiver fits by chance in some rooms
_INNOCENT_ON_ALL = -1.5  # where all the places together show neither, as when two phones lie still
_MOST_EVIDENCE = 4.0  # from one place, because the map is sometimes plain wrong there

# A joint offset from which a receiver is suspected at once. Sound ones in a real office reached 6 dB.
_CLEAR_OFFSET_DB = 7.0
_CLEAR_OFFSET_ERRORS = 1.65  # the same in errors of a scan, for a site whose map is rougher
_STANDING_SHARE = 0.7  # of that, which keeps a suspect from being cleared
_SMALLEST_OFFSET_DB = 3.0

# A missed chance counts by how seldom working receivers miss theirs. Where that is one in twenty, a lone device
# shows a dead receiver in half a minute.
_SILENT = 14.0
_HEARD_AGAIN = 4.0
_HEARING_WORTH = 5.0  # one reading makes up for a few misses, so a receiver may lose most packets and live
_FIRST_LOSS_RATE = 0.15
_LOWEST_LOSS_RATE = 0.05
_LOSS_MEMORY = 60.0  # chances, of all receivers together


class ReceiverWatch:
    """`caution` multiplies the evidence that is asked for, where a false suspicion costs more than centimetres."""

    def __init__(self, receivers: Sequence[str], faults: Mapping[str, Fault], caution: float) -> None:
        self._names = receivers
        self._column = {name: column for column, name in enumerate(receivers)}
        self._caution = caution
        self._misfits: dict[int, Fault] = {}
        self._is_silent = np.zeros(len(receivers), dtype=np.bool_)
        for name, fault in faults.items():
            if name not in self._column:
                continue
            if fault.kind in ("silent", "offline"):
                self._is_silent[self._column[name]] = True
            else:
                self._misfits[self._column[name]] = fault
        self._missed = self._is_silent * _SILENT * caution
        self._loss_rate = _FIRST_LOSS_RATE

    @property
    def faults(self) -> dict[str, Fault]:
        silent = dict.fromkeys(np.flatnonzero(self._is_silent).tolist(), Fault("silent"))
        return {self._names[column]: fault for column, fault in sorted((self._misfits | silent).items())}

    @property
    def is_overwhelmed(self) -> bool:
        """Whether half of the receivers misfit. It is then the survey that is wrong, and no more are accused, so that
        enough are left to clear them by.
        """
        return len(self._misfits) >= len(self._names) / 2

    def beliefs(self) -> tuple[Bools, Ints]:
        """(receivers,) twice: whose readings fit once swaps are undone, and with whom each has changed places."""
        believed = np.ones(len(self._names), dtype=np.bool_)
        partner = np.arange(len(self._names))
        for column, fault in self._misfits.items():
            if fault.kind == "swapped":
                partner[column] = self._column[fault.partner]
            else:
                believed[column] = False
        return believed, partner

    def shifts(self) -> Floats:
        """(receivers,) dB by which each is taken to be shifted."""
        db = np.zeros(len(self._names))
        db[list(self._misfits)] = [fault.db for fault in self._misfits.values()]
        return db

    def count_chances(self, due: Ints, looks: Sequence[tuple[float, Floats]]) -> None:
        """`looks` are (weight, scan) pairs from a place where the receivers in columns `due` should hear."""
        limit = _SILENT * self._caution
        for weight, rssi in looks:
            is_heard = ~np.isnan(rssi)
            working = due[self._missed[due] < _SILENT / 3]
            if len(working):
                share = min(weight * len(working) / _LOSS_MEMORY, 0.2)
                self._loss_rate += share * (float((~is_heard[working]).mean()) - self._loss_rate)
            self._missed[due[~is_heard[due]]] -= weight * math.log(max(self._loss_rate, _LOWEST_LOSS_RATE))
            self._missed[is_heard] -= _HEARING_WORTH * weight
            np.clip(self._missed, 0, 2 * limit, out=self._missed)
        self._is_silent = (self._missed >= limit) | (self._is_silent & (self._missed > _HEARD_AGAIN))

    def note_exchange(self, first: int, second: int) -> None:
        """The receivers in these columns were seen to change places, which may have put them back."""
        standing = [self._misfits.get(column) for column in (first, second)]
        if standing[0] == Fault("swapped", partner=self._names[second]):
            del self._misfits[first], self._misfits[second]
        elif not any(fault and fault.kind == "swapped" for fault in standing):
            self._misfits |= self._swap(first, second)

    def _swap(self, first: int, second: int) -> dict[int, Fault]:
        return {
            first: Fault("swapped", partner=self._names[second]),
            second: Fault("swapped", partner=self._names[first]),
        }

    def judge_levels(self, newest_first: Sequence[Examination], offsets: Floats, scan_error: float) -> bool:
        """Take at most one decision, and say whether one was taken. The places must then be examined again.

        `offsets` are the (receivers,) `joint_offsets`, and `scan_error` is the radio map's.
        """
        if not newest_first:
            return False
        clear_db = max(_CLEAR_OFFSET_DB, _CLEAR_OFFSET_ERRORS * scan_error) * self._caution
        shifted = [
            column for column in np.flatnonzero(abs(offsets) >= clear_db).tolist() if column not in self._misfits
        ]
        if shifted and not self.is_overwhelmed:
            self._misfits |= {column: Fault("shifted", round(offsets[column])) for column in shifted}
            return True

        guilt, suspected, innocent = _sequential_tests(newest_first, _GUILTY * self._caution)
        for column, fault in self._misfits.items():
            charges = self._charges(column, fault)
            is_charged_anew = fault.kind != "swapped" and not guilt.keys().isdisjoint(_single_faults(column))
            is_charged_anew |= fault.kind != "swapped" and abs(offsets[column]) >= _STANDING_SHARE * clear_db
            if all(number in innocent for number in charges) and not is_charged_anew:
                del self._misfits[column]
                if fault.kind == "swapped":
                    self._misfits.pop(self._column[fault.partner], None)
                return True

        if self.is_overwhelmed:
            return False
        # One faulty receiver throws the others' evidence off, so only the strongest case is decided at a time.
        for number in sorted(guilt, key=guilt.__getitem__, reverse=True):
            accused = self._accused(number, newest_first)
            standing = [self._misfits[column].kind for column in accused if column in self._misfits]
            is_news = not standing and not any(_is_refuted(fault, offsets[column]) for column, fault in accused.items())
            if len(accused) == 2:
                # A swap may replace a single fault. It needs both to read wrongly, or one's fault would take two.
                are_suspects = all(not suspected.isdisjoint(_single_faults(column)) for column in accused)
                # What one gains in a swap the other loses.
                is_lopsided = abs(offsets[list(accused)].sum()) >= _STANDING_SHARE * clear_db
                is_news = are_suspects and not is_lopsided and "swapped" not in standing
            if is_news:
                self._misfits |= accused
                return True
        return False

    def _charges(self, column: int, fault: Fault) -> list[int]:
        """The faults of which a receiver must be cleared."""
        if fault.kind == "swapped":
            return [int(swap_fault(column, self._column[fault.partner], len(self._names)))]
        if fault.kind == "shifted":
            return [int(single_fault(column, int(np.abs(np.array(SHIFTS_DB) - fault.db).argmin())))]
        return [int(single_fault(column, MISFIT))]

    def _accused(self, number: int, newest_first: Sequence[Examination]) -> dict[int, Fault]:
        singles = len(self._names) * KINDS
        if number >= singles:
            return self._swap(*divmod(number - singles, len(self._names)))
        column, kind = divmod(number, KINDS)
        if kind == MISFIT:
            return {column: Fault("misfit")}
        latest = [place.excess[column] for place in newest_first if column in place.excess][:5]
        db = round(float(np.median(latest)))
        return {column: Fault("shifted", db if db * SHIFTS_DB[kind] > 0 else SHIFTS_DB[kind])}


def _is_refuted(fault: Fault, offset: float) -> bool:
    """Whether the joint estimate shows nothing of a supposed shift. One that is unknown refutes nothing."""
    return fault.kind == "shifted" and offset * math.copysign(1, fault.db) < _SMALLEST_OFFSET_DB


class _Verdicts(NamedTuple):
    """Faults, by their numbers."""

    guilt: dict[int, float]  # those that are shown, each with its peak evidence
    suspected: set[int]  # those that are half shown
    innocent: set[int]


def _single_faults(column: int) -> list[int]:
    return [int(number) for number in single_fault(column, np.arange(KINDS))]


def _sequential_tests(newest_first: Sequence[Examination], guilty: float) -> _Verdicts:
    faults = np.concatenate([place.faults for place in newest_first])
    evidence = np.concatenate([place.evidence for place in newest_first])
    if not len(faults):
        return _Verdicts({}, set(), set())
    order = np.argsort(faults, kind="stable")
    numbers, starts, counts = np.unique(faults[order], return_index=True, return_counts=True)
    running = _running_sums(np.clip(evidence[order], -_MOST_EVIDENCE, _MOST_EVIDENCE), starts, counts)
    never = len(running)

    def first_step(has_happened: Bools) -> Ints:
        return np.minimum.reduceat(np.where(has_happened, np.arange(never), never), starts)

    guilty_at = first_step(running >= guilty)
    dropped_at = first_step(running <= _UNFOUNDED)
    is_guilty = guilty_at < dropped_at
    is_suspected = first_step(running >= guilty / 2) < dropped_at
    is_innocent = first_step(running <= _INNOCENT) < guilty_at
    is_innocent |= (guilty_at == never) & (running[starts + counts - 1] <= _INNOCENT_ON_ALL)
    # Rival explanations all reach the cap, so they are ranked without it.
    peak = np.maximum.reduceat(_running_sums(evidence[order], starts, counts), starts)
    guilt = dict(zip(numbers[is_guilty].tolist(), peak[is_guilty].tolist(), strict=True))
    return _Verdicts(guilt, set(numbers[is_suspected].tolist()), set(numbers[is_innocent].tolist()))


def _running_sums(values: Floats, starts: Ints, counts: Ints) -> Floats:
    """Cumulative sums that begin anew with each run of `counts` values."""
    running = np.cumsum(values, dtype=np.float64)
    return np.asarray(running - np.repeat(running[starts] - values[starts], counts))
