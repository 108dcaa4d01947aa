"""Finds single devices whose scans are unlike the survey's, however many others there are."""

from collections.abc import Iterable
from statistics import median

from surefix._base import SegmentedLru
from surefix._drift.reference import DEVICE_SCANS, Reference

_SCANS_KEPT = 150
# Beyond the range of the survey's own devices. A few scans from one loud corner must show more.
_OFFSET_DB, _EARLY_OFFSET_DB = 7.0, 9.0
_UNFAMILIAR_SHARE = 0.7
_CLEARS_AT = 0.6  # of those limits, so that a borderline device does not flicker

Evidence = tuple[str, float, bool]  # a scan's device, its gain in dB or NaN, and whether it is unfamiliar


class DeviceWatch:
    def __init__(self, reference: Reference) -> None:
        self._usual = float(reference.device_gains.min(initial=0)), float(reference.device_gains.max(initial=0))
        self._seen: SegmentedLru[tuple[list[float], list[bool], bool]] = SegmentedLru(1000)

    def judge(self, evidence: Iterable[Evidence]) -> dict[str, str | None]:
        """What is odd about each of these devices, or None, for those heard often enough to say."""
        touched = {}
        for device, gain, unfamiliar in evidence:
            touched[device] = record = self._seen.get(device) or ([], [], False)
            record[0].append(gain)
            record[1].append(unfamiliar)
            self._seen.put(device, record)
        verdicts = {}
        for device, (gains, strange, was_odd) in touched.items():
            del gains[:-_SCANS_KEPT], strange[:-_SCANS_KEPT]
            if len(gains) >= DEVICE_SCANS:
                verdicts[device] = self._verdict(gains, strange, _CLEARS_AT if was_odd else 1.0)
                self._seen.put(device, (gains, strange, verdicts[device] is not None))
        return verdicts

    def _verdict(self, gains: list[float], strange: list[bool], leniency: float) -> str | None:
        gain = median([gain for gain in gains if gain == gain] or [0.0])
        limit = _OFFSET_DB if len(gains) == _SCANS_KEPT else _EARLY_OFFSET_DB
        if max(self._usual[0] - gain, gain - self._usual[1]) >= limit * leniency:
            return f"odd device: it reads {abs(gain):.0f} dB {'stronger' if gain > 0 else 'weaker'} than the survey"
        if sum(strange) >= _UNFAMILIAR_SHARE * leniency * len(strange):
            return "odd device: its scans are unlike anything surveyed"
        return None
