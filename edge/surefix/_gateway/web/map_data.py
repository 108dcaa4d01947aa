"""What the live map is sent. Every position is in ground metres from the frame's origin, unless it says otherwise."""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from surefix._gateway.core import Gateway
from surefix._gateway.service import Daemon
from surefix._geometry import Frame, Plan, Room, rooms_around
from surefix._locate import Engine, FixRecord

_MOST_DEVICES = 500  # sent each second; a search reaches the rest


def site_layout(engine: Engine) -> dict[str, Any]:
    """Return what changes only with the model or the site file: floors, surveyed spots, rooms, plans and axes."""
    settings = engine.bundle.settings
    frame = settings.frame
    places = engine.bundle.reference.places  # the columns are x, y and floor
    spots = np.column_stack([_ground(places[:, :2], frame), places[:, 2].round()])
    rooms = engine.site.rooms if engine.site else []
    in_view = rooms_around(rooms, places, frame) if len(places) else rooms
    plans = engine.site.plans if engine.site else []
    return {
        "model": _version_of(engine),
        "floors": settings.floors,
        "spots": spots.tolist(),
        "rooms": [_room(room, frame, room in in_view) for room in rooms],
        "plans": [_plan(plan, frame) for plan in plans],
        "axes": _axes(frame),
    }


def live_view(daemon: Daemon, hints: Sequence[str], search: str, selected: str) -> dict[str, Any]:
    """Return what changes from second to second.

    Only so many devices are sent. The one named `selected` comes first, and then those with `search` in their name.
    """
    gateway = daemon.gateway
    fault = daemon.fault
    now = daemon.now()
    search = search.lower()
    entries = gateway.shown_devices()
    # entry[0] is the device's name. False sorts first, so the selected device and the matches lead.
    entries.sort(key=lambda entry: (entry[0] != selected, search not in entry[0].lower()))
    devices = [_device(gateway, payload, now - heard_at, fault) for _, payload, heard_at in entries[:_MOST_DEVICES]]
    return {
        "model": _version_of(gateway.engine),
        "time": gateway.reader.date(now),
        "keeps_history": daemon.history.days > 0,
        "fault": fault,
        "hints": hints,
        "certificate": gateway.certificate_payload(),
        "devices": devices,
        "device_count": len(entries),
        "receivers": _receivers(gateway),
    }


def _version_of(engine: Engine) -> str:
    """Return a name that changes with the model and with the site file, so that the page knows to fetch them again."""
    site = engine.site
    if site is None:
        return engine.bundle.subject
    # Python keeps the hash of each image, so this is quick.
    contents = (msgspec.json.encode((site.rooms, site.plans)), *site.images)
    return f"{engine.bundle.subject}-{hash(contents):x}"


def _ground(points: ArrayLike, frame: Frame) -> Any:
    """Return points in ground metres, to the centimetre, as nested lists of the same shape."""
    return frame.to_ground(np.array(points)).round(2).tolist()


def _room(room: Room, frame: Frame, frames_the_view: bool) -> dict[str, Any]:
    polygon = _ground(room.polygon, frame)
    return {"name": room.name, "floor": room.floor, "polygon": polygon, "frames_the_view": frames_the_view}


def _plan(plan: Plan, frame: Frame) -> dict[str, Any]:
    """Return a floor plan's fields for the map, with its origin in ground metres."""
    fields = msgspec.structs.asdict(plan)
    del fields["image"]  # a path on the gateway
    return fields | {"origin": _ground(plan.origin, frame)}


def _axes(frame: Frame) -> dict[str, Any]:
    """Return what the axes read at the frame's origin. They show the survey's coordinates only if those are metres."""
    if frame.crs == "local":
        return {"origin": frame.origin, "meaning": "axes: x and y in metres"}
    return {"origin": (0, 0), "meaning": "axes: metres east and north of the site's centre"}


def _device(gateway: Gateway, payload: bytes, age: float, fault: str | None) -> dict[str, Any]:
    """Return what the map shows of one device, from the JSON of its latest fix."""
    fix = msgspec.json.decode(payload, type=FixRecord)
    drift = gateway.certificate_state.drift
    # An earlier fix must not be shown as certified while the certificate is withdrawn or the gateway is unhealthy.
    reason = fix.reason
    if reason is None and drift:
        reason = drift.reason
    if reason is None and fault:
        reason = "not live"
    # The room comes from the stay, as in the MQTT room lists, so a fix without a position does not clear it.
    stay = gateway.rooms.occupancy.stay_of(fix.device or "")
    ground_position = None
    if fix.x is not None and fix.y is not None:
        ground_position = _ground([fix.x, fix.y], gateway.engine.bundle.settings.frame)
    return {
        "name": fix.device,
        "at": ground_position,
        "x": fix.x,  # in the survey's coordinates, as is y
        "y": fix.y,
        "radius": fix.radius,
        "floor": fix.floor,
        "floors": fix.floors,
        "moving": fix.moving,
        "room": stay.room if stay else fix.room,
        "certified_rooms": fix.certified_rooms,
        "heard": fix.heard,
        "certified": reason is None,
        "reason": reason,
        "age": round(age),
    }


def _receivers(gateway: Gateway) -> list[dict[str, Any]]:
    """Return the receivers: those in trouble first, and then by how often they are heard."""
    report = gateway.report
    heard = report.heard if report else {}
    known = heard or gateway.engine.bundle.settings.receivers
    trouble = _receiver_trouble(gateway)
    names = sorted({*known, *trouble}, key=lambda name: (name not in trouble, -heard.get(name, 0), name))
    return [{"name": name, "heard": heard.get(name), "trouble": trouble.get(name)} for name in names]


def _receiver_trouble(gateway: Gateway) -> dict[str, str]:
    """Return a few words on what is wrong with each receiver that is new, ignored or faulty."""
    trouble = {}
    if gateway.report:
        for name in gateway.report.appeared:
            trouble[name] = "not surveyed"
    for name, why in gateway.certificate_state.ignored.items():
        trouble[name] = f"ignored: {why}"
    drift = gateway.certificate_state.drift
    if drift:
        for name in drift.died:
            trouble[name] = "died"
        for name, shift in drift.shifted.items():
            trouble[name] = f"shifted {shift:+d} dB" if shift else "does not fit the survey"
    return trouble
