"""What Home Assistant is told."""

import json
import re
from itertools import pairwise

import numpy as np
import pytest

from support import Bench
from surefix._drift.finding import Drift
from surefix._gateway.core.certificate_state import CertificateState
from surefix._gateway.home_assistant.discovery import slug
from surefix._geometry.site import Site
from surefix_calibrator._simulation.office import write_site_file

BASE = f"surefix/ha/{slug('tag')}"


def site_from(folder, text):
    (folder / "site.toml").write_text(text)
    return Site(folder / "site.toml")


@pytest.fixture
def home(bundle, tmp_path):
    write_site_file(tmp_path / "rooms.toml")
    text = (tmp_path / "rooms.toml").read_text() + "[georeference]\nlatitude = 60\nlongitude = 10\n"
    return Bench(bundle, site_from(tmp_path, text), home_assistant=True)


def stay(bench, site, place, seconds, lose=None):
    fixes = []
    for number, row in enumerate(site.scans(np.tile(np.array(place, float), (seconds, 1)))):
        if lose is not None and number % 7 < 3:
            row[lose] = np.nan
        bench.scan("tag", row)
        fixes += bench.run(1)
    return fixes


def test_discovery_is_opt_in_and_needs_a_georeference_for_a_tracker(bundle, site, tmp_path):
    write_site_file(tmp_path / "site.toml")
    for wanted, components in ((False, set()), (True, {"binary_sensor", "sensor"})):
        bench = Bench(bundle, Site(tmp_path / "site.toml"), home_assistant=wanted)
        assert "latitude" not in stay(bench, site, (5, 3), 5)[0]
        assert {topic.split("/")[1] for topic, _, _ in bench.sent if topic.startswith("homeassistant")} == components


def test_the_tracker_carries_a_certified_fix_unmoved_and_seldom(home, site):
    fixes = stay(home, site, (5, 3), 60)
    told = [tuple(json.loads(payload).values()) for payload in home.on(f"{BASE}/position")]
    assert 1 <= len(told) <= 12
    assert set(told) <= {(fix["latitude"], fix["longitude"], fix["radius"]) for fix in fixes}
    configs = {topic: json.loads(payload) for topic, payload, _ in home.sent if topic.endswith("/config")}
    assert all(re.fullmatch(r"homeassistant/\w+/[a-z0-9_]+/[a-z0-9_]+/config", topic) for topic in configs)
    tracker = next(config for topic, config in configs.items() if "device_tracker" in topic)
    assert tracker["json_attributes_topic"] == f"{BASE}/position"
    assert tracker["availability"] == [{"topic": "surefix/status"}, {"topic": f"{BASE}/available"}]
    assert slug("a b") != slug("a_b")


def test_without_a_certified_fix_the_device_is_unavailable(home, site, bundle):
    stay(home, site, (5, 3), 4)
    home.run(400)
    stay(home, site, (5, 3), 1)
    home.gateway.set_certificate_state(CertificateState(bundle.certificate, Drift(unfamiliar=True)))
    told = len(home.on(f"{BASE}/position"))
    stay(home, site, (25, 15), 20)
    assert home.on(f"{BASE}/available") == [b"online", b"offline", b"online", b"offline"]
    assert home.on("surefix/ha/drift") == [b"OFF", b"ON"]
    assert len(home.on(f"{BASE}/position")) == told


def test_the_room_does_not_flap_but_follows_a_move(home, site):
    raw = [fix["room"] for fix in stay(home, site, (12.3, 3), 400, lose=1)]
    assert sum(a != b for a, b in pairwise(raw)) > 30
    assert len(home.on(f"{BASE}/room")) <= 2
    stay(home, site, (25, 15), 4)
    assert home.on(f"{BASE}/room")[-1] == b"Lab"


def test_discovery_is_sent_again_for_a_restarted_home_assistant_or_broker(home, site):
    stay(home, site, (5, 3), 4)
    for restart in (lambda: home.send("homeassistant/status", b"online"), home.gateway.connected):
        home.sent.clear()
        restart()
        home.run(1)
        assert sum(topic.endswith("/config") and retained for topic, _, retained in home.sent) == 3


def test_a_device_left_available_by_a_killed_gateway_is_withdrawn(home):
    home.send(f"{BASE}/available", b"online", retained=True)
    home.run()
    assert home.on(f"{BASE}/available") == [b"offline"]
