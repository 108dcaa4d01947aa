"""Watches live scans for what has changed since the survey.

The monitor sees the radio map and unlabelled scans, and never a calibration label. So the labels can still give a
valid certificate for whichever receivers it chooses to ignore.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from surefix._base import Floats
from surefix._drift.census import Census
from surefix._drift.examination import Examination, examine
from surefix._drift.finding import Fault
from surefix._drift.levels import LevelTest
from surefix._drift.places import Place, Places
from surefix._drift.silence import SilenceTest
from surefix._drift.unexplained import DeviceTest, SiteTest
from surefix._drift.visits import Scan, Visit, Visits
from surefix._radio import RadioMap
from surefix._signals import Heard, ReceiverColumns

# After a verdict on a receiver, this many of the places that it heard are examined again. Older ones are dropped.
_EXAMINED_AGAIN = 40


class Observation(NamedTuple):
    """Holds a live scan in the form that the monitor takes."""

    device: str
    time: float  # seconds, on the gateway's clock or the recording's
    scan: Heard
    blurred: bool = False  # the device moved far while these readings were averaged


@dataclass(frozen=True)
class Report:
    """Holds the monitor's present findings about the receivers and the devices."""

    faults: dict[str, Fault]  # by receiver
    unfamiliar: bool  # the other receivers cannot explain the scans either
    with_gain: frozenset[str]  # the devices that are louder or fainter than the survey's
    odd: Mapping[str, str]  # the devices that are not certified, and why
    heard: dict[str, float]  # the share of recent scans that each receiver heard
    appeared: tuple[str, ...]  # unsurveyed receivers that are heard often


class Monitor:
    """Runs the tests on live scans. `faults` and `unfamiliar` are the findings so far, which only scans can undo."""

    def __init__(
        self,
        radio_map: RadioMap,
        columns: ReceiverColumns,
        faults: Mapping[str, Fault],
        unfamiliar: bool,
        can_heal: bool,
    ) -> None:
        self._map = radio_map
        self._columns = columns
        self._can_heal = can_heal
        self._visits = Visits(radio_map)
        self._places = Places(radio_map)
        self._census = Census(columns)
        self._devices = DeviceTest(radio_map)
        self._site = SiteTest(unfamiliar)

        # A bundle that cannot heal may lose its certificate over a fault, so an accusation needs twice the evidence.
        # That squares the false-alarm rates.
        caution = 1 if can_heal else 2
        names = columns.receivers
        silent = [name for name, fault in faults.items() if fault.kind in ("silent", "offline")]
        misread = {name: fault for name, fault in faults.items() if name in names and name not in silent}
        self._silence = SilenceTest(radio_map, np.isin(names, silent), caution)
        self._levels = LevelTest(radio_map, names, misread, caution)
        self._is_unfamiliar = unfamiliar
        self._judge_site()

    def watch(self, observations: Sequence[Observation]) -> None:
        """Take in new scans, oldest first, and update the verdicts."""
        rssi = self._columns.matrix([observation.scan for observation in observations])
        for observation, row in zip(observations, rssi, strict=True):
            self._visits.add(Scan(observation.device, row.copy(), observation.blurred))
            self._census.add(observation.scan, row)
        examined = (self._take_in(visit) for visit in self._visits.take_changed())
        new_places = [place for place in examined if place]
        if not new_places:
            return

        # Receivers are judged before devices, so that a device is not blamed for a faulty receiver's readings.
        while (column := self._levels.decide(self._witnesses())) is not None:
            self._examine_again(column)
        for place in new_places:
            self._devices.update(place)
        self._site.update(self._places.newest_first)
        self._judge_site()

    def report(self) -> Report:
        """Return the present findings about the receivers, the devices and the whole site."""
        silent = [self._columns.receivers[column] for column in np.flatnonzero(self._silence.is_silent).tolist()]
        return Report(
            faults=self._levels.faults | dict.fromkeys(silent, Fault("silent")),
            unfamiliar=self._is_unfamiliar,
            with_gain=self._devices.with_gain(),
            odd=self._devices.odd(self._can_heal),
            heard=self._census.heard(),
            appeared=self._census.appeared(),
        )

    def typical_scans(self) -> list[list[Floats]]:
        """Return a few recent (receivers,) scans from each place, for measuring how well they fit the radio map.

        Scans of devices that are odd or have a gain are left out, unless they are more than half of all the scans.
        """
        unusual = self._devices.with_gain() | self._devices.odd(allows_for_gain=True).keys()
        all_scans = [scan for place in self._places.newest_first for scan in place.scans]
        if sum(scan.device in unusual for scan in all_scans) > len(all_scans) / 2:
            unusual = frozenset()
        places = (
            [scan.rssi for scan in place.scans if scan.device not in unusual] for place in self._places.newest_first
        )
        return [scans for scans in places if scans]

    def _judge_site(self) -> None:
        """Call the site unfamiliar if no place explains its scans, or if half of its receivers read wrongly."""
        faulty_share = 1 - float(self._levels.believed.mean())
        # With nearly half of the receivers ignored, the rest fit some place whatever they read, so a good fit proves
        # nothing. The site therefore stays unfamiliar until the faulty share has fallen to 40%.
        is_overwhelmed = faulty_share > 0.4 if self._is_unfamiliar else faulty_share >= 0.5
        self._is_unfamiliar = self._site.is_unfamiliar or is_overwhelmed

    def _witnesses(self) -> list[Place]:
        """Return the places whose evidence is used to judge the receivers.

        Places visited by an odd device, whose scans fit nowhere on the map, are left out unless most devices are odd.
        """
        places = self._places.newest_first
        devices = {place.device for place in places}
        odd = devices & self._devices.odd(allows_for_gain=True).keys()
        return places if len(odd) > len(devices) / 2 else [place for place in places if place.device not in odd]

    def _take_in(self, visit: Visit) -> Place | None:
        """Examine a visit if it is due, and pass its new scans to the test for silent receivers.

        Return the visit's place if it was examined in this call, and otherwise None.
        """
        place = None
        if visit.is_due:
            visit.examined_at = visit.count
            visit.examination = self._examine(visit)
            place = self._places.add(visit, visit.examination) if visit.examination else None
        if visit.examination and not visit.examination.is_unexplained:
            self._silence.update(visit, visit.examination)
        visit.new_scans = []
        return place

    def _examine(self, visit: Visit) -> Examination | None:
        """Return what a visit's levels say, or None if too few believed receivers heard it."""
        believed = self._levels.believed & ~(self._silence.is_silent & np.isnan(visit.levels))
        if np.count_nonzero(believed & ~np.isnan(visit.levels)) < 2:
            return None
        return examine(self._map, visit.levels, visit.noise_variance(self._map), believed)

    def _examine_again(self, column: int) -> None:
        """Examine again the places that a receiver heard, after the verdict on it has changed."""
        kept = []
        budget = _EXAMINED_AGAIN
        for place in self._places.newest_first:
            if not np.isnan(place.visit.levels[column]):
                budget -= 1
                examination = self._examine(place.visit) if budget >= 0 else None
                # A place that cannot be examined again, or is over the budget, is dropped.
                if examination is None:
                    continue
                if place.examination.is_unexplained and not examination.is_unexplained:
                    # The receiver was to blame for the bad fit, and the device was not.
                    self._devices.forget(place.device)
                place.examination = place.visit.examination = examination
            kept.append(place)
        self._places.newest_first = kept
