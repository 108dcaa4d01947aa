"""Rooms on a real Mosquitto: the API, a changed site file, a restart, and two workers against one."""

import csv
import io
import json

import numpy as np

from servers import Client
from support import eventually, heard, refusal

SITE = """
rooms = [
  {name = "West", polygon = [[-9, -9], [15, -9], [15, 30], [-9, 30]]},
  {name = "East", polygon = [[15, -9], [40, -9], [40, 30], [15, 30]]},
]
"""
WEST, EAST = (3.0, 9.0), (27.0, 9.0)


def lists(client, prefix="surefix"):
    start = f"{prefix}/rooms/"
    latest = {topic.removeprefix(start): body for topic, body in list(client.messages) if topic.startswith(start)}
    return {room: json.loads(body) for room, body in latest.items() if body}


def events(client, device):
    return [(one["event"], one["room"]) for one in map(json.loads, client.on(f"surefix/events/{device}"))]


def test_rooms_hold_through_a_changed_site_file_and_a_restart(serve, bundle_path, broker, client, site, tmp_path):
    site_file = tmp_path / "site.toml"
    site_file.write_text(SITE)
    flags = [bundle_path, "--broker", broker.url, "--site", site_file, "--history-days", 1, "--feed", "espresense"]
    assert "history_days needs a folder" in refusal("serve", *flags)
    flags += ["--state", tmp_path / "state", "--http", "0"]

    def send(device, place):
        client.publish(f"surefix/scans/{device}", {"rssi": heard(site.scans(np.array([place]))[0])})

    daemon = serve(*flags).await_log("Online")
    send("ann", WEST)
    send("=bob", EAST)
    eventually(lambda: lists(client) == {"West": ["ann"], "East": ["=bob"]})
    (ann,) = json.loads(daemon.get("/api/devices?room=West")[1])["devices"]
    assert (ann["device"], ann["x"], ann["entered"]) == ("ann", client.fixes(2)[0]["x"], ann["last_heard"])

    client.publish("espresense/rooms/ap04/status", b"offline")
    client.await_certificate(lambda certificate: certificate["ignored"] == ["ap04"])
    site_file.write_text("rooms = 3")
    daemon.await_log("The changed site file is refused")
    site_file.write_text(SITE.replace("East", "Yard"))
    eventually(lambda: lists(client) == {"West": ["ann"], "Yard": []})
    assert (daemon.metric("refused_site_files_total"), daemon.metric("ignored_receivers")) == (1, 1)
    send("=bob", EAST)
    eventually(lambda: lists(client)["Yard"] == ["=bob"])
    assert events(client, "=bob") == [("enter", "East"), ("leave", "East"), ("enter", "Yard")]

    assert daemon.stop() == 0
    site_file.write_text(SITE)
    daemon = serve(*flags).await_log("Online")
    send("ann", WEST)
    eventually(lambda: lists(client) == {"West": ["ann"], "East": []})
    eventually(lambda: events(client, "=bob")[-1] == ("leave", "Yard"))
    assert events(client, "ann") == [("enter", "West")]
    with Client(broker.port, topic="surefix/rooms/+") as newcomer:
        eventually(lambda: lists(newcomer) == {"West": ["ann"], "East": []})

    stays = json.loads(daemon.get("/api/history")[1])["stays"]
    assert [(stay["room"], stay["ongoing"]) for stay in stays] == [("West", True), ("East", False), ("Yard", False)]
    assert json.loads(daemon.get("/api/history?limit=1")[1]) == {"stays": stays[-1:], "truncated": True}
    assert json.loads(daemon.get("/api/history?until=2001-01-01")[1])["stays"] == []
    table = list(csv.DictReader(io.StringIO(daemon.get("/api/history?device=%3Dbob&room=Yard&format=csv")[1])))
    assert [(row["device"], row["room"]) for row in table] == [("'=bob", "Yard")]
    for query in ("rom=West", "since=noon", "since=nan", "since=9&until=8", "limit=0", "limit=%C2%B2", "format=xml"):
        assert daemon.get(f"/api/history?{query}")[0] == 400


def test_certified_rooms_decide_what_is_certain_and_are_earned_again(
    serve, bundle_path, broker, client, site, tmp_path
):
    site_file = tmp_path / "site.toml"
    site_file.write_text(SITE)
    daemon = serve(bundle_path, "--broker", broker.url, "--site", site_file).await_log("Online")

    def visit(name, places):
        """Gives each place's fix and `enter` event, for a new device there."""
        for number, row in enumerate(site.scans(places)):
            client.publish(f"surefix/scans/{name}{number}", {"rssi": heard(row)})
        eventually(lambda: len(client.on(f"surefix/events/{name}")) == len(places))
        fixes = list(map(json.loads, client.on(f"surefix/positions/{name}")))
        entries = list(map(json.loads, client.on(f"surefix/events/{name}")))
        assert all(fix["certified"] for fix in fixes)
        assert [entry["certain"] for entry in entries] == [fix["certified_rooms"] == [fix["room"]] for fix in fixes]
        return fixes, np.mean([entry["certain"] for entry in entries])

    def held(fixes, rooms):
        return np.mean([room in fix["certified_rooms"] for fix, room in zip(fixes, rooms, strict=True)])

    places = site.places(200)
    fixes, certain_of_halves = visit("a", places)
    assert held(fixes, np.where(places[:, 0] < 15, "West", "East")) >= 0.9
    assert certain_of_halves > 0.8

    # The threshold that two halves earn would name one strip alone, and miss far more than a tenth.
    strips = [[[x, -9], [x + 2, -9], [x + 2, 30], [x, 30]] for x in range(-8, 40, 2)]
    site_file.write_text("".join(f'[[rooms]]\nname = "{strip[0][0]}"\npolygon = {strip}\n' for strip in strips))
    daemon.await_log(f"Loaded {site_file} again")
    eventually(lambda: "14" in lists(client))
    fixes, certain_of_strips = visit("b", places)
    true_strips = [str(int(x // 2 * 2)) for x in places[:, 0]]
    assert np.mean([fix["room"] == room for fix, room in zip(fixes, true_strips, strict=True)]) < 0.7
    assert held(fixes, true_strips) >= 0.9
    assert certain_of_strips < 0.2


def test_two_shards_say_what_one_worker_says(serve, bundle_path, broker, client, site, tmp_path):
    (tmp_path / "site.toml").write_text(SITE)
    flags = [bundle_path, "--broker", broker.url, "--site", tmp_path / "site.toml"]
    workers = [serve(*flags, "--prefix", "one"), serve(*flags, "--shard", "1/2"), serve(*flags, "--shard", "2/2")]
    for worker in workers:
        worker.await_log("Online")
    for number, row in enumerate(site.scans(site.rng.choice([WEST, EAST], 96))):
        for prefix in ("one", "surefix"):
            client.publish(f"{prefix}/scans/tag{number % 8}", {"rssi": heard(row), "time": number})

    def by_device(prefix, kind):
        return [client.on(f"{prefix}/{kind}/tag{number}") for number in range(8)]

    eventually(lambda: len(client.fixes(96)) == len(client.on("one/positions/")))
    assert by_device("surefix", "positions") == by_device("one", "positions")
    last_rooms = {fix["device"]: fix["room"] for fix in client.fixes()}
    wanted = {room: sorted(tag for tag in last_rooms if last_rooms[tag] == room) for room in ("West", "East")}
    eventually(lambda: lists(client) == lists(client, "one") == wanted)
    eventually(lambda: by_device("surefix", "events") == by_device("one", "events"))
    assert len(client.on("one/events/")) > 30
