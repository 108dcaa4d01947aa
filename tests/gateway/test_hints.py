"""A gateway that runs without error and is of no use says why, in its log and on its map."""

import json

import pytest

from support import eventually, heard

ROOMS = {
    "in centimetres": ([[0, 0], [3000, 0], [3000, 2000], [0, 2000]], "centimetres"),
    "crossing itself": ([[0, 0], [10, 10], [10, 0], [0, 10]], "crosses itself"),
    "off the survey": ([[100, 100], [110, 100], [110, 110], [100, 110]], "miss the survey"),
}


@pytest.fixture
def start(serve, bundle_path, broker):
    return lambda *flags: serve(bundle_path, "--broker", broker.url, "--http", "0", *flags).await_log("Online")


def on_the_map(daemon):
    return json.loads(daemon.get("/map/live")[1])["hints"]


def await_hint(daemon, text, meanwhile=lambda: None):
    """The hints on the map, once one that holds `text` is there and in the log."""

    def is_logged():
        meanwhile()
        return text in daemon.log

    eventually(is_logged)
    hints = on_the_map(daemon)
    assert any(text in hint and f"Hint: {hint}" in daemon.log for hint in hints)
    return hints


def test_a_feed_that_talks_unread_is_named_until_there_is_a_fix(start, client, site):
    daemon = start()
    client.publish("ruuvi/02:AA:00:00:00:01/C4:7C:8D:6A:1B:2E", {"rssi": -60}, retain=True)
    hints = await_hint(daemon, "--feed espresense", lambda: client.publish("espresense/devices/a/b", {"rssi": -60}))
    assert len(hints) == 1
    client.publish("surefix/scans/tag", {"rssi": heard(site.scans(site.places(1))[0])})
    eventually(lambda: on_the_map(daemon) == [])


def test_an_allow_list_that_matches_nothing_is_shown_what_was_heard(start, client):
    daemon = start("--feed", "espresense", "--allow", "tga")
    client.publish("espresense/devices/tag/hall", {"rssi": -60})
    client.publish("espresense/devices/irk:5a5a/hall", {"rssi": -60})
    (hint,) = await_hint(daemon, "--allow matches none")
    assert "'tag'" in hint
    assert "5a5a" not in hint


def test_a_silent_broker_and_home_assistant_with_no_site_file(start):
    daemon = start("--home-assistant")
    await_hint(daemon, "there is no site file")
    assert len(await_hint(daemon, "No reading has arrived")) == 2
    assert daemon.log.count("there is no site file") == 1


@pytest.mark.parametrize("fault", ROOMS)
def test_rooms_that_are_wrong(start, tmp_path, fault):
    polygon, text = ROOMS[fault]
    (tmp_path / "site.toml").write_text(f'[[rooms]]\nname = "Hall"\npolygon = {polygon}\n')
    await_hint(start("--site", tmp_path / "site.toml"), text)
