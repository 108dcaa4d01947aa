"""Watches live scans for what has changed since the survey.

It sees the radio map and unlabelled scans, and never a calibration label. So the labels can still certify
whatever is chosen on its word.
"""

from collections import Counter, deque
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from surefix._base import Bools, Floats, Ints
from surefix._drift.devices import DeviceWatch
from surefix._drift.examination import Examination, Examiner
from surefix._drift.finding import Fault
from surefix._drift.offsets import joint_offsets
from surefix._drift.receivers import ReceiverWatch
from surefix._drift.visits import Visit, Visits
from surefix._radio import RadioMap
from surefix._signals import MAX_ID_LENGTH, Heard, ReceiverColumns, is_signal, receiver_key

_CAUTION_WITHOUT_HEALING = 2.5  # there a suspicion withdraws the certificate
_VERDICTS_PER_CHECK = 3  # each has every place examined again

_LATEST_PLACES = 40  # on which the whole site is judged
_FEWEST_PLACES = 12
_UNFAMILIAR_SHARE = 0.5  # of them; it clears at half of that

_SCANS_COUNTED = 300  # for the share that each receiver hears
_APPEARED_SHARE = 0.2
_FEWEST_SCANS = 40
_MOST_NAMED = 50


class Observation(NamedTuple):
    device: str
    time: float  # seconds, on the gateway's clock or the recording's
    scan: Heard
    blurred: bool = False  # the device moved far while these readings were averaged


@dataclass(frozen=True)
class Report:
    faults: dict[str, Fault]  # by receiver
    unfamiliar: bool  # the other receivers cannot explain the scans either
    with_gain: frozenset[str]  # the devices whose gain is to be taken out
    odd: dict[str, str]  # the devices that are not certified, and why
    heard: dict[str, float]  # the share of recent scans that each receiver heard
    appeared: tuple[str, ...]  # unsurveyed receivers that are heard often


class Monitor:
    """`faults` and `unfamiliar` are the findings so far. They stand until scans show otherwise."""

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
        self._visits = Visits(radio_map)
        self._caution = 1.0 if can_heal else _CAUTION_WITHOUT_HEALING
        self._receivers = ReceiverWatch(columns.receivers, faults, self._caution)
        self._devices = DeviceWatch(can_remove_gain=can_heal)
        self._examiner = Examiner(radio_map, *self._receivers.beliefs())
        self._unfamiliar = unfamiliar
        self._heard: deque[bytes] = deque(maxlen=_SCANS_COUNTED)
        self._strangers: deque[list[str]] = deque(maxlen=_SCANS_COUNTED)

    def check(self, observations: Sequence[Observation]) -> Report:
        """Take in new scans, oldest first, and say how things stand."""
        rssi = self._columns.matrix([observation.scan for observation in observations])
        for observation, row in zip(observations, rssi, strict=True):
            self._visits.add(observation.device, observation.time, row.copy(), observation.blurred)
            self._heard.append((~np.isnan(row)).tobytes())
            self._strangers.append(self._strangers_in(observation.scan))
        for visit in self._visits.take_changed():
            if pair := visit.exchanged(self._caution * self._map.noise):
                self._receivers.note_exchange(*pair)
                self._examiner = Examiner(self._map, *self._receivers.beliefs())
                self._visits.forget()
                break
            self._take_in(visit)

        for _ in range(_VERDICTS_PER_CHECK):
            barred = self._barred()
            visits = [visit for visit in reversed(self._visits.by_age) if visit.device not in barred]
            places = [visit.examination for visit in visits if visit.examination]
            believed, partner = self._receivers.beliefs()
            if not self._receivers.judge_levels(places, self._offsets(barred), self._map.scan_error):
                break
            self._examine_again(believed, partner)
        self._judge_site()
        return Report(
            faults=self._receivers.faults,
            unfamiliar=self._unfamiliar or self._receivers.is_overwhelmed,
            with_gain=frozenset(self._devices.with_gain),
            odd=dict(self._devices.odd),
            heard=self._heard_shares(),
            appeared=self._appeared(),
        )

    def typical_scans(self) -> list[Floats]:
        """A few (receivers,) scans from each recent visit. Unusual devices are left out, unless they are the rule."""
        visits = self._visits.recent
        unusual = self._devices.with_gain.keys() | self._devices.odd.keys()
        usual = [visit for visit in visits if visit.device not in unusual]
        return [scan for visit in (usual if len(usual) >= len(visits) / 2 else visits) for scan in visit.scans]

    def _take_in(self, visit: Visit) -> None:
        looks = visit.looks
        visit.looks = []
        examination = self._examine(visit)
        if examination is None:
            return
        if examination.misfit <= 1:
            self._receivers.count_chances(examination.due, looks)
        if not visit.blurred:
            self._visits.keep(visit)

    def _examine(self, visit: Visit) -> Examination | None:
        visit.examination = self._examiner.examine(visit.rssi, visit.error(self._map))
        if visit.examination:
            self._devices.judge(visit, visit.examination)
        return visit.examination

    def _examine_again(self, was_believed: Bools, old_partner: Ints) -> None:
        """The places that heard a receiver whose verdict has changed."""
        believed, partner = self._receivers.beliefs()
        changed = np.flatnonzero((believed != was_believed) | (partner != old_partner))
        self._examiner = Examiner(self._map, believed, partner)
        visits = [visit for visit in self._visits.by_age if not np.isnan(visit.rssi[changed]).all()]
        self._devices.forget_gains({visit.device for visit in visits})
        for visit in visits:
            self._examine(visit)

    def _barred(self) -> Container[str]:
        """The devices that may not testify against receivers: odd ones, unless they are the rule."""
        recent = {visit.device for visit in self._visits.by_age[-_LATEST_PLACES:]}
        odd = recent & self._devices.odd.keys()
        return self._devices.odd if len(odd) <= len(recent) / 2 else ()

    def _offsets(self, barred: Container[str]) -> Floats:
        _, partner = self._receivers.beliefs()
        rssi = np.reshape([visit.rssi for visit in self._visits.latest(barred)], (-1, len(partner)))
        return joint_offsets(self._map, rssi[:, partner], self._receivers.shifts())

    def _judge_site(self) -> None:
        latest = [visit for visit in self._visits.by_age[-_LATEST_PLACES:] if visit.examination]
        unexplained = [visit.device for visit in latest if visit.examination and visit.examination.misfit > 1]
        if self._unfamiliar:
            # A quiet hour clears nothing, but a few places that fit do.
            self._unfamiliar = len(latest) < 2 or len(unexplained) >= len(latest) * _UNFAMILIAR_SHARE / 2
        elif unexplained:
            # No device can raise the alarm alone, so the worst one is left out.
            worst = Counter(unexplained).most_common(1)[0][0]
            others = sum(visit.device != worst for visit in latest)
            misfits = sum(device != worst for device in unexplained)
            self._unfamiliar = others >= _FEWEST_PLACES and misfits >= others * _UNFAMILIAR_SHARE

    def _strangers_in(self, scan: Heard) -> list[str]:
        unknown = (name for name in scan if self._columns.find(name) < 0 and len(name) <= MAX_ID_LENGTH)
        return [receiver_key(name) for name in unknown if is_signal(scan[name] or 0)][:_MOST_NAMED]

    def _heard_shares(self) -> dict[str, float]:
        names = self._columns.receivers
        heard = np.frombuffer(b"".join(self._heard), dtype=np.bool_).reshape(-1, len(names))
        shares = heard.sum(axis=0) / max(len(heard), 1)
        return dict(zip(names, shares.round(3).tolist(), strict=True))

    def _appeared(self) -> tuple[str, ...]:
        """The model does not use them, so alone they are no drift."""
        counts = Counter(name for names in self._strangers for name in names)
        often = max(_FEWEST_SCANS, len(self._strangers) * _APPEARED_SHARE)
        return tuple(sorted(name for name, count in counts.items() if count >= often)[:_MOST_NAMED])
