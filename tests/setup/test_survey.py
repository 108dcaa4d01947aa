"""From taps to the rows of the survey's files."""

import math

import numpy as np
import pytest

from servers import Client
from simulated_home import TAG
from support import eventually
from surefix_calibrator._setup.area import Area, route_place
from surefix_calibrator._setup.journal import Floor, Outline


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


def warnings(api):
    return {piece["name"]: piece["warning"] for piece in api.state()["survey"]["pieces"] if piece["warning"]}


@pytest.mark.parametrize(("feed", "lag"), [("packets", 0), ("means", 7.5)])
def test_a_survey_allows_for_the_lag_and_a_check_walk_does_not(open_api, feed, lag):
    api = open_api(feed).begin()
    started = {}
    for kind in ("walk", "check"):
        api.walk_to((0, 1), kind)
        started[kind] = api.home.now
        api.walk_to((12, 1), kind)
        api.edit("pause")
        api.home.wait(10)
    survey = api.rows("survey-walks.csv")
    check = api.rows("check-walk.csv")
    assert np.ptp(column(survey, "x")) > 8
    assert column(survey, "x") == pytest.approx(column(survey, "time") - started["walk"] - lag, abs=0.002)
    assert column(check, "x") == pytest.approx(column(check, "time") - started["check"], abs=0.002)
    assert {(row["device"], row["y"], row["floor"], row["spot"]) for row in survey} == {(TAG, "1.0", "", "")}


def test_a_spot_drops_the_means_that_still_tell_of_the_way_there(open_api):
    api = open_api("means").begin()
    arrival = api.home.now + 5
    api.stand_at((5, 4))
    waited = column(api.rows("survey-spots.csv"), "time") - arrival
    assert 15 <= waited.min() < 20 < 25 < waited.max() < 30
    assert 'feeds = ["espresense"]' in (api.home.folder / "surefix.toml").read_text()


def test_a_late_tap_keeps_its_time_and_a_repeated_one_counts_once(api):
    api.walk_to((1, 1))
    start = api.home.now
    api.home.move((7, 1), 6)
    api.home.wait(40)
    for _ in range(2):
        survey = api.edit("tap", kind="walk", floor=0, at=[7, 1], age=40, key="once")
    assert [(piece["name"], piece["warning"]) for piece in survey["pieces"]] == [("Leg 2", None)]
    assert column(api.rows("survey-walks.csv"), "time").max() - start == pytest.approx(6, abs=0.6)


def test_a_leg_that_cannot_have_been_walked_evenly_is_left_out(api):
    api.walk_to((1, 1))
    api.home.wait(30)
    api.walk_to((4, 1))
    api.home.wait(1)
    api.edit("tap", kind="walk", floor=0, at=[11, 8])
    api.home.place = np.array([11, 8])
    api.walk_to((11, 4))
    said = warnings(api)
    assert "pause" in said.pop("Leg 2")
    assert "too fast" in said.pop("Leg 3")
    assert not said
    assert set(column(api.rows("survey-walks.csv"), "x")) == {11}


def test_a_spot_that_too_few_hear_is_told_before_it_ends(api):
    api.home.deaf = set(api.home.site.receivers[2:])
    api.walk_to((6, 6), "spot")
    api.home.wait(5)
    assert warnings(api) == {"Spot 1": "Only 2 receivers heard the tag, and a fix needs 3."}
    assert len(api.state()["hearing"]) == 2
    assert "still being recorded" in api.refused("tap", kind="spot", floor=0, at=[1, 1])
    api.edit("pause")
    assert warnings(api) == {"Spot 1": "It lasted 5 s of the 12 that it needs."}


def test_spots_and_legs_can_be_moved_redone_and_deleted(api):
    api.stand_at((2, 2))
    api.stand_at((4, 4))
    for place in [(1, 8), (5, 8), (5, 5), (9, 5)]:
        api.walk_to(place)
    api.edit("move", mark=1, at=[2.5, 3])
    api.edit("delete", mark=5, is_leg=True)
    api.edit("delete", mark=6, is_leg=True)
    api.edit("undo")
    goal = api.edit("delete", mark=2, is_leg=False, redo=True)["goals"]["spot"]
    assert (goal["at"], goal["is_redo"]) == ([4, 4], True)
    again = api.home.now
    api.stand_at((4, 4))
    assert not api.state()["survey"]["goals"]["spot"]["is_redo"]

    spots = api.rows("survey-spots.csv")
    assert {(row["x"], row["y"]) for row in spots} == {("2.5", "3.0"), ("4.0", "4.0")}
    assert all(float(row["time"]) > again for row in spots if row["x"] == "4.0")
    assert set(column(api.rows("survey-walks.csv"), "y")) == {8, 5}
    assert "no longer there" in api.refused("move", mark=99, at=[1, 1])


def test_following_the_proposals_covers_the_floor_without_wandering(api):
    start = api.home.now
    survey = api.state()["survey"]
    while survey["covered"] < 0.9:
        survey = api.walk_to(survey["goals"]["walk"]["at"])
        assert api.home.now - start < 110, "lanes two metres apart take 60 s"
    status, answer = api.request("POST", "/calibrate", b"{}")
    assert (status, answer.decode().strip()) == (400, api.state()["calibration"]["obstacle"])


def test_floors_are_named_in_the_files_and_no_leg_climbs_the_stairs(api):
    api.edit("set_size", floor=1, width=6, depth=5)
    api.walk_to((1, 1))
    api.walk_to((5, 1))
    api.walk_to((5, 4), floor=1)
    api.walk_to((1, 4), floor=1)
    assert {(row["floor"], row["y"]) for row in api.rows("survey-walks.csv")} == {("0", "1.0"), ("1", "4.0")}
    assert "has been surveyed" in api.refused("delete_floor", floor=1)


def test_the_route_is_spread_evenly_over_the_rooms_of_every_floor():
    rooms = (Outline("L", ((0, 0), (12, 0), (12, 3), (4, 3), (4, 9), (0, 9))),)
    areas = [Area(Floor(0, (0, 0), (12, 9), rooms=rooms)), Area(Floor(1, (0, 0), (5, 4)))]
    route = [route_place(areas, seed=3, step=step) for step in range(2200)]
    floors = np.array([floor for floor, _ in route])
    x, y = np.array([place for _, place in route])[floors == 0].T
    assert (floors == 1).mean() == pytest.approx(20 / 80, abs=0.02)
    assert np.count_nonzero(np.diff(floors[:44])) == 1
    assert not ((x > 4) & (y > 3)).any()
    assert [(x > 4).mean(), (y > 3).mean()] == pytest.approx([24 / 60, 24 / 60], abs=0.04)
    assert math.dist(route[0][1], route_place(areas, seed=4, step=0)[1]) > 0


def test_whole_scans_stay_whole(open_api, quick_broker):
    api = open_api()
    api.edit("choose_tag", name="phone")
    api.edit("set_size", floor=0, width=12, depth=9)
    api.edit("tap", kind="spot", floor=0, at=[3, 3])
    with Client(quick_broker.port, topic="nothing") as client:
        for level in (-50, -60):
            api.home.now += 3
            client.publish("surefix/scans/phone", {"rssi": {"a": level, "b": -70, "c": -80}})
            eventually(lambda level=level: api.state()["hearing"].get("a") == level)
    api.home.now += 30
    assert api.state()["survey"]["spots"] == 1
    rows = api.rows("survey-spots.csv")
    assert (len(rows), len({row["scan"] for row in rows})) == (6, 2)
