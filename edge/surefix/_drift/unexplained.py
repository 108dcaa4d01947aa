"""Decides when no surveyed place explains a device's scans, or the whole site's, by a CUSUM test over places."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from surefix._drift import cusum
from surefix._drift.examination import Point
from surefix._drift.places import Place, are_near
from surefix._drift.visits import MOST_DEVICES
from surefix._radio import RadioMap

FALSE_ALARM_RATE = 1e-3  # for each place of a healthy device; for the whole site it is the square of that
# The log-likelihood ratios of an explained place and of an unexplained one. Up to 10% of places are unexplained if
# all is well, and 75% if something has changed.
_LOG_RATIOS = np.array([math.log(0.25 / 0.9), math.log(0.75 / 0.1)])
_GAIN_DB = 4.0  # below it, allowing for a gain costs more accuracy than it wins


def _is_alarmed(was_alarmed: bool, newest_first: Sequence[bool], false_alarm_rate: float) -> bool:
    """Return whether the alarm is on, given for each place whether it was unexplained.

    One CUSUM test raises the alarm, at `false_alarm_rate`. A second, on the opposite evidence, ends it.
    """
    evidence = _LOG_RATIOS[np.array(newest_first, dtype=np.intp)]
    if was_alarmed:
        limit = cusum.threshold(FALSE_ALARM_RATE)
        return bool(cusum.statistic(-evidence, limit) < limit)
    limit = cusum.threshold(false_alarm_rate)
    return bool(cusum.statistic(evidence, limit) >= limit)


class SiteTest:
    """Decides whether the whole site is unlike its survey. `is_unfamiliar` is the verdict so far."""

    def __init__(self, is_unfamiliar: bool) -> None:
        self.is_unfamiliar = is_unfamiliar
        self._restarted = 0  # the newest place's number when an alarm last ended

    def update(self, places: Sequence[Place]) -> None:
        """Update `is_unfamiliar` from how many of these places are unexplained. `places` has the newest first."""
        recent = (place for place in places if place.number > self._restarted)
        outcomes = [(place.device, place.examination.is_unexplained) for place in recent]
        # One device alone must not raise the alarm, so the device with the most unexplained places is left out.
        misses = Counter(device for device, is_unexplained in outcomes if is_unexplained)
        left_out = [] if self.is_unfamiliar else [device for device, _ in misses.most_common(1)]
        counted = [outcome for device, outcome in outcomes if outcome is not None and device not in left_out]
        was_unfamiliar = self.is_unfamiliar
        self.is_unfamiliar = _is_alarmed(was_unfamiliar, counted, FALSE_ALARM_RATE**2)
        if was_unfamiliar and not self.is_unfamiliar:
            self._restarted = places[0].number


@dataclass(slots=True)
class _Device:
    gain: float = 0.0  # dB, averaged over its latest few examinations
    is_unexplained: bool = False
    places: list[tuple[Point, bool]] = field(default_factory=list)  # whether each was unexplained, newest first


class DeviceTest:
    """Finds the devices that no place explains, and those that are louder or fainter than the survey's."""

    def __init__(self, radio_map: RadioMap) -> None:
        self._map = radio_map
        self._gain_db = max(_GAIN_DB, radio_map.place_error)  # a rough map cannot show a small gain
        self._devices: dict[str, _Device] = {}  # the one that was examined longest ago comes first

    def update(self, place: Place) -> None:
        """Update a device's gain from the place that it has just visited, and decide whether its scans fit nowhere."""
        examination = place.examination
        # Move the device to the end of the table, and drop the stalest one if the table is full.
        device = self._devices.pop(place.device, None) or _Device()
        self._devices[place.device] = device
        if len(self._devices) > MOST_DEVICES:
            del self._devices[next(iter(self._devices))]
        device.gain += (examination.gain - device.gain) / 3  # a running mean, in which this place counts a third
        # A device's places are recorded only from its first unexplained one on.
        if examination.is_unexplained is None or not (examination.is_unexplained or device.places):
            return

        # This place replaces any earlier ones near it.
        centres = [centre for centre, _ in device.places]
        is_near = are_near(examination.point, centres, self._map)
        centre = next(compress(centres, is_near), examination.point)
        others = [old for old, near in zip(device.places, is_near, strict=True) if not near]
        device.places = [(centre, examination.is_unexplained), *others][:10]  # an alarm needs four, and its end six
        outcomes = [is_unexplained for _, is_unexplained in device.places]
        was_unexplained = device.is_unexplained
        device.is_unexplained = _is_alarmed(was_unexplained, outcomes, FALSE_ALARM_RATE)
        if not device.is_unexplained and (was_unexplained or not any(outcomes)):
            # The alarm has ended, or no place is unexplained, so the record starts afresh.
            device.places = []

    def forget(self, name: str) -> None:
        """Drop the findings about a device. Call it when a faulty receiver turns out to explain the device's scans."""
        self._devices.pop(name, None)

    def with_gain(self) -> frozenset[str]:
        """Return the devices that are louder or fainter than the survey's."""
        return frozenset(name for name, device in self._devices.items() if abs(device.gain) >= self._gain_db)

    def odd(self, allows_for_gain: bool) -> Mapping[str, str]:
        """Return the devices whose fixes cannot be certified, each with the reason.

        Those are the devices that no surveyed place explains. If `allows_for_gain` is false, as for a bundle of
        format 1, devices that are much louder or fainter than the survey's are included too.
        """
        reasons = {}
        for name, device in self._devices.items():
            if device.is_unexplained:
                reasons[name] = (
                    "odd device: no surveyed place explains its scans. "
                    "It may be outside the site, or a receiver was moved"
                )
            elif not allows_for_gain and abs(device.gain) >= 2 * self._gain_db:
                way = "stronger" if device.gain > 0 else "weaker"
                reasons[name] = f"odd device: it reads {abs(device.gain):.0f} dB {way} than the survey"
        return reasons
