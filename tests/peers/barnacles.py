"""The real barnacles, with barnacles-mqtt, as the gateway's feed."""

import math
import time

import numpy as np

from support import eventually

DISAPPEARANCE = 4
TAGS = {"c47c8d6a1b2e": (5, 3), "c47c8d6a1b2f": (25, 15)}


def test_each_raddec_gives_a_fix_and_a_disappearance_gives_none(
    start_peer, start_gateway, install, broker, client, site
):
    barnacles = start_peer("node", "run_barnacles.js", broker.url, NODE_PATH=str(install / "node_modules"))
    start_gateway("--feed", "raddec", config='[aliases]\n"C4:7C:8D:6A:1B:2E" = "forklift"')
    for _ in range(20):
        for transmitter, row in zip(TAGS, site.scans(np.array(list(TAGS.values()), float)).tolist(), strict=True):
            for receiver, rssi in zip(site.receivers, row, strict=True):
                if not math.isnan(rssi):
                    barnacles.tell(transmitter=transmitter, receiver=receiver, rssi=rssi)
        time.sleep(1)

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
