"""Rooms and the georeference."""

import numpy as np
import pytest

from surefix import InputError
from surefix._geometry import Frame, Room, Site, site_problems

METRES = Frame("local", (0, 0), (1, 1))


def site_from(folder, text):
    (folder / "site.toml").write_text(text)
    return Site(folder / "site.toml")


def test_rooms_are_those_that_the_circle_touches_on_its_floor(tmp_path):
    site = site_from(
        tmp_path,
        """rooms = [{name = "L", floor = 1, polygon = [[0, 0], [8, 0], [8, 2], [2, 2], [2, 8], [0, 8]]},
                    {name = "far", floor = 1, polygon = [[11, 6], [12, 6], [12, 9], [11, 9]]}]""",
    )
    assert site.rooms_at(1, 5, 1, 0.5, METRES) == ("L", ("L",))
    assert site.rooms_at(5, 5, 1, 2.9, METRES) == (None, ())
    assert site.rooms_at(8, 2, 1, 4.99, METRES)[1] == ("L",)
    assert site.rooms_at(7.9, 1.9, 1, 5.2, METRES) == ("L", ("L", "far"))
    assert site.rooms_at(1, 5, 2, 9, METRES) == (None, ())


def test_the_georeference_follows_the_bearing(tmp_path):
    site = site_from(tmp_path, "[georeference]\nlatitude = 60\nlongitude = 10\nbearing = 90")
    assert site.latitude_longitude(0, 55.8) == pytest.approx((60, 10.001), abs=1e-6)
    assert site.latitude_longitude(111.41, 0) == pytest.approx((59.999, 10), abs=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("room = []", "unknown key"),
        ("rooms = [{name = 'a', polygon = [[0, 0], [1, 1]]}]", "polygon"),
        ("plans = [{image = 'site.toml', metres_per_pixel = 1, origin_pixel = [0, 0]}]", "not a PNG"),
    ],
)
def test_a_bad_site_file_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        site_from(tmp_path, text)


HOME_SPOTS = np.array([(x, y, 1.0) for x in range(1, 12, 2) for y in range(1, 9, 2)])


def rectangle(name, left, bottom, right, top, floor=None, scale=1):
    corners = [(left, bottom), (right, bottom), (right, top), (left, top)]
    return Room(name, [(x * scale, y * scale) for x, y in corners], floor)


def test_sound_rooms_have_no_problems():
    closed_l = Room("L", [(0, 0), (8, 0), (8, 2), (2, 2), (2, 8), (0, 8), (0, 0)])
    between_spots = rectangle("Cupboard", 3.6, 3.6, 4.4, 4.4, floor=1)
    assert site_problems([closed_l, between_spots, rectangle("Plot", -20, -20, 40, 40)], HOME_SPOTS, METRES) == []
    assert site_problems([rectangle("Warehouse", 0, 0, 240, 180)], HOME_SPOTS * (20, 20, 1), METRES) == []
    assert site_problems([rectangle("Hall", 0, 0, 4, 3, floor=7)], HOME_SPOTS, METRES, has_floors=False) == []


@pytest.mark.parametrize(
    ("rooms", "words"),
    [
        ([rectangle("Hall", 0, 0, 4, 3, scale=100), rectangle("Den", 4, 0, 12, 9, scale=100)], "in centimetres"),
        ([rectangle("Hall", 0, 0, 4, 3, scale=1000)], "in millimetres"),
        ([Room("Bow\ntie", [(0, 0), (4, 3), (4, 0), (0, 3)])], "'Bow\\ntie' crosses itself"),
        ([rectangle("Hall", 0, -9, 12, -2)], "y -9 to -2, and its spots within x 1 to 11, y 1 to 7"),
        ([rectangle("Hall", 0, 0, 4, 3, floor=0)], "none is on a surveyed floor (1)"),
        ([rectangle("Hall", 0, 0, 4, 3), rectangle("Shed", 20, 0, 24, 3)], "in or near 'Shed', so"),
    ],
)
def test_each_mistake_in_the_rooms_is_named_once(rooms, words):
    (problem,) = site_problems(rooms, HOME_SPOTS, METRES)
    assert words in problem


def test_rooms_in_metres_on_a_survey_in_degrees_are_named():
    spots = HOME_SPOTS * (1e-5, 1e-5, 1) + (13.4, 52.5, 0)
    (problem,) = site_problems([rectangle("Hall", 0, 0, 4, 3)], spots, Frame.around(spots[:, :2], "wgs84"))
    assert "not in the survey's coordinates (wgs84)" in problem
