"""Turns the companion's floors, rooms and nodes into a site file."""

from collections.abc import Sequence
from dataclasses import dataclass

from surefix._base import InputError
from surefix._geometry import Box, Georeference, Receiver, Room, SiteFile
from surefix._signals import is_valid_id, receiver_key
from surefix_calibrator._companion.file import CompanionFloor, CompanionNode, Gps, parse_file


@dataclass(frozen=True)
class CompanionSite:
    """Holds the result of an import. In `site`, every `floor` is None if the building has only one."""

    site: SiteFile
    bounds: dict[int, Box]  # by floor number, from 0: the box that holds the floor's rooms and receivers
    notes: list[str]  # a sentence for each thing that was left out or renamed


def read_companion(content: bytes, source: object) -> CompanionSite:
    """Return the site that ESPresense-companion's `config.yaml` describes. Raises InputError, which names `source`."""
    file = parse_file(content, source)
    importer = _Importer(file.floors)
    rooms = importer.rooms()
    receivers = importer.receivers(file.nodes)
    if not rooms and not receivers:
        raise InputError(
            f"{source}: has no rooms under `floors`, and no nodes with a `point`. "
            "Check that it is ESPresense-companion's config.yaml."
        )
    site = SiteFile(georeference=_georeference(file.gps), rooms=rooms, receivers=receivers)
    return CompanionSite(site, _bounds(site), importer.notes)


class _Importer:
    """Numbers the floors from the lowest up. Floors that start at the same height share a number."""

    def __init__(self, floors: Sequence[CompanionFloor]) -> None:
        self.notes: list[str] = []
        self._floors = []
        for floor in sorted(floors, key=lambda floor: floor.heights):
            if _is_outdoors(floor, floors):
                self.notes.append(f"The floor {floor.title!r} is left out: it has no rooms, and surrounds the others.")
            else:
                self._floors.append(floor)
        self._levels = sorted({floor.heights[0] for floor in self._floors})

    def rooms(self) -> list[Room]:
        """Return the rooms of all floors. A name that several floors use gets its floor's name added."""
        rooms = []
        for floor in self._floors:
            # Surefix treats all outlines with the same name as one room, so names must differ between floors.
            elsewhere = {room.title for other in self._floors if other is not floor for room in other.rooms}
            for room in floor.rooms:
                corners = [(point[0], point[1]) for point in room.points]
                if len(set(corners)) < 3 or not is_valid_id(room.title):
                    self.notes.append(f"The room {room.title!r} is left out: it needs a name and three corners.")
                    continue
                if corners[0] == corners[-1]:
                    corners.pop()
                name = room.title
                if name in elsewhere:
                    name = f"{room.title} ({floor.title})"
                    self.notes.append(f"Several floors have a {room.title!r}, so one is now called {name!r}.")
                rooms.append(Room(name, corners, self._number(floor)))
        return rooms

    def receivers(self, nodes: Sequence[CompanionNode]) -> list[Receiver]:
        """Return the nodes that stay in one known place, and note each of the others."""
        receivers: dict[str, Receiver] = {}
        for node in nodes:
            key = receiver_key(node.key)
            if not node.stationary or not node.enabled:
                self.notes.append(f"The node {node.title!r} is left out: it moves, or is not enabled.")
            elif node.point is None or not is_valid_id(node.key):
                self.notes.append(f"The node {node.title!r} is left out: it needs a name and a point.")
            elif key in receivers:
                self.notes.append(f"The node {node.title!r} is left out: an earlier one has the same id.")
            else:
                receivers[key] = Receiver(node.key, node.point[0], node.point[1], self._floor_of(node, node.point))
        return list(receivers.values())

    def _floor_of(self, node: CompanionNode, point: list[float]) -> int | None:
        """Return the number of the floor that the node is mounted on.

        A node lists every floor on which it helps to locate devices. Its own floor is taken to be the highest listed
        floor whose bottom is at or below the node.
        """
        listed = {name.casefold() for name in node.floors}
        candidates = [floor for floor in self._floors if floor.key.casefold() in listed] or self._floors
        if listed and not listed & {floor.key.casefold() for floor in self._floors} and len(self._levels) > 1:
            self.notes.append(f"The node {node.title!r} names no floor of the building, so its height decides.")
        if not candidates:
            return None
        below = [floor for floor in candidates if len(point) == 3 and floor.heights[0] <= point[2]]
        return self._number(below[-1] if below else candidates[0])

    def _number(self, floor: CompanionFloor) -> int | None:
        return self._levels.index(floor.heights[0]) if len(self._levels) > 1 else None


def _is_outdoors(floor: CompanionFloor, floors: Sequence[CompanionFloor]) -> bool:
    """Return whether a floor has no rooms and surrounds another, like "outside" in the companion's example."""
    bottom, top = floor.heights
    surrounded = [other for other in floors if other.rooms and bottom <= other.heights[0] and other.heights[1] <= top]
    return not floor.rooms and bool(surrounded)


def _georeference(gps: Gps) -> Georeference | None:
    """Return where the site lies on earth, or None if the file lacks the latitude or the longitude."""
    if gps.latitude is None or gps.longitude is None:
        return None
    return Georeference(gps.latitude, gps.longitude, gps.rotation)


def _bounds(site: SiteFile) -> dict[int, Box]:
    """Return for each floor the box that holds its rooms and receivers."""
    points: dict[int, list[tuple[float, float]]] = {}
    for room in site.rooms:
        points.setdefault(room.floor or 0, []).extend(room.polygon)
    for receiver in site.receivers:
        points.setdefault(receiver.floor or 0, []).append((receiver.x, receiver.y))
    boxes = {}
    for number in sorted(points):
        xs, ys = zip(*points[number], strict=True)
        boxes[number] = Box(min(xs), max(xs), min(ys), max(ys))
    return boxes
