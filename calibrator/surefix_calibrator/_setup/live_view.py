"""Builds what the page is sent about the running gateway, its devices and the receivers. Places are in metres."""

from typing import Any

import msgspec

from surefix._drift import Fault
from surefix._gateway.service import Daemon
from surefix._locate import FixRecord
from surefix._signals import receiver_key
from surefix_calibrator._setup.hosted_gateway import HostedGateway
from surefix_calibrator._setup.session import Session

_MOST_DEVICES = 50  # the map at /map shows more
_ROUNDS_HEARD = 2.5  # a receiver that has missed more reports than this no longer hears the device


def gateway_view(gateway: HostedGateway, session: Session, selected: str) -> dict[str, Any]:
    """Return the gateway's state and its latest fixes. The tag and the `selected` device come first."""
    journal = session.journal
    view: dict[str, Any] = {
        "fault": gateway.failure,
        "hints": [],
        "certificate": None,
        "devices": [],
        "hidden": journal.hidden,
        "home_assistant": session.config.home_assistant,
        "history_days": session.config.history_days,
    }
    serving = gateway.serving
    if serving is None:
        return view
    daemon = serving.daemon
    table = daemon.gateway.devices
    hidden = set(journal.hidden) - {journal.tag}
    latest = {name: (payload, heard_at) for name, payload, heard_at in table.newest(len(table)) if name not in hidden}
    named = set(session.config.aliases.values())
    names = sorted(latest, key=lambda name: (name not in (selected, journal.tag), name not in named, name))
    return view | {
        "fault": daemon.fault,
        "hints": serving.hints.current(),
        "certificate": daemon.gateway.certificate_payload(),
        "devices": [_device(daemon, *latest[name]) for name in names[:_MOST_DEVICES]],
    }


def hearing(session: Session, device: str) -> dict[str, float]:
    """Return the dBm at which each receiver hears the device now."""
    return session.census.hearing(device, session.clock() - _ROUNDS_HEARD * session.progress.timing.period)


def receivers_view(gateway: HostedGateway, session: Session, selected: str, titles: dict[str, str]) -> list[Any]:
    """Return the page's entry for each receiver that was heard lately, is on the plan, or is in the bundle.

    Each entry includes the dBm at which the receiver hears the `selected` device.
    """
    journal = session.journal
    heard_lately = session.census.receivers(session.clock())
    daemon = gateway.serving.daemon if gateway.serving else None
    modelled = daemon.gateway.engine.bundle.settings.receivers if daemon else ()
    placed = {receiver_key(one.id): (floor.number, one.at) for floor in journal.floors for one in floor.receivers}
    names = {receiver_key(name): name for name in (*modelled, *heard_lately, *(one.id for one in journal.receivers))}
    for renamed in session.config.receiver_aliases:
        names.pop(receiver_key(renamed), None)
    levels = {receiver_key(name): round(rssi) for name, rssi in hearing(session, selected).items()}
    faults = _receiver_faults(daemon) if daemon else {}
    heard_keys = set(map(receiver_key, heard_lately))
    left_out = set(map(receiver_key, journal.left_out))
    receivers = []
    for key, name in sorted(names.items()):
        floor, at = placed.get(key, (None, None))
        fault = faults.get(key)
        receivers.append(
            {
                "id": name,
                "title": titles.get(key, name),
                "floor": floor,
                "at": at,
                "rssi": levels.get(key),
                "is_silent": key not in heard_keys,
                "is_new": session.progress.is_new_receiver(name),
                "is_left_out": key in left_out,
                "trouble": fault and fault.in_words,
                "may_have_moved": fault is not None and fault.kind not in ("silent", "offline"),
            }
        )
    return receivers


def _device(daemon: Daemon, payload: bytes, heard_at: float) -> dict[str, Any]:
    """Return what the page shows of one device, from the JSON of its latest fix."""
    fix = msgspec.json.decode(payload, type=FixRecord)
    drift = daemon.gateway.certificate_state.drift
    # Once there is drift or a gateway fault, a fix from just before it must not be shown as certified.
    reason = fix.reason or (drift and drift.reason) or (daemon.fault and "not live")
    return {
        "name": fix.device,
        "at": None if fix.x is None else (fix.x, fix.y),
        "floor": fix.floor,
        "radius": fix.radius,
        "room": fix.room,
        "moving": fix.moving,
        "heard": fix.heard,
        "certified": not reason,
        "reason": reason,
        "age": round(daemon.now() - heard_at),
    }


def _receiver_faults(daemon: Daemon) -> dict[str, Fault]:
    """Return the faults that the gateway has found, including those behind any drift, by receiver key."""
    state = daemon.gateway.certificate_state
    faults = state.faults | (state.drift.faults if state.drift else {})
    return {receiver_key(name): fault for name, fault in faults.items()}
