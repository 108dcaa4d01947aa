"""Turns scans into fixes with a bundle's model and certificate."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from surefix._base import BundleError, Floats
from surefix._bundle import BATCH, Bundle, Certificate, Graph
from surefix._geometry import Site
from surefix._locate.fix import Fix, new_fix
from surefix._signals import ReceiverColumns, Scans

Origin = tuple[str | None, float | None, str | None]  # device, time, and any reason not to certify


class Engine:
    """Batch inference, shared by `Locator`, the commands and the gateway."""

    def __init__(self, bundle: Bundle, site: Site | None = None) -> None:
        self.bundle = bundle
        self.site = site
        self.columns = ReceiverColumns(bundle.settings.receivers, bundle.settings.not_heard)
        try:
            self._graph = Graph(bundle.model)
            self._graph.run(self.columns.matrix([{}]), "position", "scale", "floor")
        except Exception as cause:  # onnxruntime's exception types share no narrower base
            raise BundleError(f"onnxruntime cannot run the bundle's model ({cause}). Export it again.") from cause
        frame = bundle.settings.frame
        self._digits = 8 if frame.crs == "wgs84" else 3
        # How far rounding can move the centre. The radius grows by it, so the circle never loses ground.
        self._slack = math.hypot(*frame.metres_per_unit) * 0.5 * 10.0**-self._digits

    def fixes(self, rssi: Floats, origins: Sequence[Origin], certificate: Certificate) -> list[Fix]:
        settings = self.bundle.settings
        position, scale, floor = self._graph.run(rssi, "position", "scale", "floor")
        radius = np.ceil((scale * certificate.lambda_hat + self._slack) * 1000) / 1000
        answered = np.isfinite(radius) & np.isfinite(position).all(axis=1)
        heard = np.count_nonzero(rssi == rssi, axis=1)
        coverage, confidence = certificate.coverage, certificate.confidence
        columns = position.round(self._digits).tolist(), radius.tolist(), floor.tolist(), heard.tolist()
        fixes = []
        for (device, time, reason), ok, (x, y), metres, level, count in zip(
            origins, answered.tolist(), *columns, strict=True
        ):
            level = int(level) if ok and settings.floors else None
            fixes.append(
                new_fix(
                    device=device,
                    time=time,
                    x=x if ok else None,
                    y=y if ok else None,
                    floor=level,
                    radius=metres if ok else None,
                    coverage=coverage,
                    confidence=confidence,
                    certified=ok and reason is None,
                    reason=reason if ok else settings.why_unanswered(count),
                    certificate=certificate.id,
                    heard=count,
                    **(self._placed(x, y, level, metres) if ok else {}),
                )
            )
        return fixes

    def _placed(self, x: float, y: float, floor: int | None, radius: float) -> dict[str, Any]:
        frame, site = self.bundle.settings.frame, self.site
        fields: dict[str, Any] = {}
        if degrees := frame.latitude_longitude(x, y) or (site and site.latitude_longitude(x, y)):
            fields["latitude"], fields["longitude"] = round(degrees[0], 9), round(degrees[1], 9)
        if site and site.rooms:
            fields["room"], fields["rooms"] = site.rooms_at(x, y, floor, radius, frame)
        return fields

    def table_fixes(self, scans: Scans) -> Iterator[Fix]:
        rssi = scans.aligned(self.bundle.settings.receivers)
        times = [None if math.isnan(time) else time for time in scans.labels.time.tolist()]
        origins = [(device, time, None) for device, time in zip(scans.labels.device, times, strict=True)]
        for start in range(0, len(scans), BATCH):
            rows = slice(start, start + BATCH)
            yield from self.fixes(rssi[rows], origins[rows], self.bundle.certificate)
