"""The labels that arrive while a gateway serves, and the places that it draws for them.

The serving thread adds labels and the judge's thread tests them. They share `LabelBook.record`, which is replaced
whole and never changed in place.
"""

import dataclasses
import logging
import math
import random
import threading
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from surefix._bundle import Bundle, Certificate, signed, why_uncertified, widened, with_single_threshold
from surefix._feeds import Junk
from surefix._gateway.core.label_rules import Label, LabelResult, fewest_labels, judge_labels, with_labels
from surefix._geometry import SAME_PLACE
from surefix._locate import FixRecord

log = logging.getLogger(__name__)

MOST_SPOTS = 2000  # every new label tests them all again
_FARTHEST_OUTSIDE = 10.0  # metres from the site; beyond that a label is in another unit or another building
_OLDEST_FIX = 10.0  # seconds, beyond the length of a window
_CERTIFICATES_KEPT = 16  # a label's fix is seconds old, so it names one of the last few

_Coordinate = Annotated[float, msgspec.Meta(ge=-1e8, le=1e8)]


class Place(msgspec.Struct, frozen=True):
    """Gives a position in the survey's coordinates. It is also the payload of `<prefix>/labels/<device>`."""

    x: _Coordinate
    y: _Coordinate
    floor: int | None = None


class LabelRecord(msgspec.Struct, frozen=True):
    """Holds all that is stored of one bundle's labels. It has no device id and no time."""

    labels: tuple[Label, ...] = ()
    draws: int = 0  # how many drawn places were answered or skipped
    offsets: tuple[float, ...] = ()  # dB taken out of each receiver's readings, for a bundle that had no labels
    offset_scans: int = 0  # how many live scans they were learnt from


class _Issued(NamedTuple):
    """Holds a certificate that was put in force, with what is needed to score a label against one of its fixes."""

    in_force: Certificate
    baseline: Certificate  # what scores are relative to: it has no labels and no widening
    result: LabelResult


def read_place(payload: bytes) -> Place:
    """Return the place in a label's message. Raises Junk."""
    try:
        return msgspec.json.decode(payload, type=Place)
    except msgspec.ValidationError:
        raise Junk("wrong_fields") from None
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise Junk("not_json") from None


class LabelBook:
    """Keeps the labels of one bundle, starting from a stored `record`, and applies them to its certificates."""

    def __init__(self, bundle: Bundle, record: LabelRecord | None = None) -> None:
        self.record = record or LabelRecord()
        self._bundle = bundle
        self._lock = threading.Lock()  # for replacing the record
        self._tested: tuple[Label, ...] | None = None
        self._result = LabelResult()
        self._factor_in_force = 1.0
        self._issued: dict[str, _Issued] = {}  # by the id of the certificate

    @property
    def has_untested(self) -> bool:
        """Return whether a label has come since `apply` last ran."""
        return self.record.labels is not self._tested

    @property
    def next_place(self) -> Place:
        """Return the place that Surefix wants labelled next.

        It is drawn evenly over the site, and a restart draws the same one.
        """
        settings = self._bundle.settings
        radio_map = self._bundle.reference.radio_map
        rng = random.Random(f"{self._bundle.subject} {self.record.draws}")
        cell = rng.randrange(len(radio_map.cells))
        gaps = np.linalg.norm(radio_map.cells - radio_map.cells[cell], axis=1)
        half_cell = float(gaps[gaps > 0].min()) / 2 if gaps.any() else 0.0
        within_cell = [rng.uniform(-half_cell, half_cell) for _axis in "xy"]
        position = settings.frame.from_ground(radio_map.cells[cell] + np.array(within_cell))
        # Both 7 decimals of a degree and 2 of a metre are about a centimetre.
        x, y = position.round(7 if settings.frame.crs == "wgs84" else 2).tolist()
        return Place(x, y, settings.floors[radio_map.floor[cell]] if settings.floors else None)

    def skip_place(self) -> None:
        """Draw another place, because nobody can stand at this one."""
        with self._lock:
            self.record = replace(self.record, draws=self.record.draws + 1)

    def set_offsets(self, offsets: tuple[float, ...], scans: int) -> None:
        """Store the receivers' offsets, unless there is already a label.

        New offsets change the model, and all labels must test the same model.
        """
        with self._lock:
            if not self.record.labels:
                self.record = replace(self.record, offsets=offsets, offset_scans=scans)

    def add(
        self, place: Place, last_fix: bytes, age: float, has_gain: bool = False, walked: float | None = None
    ) -> None:
        """Record that a device is at `place`, given the JSON of its last fix and that fix's age in seconds.

        `has_gain` says that the device is much louder or fainter than the surveyed ones. `walked` is the metres
        that a tracked fix allowed for walking, before any threshold, or None if its track is gone. Raises Junk with
        the cause of a refusal.
        """
        if age > _OLDEST_FIX + self._bundle.settings.window:
            raise Junk("label_without_fix")
        fix = msgspec.json.decode(last_fix, type=FixRecord)
        place = self._on_site(place)
        issued = self._issued.get(fix.certificate)
        if issued is None:
            raise Junk("label_without_fix")
        if walked is None and fix.moving is not None and issued.result.factor < 1:
            raise Junk("label_without_fix")  # the fix's circle was shrunk, and it is no longer known by how much
        score = self._score(place, fix, issued, has_gain, walked or 0.0)
        tracked = fix.moving is not None
        # A label may lower a threshold only if the radius of its fix is known to have come from that threshold.
        tests_own_kind = self._bundle.settings.tracked == "readings" if tracked else not has_gain
        may_shrink = tests_own_kind and self._has_own_receivers(issued.in_force)
        with self._lock:
            self._store(place, score, tracked, may_shrink)

    def _store(self, place: Place, score: float, tracked: bool, may_shrink: bool) -> None:
        """Add a spot, or update the latest score of a spot that was labelled before."""
        labels = self.record.labels
        is_drawn = self._is_same_spot(place, self.next_place)
        if not is_drawn:
            for row, label in enumerate(labels):
                if self._is_same_spot(place, label):
                    repeated = replace(label, latest_score=score)
                    self.record = replace(self.record, labels=(*labels[:row], repeated, *labels[row + 1 :]))
                    return
        if len(labels) >= MOST_SPOTS:
            raise Junk("too_many_labels")
        label = Label(
            x=place.x,
            y=place.y,
            floor=place.floor,
            drawn=is_drawn and may_shrink,
            tracked=tracked,
            first_score=score,
            latest_score=score,
        )
        self.record = replace(self.record, labels=(*labels, label), draws=self.record.draws + is_drawn)

    def apply(self, certificate: Certificate) -> Certificate:
        """Return the certificate to put in force, given the one that would be in force with no labels."""
        labels = self.record.labels
        if labels is not self._tested:
            self._adopt(judge_labels(labels, self._bundle.certificate))
            self._tested = labels
        result = self._result
        if result.factor < 1 and not self._has_own_receivers(certificate):
            result = dataclasses.replace(result, factor=1.0)  # the labels tested a model that is not the one serving
        self._factor_in_force = result.factor
        baseline = self._without_pool(certificate)
        # The labels were scored against the baseline. Once they count, the pool of unlabelled scans may therefore raise
        # the threshold above the baseline, but may not lower it.
        is_lowered = result.counted and certificate.lambda_hat < baseline.lambda_hat
        in_force = with_labels(baseline if is_lowered else certificate, result)
        if in_force is not certificate:
            in_force = signed(in_force, self._bundle.subject)
        # Remember the last few certificates, so that a label can be scored against the one behind its fix.
        older = [item for item in self._issued.items() if item[0] != in_force.id][-_CERTIFICATES_KEPT:]
        self._issued = dict([*older, (in_force.id, _Issued(in_force, widened(baseline, 1.0), result))])
        return in_force

    def why_untested(self, certificate: Certificate, tracked: bool) -> str | None:
        """Return why fixes of this kind cannot be certified yet, or None if the labels do not prevent it.

        A fix is either `tracked` or from a single scan. A first certificate that was earned with labels of one kind
        does not cover the other kind.
        """
        issued = self._issued.get(certificate.id)
        if issued is None or not issued.result.needed_by_other_kind or issued.result.tracked == tracked:
            return None
        kind = "single readings" if tracked else "whole scans"
        return f"not certified yet for {kind}: {issued.result.needed_by_other_kind} more labelled spot(s) are needed"

    def summary(self) -> dict[str, Any] | None:
        """Return the `labels` field of the certificate's message. A certified bundle has none until a label comes."""
        own = self._bundle.certificate
        labels = self.record.labels
        if not labels and not own.labels_needed:
            return None
        place = msgspec.structs.asdict(self.next_place)
        return {
            "spots": len(labels),
            "drawn": sum(label.drawn for label in labels),
            "needed": max(fewest_labels(own.alpha, own.delta) - len(labels), self._result.needed),
            "factor": round(self._factor_in_force, 3),
            "next": place,
        }

    def _has_own_receivers(self, certificate: Certificate) -> bool:
        """Return whether the certificate uses just the receivers that the bundle's own does."""
        return certificate.ignored == self._bundle.certificate.ignored

    def _without_pool(self, certificate: Certificate) -> Certificate:
        """Return the certificate with its threshold for single scans reset to the bundle's own, with the same widening.

        This undoes any recalibration on the pool of unlabelled scans. A certificate that ignores other receivers than
        the bundle's own is returned unchanged.
        """
        if not self._has_own_receivers(certificate):
            return certificate
        own = widened(self._bundle.certificate, certificate.widening)
        if math.isclose(own.lambda_hat, certificate.lambda_hat):
            return certificate
        restored = with_single_threshold(certificate, own.lambda_hat, own.single_radius or own.mean_radius)
        return replace(restored, confidence_if_misled=own.confidence_if_misled)

    def _adopt(self, result: LabelResult) -> None:
        """Keep a new result, and log what it changes."""
        if result.wild and not self._result.wild:
            log.warning(
                "The label at %.8g, %.8g is far from its fix, and probably wrong. It would blow up every circle, so "
                "the certificate waits for %d more spots, which outvote it",
                result.wild.x,
                result.wild.y,
                result.needed,
            )
        if result.counted and (result.factor != self._result.factor or not self._result.counted):
            log.info("%d labelled spots certify the circles at %.2f times their size", result.counted, result.factor)
        self._result = result

    def _on_site(self, place: Place) -> Place:
        """Return the place with its floor as the bundle names it. Raises Junk if it cannot be on this site."""
        settings = self._bundle.settings
        if len(settings.floors) <= 1:
            place = replace(place, floor=settings.floors[0] if settings.floors else None)
        elif place.floor is not None and place.floor not in settings.floors:
            raise Junk("label_outside_site")
        ground = settings.frame.to_ground(np.array([place.x, place.y]))
        if np.linalg.norm(self._bundle.reference.radio_map.cells - ground, axis=1).min() > _FARTHEST_OUTSIDE:
            raise Junk("label_outside_site")
        return place

    def _score(self, place: Place, fix: FixRecord, issued: _Issued, has_gain: bool, walked: float) -> float:
        """Return the fix's error over the radius that it would have had with no labels and no widening."""
        if fix.x is None or fix.y is None or not fix.radius:
            raise Junk("label_without_fix")
        in_force, baseline, _ = issued
        allowed_reason = why_uncertified(in_force) or self.why_untested(in_force, tracked=fix.moving is not None)
        if fix.reason != allowed_reason:  # no promise covers a fix that is in doubt for another reason
            raise Junk("label_without_fix")
        error = self._metres(place.x - fix.x, place.y - fix.y)
        # The radius is the hypotenuse of a part for the position's error and a part for walking. Labels that shrink
        # circles do not change the part for walking, so each part is converted to the baseline separately.
        lag_served, lag_at_baseline = (_for_lag(fix, certificate, walked) for certificate in (in_force, baseline))
        position_part = math.sqrt(max(fix.radius**2 - lag_served**2, 0))
        position_part *= _threshold_behind(fix, baseline, has_gain) / _threshold_behind(fix, in_force, has_gain)
        return error / math.hypot(position_part, lag_at_baseline)

    def _is_same_spot(self, place: Place, other: Place | Label) -> bool:
        return place.floor == other.floor and self._metres(place.x - other.x, place.y - other.y) <= SAME_PLACE

    def _metres(self, along_x: float, along_y: float) -> float:
        east, north = self._bundle.settings.frame.metres_per_unit
        return math.hypot(along_x * east, along_y * north)


def _for_lag(fix: FixRecord, certificate: Certificate, walked: float) -> float:
    """Return the metres of a fix's radius that allow for walking. A fix that was not tracked has none."""
    return 0.0 if fix.moving is None else walked * (certificate.lambda_lag or 0.0)


def _threshold_behind(fix: FixRecord, certificate: Certificate, has_gain: bool) -> float:
    """Return the certificate's threshold for this kind of fix."""
    if fix.moving is None and not has_gain:
        return certificate.lambda_hat
    moving = certificate.lambda_moving if fix.moving else None
    return moving or certificate.lambda_still or certificate.lambda_hat
