"""Remembers each device's track from one scan to the next."""

from collections.abc import Sequence

import numpy as np

from surefix._base import Floats, SegmentedLru
from surefix._bundle import Bundle
from surefix._locate.estimator import Estimator
from surefix._locate.sets import CLOSE_GAP, log_gaps
from surefix._locate.smoother import Smoother, Track

# The limit on tracks of devices heard twice or more, which is as many as a gateway follows. Half as many again are
# kept for devices heard only once.
MAX_TRACKS = 5000


class Tracker:
    """Holds the tracks of one bundle's devices. Use it from one thread at a time."""

    def __init__(self, bundle: Bundle) -> None:
        self._smoother = Smoother(bundle.settings, bundle.reference.noise)
        self._tracks: SegmentedLru[Track] = SegmentedLru(MAX_TRACKS)

    def forget(self, device: str) -> None:
        """Start the device's track afresh at its next scan."""
        self._tracks.pop(device)

    def smooth(
        self, estimator: Estimator, devices: Sequence[str], times: Sequence[float], rssi: Floats
    ) -> tuple[Floats, Floats]:
        """Take each device's next scans in time order, and return their smoothed dBm and probabilities of moving.

        Only the receivers that the estimator believes are used. A scan that it cannot answer leaves its track alone.
        """
        levels = estimator.believed(rssi).copy()
        moving = np.zeros(len(rssi))
        rows = np.flatnonzero(estimator.settings.answerable(levels)).tolist()
        tracks = [self._track_of(devices[row]) for row in rows]
        levels[rows], moving[rows] = self._smoother.smooth(tracks, [times[row] for row in rows], levels[rows])
        return levels, moving

    def note_walked(self, devices: Sequence[str], walked: Floats) -> None:
        """Remember how many metres each of these fixes allowed for walking, since a fix does not publish that."""
        for device, metres in zip(devices, walked.tolist(), strict=True):
            if track := self._tracks.get(device):
                track.walked = metres

    def walked(self, device: str) -> float | None:
        """Return the metres that the device's latest fix allowed for walking, or None if it has no track."""
        track = self._tracks.get(device)
        return track.walked if track else None

    def steady_rooms(self, devices: Sequence[str], room_scores: Floats) -> list[int]:
        """Return the index of each fix's room, given (fixes, rooms) scores.

        It is the likeliest room, but a device keeps its last room while that is a close second. So a device by a
        wall does not flicker.
        """
        is_close = log_gaps(room_scores) <= CLOSE_GAP
        rooms: list[int] = room_scores.argmax(axis=1).tolist()
        for row, device in enumerate(devices):
            if track := self._tracks.get(device):
                if track.room is not None and is_close[row, track.room]:
                    rooms[row] = track.room
                track.room = rooms[row]
        return rooms

    def _track_of(self, device: str) -> Track:
        """Return the device's track, or a new one, and mark it as recently used."""
        track = self._tracks.get(device) or Track()
        self._tracks.put(device, track)
        return track
