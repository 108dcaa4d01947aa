"""Recordings and backlogs tell of the past. They are answered, and change nothing that is about the present."""

import json

import numpy as np
import pytest

from support import START, Bench, heard
from surefix._gateway.core.backlog import BACKLOG
from surefix._geometry import Site

WEST, EAST = [4.0, 9.0], [26.0, 9.0]
ROOMS = """rooms = [
    {name = "West", polygon = [[-5, -5], [15, -5], [15, 30], [-5, 30]]},
    {name = "East", polygon = [[15, -5], [40, -5], [40, 30], [15, 30]]},
]"""


@pytest.fixture
def home(bundle, tmp_path):
    (tmp_path / "site.toml").write_text(ROOMS)
    return Bench(bundle, Site(tmp_path / "site.toml"), home_assistant=True, allow=("tag",))


def at(site, place):
    return heard(site.scans(np.array([place]))[0])


def send_readings(bench, scan, **fields):
    for receiver, rssi in scan.items():
        bench.send(f"surefix/readings/{receiver}", {"device": "tag", "rssi": rssi} | fields)


def send_scan(bench, scan, **fields):
    bench.send("surefix/scans/tag", {"rssi": scan} | fields)


def stay(bench, site, place, seconds, send=send_scan):
    fixes = []
    for _ in range(seconds):
        send(bench, at(site, place))
        fixes += bench.run(1)
    return fixes


def said_of_east(bench):
    """The messages, other than fixes and discovery, that name the east room."""
    own = [(topic, payload) for topic, payload, _ in bench.sent if topic.startswith("surefix/")]
    return [topic for topic, payload in own if "/positions/" not in topic and b"East" in payload]


def play(bench, rssi, timed=True):
    for second, row in enumerate(rssi):
        scan = {"rssi": heard(row), "time": START - 86_400 + second if timed else None, "recorded": True}
        bench.send(f"surefix/scans/tag{second % 6}", scan)
    return bench.run()


@pytest.mark.parametrize("timed", [True, False])
def test_a_recording_is_judged_by_its_own_time_and_its_own_judge(bundle, site, caplog, timed):
    bench = Bench(bundle)
    fixes = play(bench, np.where(np.arange(12) == 3, np.nan, site.scans(site.places(600))), timed)
    assert fixes[0]["time"] == (START - 86_400 if timed else START)
    assert "In the recording only: Receiver 'ap04' is ignored" in caplog.text
    assert fixes[-1]["certified"]
    assert fixes[0]["certificate"] == bundle.certificate.id != fixes[-1]["certificate"]
    assert {json.loads(payload)["id"] for payload in bench.on("surefix/certificate")} == {bundle.certificate.id}
    live = bench.gateway.pipeline
    assert len(live.pool) == len(live.judge.waiting) == len(bench.gateway.devices) == 0
    assert len(bench.gateway.shown_devices()) == 6

    assert [fix["reason"][:7] for fix in bench.run(301)] == ["expired"] * 6
    assert play(bench, site.scans(site.places(1)))[0]["certificate"] == bundle.certificate.id


def test_a_healthy_recording_does_not_clear_a_live_fault(bundle, site):
    bench = Bench(bundle)
    for number, row in enumerate(np.where(np.arange(12) == 3, np.nan, site.scans(site.places(300)))):
        bench.scan(f"tag{number % 6}", row)
        bench.run(0.5)
    judge = bench.gateway.pipeline.judge
    judge.check(bench.now)
    healed = judge.verdict.state
    assert healed.certificate.ignored == ("ap04",)
    fixes = play(bench, site.scans(site.places(600)))
    assert fixes[0]["certificate"] == healed.certificate.id != fixes[-1]["certificate"]
    judge.check(bench.now)
    assert judge.verdict.state == healed


@pytest.mark.parametrize("send", [send_scan, send_readings])
@pytest.mark.parametrize("timed", [True, False])
def test_a_recording_of_a_live_tag_moves_nobody(home, site, send, timed):
    stay(home, site, WEST, 10, send)
    for second in range(30):
        send(home, at(site, EAST), recorded=True, time=home.now if timed else None)
        send(home, at(site, WEST))
        fixes = home.run(1)
        assert sorted(fix["room"] for fix in fixes) == ["East", "West"], second
    assert not said_of_east(home)
    assert [json.loads(fix)["room"] for _, fix, _ in home.gateway.shown_devices()] == ["West"]
    stay(home, site, EAST, 30, send)
    assert said_of_east(home)


@pytest.mark.parametrize("send", [send_scan, send_readings])
def test_an_unstamped_backlog_is_not_certified(home, site, send):
    for _outage in range(2):
        stay(home, site, WEST, 10, send)
        home.run(48)
        for _ in range(48):
            send(home, at(site, EAST))
        assert {fix["reason"] for fix in home.run(1)} == {BACKLOG}
        assert all(fix["certified"] for fix in stay(home, site, WEST, 3, send))
    assert not said_of_east(home)


def test_a_source_that_always_sends_in_bursts_or_returns_at_its_usual_pace_is_current(home, site):
    fixes = []
    for pause in (30, 30, 30, 30, 600, 30):
        for _ in range(8):
            send_readings(home, at(site, WEST))
        fixes += home.run(pause)
    assert [fix["certified"] for fix in fixes if fix["x"] is not None] == [True] * 6


@pytest.mark.parametrize("age", [90, 7200])
def test_old_stamped_scans_give_fixes_but_no_arrival(home, site, age):
    for second in range(60):
        send_scan(home, at(site, EAST), time=home.now - age + second)
        (fix,) = home.run(0.2)
        assert (fix["certified"], fix["room"]) == (True, "East")
    home.run(20)
    assert not said_of_east(home)
    assert not home.gateway.shown_devices()


def test_a_device_with_a_slow_clock_still_arrives(home, site):
    stay(home, site, EAST, 30, lambda bench, scan: send_scan(bench, scan, time=round(bench.now - 3600)))
    assert said_of_east(home)
