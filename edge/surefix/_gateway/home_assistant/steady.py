"""Holds back changes to a device's circle and room, because Home Assistant records and acts on every one.

The shown circle or room changes once fixes have been far from it for long enough. The shown circle is always that of
one real fix, and never an average. A room from the tracker is steady already, and is shown as it is: only whole scans,
which are located one by one, need steadying here.
"""

import math
from collections import deque

from surefix._geometry import Frame
from surefix._locate import Engine, FixRecord

Point = tuple[float, float]  # ground metres

_JITTER_FIXES = 30  # a minute of raw packets
# A fix is far if it passes both a multiple of the jitter and a share of the radius.
_JITTERS_TO_BE_FAR = 3.0  # at 2, still tags in a real office passed one update a minute
_RADII_FROM_CIRCLE = 0.5
_RADII_FROM_ROOM = 0.2
_EVIDENCE_NEEDED = 1.5  # a far fix counts 1, so no single fix is enough
# With these two, the room changes in the end if about nine fixes in ten are just across a wall.
_EVIDENCE_IF_NEAR = 0.1
_EVIDENCE_IF_SAME_ROOM = -0.7
_SECONDS_BETWEEN_MOVES = 5.0
_SECONDS_BETWEEN_REFRESHES = 120.0


class _Jitter:
    """Measures how far fixes go back and forth. Walking on, or one jump to another room, adds nothing to that."""

    def __init__(self) -> None:
        self._points: deque[Point] = deque(maxlen=3)
        self._squares: deque[float] = deque(maxlen=_JITTER_FIXES)

    @property
    def metres(self) -> float:
        """Return the root mean square over the latest fixes."""
        return math.sqrt(sum(self._squares) / max(len(self._squares), 1))

    def add(self, point: Point) -> None:
        """Take the centre of the next fix."""
        self._points.append(point)
        if len(self._points) == 3:
            first, middle, last = self._points
            # The detour is how much longer the path is by way of the middle fix. Half of it is one swing out.
            detour = math.dist(first, middle) + math.dist(middle, last) - math.dist(first, last)
            self._squares.append((detour / 2) ** 2)


class SteadyPlace:
    """Holds the `room` to show, and as `shown` the certified fix whose circle to show. Times are in seconds."""

    def __init__(self, fix: FixRecord, now: float) -> None:
        self.room = fix.room
        self.shown = fix
        self._shown_at = now
        self._jitter = _Jitter()
        # Running sums of the evidence for a change, which never go below 0 (CUSUMs).
        self._against_room = 0.0
        self._against_circle = 0.0

    def update(self, fix: FixRecord, engine: Engine, now: float) -> None:
        """Weigh a new certified fix, and change the shown circle or room if there is now enough evidence for that."""
        settings = engine.bundle.settings
        self._jitter.add(_centre(fix, settings.frame))
        noise = _JITTERS_TO_BE_FAR * self._jitter.metres
        self._update_circle(fix, settings.frame, noise, now)
        is_tracked = fix.moving is not None and settings.tracked == "readings" and engine.bundle.can_heal
        if is_tracked:
            self.room = fix.room
        else:
            self._update_room(fix, engine, noise)

    def _update_circle(self, fix: FixRecord, frame: Frame, noise: float, now: float) -> None:
        """Show the fix's circle if the device has moved, or if the shown circle is old."""
        gap = math.dist(_centre(fix, frame), _centre(self.shown, frame))
        _, _, shown_radius = _circle(self.shown)
        far_metres = max(noise, _RADII_FROM_CIRCLE * shown_radius)
        # A far fix adds 1 to the evidence of a move, and a near one takes 1 away.
        self._against_circle = max(self._against_circle + (1 if gap > far_metres else -1), 0.0)
        has_moved = self._against_circle >= _EVIDENCE_NEEDED
        wait = _SECONDS_BETWEEN_MOVES if has_moved else _SECONDS_BETWEEN_REFRESHES
        if now - self._shown_at >= wait:
            self.shown = fix
            self._shown_at = now
            self._against_circle = 0.0

    def _update_room(self, fix: FixRecord, engine: Engine, noise: float) -> None:
        """Show the fix's room once enough fixes have been far enough outside the shown one."""
        if engine.site is None or fix.room == self.room:
            self._against_room = max(self._against_room + _EVIDENCE_IF_SAME_ROOM, 0.0)
            return
        x, y, radius = _circle(fix)
        frame = engine.bundle.settings.frame
        outlines = [room for room in engine.site.rooms if room.name == self.room and room.is_on(fix.floor)]
        metres_outside = min((room.distance(x, y, frame) for room in outlines), default=radius)
        far_metres = max(noise, _RADII_FROM_ROOM * radius)
        # The evidence grows with the square of the distance outside the shown room, up to 1 for a far fix.
        self._against_room += min(max((metres_outside / far_metres) ** 2, _EVIDENCE_IF_NEAR), 1.0)
        if self._against_room >= _EVIDENCE_NEEDED:
            self.room = fix.room
            self._against_room = 0.0


def _circle(fix: FixRecord) -> tuple[float, float, float]:
    """Return the x, y and radius that every certified fix has."""
    assert fix.x is not None
    assert fix.y is not None
    assert fix.radius is not None
    return fix.x, fix.y, fix.radius


def _centre(fix: FixRecord, frame: Frame) -> Point:
    """Return a certified fix's position in ground metres."""
    x, y, _ = _circle(fix)
    east, north = frame.metres_per_unit
    return x * east, y * north
