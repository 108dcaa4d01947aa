"""What the live map is sent. Every position is in ground metres from the site's origin."""

from typing import Any

import msgspec
import numpy as np

from surefix._gateway.service import Daemon
from surefix._locate import Engine, Fix

_MOST_DEVICES = 500


def site_layout(engine: Engine) -> dict[str, Any]:
    bundle, site = engine.bundle, engine.site
    places = bundle.reference.places

    def ground(points: Any) -> Any:
        return bundle.settings.frame.to_ground(np.array(points)).round(2).tolist()

    return {
        "model": bundle.subject,
        "floors": bundle.settings.floors,
        "spots": [
            [*point, floor] for point, floor in zip(ground(places[:, :2]), places[:, 2].round().tolist(), strict=True)
        ],
        "rooms": [
            {"name": r.name, "floor": r.floor, "polygon": ground(r.polygon)} for r in (site.rooms if site else ())
        ],
        "plans": [
            {
                "floor": plan.floor,
                "metres_per_pixel": plan.metres_per_pixel,
                "origin_pixel": plan.origin_pixel,
                "origin": ground(plan.origin),
                "x_axis": plan.x_axis,
                "y_axis": plan.y_axis,
            }
            for plan in (site.plans if site else ())
        ],
    }


def live_view(daemon: Daemon) -> dict[str, Any]:
    gateway, now = daemon.gateway, daemon.now()
    bundle, drift = gateway.engine.bundle, gateway.certificate_state.drift
    devices = []
    for _, payload, seen in gateway.devices.newest(_MOST_DEVICES):
        fix = msgspec.json.decode(payload, type=Fix)
        at = None if fix.x is None else bundle.settings.frame.to_ground(np.array([fix.x, fix.y])).tolist()
        # A fix from just before the alarm must not go on looking certified.
        reason = fix.reason or (drift.reason if drift else None)
        shown = {"name": fix.device, "at": at, "floor": fix.floor, "radius": fix.radius, "room": fix.room}
        devices.append(shown | {"certified": reason is None, "reason": reason, "age": round(now - seen)})
    return {
        "model": bundle.subject,
        "fault": daemon.fault,
        "certificate": gateway.certificate_payload(),
        "devices": devices,
        "device_count": len(gateway.devices),
        "receivers": _receivers(daemon),
    }


def _receivers(daemon: Daemon) -> list[dict[str, Any]]:
    """Those in trouble first, then by how often they are heard."""
    gateway = daemon.gateway
    drift, report = gateway.certificate_state.drift, gateway.report
    heard = report.heard if report else dict.fromkeys(gateway.engine.bundle.settings.receivers, 0.0)
    trouble = dict.fromkeys(report.appeared if report else (), "not surveyed")
    if drift:
        trouble |= dict.fromkeys(drift.died, "died") | {
            name: f"shifted {db:+d} dB" for name, db in drift.shifted.items()
        }
    names = sorted(heard | trouble, key=lambda name: (name not in trouble, -heard.get(name, 0), name))
    return [{"name": name, "heard": heard.get(name), "trouble": trouble.get(name)} for name in names]
