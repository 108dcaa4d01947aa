"""Writes a batch of circles as the fixes that are published."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from surefix._base import Floats
from surefix._bundle import Bundle, Certificate, numpy_allowance, why_uncertified
from surefix._geometry import Site
from surefix._locate.belief import Beliefs
from surefix._locate.fix import FixAmongRooms, FixRecord
from surefix._locate.sets import set_gaps

Origin = tuple[str | None, float | None, str | None]  # device, time, and any reason not to certify

_PARTS_OF_A_DEGREE = 1e9  # to which latitude and longitude are given: a tenth of a millimetre


class FixWriter:
    """Rounds circles for one bundle and site, and adds their floors, their degrees and the rooms that they touch."""

    def __init__(self, bundle: Bundle, site: Site | None, on_numpy: bool) -> None:
        settings = bundle.settings
        self._settings = settings
        self._site = site
        self._on_numpy = on_numpy
        self._digits = 8 if settings.frame.crs == "wgs84" else 3  # both are about a millimetre
        # This is how far rounding can move the centre. It is added to the radius, so that the published circle
        # contains the exact one.
        self._slack = math.hypot(*settings.frame.metres_per_unit) * 0.5 * 10.0**-self._digits
        scores = bundle.calibration.score  # format 1 has no typical error in its settings
        self._typical_error = float(scores.mean()) if len(scores) else settings.typical_error

    def write(
        self, beliefs: Beliefs, radius: Floats, origins: Sequence[Origin], certificate: Certificate
    ) -> list[FixRecord]:
        """Return a fix for each belief, with a circle of that row's `radius` in metres."""
        settings = self._settings
        site = self._site if self._site and self._site.rooms else None
        positions = settings.frame.from_ground(beliefs.position).round(self._digits)
        radii = self._published_radii(beliefs.position, radius)
        floor_names = settings.floors or (None,)
        floors = [floor_names[best] for best in beliefs.floor_scores.argmax(axis=1).tolist()]
        coverage = certificate.coverage
        confidence = certificate.confidence
        lacks_labels = why_uncertified(certificate)
        record_type = FixAmongRooms if site else FixRecord

        fixes = []
        placed = []
        # Make a fix of each row. A row with no finite position or radius gets a fix that says why.
        rows = zip(origins, positions.tolist(), floors, radii.tolist(), beliefs.heard.tolist(), strict=True)
        for row, ((device, time, reason), (x, y), floor, metres, heard) in enumerate(rows):
            if math.isfinite(x + y + metres):
                reason = reason or lacks_labels
                is_certified = reason is None
                fix = record_type(
                    device, time, x, y, floor, metres, coverage, confidence, is_certified, reason, certificate.id, heard
                )
                self._add_degrees(fix, x, y)
                placed.append(row)
            else:
                fix = unplaced_fix(device, time, settings.why_unanswered(heard), certificate, heard)
            fixes.append(fix)

        if site:
            # Add the room that holds each centre, and the rooms that each circle touches.
            floor_numbers = np.array(floors, dtype=np.float64) if settings.floors else np.full(len(floors), np.nan)
            rooms_by_fix = site.rooms_of_circles(
                positions[placed], floor_numbers[placed], radii[placed], settings.frame
            )
            for row, rooms in zip(placed, rooms_by_fix, strict=True):
                fixes[row].room, fixes[row].rooms = rooms
        if certificate.floor_gap is not None:
            # Add the certified set of floors.
            is_in_set = (set_gaps(beliefs.floor_scores, beliefs.moving) <= certificate.floor_gap).tolist()
            for row in placed:
                fixes[row].floors = tuple(compress(settings.floors, is_in_set[row]))
        return fixes

    def _published_radii(self, position: Floats, radius: Floats) -> Floats:
        """Return the radii rounded up to a millimetre, with the allowances for rounding and for the runtime."""
        widened = radius + self._slack
        if self._on_numpy:
            widened += numpy_allowance(position, radius, self._typical_error)
        return np.asarray(np.ceil(widened * 1000) / 1000)

    def _add_degrees(self, fix: FixRecord, x: float, y: float) -> None:
        """Fill in the latitude and longitude, if the site has a place on earth."""
        site = self._site
        degrees = self._settings.frame.latitude_longitude(x, y) or (site and site.latitude_longitude(x, y))
        if degrees:
            # This does what round(degrees, 9) does, but several times as fast.
            fix.latitude = round(degrees[0] * _PARTS_OF_A_DEGREE) / _PARTS_OF_A_DEGREE
            fix.longitude = round(degrees[1] * _PARTS_OF_A_DEGREE) / _PARTS_OF_A_DEGREE


def unplaced_fix(
    device: str | None, time: float | None, reason: str, certificate: Certificate, heard: int = 0
) -> FixRecord:
    """Return a fix that has no position, and says why."""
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
