"""What the page is sent about the running gateway."""

from typing import Any

import msgspec

from surefix_calibrator._setup.hosted_gateway import HostedGateway


def gateway_view(gateway: HostedGateway, tag: str | None) -> dict[str, Any]:
    """Return how the gateway is, and the tag's latest fix."""
    serving = gateway.serving
    if serving is None:
        return {"is_online": False, "failure": gateway.failure, "fix": None}
    devices = serving.daemon.gateway.devices
    fixes = [msgspec.Raw(payload) for name, payload, _ in devices.newest(len(devices)) if name == tag]
    return {"is_online": serving.daemon.link.ready, "failure": None, "fix": fixes[0] if fixes else None}
