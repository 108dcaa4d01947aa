"""Rooms and the georeference."""

import pytest

from surefix import InputError
from surefix._geometry.frame import Frame
from surefix._geometry.site import Site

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
