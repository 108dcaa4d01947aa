"""The gateway's core, on a clock that the test turns."""

import json
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from support import START, Bench, heard
from surefix._drift.finding import Drift
from surefix._feeds.config import ReferenceTag
from surefix._gateway.core import Judge, inbox
from surefix._gateway.core import gateway as core
from surefix._gateway.core.certificate_state import CertificateState
from surefix._locate.engine import Engine


@pytest.fixture
def row(site):
    return site.scans(np.array([[15.0, 9.0]]))[0]


def send_readings(bench, row, device="tag", stamp=lambda number: None, **options):
    for number, (receiver, rssi) in enumerate(heard(row).items()):
        bench.send(f"surefix/readings/{receiver}", {"device": device, "rssi": rssi, "time": stamp(number)}, **options)


def test_a_scan_gets_the_same_fix_alone_or_in_a_batch(bundle, site):
    rssi, alone, batched = site.scans(site.places(300)), Bench(bundle), Bench(bundle)
    singles = []
    for row in rssi:
        alone.scan("tag", row)
        batched.scan("tag", row)
        singles += alone.run()
    assert singles == batched.run()
    assert singles[0]["time"] == START
    assert "latitude" not in singles[0]


def test_readings_become_one_fix_whatever_their_clocks_say(bundle, row):
    bench, clocks = Bench(bundle), [None, START, START * 1000, 12.0, START + 86_400, "2026-01-01T00:00:00Z", "noon"]
    unstamped = Bench(bundle)
    send_readings(unstamped, row)
    (expected,) = unstamped.run(0.6)
    send_readings(bench, row, stamp=lambda number: clocks[number % len(clocks)])
    assert bench.run(0.3) == []
    assert bench.run(0.3) == [expected]
    assert (expected["time"], expected["heard"], expected["moving"]) == (START + 0.5, len(heard(row)), False)


def test_a_flushed_backlog_is_dropped_but_a_reset_clock_is_not(bundle, row):
    bench, answered = Bench(bundle), []
    for delay in (0, 60, 0, 1e6, 1e6):
        send_readings(bench, row, stamp=lambda _, delay=delay: bench.now - delay)
        answered.append(len(bench.run(1)))
    assert answered == [1, 0, 1, 1, 1]
    assert bench.gateway.junk == {"late": len(heard(row))}


def test_retained_readings_are_stale(bundle, row):
    bench = Bench(bundle)
    send_readings(bench, row, retained=True)
    assert bench.run(1) == []
    assert bench.gateway.junk == {"retained": len(heard(row))}


def test_a_tag_heard_at_long_gaps_expires_only_when_it_falls_silent(bundle, row):
    bench, fixes = Bench(bundle), []
    for gap in (2, 96, 15, 60, 96):
        send_readings(bench, row)
        fixes += bench.run(1) + bench.run(gap - 1)
    assert [fix["certified"] for fix in fixes] == [True] * 5
    (gone,) = bench.run(300)
    assert (gone["x"], gone["radius"], gone["certified"]) == (None, None, False)
    assert gone["reason"].startswith("expired")
    assert bench.run(1000) == []


def test_random_macs_cannot_push_out_a_real_tag(bundle, row, monkeypatch):
    monkeypatch.setattr(core, "MAX_OPEN_READINGS", 2000)
    bench = Bench(bundle)
    for start in (0, 14_000):
        send_readings(bench, row)
        for number in range(start, start + 14_000):
            bench.send("surefix/readings/ap01", {"device": f"{number:012x}", "rssi": -80})
        fixes = bench.run(1)
        assert [(fix["device"], fix["heard"]) for fix in fixes if fix["certified"]] == [("tag", len(heard(row)))]
        assert len(fixes) <= 2000
    for number in range(14_000):
        bench.send(f"surefix/scans/passer{number}", {"rssi": {}})
    bench.run()
    assert bench.gateway.devices.get("tag")
    assert len(bench.gateway.devices) == core.MAX_DEVICES // 2 + 1
    assert bench.gateway.windower.shed > 20_000


def test_open_windows_are_bounded_and_answered_a_few_hundred_at_a_time(bundle):
    bench = Bench(bundle)
    for number in range(core.MAX_OPEN_WINDOWS + 500):
        bench.send("surefix/readings/ap01", {"device": f"tag{number}", "rssi": -80})
    assert bench.run() == []
    bench.now += 1
    first = len(bench.gateway.step(bench.now))
    assert 0 < first < 600
    assert (first + len(bench.run()), bench.gateway.windower.shed) == (core.MAX_OPEN_WINDOWS, 500)


def test_a_cluttered_scan_gets_the_same_fix_and_is_kept_small(bundle, row):
    bench, plain = Bench(bundle), heard(row)
    strangers = {f"cafe{number}": -20 - number / 100 for number in range(900)}
    padding = {"x" * 9000: -10, " AP01": None, "Ap02": 100}
    for rssi in (plain, strangers | {name.upper(): level for name, level in plain.items()}, plain | padding):
        bench.send("surefix/scans/tag", {"rssi": rssi})
    for receiver, level in (strangers | plain).items():
        bench.send(f"surefix/readings/{receiver}", {"device": "tag", "rssi": level})
    first, *others, gathered = bench.run(1)
    assert first["certified"]
    assert others == [first] * 2
    uncluttered = Bench(bundle)
    send_readings(uncluttered, row)
    assert uncluttered.run(1) == [gathered]
    crowded = plain | dict(list(strangers.items())[:30])
    assert [seen.scan for seen in bench.gateway.pipeline.judge.waiting][1:3] == [crowded, plain]


def test_overload_keeps_each_devices_newest_scan_and_counts_the_rest(bundle, row, monkeypatch):
    monkeypatch.setattr(inbox, "MAX_MESSAGES", 500)
    bench = Bench(bundle)
    bench.send("surefix/scans/quiet", {"rssi": heard(row), "time": -1})
    for number in range(5000):
        bench.send(f"surefix/scans/tag{number % 10}", {"rssi": heard(row), "time": number})
        assert len(bench.gateway.inbox) <= 500
    fixes = bench.run()
    assert {fix["device"]: fix["time"] for fix in fixes} == {"quiet": -1} | {f"tag{n}": 4990 + n for n in range(10)}
    assert len(fixes) + bench.gateway.inbox.shed == 5001


def test_a_recording_loses_no_scan_while_the_gateway_is_slow_to_judge_it(bundle, row):
    bench = Bench(bundle)
    for number in range(100):
        bench.send("surefix/scans/tag", {"rssi": heard(row), "time": number / 10, "recorded": True})
    bench.now += 10 * inbox.MAX_WAIT
    assert len(bench.run()) == 100


def test_one_tag_on_a_desk_does_not_fill_the_pool(bundle, site):
    bench = Bench(bundle)
    for row in site.scans(np.full((3600, 2), 5.0)):
        bench.scan("desk", row)
        bench.run(1)
    assert 100 < len(bench.gateway.pipeline.pool) <= 112


def test_drift_withdraws_the_claim_but_not_the_position(bundle, row):
    bench = Bench(bundle)
    bench.gateway.set_certificate_state(CertificateState(bundle.certificate, Drift(died=("ap03",))))
    bench.scan("tag", row)
    (fix,) = bench.run()
    assert (fix["certified"], fix["reason"]) == (False, "drift: receivers died: ap03")
    assert fix["radius"] > 0
    assert not bench.gateway.pipeline.pool
    assert json.loads(bench.on("surefix/certificate")[-1])["status"] == "drifted"


def test_a_window_begun_under_another_length_is_not_certified(bundle, row):
    bench = Bench(bundle)
    send_readings(bench, row)
    bench.run()
    slower = replace(bundle, settings=msgspec.structs.replace(bundle.settings, window=3.0))
    bench.gateway.adopt(Judge(Engine(slower), CertificateState.of(slower)))
    assert [fix["certified"] for fix in bench.run(2)] == [False]
    send_readings(bench, row)
    assert [fix["certified"] for fix in bench.run(3.1)] == [True]


def test_reference_tags_give_a_measured_coverage(bundle, site):
    bench = Bench(bundle, reference_tags={"pillar": ReferenceTag(15, 9), "moved": ReferenceTag(1, 1)})
    for row in site.scans(np.tile([15.0, 9.0], (100, 1))):
        for device in ("pillar", "moved", "other"):
            bench.scan(device, row)
    fixes = [fix for fix in bench.run() if fix["device"] == "pillar"]
    share = np.mean([np.hypot(fix["x"] - 15, fix["y"] - 9) <= fix["radius"] for fix in fixes])
    bench.run(10)
    measured = json.loads(bench.on("surefix/certificate")[-1])["reference_tags"]
    assert measured == {"coverage": share / 2, "fixes": 200, "tags": {"pillar": share, "moved": 0}}


def test_passers_by_have_no_say_on_drift_while_a_real_tag_is_tracked(bundle, site, row):
    bench = Bench(bundle)
    for _ in range(2):
        bench.scan("tag", row)
    for number, scan in enumerate(site.scans(site.places(2000))):
        bench.scan(f"passer{number}", scan)
    bench.run()
    assert {seen.device for seen in bench.gateway.pipeline.judge.waiting} == {"tag"}
