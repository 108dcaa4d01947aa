"""The real barnacles, with barnacles-mqtt, as the gateway's feed: by itself, and behind barnowl-aruba."""

import math
import os
import subprocess
import time

import numpy as np

from support import ROOT, eventually
from surefix_export._demo.local_broker import free_port, wait_for_port

DISAPPEARANCE = 4
TAGS = {"c47c8d6a1b2e": (5, 3), "c47c8d6a1b2f": (25, 15)}


def send_adverts(peer, site):
    """Each receiver hears each tag once a second, for 20 s."""
    for _ in range(20):
        for transmitter, row in zip(TAGS, site.scans(np.array(list(TAGS.values()), float)).tolist(), strict=True):
            for receiver, rssi in zip(site.receivers, row, strict=True):
                if not math.isnan(rssi):
                    peer.tell(transmitter=transmitter, receiver=receiver, rssi=rssi)
        time.sleep(1)


def test_each_raddec_gives_a_fix_and_a_disappearance_gives_none(
    start_peer, start_gateway, install, broker, client, site
):
    barnacles = start_peer("node", "run_barnacles.js", broker.url, NODE_PATH=str(install / "node_modules"))
    start_gateway("--feed", "raddec", config='[aliases]\n"C4:7C:8D:6A:1B:2E" = "forklift"')
    send_adverts(barnacles, site)

    def raddecs(gone):
        emitted = [line["raddec"] for line in barnacles.said if "raddec" in line]
        return [raddec for raddec in emitted if (DISAPPEARANCE in raddec["events"]) == gone]

    eventually(lambda: len(raddecs(gone=True)) == len(TAGS), 60)
    time.sleep(3)  # longer than a window, so a fix for a disappearance would be here by now
    for (transmitter, place), name in zip(TAGS.items(), ("forklift", "c47c8d6a1b2f"), strict=True):
        sightings = [raddec for raddec in raddecs(gone=False) if raddec["transmitterId"] == transmitter]
        fixes = [fix for fix in client.fixes() if fix["device"] == name]
        assert 3 <= len(fixes) <= len(sightings)
        assert all(fix["certified"] for fix in fixes)
        assert max(fix["heard"] for fix in fixes) == max(len(raddec["rssiSignature"]) for raddec in sightings)
        assert np.median([math.dist(place, (fix["x"], fix["y"])) / fix["radius"] for fix in fixes]) < 1
        assert fixes[-1]["time"] < sightings[-1]["timestamp"] / 1000 + 10


def test_the_aruba_recipe_gives_certified_fixes(start_peer, start_gateway, install, broker, client, site, stack):
    modules = {"NODE_PATH": str(install / "node_modules")}
    port = free_port()
    command = ["node", ROOT / "deploy/feeds/aruba.js", broker.url, f"127.0.0.1:{port}"]
    relay = stack.enter_context(subprocess.Popen(command, env=os.environ | modules))
    stack.callback(relay.kill)
    wait_for_port(port, relay)
    access_points = start_peer("node", "run_aruba_access_points.js", f"ws://127.0.0.1:{port}/aruba/aos8", **modules)
    start_gateway("--feed", "raddec")
    send_adverts(access_points, site)
    for transmitter, place in TAGS.items():
        fixes = [fix for fix in client.fixes() if fix["device"] == transmitter and fix["certified"]]
        assert len(fixes) >= 6
        assert np.median([math.dist(place, (fix["x"], fix["y"])) / fix["radius"] for fix in fixes]) < 1
