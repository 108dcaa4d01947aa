"""Which devices Home Assistant is told of, and when they are withdrawn."""

import pytest

from house import BASE, WORKSHOP, topics_of
from surefix._gateway.home_assistant import roster
from surefix._gateway.home_assistant.discovery import slug


@pytest.mark.parametrize("restarts", [False, True])
def test_a_passer_by_expires_and_is_withdrawn(make_house, restarts):
    house = make_house(aliases={"aa:bb": "keys"})
    house.stay(WORKSHOP, 2, ["glimpsed"])
    house.stay(WORKSHOP, 10, ["tag", "aa:bb"])
    assert house.devices() == {"tag", "keys"}
    if restarts:
        house.kill_gateway()
        house.start_gateway()
    house.run(301)
    assert house.tracker[-1] == "not_home"
    house.run(302)
    assert not topics_of(house, "tag")
    house.run(100 * 86_400)
    assert house.devices() == {"keys"}


def test_an_unnamed_resident_earns_a_day_away_for_each_hour_here(make_house):
    house = make_house()
    for _ in range(65):
        house.stay(WORKSHOP, 1)
        house.run(59)
    house.run(300)
    house.run(20 * 3600)
    house.kill_gateway()
    house.start_gateway()
    house.run(2 * 3600)
    assert house.tracker == ["home", "not_home", "unavailable", "not_home"]
    assert house.devices() == {"tag"}
    house.run(2 * 3600)
    assert not house.devices()


def test_a_crowd_cannot_hold_the_places(make_house, monkeypatch, caplog):
    monkeypatch.setattr(roster, "MAX_TRACKED", 4)
    house = make_house(aliases={"aa:bb": "keys"})
    house.stay(WORKSHOP, 3, [f"stranger{number}" for number in range(6)])
    assert len(house.devices()) == 4
    assert caplog.text.count("at most 4 devices, so 'stranger4' and any further ones are left out") == 1
    house.stay(WORKSHOP, 3, ["tag", "aa:bb"])
    assert house.devices() & {"tag", "keys"} == {"keys"}
    house.run(301)
    house.stay(WORKSHOP, 3)
    assert house.devices() >= {"tag", "keys"}
    assert len(house.devices()) == 4


@pytest.mark.parametrize("memory", [None, b"\xff", b'{"version": 2}', b"[" * 5000])
def test_devices_left_with_no_readable_memory_are_withdrawn_unless_named(make_house, memory):
    house = make_house(aliases={"aa:bb": "keys"})
    house.stay(WORKSHOP, 3, ["tag", "aa:bb"])
    house.kill_gateway()
    for device in ("tag", "keys"):
        house.publish(f"surefix/ha/{slug(device)}/memory", memory or b"")
    house.publish("surefix/ha/not-ours/available", b"online")
    house.start_gateway()
    assert house.tracker == house.history["keys", "Position"] == ["home", "unavailable"]
    house.run(601)
    assert not topics_of(house, "tag")
    assert house.devices() == {"keys"}
    assert house.retained["surefix/ha/not-ours/available"] == b"online"


def test_one_of_several_workers_leaves_the_others_devices_alone(make_house):
    house = make_house(shard="1/2")
    house.publish(f"{BASE}/available", b"online")
    house.start_gateway()
    house.run(1000)
    assert house.on(f"{BASE}/available") == [b"online"]
