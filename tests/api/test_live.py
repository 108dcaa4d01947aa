"""`LiveLocator` answers as the gateway's core does, on any thread."""

import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from support import START, heard, json_lines, surefix
from surefix import Fix, InputError, LiveLocator
from surefix_calibrator._api import live as module
from surefix_calibrator._simulation import readings_along, wander, write_long


def play(live, readings):
    return [fix for row in readings for fix in live.add_reading(row.device, row.receiver, row.rssi, row.time)]


def test_a_recording_gets_the_fixes_of_locate_live(locator, bundle_path, site, tmp_path):
    readings = readings_along(site, wander(site, 60, stop=10))
    write_long(tmp_path / "walk.csv", readings)
    printed = json_lines(surefix("locate", bundle_path, tmp_path / "walk.csv", "--live"))
    live = LiveLocator(locator)
    fixes = play(live, readings) + live.flush()
    assert len(fixes) > 50
    assert fixes == [Fix(**fields) for fields in printed]
    assert live.flush() == []


def test_threads_at_their_own_pace_lose_and_mix_nothing(locator, site):
    walks = [readings_along(site, wander(site, 20), device=f"tag{number}") for number in range(4)]
    shared = LiveLocator(locator)
    with ThreadPoolExecutor(4) as threads:
        together = list(threads.map(play, [shared] * 4, walks))
    for readings, fixes in zip(walks, together, strict=True):
        alone = play(LiveLocator(locator), readings)
        assert [(fix.device, fix.time, fix.heard) for fix in fixes] == [
            (fix.device, fix.time, fix.heard) for fix in alone
        ]
        assert [fix.x for fix in fixes] == pytest.approx([fix.x for fix in alone], abs=0.01)
    assert sorted(fix.device for fix in shared.flush()) == ["tag0", "tag1", "tag2", "tag3"]


def test_a_live_window_closes_on_time_even_if_the_date_is_set(locator, monkeypatch):
    now = SimpleNamespace(monotonic=100.0, unix=START)
    monkeypatch.setattr(module, "clock", SimpleNamespace(monotonic=lambda: now.monotonic, time=lambda: now.unix))
    live = LiveLocator(locator)
    for receiver, rssi in {"ap01": -61, "AP02": np.float32(-70), "ap06": -66, "ap07": 127, "ap08": np.nan}.items():
        assert live.add_reading("AA:BB:CC:DD:EE:FF", receiver, rssi) == []
    now.unix += 3600
    assert live.poll() == []
    now.monotonic += 0.6
    (fix,) = live.poll()
    assert (fix.device, fix.heard, fix.certified) == ("aabbccddeeff", 3, True)
    assert fix.time == pytest.approx(START + 3600 - 0.1, abs=0.001)


def test_a_scan_is_stamped_now_or_with_its_own_time(locator):
    live = LiveLocator(locator)
    scan = {"ap01": -61, "ap02": -70, "ap06": -66, "ap07": None}
    before = time.time()
    assert before <= live.add_scan("tag", scan).time <= time.time()
    fix = live.add_scan("tag", scan, time=START * 1000)
    assert (fix.time, fix.x) == (START, locator.locate(scan).x)


def test_it_heals_when_a_receiver_dies_and_the_locator_stays_as_it_was(locator, site):
    live = LiveLocator(locator)
    places = site.places(900)
    rssi = site.scans(places)
    rssi[:, 3] = np.nan
    scan = {}
    fixes = []
    for row in range(900):
        # A caller may well fill one dictionary again and again.
        scan.clear()
        scan.update(heard(rssi[row]))
        fixes.append(live.add_scan(f"tag{row % 30}", scan, START + row))
    assert (live.certificate.ignored, locator.certificate.ignored) == (("ap04",), ())
    late = fixes[500:]
    assert {(fix.certified, fix.certificate) for fix in late[-50:]} == {(True, live.certificate.id)}
    errors = np.linalg.norm([(fix.x, fix.y) for fix in late] - places[500:], axis=1)
    assert np.mean(errors <= [fix.radius for fix in late]) > 0.88


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((7, "ap01", -60), "device must be printable text"),
        (("tag\n", "ap01", -60), "device must be printable text"),
        (("tag", "", -60), "receiver must be printable text"),
        (("tag", "ap01", "-60"), "rssi must be a number"),
        (("tag", "ap01", -60, float("nan")), "time must be a number"),
        (("tag", "ap01", -60, "noon"), "time must be a number"),
    ],
)
def test_a_bad_reading_is_named_and_leaves_no_trace(locator, arguments, message):
    live = LiveLocator(locator)
    with pytest.raises(InputError, match=message):
        live.add_reading(*arguments)
    assert live.flush() == []


def test_it_takes_a_locator(bundle_path):
    with pytest.raises(InputError, match=r"See Locator\.load"):
        LiveLocator(bundle_path)
