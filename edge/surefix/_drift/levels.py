"""Decides which receivers read wrongly, by a CUSUM test for each receiver and kind of fault over distinct places.

The same test, with its ratios inverted, takes a receiver back. After each verdict that receiver's test starts again.
Only distinct places add up, so neither time nor a device that lies still can accuse a receiver or clear it.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from surefix._base import Bools, Floats, Ints
from surefix._drift import cusum
from surefix._drift.examination import HYPOTHESES
from surefix._drift.finding import Fault
from surefix._drift.places import Place
from surefix._radio import RadioMap

# For each place that a device comes to: the chance that any healthy receiver is accused, or a faulty one cleared.
FALSE_ALARM_RATE = 0.01
_OWN_FAULTS = len(HYPOTHESES) - 1  # that involve no other receiver


class LevelTest:
    """Holds the verdict on each of the `names`. `caution` multiplies the evidence that an accusation needs."""

    def __init__(self, radio_map: RadioMap, names: Sequence[str], faults: Mapping[str, Fault], caution: float) -> None:
        self.faults = dict(faults)
        self.believed: Bools = ~np.isin(names, list(faults))  # (receivers,)
        self._names = names
        self._caution = caution
        self._usually_heard = max(float(radio_map.rate.sum(axis=0).mean()), 1)
        self._restarted = np.zeros(len(names), np.intp)  # the newest place's number at each one's last verdict

    def decide(self, places: Sequence[Place]) -> int | None:
        """Accuse or clear at most one receiver, and return its column, or None if no verdict has changed.

        `places` has the newest first. A faulty receiver distorts the evidence about the others, so after a change the
        places must be examined again before the next call.
        """
        if not places:
            return None
        columns, evidence = self._evidence(places)
        column = self._clear(columns, evidence)
        # Accusations stop once half of the receivers are accused, because clearing one needs believed receivers.
        if column is None and len(self.faults) < len(self._names) / 2:
            column = self._accuse(columns, evidence, places)
        if column is not None:
            self.believed[column] = self._names[column] not in self.faults
            self._restarted[column] = places[0].number
        return column

    def _evidence(self, places: Sequence[Place]) -> tuple[Ints, Floats]:
        """Return the columns of the receivers heard at these places, and their (places, columns, faults) evidence.

        Evidence from before a receiver's last verdict is set to 0.
        """
        examinations = [place.examination for place in places]
        columns, slots = np.unique(np.concatenate([one.columns for one in examinations]), return_inverse=True)
        rows = np.repeat(np.arange(len(places)), [len(one.columns) for one in examinations])
        ratios = np.concatenate([one.evidence for one in examinations])
        evidence = np.zeros((len(places), len(columns), ratios.shape[1]), np.float32)
        evidence[rows, slots] = ratios
        numbers = np.array([place.number for place in places])
        evidence[numbers[:, None] <= self._restarted[columns]] = 0
        return columns, evidence

    def _clear(self, columns: Ints, evidence: Floats) -> int | None:
        """Clear the first accused receiver that has proved healthy, and return its column, or None if there is none.

        The evidence must refute every fault of the receiver alone, and also a swap with its partner, if it has one.
        """
        limit = cusum.threshold(FALSE_ALARM_RATE)
        for slot in np.flatnonzero(~self.believed[columns]):
            name = self._names[columns[slot]]
            is_refuted = cusum.statistic(-evidence[:, slot], limit) >= limit
            partner = self.faults[name].partner
            # The evidence has a column for each fault of the receiver alone, and may have one for each swap.
            must_refute = [True] * _OWN_FAULTS + [other == partner for other in self._names]
            if is_refuted[must_refute[: len(is_refuted)]].all():
                del self.faults[name]
                if partner in self.faults:
                    # The partner stays accused, but no longer of a swap.
                    other = self.faults[partner]
                    self.faults[partner] = Fault("misfit") if other.kind == "swapped" else replace(other, partner="")
                return int(columns[slot])
        return None

    def _accuse(self, columns: Ints, evidence: Floats, places: Sequence[Place]) -> int | None:
        """Accuse the believed receiver with the strongest evidence of a fault, and return its column.

        Return None if no receiver's evidence has reached the threshold.
        """
        test_count = self._usually_heard * evidence.shape[2]
        limit = self._caution * cusum.threshold(FALSE_ALARM_RATE / test_count)
        reaches_limit = (cusum.statistic(evidence, limit) >= limit) & self.believed[columns, None]
        if not reaches_limit.any():
            return None
        # The CUSUM statistic caps each place's evidence, so several faults may tie. The uncapped sums rank them.
        # A swap counts only against a receiver that also has some evidence of a fault of its own.
        sums = evidence.cumsum(axis=0)
        own_sums = sums[:, :, :_OWN_FAULTS].max(axis=2, keepdims=True)
        strengths = sums * reaches_limit * (own_sums > 0)
        if strengths.max() < limit:
            return None
        oldest_place, slot, kind = map(int, np.unravel_index(strengths.argmax(), strengths.shape))
        column = int(columns[slot])
        other = kind - _OWN_FAULTS  # for a swap, the other receiver's column
        if kind < _OWN_FAULTS:
            # The receiver alone is at fault. Row 0 of `HYPOTHESES` is a healthy receiver, so the faults start at 1.
            self.faults[self._names[column]] = _own_fault(column, HYPOTHESES[kind + 1], places[: oldest_place + 1])
        elif self.believed[other]:
            # One moved receiver can look like a swap of two. So only the one with more evidence of its own fault is
            # accused now. The other is accused later only if a swap still explains the scans better.
            column = max(column, other, key=lambda one: own_sums[oldest_place, columns == one].item())
            self.faults[self._names[column]] = Fault("misfit")
        else:
            # The other receiver is already accused, so the two become partners. The fault is not called "swapped",
            # because a receiver that was moved close to another can give the same evidence.
            name, partner = self._names[column], self._names[other]
            self.faults[name] = Fault("misfit", partner=partner)
            self.faults[partner] = replace(self.faults[partner], partner=name)
        return column


def _own_fault(column: int, hypothesis: Floats, places: Sequence[Place]) -> Fault:
    """Return the fault to record for a receiver that was accused under this row of `HYPOTHESES`.

    It is "shifted" if the receiver's median excess at these places has the sign of the hypothesis, and else "misfit".
    """
    shift, _ = hypothesis
    excess = np.concatenate([place.examination.excess[place.examination.columns == column] for place in places])
    db = round(float(np.median(excess)))
    return Fault("shifted", db) if db * shift > 0 else Fault("misfit")
