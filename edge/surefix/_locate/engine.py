"""Turns batches of scans into fixes with a bundle's model and a certificate."""

import math
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from surefix._base import BundleError, Floats, Ints
from surefix._bundle import (
    BATCH,
    Bundle,
    Certificate,
    Graph,
    Thresholds,
    numpy_allowance,
    thresholds_of,
    why_uncertified,
)
from surefix._geometry import Site
from surefix._locate.circles import Circles, floor_gaps, followed_circles, single_circles, with_room_to_be_outside
from surefix._locate.estimator import Estimator
from surefix._locate.fix import FixAmongRooms, FixRecord
from surefix._locate.tracker import Tracker
from surefix._signals import ReceiverColumns, Scans

Origin = tuple[str | None, float | None, str | None]  # device, time, and any reason not to certify

_PARTS_OF_A_DEGREE = 1e9  # to which latitude and longitude are given: a tenth of a millimetre


class Engine:
    """Batch inference, shared by `Locator`, the commands and the gateway. It keeps no state between calls.

    Raises BundleError if the bundle's model cannot be run.
    """

    def __init__(self, bundle: Bundle, site: Site | None = None) -> None:
        self.bundle = bundle
        self.site = site
        settings = bundle.settings
        self.columns = ReceiverColumns(settings.receivers, settings.not_heard)
        try:
            self.graph = Graph(bundle.body, bundle.model_stamp)
            self._estimator = Estimator(settings, self.graph, bundle.reference, bundle.certificate.ignored)
            self._estimator.estimate(self.columns.matrix([{}]))
        except Exception as cause:  # onnxruntime's exception types share no narrower base
            raise BundleError(f"The bundle's model cannot be run ({cause}). Export it again.") from cause
        self._digits = 8 if settings.frame.crs == "wgs84" else 3  # both are about a millimetre
        # How far rounding can move the centre. The radius grows by it, so the circle never loses ground.
        self._slack = math.hypot(*settings.frame.metres_per_unit) * 0.5 * 10.0**-self._digits
        scores = bundle.calibration.score  # format 1 has no typical error in its settings
        self._typical_error = float(scores.mean()) if len(scores) else settings.typical_error

    def estimator(self, ignored: tuple[str, ...]) -> Estimator:
        """The estimator that does without these receivers."""
        estimator = self._estimator
        if estimator.ignored != ignored:
            estimator = Estimator(self.bundle.settings, self.graph, self.bundle.reference, ignored)
            self._estimator = estimator
        return estimator

    def follows(self, are_windows: bool, certificate: Certificate) -> bool:
        """Whether such scans go through a tracker. Whole scans have no lag, so they do only if it was certified."""
        return are_windows or (self.bundle.settings.tracked == "scans" and certificate.lambda_moving is not None)

    def fixes(
        self, rssi: Floats, origins: Sequence[Origin], certificate: Certificate, gain_free: bool = False
    ) -> list[FixRecord]:
        """A fix for each of the (scans, receivers) float32 dBm, by itself. `gain_free` takes each scan's gain out."""
        estimator = self.estimator(certificate.ignored)
        thresholds = _thresholds(certificate, gain_free)
        estimates = estimator.estimate(rssi, gain_free)
        circles = with_room_to_be_outside(single_circles(estimates, thresholds), estimates)
        return self._as_fixes(circles, estimates.heard, origins, certificate, thresholds)

    def followed_fixes(
        self,
        rssi: Floats,
        origins: Sequence[Origin],
        certificate: Certificate,
        tracker: Tracker,
        are_windows: bool,
        gain_free: bool = False,
        is_one_device: bool = False,
    ) -> list[FixRecord]:
        """The same through `tracker`, which must be the certificate's. Every origin has a device and a time."""
        estimator = tracker.estimator
        thresholds = _thresholds(certificate, gain_free)
        if are_windows != (self.bundle.settings.tracked == "readings"):
            thresholds = Thresholds(thresholds.single, floors=thresholds.floors)
        filters = thresholds.moving is not None
        estimates = estimator.estimate(rssi, gain_free, with_evidence=filters or thresholds.still is not None)
        devices = ["" if is_one_device else device or "" for device, _, _ in origins]
        followed = tracker.follow(devices, [time or 0.0 for _, time, _ in origins], estimates, filters)
        circles = followed_circles(estimator, estimates, followed, thresholds)
        circles = with_room_to_be_outside(circles, estimates)
        return self._as_fixes(circles, estimates.heard, origins, certificate, thresholds)

    def table_fixes(self, scans: Scans, tracker: Tracker | None = None) -> Iterator[FixRecord]:
        """A fix for each of a table's scans, with the bundle's own certificate.

        Timed scans are tracked where a gateway would track them. Pass a `tracker` to go on from an earlier table.
        """
        certificate = self.bundle.certificate
        is_followed = self.follows(scans.are_windows, certificate) and np.isfinite(scans.labels.time).all()
        is_one_device = bool(is_followed) and scans.labels.are_one_recording
        tracker = tracker or Tracker(self.estimator(certificate.ignored))
        for start in range(0, len(scans), BATCH):
            batch = scans.take(np.arange(start, min(start + BATCH, len(scans))))
            rssi = batch.aligned(self.bundle.settings.receivers)
            times = batch.labels.time.tolist()
            stamps = [None if math.isnan(time) else time for time in times]
            origins = [(device, stamp, None) for device, stamp in zip(batch.labels.device, stamps, strict=True)]
            if is_followed:
                yield from self.followed_fixes(
                    rssi, origins, certificate, tracker, scans.are_windows, is_one_device=is_one_device
                )
            else:
                yield from self.fixes(rssi, origins, certificate)

    def _as_fixes(
        self, circles: Circles, heard: Ints, origins: Sequence[Origin], certificate: Certificate, limits: Thresholds
    ) -> list[FixRecord]:
        settings = self.bundle.settings
        positions = settings.frame.from_ground(circles.position).round(self._digits)
        radii = self._published_radii(circles)
        floor_names = settings.floors or (None,)
        floors = [floor_names[best] for best in circles.floor_scores.argmax(axis=1).tolist()]
        coverage = certificate.coverage
        confidence = certificate.confidence
        lacks_labels = why_uncertified(certificate)
        record = FixAmongRooms if self.site and self.site.rooms else FixRecord

        fixes = []
        placed = []
        rows = zip(origins, positions.tolist(), floors, radii.tolist(), heard.tolist(), strict=True)
        for row, ((device, time, reason), (x, y), floor, radius, count) in enumerate(rows):
            if math.isfinite(x + y + radius):
                reason = reason or lacks_labels
                holds = reason is None
                fix = record(
                    device, time, x, y, floor, radius, coverage, confidence, holds, reason, certificate.id, count
                )
                self._add_degrees(fix, x, y)
                placed.append(row)
            else:
                fix = unplaced_fix(device, time, settings.why_unanswered(count), certificate, count)
            fixes.append(fix)

        if self.site and self.site.rooms:
            levels = np.array(floors, dtype=np.float64) if settings.floors else np.full(len(floors), np.nan)
            found = self.site.rooms_of_circles(positions[placed], levels[placed], radii[placed], settings.frame)
            for row, rooms in zip(placed, found, strict=True):
                fixes[row].room, fixes[row].rooms = rooms
        if circles.moving is not None:
            moving = circles.moving.tolist()
            for row in placed:
                fixes[row].moving = moving[row]
        if limits.floors is not None:
            is_in_set = (floor_gaps(circles.floor_scores) <= limits.floors).tolist()
            for row in placed:
                fixes[row].floors = tuple(compress(settings.floors, is_in_set[row]))
        return fixes

    def _published_radii(self, circles: Circles) -> Floats:
        """(scans,) metres, rounded up to a millimetre, with the allowances for rounding and for the runtime."""
        widened = circles.radius + self._slack
        if self.graph.on_numpy:
            widened += numpy_allowance(circles.position, circles.radius, self._typical_error)
        return np.asarray(np.ceil(widened * 1000) / 1000)

    def _add_degrees(self, fix: FixRecord, x: float, y: float) -> None:
        """Fill in the latitude and longitude, if the site has a place on earth."""
        frame = self.bundle.settings.frame
        site = self.site
        degrees = frame.latitude_longitude(x, y) or (site and site.latitude_longitude(x, y))
        if degrees:
            # As round(degrees, 9), which takes several times as long.
            fix.latitude = round(degrees[0] * _PARTS_OF_A_DEGREE) / _PARTS_OF_A_DEGREE
            fix.longitude = round(degrees[1] * _PARTS_OF_A_DEGREE) / _PARTS_OF_A_DEGREE


def unplaced_fix(
    device: str | None, time: float | None, reason: str, certificate: Certificate, heard: int = 0
) -> FixRecord:
    """A fix with no position, and the reason why."""
    return FixRecord(
        device=device,
        time=time,
        x=None,
        y=None,
        floor=None,
        radius=None,
        coverage=certificate.coverage,
        confidence=certificate.confidence,
        certified=False,
        reason=reason,
        certificate=certificate.id,
        heard=heard,
    )


def _thresholds(certificate: Certificate, gain_free: bool) -> Thresholds:
    if not gain_free:
        return thresholds_of(certificate)
    if certificate.gain_free is None:
        raise ValueError("this certificate does not cover scans whose gain is taken out")
    return certificate.gain_free
