"""Steadies a device's room for automations. The published position is never smoothed."""

from surefix._geometry import Frame, Site
from surefix._locate import Fix

_EVIDENCE_NEEDED = 3.0
_BACK_INSIDE = 0.7
_LEAST_EVIDENCE = 0.15


class SteadyRoom:
    """Changes room once fixes have been outside it far enough, for long enough (a CUSUM, in radii).

    A clear move takes three fixes. A tag that jitters across a wall stays put.
    """

    def __init__(self) -> None:
        self.room: str | None = None
        self._evidence = _EVIDENCE_NEEDED  # the first fix decides

    def update(self, fix: Fix, site: Site, frame: Frame) -> str | None:
        if fix.x is None or fix.y is None or fix.radius is None:
            return self.room
        if fix.room == self.room:
            self._evidence = max(self._evidence - _BACK_INSIDE, 0.0)
            return self.room
        outlines = (room for room in site.rooms if room.name == self.room and room.is_on(fix.floor))
        outside = min((room.distance(fix.x, fix.y, frame) for room in outlines), default=fix.radius)
        self._evidence += min(max(outside / fix.radius, _LEAST_EVIDENCE), 1.0)
        if self._evidence >= _EVIDENCE_NEEDED:
            self.room, self._evidence = fix.room, 0.0
        return self.room
