"""Steadies a device's room and circle for automations. No circle is ever moved or averaged.

Each changes once fixes have disagreed with it far enough, for long enough. "Far" is judged against how
much this device's fixes jitter. So a clear move is followed in two fixes, while a tag that lies by a
wall, or that the model keeps mistaking between two places, stays put.
"""

import math
from collections import deque

from surefix._geometry import Frame, Site
from surefix._locate import Engine, FixRecord

Point = tuple[float, float]  # ground metres

_JITTER_FIXES = 30  # a minute of raw packets
_JITTERS_TO_BE_FAR = 3.0  # at 2, still tags in a real office passed one update a minute
# Shares of the radius that count as far however calm the fixes are. Still fixes seldom stray by a fifth of it.
_FAR_FROM_ROOM = 0.2
_FAR_FROM_CIRCLE = 0.5
# A far fix counts 1, so no single fix is enough.
_EVIDENCE_NEEDED = 1.5
# A fix just across a wall counts a little, and one that agrees takes back much. So the room changes in
# the end if about nine fixes in ten are across.
_LEAST_EVIDENCE = 0.1
_AGREEMENT = 0.7
# Home Assistant's database keeps every update.
_SECONDS_BETWEEN_MOVES = 5.0
_SECONDS_BETWEEN_REFRESHES = 120.0
_SECONDS_BEFORE_NARROWING = 10.0


class _Jitter:
    """How far fixes double back. Walking on, or one jump to another room, adds nothing to it."""

    def __init__(self) -> None:
        self._points: deque[Point] = deque(maxlen=3)
        self._squares: deque[float] = deque(maxlen=_JITTER_FIXES)

    @property
    def metres(self) -> float:
        """The root mean square over the latest fixes."""
        return math.sqrt(sum(self._squares) / max(len(self._squares), 1))

    def add(self, point: Point) -> None:
        self._points.append(point)
        if len(self._points) == 3:
            first, middle, last = self._points
            detour = math.dist(first, middle) + math.dist(middle, last) - math.dist(first, last)
            self._squares.append((detour / 2) ** 2)


class SteadyPlace:
    """`room` and the circle of `shown` are what Home Assistant should show. The first fix decides both.

    The circle is a certified `fix`'s. The room is a guess in any case, so it follows the `latest` one.
    """

    def __init__(self, fix: FixRecord, latest: FixRecord, now: float) -> None:
        self.room = latest.room
        self.shown = fix
        self._shown_at = now
        self._jitter = _Jitter()
        # Running sums of disagreement that never go below 0 (CUSUMs).
        self._against_room = 0.0
        self._against_circle = 0.0

    def update(self, fix: FixRecord, latest: FixRecord, engine: Engine, now: float) -> None:
        """Take a later certified fix. `now` is in seconds."""
        frame = engine.bundle.settings.frame
        self._jitter.add(_centre(latest, frame))
        noise = _JITTERS_TO_BE_FAR * self._jitter.metres
        if engine.site:
            self._follow_room(latest, engine.site, frame, noise)
        self._follow_circle(fix, frame, noise, now)

    def _follow_room(self, fix: FixRecord, site: Site, frame: Frame, noise: float) -> None:
        if fix.room == self.room:
            self._against_room = max(self._against_room - _AGREEMENT, 0.0)
            return
        x, y, radius = _circle(fix)
        outlines = [room for room in site.rooms if room.name == self.room and room.is_on(fix.floor)]
        outside = min((room.distance(x, y, frame) for room in outlines), default=radius)
        far = max(noise, _FAR_FROM_ROOM * radius)
        self._against_room += min(max((outside / far) ** 2, _LEAST_EVIDENCE), 1.0)
        if self._against_room >= _EVIDENCE_NEEDED:
            self.room = fix.room
            self._against_room = 0.0

    def _follow_circle(self, fix: FixRecord, frame: Frame, noise: float, now: float) -> None:
        _, _, radius = _circle(self.shown)
        gap = math.dist(_centre(fix, frame), _centre(self.shown, frame))
        if gap > max(noise, _FAR_FROM_CIRCLE * radius):
            self._against_circle += 1.0
        else:
            self._against_circle = max(self._against_circle - 1.0, 0.0)
        has_moved = self._against_circle >= _EVIDENCE_NEEDED
        wait = _SECONDS_BETWEEN_MOVES if has_moved else _SECONDS_BETWEEN_REFRESHES
        if now - self._shown_at >= wait:
            self.shown = fix
            self._shown_at = now
            self._against_circle = 0.0


class SteadyRooms:
    """Holds the certified set of rooms that Home Assistant should show, as `shown`.

    It always includes the latest fix's set, so the promise holds for it. It widens at once, and narrows only once the
    fixes have agreed for a while. A room on the edge of the set then does not flicker in and out.
    """

    def __init__(self) -> None:
        self.shown: tuple[str | None, ...] | None = None
        self._room: str | None = None
        self._last_in_set: dict[str | None, float] = {}

    def update(self, fix: FixRecord, now: float) -> None:
        """Take a certified fix. `now` is in seconds."""
        if fix.certified_rooms is None or fix.room != self._room:
            self.shown = None
            self._last_in_set.clear()
        self._room = fix.room
        if fix.certified_rooms is None:
            return
        self._last_in_set |= dict.fromkeys(fix.certified_rooms, now)
        kept = [room for room in self.shown or () if now - self._last_in_set[room] < _SECONDS_BEFORE_NARROWING]
        self.shown = tuple(dict.fromkeys([*kept, *fix.certified_rooms]))


def _circle(fix: FixRecord) -> tuple[float, float, float]:
    """The x, y and radius that every fix with a position has."""
    assert fix.x is not None
    assert fix.y is not None
    assert fix.radius is not None
    return fix.x, fix.y, fix.radius


def _centre(fix: FixRecord, frame: Frame) -> Point:
    x, y, _ = _circle(fix)
    east, north = frame.metres_per_unit
    return x * east, y * north
