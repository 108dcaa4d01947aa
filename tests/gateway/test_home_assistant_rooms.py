"""The room and occupancy sensors that Home Assistant shows."""

import json
from dataclasses import replace
from itertools import pairwise

import msgspec
import numpy as np
import pytest

from house import BASE, LAB, WORKSHOP, topics_of
from surefix._gateway.core import CertificateState, Judge
from surefix._gateway.home_assistant.steady import SteadyPlace
from surefix._geometry import Site
from surefix._locate import Engine


def test_a_tag_by_a_wall_stays_in_one_room(make_house):
    house = make_house()
    rooms = [fix["room"] for fix in house.stay((12.3, 3), 400)]
    assert sum(before != after for before, after in pairwise(rooms)) > 30
    assert len(house.room) <= 2
    house.stay(LAB, 4)
    assert house.room[-1] == "Lab"


def test_each_room_has_an_occupancy_sensor(house):
    house.stay(LAB, 6)
    house.run(302)
    assert house.history["Surefix Workshop", "Occupancy"][-2:] == ["on", "off"]
    assert house.history["Surefix Lab", "Occupancy"] == ["off", "on", "off"]
    assert house.history["Surefix Office", "Occupancy"] == ["off"]


def change_site(house, bundle, path, text, restarts):
    path.write_text(text)
    if restarts:
        house.kill_gateway()
        house.start_gateway()
    else:
        house.gateway.adopt(Judge(Engine(bundle, Site(path)), CertificateState.of(bundle)))
        house.run(1)
    return {(entry["device"]["name"], entry["name"]) for entry in house.entries().values()}


@pytest.mark.parametrize("restarts", [False, True])
def test_entities_follow_the_site_file(house, bundle, tmp_path, restarts):
    path = tmp_path / "site.toml"
    rooms, heading, degrees = path.read_text().partition("[georeference]")

    entities = change_site(house, bundle, path, rooms.replace("Workshop", "Studio"), restarts)
    assert {("Surefix Studio", "Occupancy"), ("tag", "Room")} <= entities
    assert not {("Surefix Workshop", "Occupancy"), ("tag", "Position")} & entities
    assert house.room[-1] in ("unknown", "unavailable")
    house.stay(WORKSHOP, 1)
    assert house.room[-1] == "Studio"

    entities = change_site(house, bundle, path, heading + degrees, restarts)
    assert {name for _, name in entities} == {"Drift", "Ignored receivers"}
    house.stay(WORKSHOP, 1)
    assert {topic.removeprefix(BASE) for topic in topics_of(house, "tag") if topic.startswith(BASE)} == {
        "/available",
        "/memory",
        "/position",
        "/state",
    }


def test_the_room_sensor_carries_each_fixs_certified_rooms(house):
    seen = set()
    for place in [WORKSHOP] * 3 + [(12.3, 3)] * 20 + [LAB] * 3:
        (fix,) = house.stay(place, 1)
        names = sorted(room or "elsewhere" for room in fix["certified_rooms"])
        details = json.loads(house.retained[f"{BASE}/room/details"])
        assert details == {"certified_rooms": names, "certain": names == house.room[-1:]}
        seen.add(details["certain"])
    assert seen == {True, False}


def test_a_room_from_the_tracker_is_shown_at_once(bundle):
    settings = msgspec.structs.replace(bundle.settings, tracked="readings")
    engine = Engine(replace(bundle, settings=settings))
    (fix,) = Engine(bundle).fixes(np.full((1, len(settings.receivers)), -70, "f4"), [(None,) * 3], bundle.certificate)
    place = SteadyPlace(msgspec.structs.replace(fix, room="Hall"), 0)
    place.update(msgspec.structs.replace(fix, room="Lab", moving=False), engine, 1)
    assert place.room == "Lab"
