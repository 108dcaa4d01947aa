"""Events and occupancy: on fixes that the test makes, and then through the gateway's core."""

import json
from itertools import pairwise

import numpy as np
import pytest

from support import START, Bench, heard
from surefix._base import InputError
from surefix._feeds import ReferenceTag
from surefix._gateway.config import Config, load_config
from surefix._gateway.rooms import RoomMessages
from surefix._geometry import Site
from surefix._locate import FixRecord

HALVES = """
rooms = [
  {name = "West", polygon = [[-9, -9], [15, -9], [15, 30], [-9, 30]]},
  {name = "East", polygon = [[15, -9], [40, -9], [40, 30], [15, 30]]},
]
"""
WEST, EAST = np.array([[3.0, 9.0]]), np.array([[27.0, 9.0]])


def fix_in(device, room, *others, certified=True, time=None, moving=False, touches=()):
    """A fix whose certified set is `room` and the `others`. With `moving` None it is of a whole scan."""
    fields = {"room": room, "certified_rooms": (room, *others), "moving": moving, "rooms": (room, *touches)}
    return FixRecord(device, time, 0.0, 0.0, None, 2.0, 0.9, 0.9, certified, None, "id", 5, **fields)


class Rooms:
    """`RoomMessages` on a clock that the test turns. `retained` is what the broker holds."""

    def __init__(self, rooms=("Hall", "Den"), retained=None, is_own=lambda _: True, **config):
        self.sent, self.now = [], 0.0
        self.retained = {} if retained is None else retained
        self.messages = RoomMessages(Config(**config), self._send, is_own)
        self.messages.set_rooms(rooms)
        self.messages.connected()
        self.wait(0)
        for topic, payload in list(self.retained.items()):
            self.messages.receive(topic, payload, retained=True)

    def _send(self, message):
        topic, payload, is_retained = message
        self.sent.append(message)
        if is_retained:
            self.retained[topic] = payload

    def see(self, *fixes):
        self.messages.observe(fixes, self.now, START + self.now)

    def wait(self, seconds=1):
        self.now += seconds
        self.messages.tick(self.now, START + self.now)

    def events(self):
        """Those since the last call, as (device, event, room, certain)."""
        events = [(topic.split("/")[-1], json.loads(body)) for topic, body, _ in self.sent if "/events/" in topic]
        self.sent.clear()
        return [(device, one["event"], one["room"], one["certain"]) for device, one in events]

    def lists(self):
        return {topic.split("/", 2)[2]: json.loads(payload) for topic, payload in self.retained.items() if payload}


@pytest.fixture
def rooms():
    rooms = Rooms()
    rooms.wait()
    return rooms


def test_an_event_is_certain_only_when_the_certified_set_says_so(rooms):
    assert rooms.lists() == {"Hall": [], "Den": []}
    rooms.see(fix_in("ann", "Hall", time=5.0))
    entered = b'{"event":"enter","room":"Hall","time":5.0,"certain":true}'
    assert rooms.sent[-1] == ("surefix/events/ann", entered, False)
    rooms.events()
    rooms.see(fix_in("ann", "Hall", "Den"), fix_in("ann", "Den", "Hall"))
    assert rooms.events() == [("ann", "leave", "Hall", False), ("ann", "enter", "Den", False)]
    rooms.see(fix_in("ann", "Hall", None))
    assert rooms.events() == [("ann", "leave", "Den", True), ("ann", "enter", "Hall", False)]
    rooms.see(fix_in("ann", "Den", certified=False), fix_in("ann", None))
    assert [certain for *_, certain in rooms.events()] == [False, False, True]
    rooms.wait()
    assert rooms.lists() == {"Hall": [], "Den": []}


def test_a_device_expires_though_fixes_without_a_position_go_on(rooms):
    unplaced = FixRecord("ann", None, None, None, None, None, 0.9, 0.9, False, "too few", "id", 1)
    rooms.see(fix_in("ann", "Hall"), fix_in("bob", "Hall"))
    rooms.wait(200)
    rooms.events()
    rooms.see(unplaced, fix_in("bob", "Hall"))
    assert rooms.lists()["Hall"] == ["ann", "bob"]
    rooms.wait(101)
    assert rooms.events() == [("ann", "leave", "Hall", False)]
    assert rooms.lists()["Hall"] == ["bob"]


def test_a_renamed_room_is_left_and_its_list_deleted(rooms):
    rooms.see(fix_in("ann", "Hall"), fix_in("bob", "Den"))
    rooms.events()
    rooms.messages.set_rooms(["A/#+\n", "Den"])
    rooms.see(fix_in("ann", "A/#+\n"))
    rooms.wait()
    assert rooms.events() == [("ann", "leave", "Hall", False), ("ann", "enter", "A/#+\n", True)]
    assert rooms.lists() == {"A%2F%23%2B%0A": ["ann"], "Den": ["bob"]}


def test_a_restart_goes_on_from_the_brokers_lists():
    old = {"Hall": b'["stayed","moved","gone"]', "Old%2FShed": b'["renamed"]', "Den": b"{no list"}
    rooms = Rooms(retained={f"surefix/rooms/{room}": payload for room, payload in old.items()})
    rooms.see(fix_in("moved", "Den"))
    rooms.wait()
    rooms.see(fix_in("stayed", "Hall"))
    assert rooms.events() == [
        ("moved", "leave", "Hall", True),
        ("moved", "enter", "Den", True),
        ("renamed", "leave", "Old/Shed", False),
    ]
    assert rooms.lists() == {"Hall": ["gone", "stayed"], "Den": ["moved"]}
    rooms.wait(200)
    rooms.see(fix_in("stayed", "Hall"), fix_in("moved", "Den"))
    rooms.wait(101)
    assert rooms.events() == [("gone", "leave", "Hall", False)]

    rooms.retained.clear()  # the broker has restarted
    rooms.messages.connected()
    rooms.wait()
    rooms.wait()
    assert (rooms.events(), rooms.lists()) == ([], {"Hall": ["stayed"], "Den": ["moved"]})


def test_a_flood_of_passers_by_is_bounded_and_pushes_out_no_regular(rooms):
    rooms.see(fix_in("ann", "Hall"), fix_in("ann", "Hall"), *(fix_in(f"mac{n}", "Hall") for n in range(4000)))
    rooms.wait()
    events = rooms.events()
    present = {name for name, event, *_ in events if event == "enter"}
    present -= {name for name, event, *_ in events if event == "leave"}
    assert set(rooms.lists()["Hall"]) == present
    assert "ann" in present
    assert len(present) == 2501


def test_shards_that_write_a_list_at_the_same_moment_settle_on_the_whole_of_it():
    random, retained = np.random.default_rng(0), {}
    shards = [
        Rooms(retained=retained, shard=f"{number + 1}/3", is_own=lambda name, own=number: int(name) % 3 == own)
        for number in range(3)
    ]
    truth = {}
    for turn in range(24):
        for device in random.choice(12, 4) if turn < 20 else ():
            truth[str(device)] = str(random.choice(["Hall", "Den"]))
            shards[device % 3].see(fix_in(str(device), truth[str(device)]))
        for shard in shards:
            shard.wait()
        published = [message for shard in shards for message in shard.sent]
        for shard in shards:
            shard.sent.clear()
            for topic, payload, _ in published:
                shard.messages.receive(topic, payload, retained=False)
    assert published == []
    assert shards[0].lists() == {room: sorted(one for one in truth if truth[one] == room) for room in ("Hall", "Den")}


@pytest.fixture
def halves(tmp_path):
    (tmp_path / "site.toml").write_text(HALVES)
    return Site(tmp_path / "site.toml")


def room_messages(bench):
    bench.run(2)
    bench.run(2)
    return {topic: json.loads(body) for topic, body, _ in bench.sent if "/rooms/" in topic or "/events/" in topic}


@pytest.mark.parametrize(("others", "touches", "scans"), [(["Hall"], ["Hall"], 10), ([], ["Hall"], 5), ([], [], 1)])
def test_whole_scans_move_a_device_sooner_the_clearer_they_are(rooms, others, touches, scans):
    here, there = fix_in("ann", "Hall", moving=None), fix_in("ann", "Den", *others, moving=None, touches=touches)
    rooms.see(here, *[there] * (scans - 1), here, *[there] * (scans - 1))
    assert rooms.events() == [("ann", "enter", "Hall", True)]
    assert rooms.messages.occupancy.stay_of("ann").certain_fixes == 2
    rooms.see(there)
    assert rooms.events() == [("ann", "leave", "Hall", not others), ("ann", "enter", "Den", not others)]


def test_whole_scans_from_beside_a_wall_do_not_flicker(bundle, site, halves):
    bench = Bench(bundle, halves)
    room_messages(bench)
    along_the_wall = range(1, 18, 2)
    for y in along_the_wall:
        for row in site.scans(np.tile([15.0, y], (60, 1))):
            bench.scan(f"tag{y}", row)
    changes = sum(one["room"] != other["room"] for one, other in pairwise(bench.run()))
    moves = sum(b'"leave"' in event for y in along_the_wall for event in bench.on(f"surefix/events/tag{y}"))
    assert changes > 60
    assert moves < changes / 10


def test_recordings_and_reference_tags_are_in_no_room(bundle, site, halves):
    bench = Bench(bundle, halves, reference_tags={"pillar": ReferenceTag(3, 9)})
    bench.run()
    bench.scan("ann", site.scans(WEST)[0])
    bench.scan("pillar", site.scans(WEST)[0])
    for device in ("ann", "ghost"):
        bench.send(f"surefix/scans/{device}", {"rssi": heard(site.scans(EAST)[0]), "time": 7, "recorded": True})
    messages = room_messages(bench)
    assert messages.pop("surefix/events/ann")["room"] == "West"
    assert messages == {"surefix/rooms/West": ["ann"], "surefix/rooms/East": []}


def test_scans_that_the_broker_deals_out_make_no_events_and_no_history(bundle, site, halves):
    alone, sharded = Bench(bundle, halves, share="g"), Bench(bundle, halves, share="g", shard="1/1")
    for bench in (alone, sharded):
        bench.scan("phone", site.scans(WEST)[0])
    for receiver, rssi in heard(site.scans(WEST)[0]).items():
        sharded.send(f"surefix/readings/{receiver}", {"device": "tag", "rssi": rssi})
    assert room_messages(alone) == {}
    assert room_messages(sharded)["surefix/rooms/West"] == ["tag"]
    with pytest.raises(InputError, match="history_days cannot be used with share"):
        load_config(None, {"share": "g", "history_days": 1})


def test_two_shards_track_single_readings_as_one_worker_does(bundle, site, halves):
    one, *shards = (Bench(bundle, halves, **flags) for flags in ({}, {"shard": "1/2"}, {"shard": "2/2", "share": "g"}))
    for step in range(24):
        places = np.array([(4.0 + step, 2.0 * tag + 1) for tag in range(8)])
        rssi = site.scans(places)
        for bench in (one, *shards):
            for tag, row in enumerate(rssi):
                for receiver, level in heard(row).items():
                    bench.send(f"surefix/readings/{receiver}", {"device": f"tag{tag}", "rssi": level})
            bench.run(1)
    assert all(shard.gateway.answered[True] for shard in shards)
    for tag in range(8):
        assert json.loads(one.on(f"surefix/events/tag{tag}")[-1])["room"] == "East"
        for topic in (f"surefix/positions/tag{tag}", f"surefix/events/tag{tag}"):
            assert shards[0].on(topic) + shards[1].on(topic) == one.on(topic)


def test_workers_that_take_turns_give_untracked_scans_the_same_fixes(bundle, site, halves):
    one, *sharers = (Bench(bundle, halves, **flags) for flags in ({}, {"share": "g"}, {"share": "g"}))
    for number, row in enumerate(site.scans(site.places(20))):
        for bench in (one, sharers[number % 2]):
            bench.scan(f"phone{number}", row)
    fixes = one.run()
    assert [sharer.run() for sharer in sharers] == [fixes[0::2], fixes[1::2]]
