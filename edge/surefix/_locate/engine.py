"""Turns batches of scans into fixes with a bundle's model and a certificate."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from surefix._base import BundleError, Floats
from surefix._bundle import BATCH, Bundle, Certificate, Graph, signed
from surefix._geometry import Site
from surefix._locate.belief import WALKING_SPEED, BeliefReader, Beliefs, radii
from surefix._locate.estimator import Estimator
from surefix._locate.fix import FixRecord
from surefix._locate.records import FixWriter, Origin
from surefix._locate.replay import Thresholds, calibrate_thresholds, with_tracker
from surefix._locate.rooms import CellRooms
from surefix._locate.sets import holds_every_choice, likeliest_first, set_gaps
from surefix._locate.tracker import Tracker
from surefix._radio import SpotReference
from surefix._signals import ReceiverColumns, Scans

log = logging.getLogger(__name__)


class Engine:
    """Batch inference, shared by `Locator`, the commands and the gateway. It remembers nothing of any device.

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
            self._estimator.estimate(self.columns.matrix([{}]))  # a trial run, on one empty scan
        except Exception as cause:  # onnxruntime's exception types share no narrower base
            raise BundleError(f"The bundle's model cannot be run ({cause}). Export it again.") from cause
        self._writer = FixWriter(bundle, site, self.graph.on_numpy)
        self._thresholds_without = lru_cache(maxsize=8)(self._replay_without)

    @cached_property
    def certificate(self) -> Certificate:
        """Return the bundle's certificate, upgraded if its thresholds were calibrated for an earlier tracker.

        Tracked fixes carry the id of this certificate. An upgrade replays the held-out labels, so the result is cached.
        """
        return self._upgraded(self.bundle.certificate)

    def estimator(self, ignored: tuple[str, ...]) -> Estimator:
        """Return an estimator that ignores these receivers. The latest one is cached."""
        estimator = self._estimator
        if estimator.ignored != ignored:
            estimator = Estimator(self.bundle.settings, self.graph, self.bundle.reference, ignored)
            self._estimator = estimator
        return estimator

    def prepare(self, certificate: Certificate) -> Certificate:
        """Calibrate the thresholds that tracking needs and the certificate lacks, and return the certificate to use.

        The rooms' thresholds depend on the site file, so no certificate holds them. A certificate with no
        `lambda_lag` was calibrated for an earlier tracker, and gets new thresholds. In both cases the held-out labels
        are replayed once, and the result is cached.
        """
        if self._reader.rooms and self.bundle.can_heal:
            self._thresholds_without(certificate.ignored)
        return self._upgraded(certificate)

    def follows(self, are_windows: bool, certificate: Certificate) -> bool:
        """Return whether scans of this kind should be tracked.

        Windows of single readings always are. Whole scans are tracked only if the tracker was calibrated on whole
        scans, and a check walk has certified a threshold for moving devices.
        """
        return are_windows or (self.bundle.settings.tracked == "scans" and certificate.lambda_moving is not None)

    def fixes(self, rssi: Floats, origins: Sequence[Origin], certificate: Certificate) -> list[FixRecord]:
        """Return the graph's fix for each of the (scans, receivers) float32 dBm, taken by itself."""
        beliefs = self._from_graph(rssi, certificate)
        fixes = self._writer.write(beliefs, beliefs.scale * certificate.lambda_hat, origins, certificate)
        self._certify_rooms(fixes, beliefs, certificate, is_tracked=False)
        return fixes

    def gain_free_fixes(self, rssi: Floats, origins: Sequence[Origin], certificate: Certificate) -> list[FixRecord]:
        """Return a fix for each scan, without tracking, in a way that allows for a device that is louder or fainter.

        The fixes come from the belief, because the graph does not allow for a device's gain. If the belief has no
        threshold for still devices, or the bundle keeps no labelled spots, the result is that of `fixes`.
        """
        certificate = self.prepare(certificate)
        threshold = certificate.lambda_still
        if threshold is None or not self.bundle.can_heal:
            return self.fixes(rssi, origins, certificate)
        own_certificate = self.certificate
        if own_certificate.lambda_still and own_certificate.ignored == certificate.ignored:
            # Labels on tracked fixes may have lowered the threshold, but they prove nothing about untracked scans.
            # So the threshold is kept at least as high as the bundle's own, at the present widening.
            threshold = max(threshold, own_certificate.lambda_still * (certificate.widening / own_certificate.widening))
        beliefs = self._reader.from_levels(self.estimator(certificate.ignored), rssi, moving=np.zeros(len(rssi)))
        fixes = self._writer.write(beliefs, beliefs.scale * threshold, origins, certificate)
        self._certify_rooms(fixes, beliefs, certificate, is_tracked=True)
        return fixes

    def tracked_fixes(
        self,
        rssi: Floats,
        origins: Sequence[Origin],
        certificate: Certificate,
        tracker: Tracker,
        are_windows: bool,
        is_one_device: bool = False,
    ) -> list[FixRecord]:
        """Add each scan to its device's track, and return its fix. Every origin has a device and a time."""
        certificate = self.prepare(certificate)
        estimator = self.estimator(certificate.ignored)
        devices = ["" if is_one_device else device or "" for device, _, _ in origins]
        levels, moving = tracker.smooth(estimator, devices, [time or 0.0 for _, time, _ in origins], rssi)

        has_threshold = certificate.lambda_still or certificate.lambda_moving
        if has_threshold and are_windows == (self.bundle.settings.tracked == "readings"):
            # The belief is certified for this kind of scan, so it gives the position, the radius and the rooms.
            beliefs = self._reader.from_levels(estimator, levels, moving)
            fixes = self._writer.write(beliefs, self._tracked_radii(beliefs, rssi, certificate), origins, certificate)
            self._certify_rooms(fixes, beliefs, certificate, is_tracked=True)
            self._name_rooms(fixes, beliefs, devices, tracker)
            tracker.note_walked(devices, beliefs.walked)
        else:
            # The belief is not certified for this kind of scan. So the graph gives the position, and the tracker only
            # judges whether the device is moving.
            beliefs = replace(self._from_graph(rssi, certificate), moving=moving)
            radius = self._with_room_to_walk(beliefs, beliefs.scale * certificate.lambda_hat)
            fixes = self._writer.write(beliefs, radius, origins, certificate)
            self._certify_rooms(fixes, beliefs, certificate, is_tracked=False)

        for fix, is_moving in zip(fixes, beliefs.is_moving.tolist(), strict=True):
            fix.moving = None if fix.radius is None else is_moving
        return fixes

    def table_fixes(self, scans: Scans, tracker: Tracker | None = None) -> Iterator[FixRecord]:
        """Yield a fix for each of a table's scans, with the bundle's own certificate.

        Timed scans are tracked where a gateway would track them. Pass a `tracker` to go on from an earlier table.
        """
        certificate = self.bundle.certificate
        is_tracked = self.follows(scans.are_windows, certificate) and np.isfinite(scans.labels.time).all()
        is_one_device = bool(is_tracked) and scans.labels.are_one_recording
        tracker = tracker or Tracker(self.bundle)
        for start in range(0, len(scans), BATCH):
            batch = scans.take(np.arange(start, min(start + BATCH, len(scans))))
            rssi = batch.aligned(self.bundle.settings.receivers)
            stamps = [None if math.isnan(time) else time for time in batch.labels.time.tolist()]
            origins = [(device, stamp, None) for device, stamp in zip(batch.labels.device, stamps, strict=True)]
            if is_tracked:
                yield from self.tracked_fixes(rssi, origins, certificate, tracker, scans.are_windows, is_one_device)
            else:
                yield from self.fixes(rssi, origins, certificate)

    @cached_property
    def _reader(self) -> BeliefReader:
        """Return the reader of beliefs, which also scores the rooms if the site has any."""
        settings = self.bundle.settings
        reference = self.bundle.reference
        rooms = CellRooms(self.site, settings, reference.radio_map) if self.site and self.site.rooms else None
        return BeliefReader(settings, reference, rooms)

    @cached_property
    def _site_points(self) -> Floats:
        """Return (points, 2) ground metres that span the site. Its training spots may be few, or none at all."""
        reference = self.bundle.reference
        spots = self.bundle.settings.frame.to_ground(reference.places[:, :2])
        if isinstance(reference, SpotReference):  # its cells only surround its spots, and are costly to make
            return spots
        return np.vstack([spots, reference.radio_map.cells])

    def _upgraded(self, certificate: Certificate) -> Certificate:
        """Return the certificate, with new thresholds if its own were calibrated for an earlier tracker."""
        if certificate.lambda_lag is not None or self.bundle.held_out is None:
            return certificate
        thresholds = self._thresholds_without(certificate.ignored)
        return signed(with_tracker(certificate, self.bundle, thresholds), self.bundle.subject)

    def _replay_without(self, ignored: tuple[str, ...]) -> Thresholds:
        """Replay the held-out labels without these receivers, and return the thresholds that they support."""
        estimator = Estimator(self.bundle.settings, self.graph, self.bundle.reference, ignored)
        thresholds = calibrate_thresholds(self.bundle, estimator, self._reader)
        if holds_every_choice(thresholds.single_rooms) or holds_every_choice(thresholds.tracked_rooms):
            self._warn_of_full_sets()
        return thresholds

    def _warn_of_full_sets(self) -> None:
        """Log that the certified sets name every room. The usual cause is a spot just outside a drawn wall."""
        rooms = self._reader.rooms
        held_out = self.bundle.held_out
        assert rooms is not None
        assert held_out is not None
        # The last of `rooms.names` stands for no room.
        is_in_no_room = rooms.index_at(held_out.truth, held_out.floor) == len(rooms.names) - 1
        places = self.bundle.settings.frame.from_ground(held_out.truth[is_in_no_room])
        cause = "some labelled scans sound like another room than the one that they are drawn in"
        if len(places):
            x, y = places[0].tolist()
            cause = f"some labelled places lie in no room, such as {x:.8g}, {y:.8g}"
        log.warning("`certified_rooms` may name every room, because %s. Check the walls in the site file", cause)

    def _from_graph(self, rssi: Floats, certificate: Certificate) -> Beliefs:
        estimator = self.estimator(certificate.ignored)
        return self._reader.from_graph(estimator, estimator.estimate(rssi))

    def _certify_rooms(
        self, fixes: list[FixRecord], beliefs: Beliefs, certificate: Certificate, is_tracked: bool
    ) -> None:
        """Set each fix's `certified_rooms`, on a site that has rooms.

        The set holds the rooms whose scores are within a calibrated threshold of the best. A bundle that cannot
        calibrate one gives the rooms that the circle touches, and on several floors gives no set.
        """
        rooms = self._reader.rooms
        if rooms is None or beliefs.room_scores is None:
            return
        threshold = None
        if self.bundle.can_heal:
            threshold = self._thresholds_without(certificate.ignored).for_rooms(certificate, is_tracked)
        if threshold is not None:
            sets = likeliest_first(set_gaps(beliefs.room_scores, beliefs.moving), threshold, rooms.names)
        elif len(self.bundle.settings.floors) <= 1:
            # No threshold for rooms is available. A circle that holds the true position also touches the true room.
            sets = rooms.touched_by(fixes)
        else:
            return
        for fix, names in zip(fixes, sets, strict=True):
            fix.certified_rooms = None if fix.radius is None else names

    def _name_rooms(self, fixes: list[FixRecord], beliefs: Beliefs, devices: list[str], tracker: Tracker) -> None:
        """Set each fix's `room` to the one that the tracker chooses, and add that room to its `certified_rooms`."""
        if self._reader.rooms is None or beliefs.heard_in is None:
            return
        placed = [row for row, fix in enumerate(fixes) if fix.radius is not None]
        indices = tracker.steady_rooms([devices[row] for row in placed], beliefs.heard_in[placed])
        for row, index in zip(placed, indices, strict=True):
            fix = fixes[row]
            fix.room = self._reader.rooms.names[index]
            if fix.certified_rooms and fix.room not in fix.certified_rooms:
                fix.certified_rooms += (fix.room,)

    def _tracked_radii(self, beliefs: Beliefs, rssi: Floats, certificate: Certificate) -> Floats:
        """Return the (scans,) radii of tracked beliefs, for a certificate that has a threshold for the tracker."""
        if_still = certificate.lambda_still or certificate.lambda_moving
        assert if_still is not None
        # Where the certificate lacks one of the tracker's thresholds, another stands in for it.
        threshold = np.where(beliefs.is_moving, certificate.lambda_moving or if_still, if_still)
        for_lag = (certificate.lambda_lag or if_still) * beliefs.walked
        radius = radii(threshold, beliefs.scale, for_lag, self._reader.whole_site(beliefs.position))
        if certificate.lambda_still is None:
            return self._around_single_circles(beliefs, radius, rssi, certificate)
        return radius

    def _with_room_to_walk(self, beliefs: Beliefs, radius: Floats) -> Floats:
        """Add to each moving device's radius the distance that it can walk while its signals age.

        The addition stops where the circle covers the whole site. `radius` is changed in place and returned.
        """
        settings = self.bundle.settings
        is_moving = beliefs.is_moving
        whole_site = np.linalg.norm(beliefs.position[is_moving, None] - self._site_points, axis=2).max(axis=1)
        widened = np.minimum(radius[is_moving] + WALKING_SPEED * settings.signal_age, whole_site)
        radius[is_moving] = np.maximum(radius[is_moving], widened)
        return radius

    def _around_single_circles(
        self, beliefs: Beliefs, radius: Floats, rssi: Floats, certificate: Certificate
    ) -> Floats:
        """Return the radii, with each still device's circle widened to contain the graph's circle for the same scan.

        This is needed when the belief is certified for moving devices only, while the graph is certified for still
        ones. That happens to a format-1 bundle with a later check walk, since format 1 did not keep its labelled scans.
        """
        single = self._from_graph(rssi, certificate)
        enclosing_radius = (
            np.linalg.norm(single.position - beliefs.position, axis=1) + single.scale * certificate.lambda_hat
        )
        return np.where(beliefs.is_moving, radius, np.maximum(radius, enclosing_radius))
