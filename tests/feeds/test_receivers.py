"""What is known of the receivers themselves: whether they work, what they were called, and their clocks."""

import json

import pytest

from support import Bench, eventually, heard
from surefix._feeds import FEEDS, Reading, ReceiverClocks


@pytest.mark.parametrize(
    ("topic", "offline", "online"),
    [
        ("espresense/rooms/AP03/status", b"offline", b"online"),
        ("espresense/rooms/hall/status", b"offline", b""),
        ("home/ap03/LWT", b"offline", b"online"),
        ("ruuvi/ap03/gw_status", b'{"state": "offline"}', b'{"state": "online"}'),
    ],
)
def test_a_feeds_retained_word_reaches_the_judge(bundle, topic, offline, online):
    bench = Bench(bundle, feeds=FEEDS, receiver_aliases={"hall": "ap03"})
    bench.send(topic, offline, retained=True)
    assert bench.gateway.pipeline.judge.offline == {"ap03"}
    bench.send(topic, online)
    assert bench.gateway.pipeline.judge.offline == set()
    assert not bench.gateway.junk


def test_a_receiver_that_reports_after_it_was_called_offline_is_back(bundle):
    bench = Bench(bundle, feeds=FEEDS)
    report = ("espresense/devices/tag/ap03", {"rssi": -60})
    bench.send(*report)
    bench.send("espresense/rooms/ap03/status", b"offline")
    bench.run(1)
    assert bench.gateway.pipeline.judge.offline == {"ap03"}
    bench.send(*report)
    bench.run()
    assert bench.gateway.pipeline.judge.offline == set()


def test_a_node_that_died_before_the_gateway_started_is_ignored_until_it_is_back(serve, bundle_path, broker, client):
    client.publish("espresense/rooms/ap03/status", b"offline", qos=1, retain=True).wait_for_publish()
    serve(bundle_path, "--broker", broker.url, "--feed", "espresense")
    healed = client.await_certificate(lambda certificate: certificate["ignored"])
    assert (list(healed["ignored"]), healed["status"]) == (["ap03"], "certified")
    client.publish("espresense/rooms/ap03/status", b"online", retain=True)
    eventually(lambda: not json.loads(client.on("surefix/certificate")[-1])["ignored"])


def test_renamed_receivers_give_the_fix_that_their_old_names_gave(bundle, site):
    scan = heard(site.scans(site.places(1))[0])
    first, second, third = list(scan)[:3]
    new_names = {first: second, second: first, third: "C4:7C:8D:6A:1B:2E"}
    renamed = {new_names.get(name, name): rssi for name, rssi in scan.items()}

    def positions(rssi, **config):
        bench = Bench(bundle, **config)
        for _ in range(2):
            bench.send("surefix/scans/whole", {"rssi": rssi})
        for receiver, level in rssi.items():
            bench.send(f"surefix/readings/{receiver}", {"device": "single", "rssi": level})
        return [(fix["x"], fix["y"], fix["heard"]) for fix in bench.run(1)]

    aliases = {first: second, second: first, "c47c8d6a1b2e": third}
    assert positions(renamed, receiver_aliases=aliases) == positions(scan) != positions(renamed)


def dropped(arrivals_and_stamps):
    """The arrivals of the readings that are dropped as late."""
    clocks = ReceiverClocks()
    return [
        arrival
        for arrival, stamp in arrivals_and_stamps
        if clocks.time_of(Reading("tag", "hall", -60, stamp), arrival) is None
    ]


@pytest.mark.parametrize(
    ("stamp_at", "most_lost"),
    [
        pytest.param(lambda now: now + 1.8e9 * (now > 50), 0, id="learns the date"),
        pytest.param(lambda now: now + 1.8e9 * (now < 50), 0, id="forgets the date"),
        pytest.param(lambda now: now - 3600 * (now > 50), 0, id="set back an hour"),
        pytest.param(lambda now: now - 60 * (now > 50), 5, id="set back a minute"),
        pytest.param(lambda now: 0, 0, id="stands still"),
        pytest.param(lambda now: now * (1 - 5e-4), 0, id="runs slow"),
    ],
)
def test_a_wrong_clock_costs_at_most_a_few_seconds(stamp_at, most_lost):
    assert len(dropped((now, stamp_at(now)) for now in range(30_000))) <= most_lost


@pytest.mark.parametrize(("outage", "speed"), [(60, 1000), (1800, 1000), (300, 10)])
def test_a_backlog_is_dropped_however_long_it_is_and_however_slowly_it_comes(outage, speed):
    before = [(now, now) for now in range(10)]
    stamps = range(10, 3 * outage)
    after = [(max(10 + outage + (stamp - 10) / speed, stamp), stamp) for stamp in stamps]
    lost = dropped(before + after)
    assert {arrival for arrival, stamp in after if arrival - stamp > 13} <= set(lost)
    assert not {arrival for arrival, stamp in after if arrival - stamp <= 10} & set(lost)
