"""Finds single devices that are louder or fainter than the survey's, or whose scans no surveyed place explains."""

from dataclasses import dataclass, field
from statistics import median

from surefix._base import SegmentedLru
from surefix._drift.examination import Examination
from surefix._drift.visits import Visit

_MOST_DEVICES = 1000
_PLACES_KEPT = 5
_PLACES_NEEDED = 3  # to judge a device that moves
_SECONDS_NEEDED = 15.0  # to judge one that lies still

_GAIN_DB = 4.0  # below it, taking the gain out costs more accuracy than it wins
_GAIN_ERRORS = 2.5
_GAIN_LASTS = 600.0  # seconds; a phone that was in a pocket a moment ago is likely to go back
_FAR_TOO_FAINT_DB = -22.0  # more than a body and a bag take
_UNHEALED_GAIN_DB = 8.0  # from where a bundle that cannot take a gain out gives up on the device
_CLEARS_AT = 0.85  # of the misfit's limit, so that a borderline device does not flicker

_UNEXPLAINED = "odd device: no surveyed place explains its scans. It may be outside the site, or a receiver was moved"


@dataclass
class _Device:
    places: list[tuple[Visit, Examination]] = field(default_factory=list)
    gain_seen_at: float | None = None
    is_unexplained: bool = False


class DeviceWatch:
    """`can_remove_gain` says whether the bundle can certify a device whose gain is taken out."""

    def __init__(self, can_remove_gain: bool) -> None:
        self.with_gain: dict[str, None] = {}  # a set, oldest first
        self.odd: dict[str, str] = {}  # why each is not certified
        self._can_remove_gain = can_remove_gain
        self._devices: SegmentedLru[_Device] = SegmentedLru(_MOST_DEVICES)

    def judge(self, visit: Visit, examination: Examination) -> None:
        """Take a device's latest place into account."""
        name = visit.device
        device = self._devices.get(name) or _Device()
        self._devices.put(name, device)
        earlier = [place for place in device.places if place[0] is not visit]
        device.places = [*earlier, (visit, examination)][-_PLACES_KEPT:]
        if visit.end - visit.start >= _SECONDS_NEEDED:
            places = [examination]
        elif len(device.places) >= _PLACES_NEEDED:
            places = [place for _, place in device.places]
        else:
            return

        gain = median(place.gain for place in places)
        if abs(gain) >= max(_GAIN_DB, _GAIN_ERRORS * examination.gain_error / len(places) ** 0.5):
            device.gain_seen_at = visit.end
        if not visit.blurred:
            limit = _CLEARS_AT if device.is_unexplained else 1.0
            device.is_unexplained = median(place.misfit for place in places) > limit

        self.with_gain.pop(name, None)
        self.odd.pop(name, None)
        has_gain = device.gain_seen_at is not None and abs(visit.end - device.gain_seen_at) <= _GAIN_LASTS
        if has_gain and self._can_remove_gain:
            self.with_gain[name] = None
        if reason := self._why_odd(device, gain):
            self.odd[name] = reason
        for table in (self.with_gain, self.odd):
            if len(table) > _MOST_DEVICES:
                del table[next(iter(table))]

    def forget_gains(self, names: set[str]) -> None:
        """Judge these devices' gains afresh, because a receiver that threw them off has been found."""
        for name in names & self.with_gain.keys():
            del self.with_gain[name]
            if device := self._devices.get(name):
                device.gain_seen_at = None
                device.places = []

    def _why_odd(self, device: _Device, gain: float) -> str | None:
        if device.is_unexplained or gain <= _FAR_TOO_FAINT_DB:
            return _UNEXPLAINED
        if not self._can_remove_gain and abs(gain) >= _UNHEALED_GAIN_DB:
            return f"odd device: it reads {abs(gain):.0f} dB {'stronger' if gain > 0 else 'weaker'} than the survey"
        return None
