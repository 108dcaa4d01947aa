from itertools import islice, product

import numpy as np
import pytest

from surefix._certify.survey_size import SurveySize
from surefix._geometry.frame import Frame
from surefix._geometry.spots import find_spots
from surefix._signals.scans import Labels


def spots_of(places, names=None, floor=np.nan, source=0, time=np.nan):
    count = len(places)
    text = np.array(names or [""] * count, dtype=object)
    labels = Labels(
        np.full(count, time), np.full(count, "tag", object), np.array(places, float), np.full(count, floor), text
    )
    return find_spots(labels, labels.position, np.full(count, source)).tolist()


def test_equal_and_nearly_equal_coordinates_are_one_spot():
    assert spots_of([(0, 0), (5, 0), (0.02, -0.01), (5, 0), (9, 9)]) == [0, 1, 0, 1, 2]
    assert spots_of([(0, 0), (0, 0)], floor=[1, 2]) == [0, 1]


def test_names_join_places_within_a_file_and_never_split_a_place():
    assert spots_of([(0, 0), (1, 0), (5, 5)], ["a", "a", "b"]) == [0, 0, 1]
    assert spots_of([(0, 0), (0, 0)], ["a", "b"]) == [0, 0]
    assert spots_of([(0, 0), (5, 5)], ["a", "a"], source=[0, 1]) == [0, 1]


def test_a_walk_is_cut_into_stretches(site):
    path = np.concatenate(list(islice(site.walk(1, step=0.1), 5000)))
    spot = np.array(spots_of(path, time=np.arange(5000) / 3))
    assert 150 <= spot.max() < 400
    assert (np.diff(spot) == 0).mean() > 0.85


def test_an_over_surveyed_room_does_not_outvote_the_others():
    ordinary = [(x, y) for x, y in product(range(10, 50, 2), range(0, 10, 2))]
    crowded = [(x * 0.6, y * 0.6) for x, y in product(range(16), repeat=2)]
    places = np.random.default_rng(0).permutation(ordinary + crowded)
    spot, in_room = np.array(spots_of(places)), places[:, 0] < 10
    assert len(set(spot[~in_room])) == len(ordinary)
    assert len(set(spot[in_room])) < 2.5 * len(ordinary) / 4


def test_the_calibration_share_falls_as_the_survey_grows():
    size = SurveySize()
    assert size.calibration_spots(30) == 22
    assert 0.5 > size.calibration_spots(120) / 120 > size.calibration_spots(1000) / 1000 > 0.1
    assert "3 more are needed" in size.advice(27)
    assert "more should cut the radius" in size.advice(60)


@pytest.mark.parametrize(
    ("crs", "start", "step", "metres"),
    [
        ("wgs84", (10, 60), (0.001, 0), 55.80),  # the tabled lengths of a degree at 60° north
        ("wgs84", (10, 60), (0, 0.001), 111.41),
        ("epsg:3857", (0, 8399737.89), (111.32, 0), 55.80),
        ("local", (5e6, 5e6), (3, 4), 5),
    ],
)
def test_distances_are_ground_metres(crs, start, step, metres):
    points = np.array([start, np.add(start, step)], dtype=float)
    assert Frame.around(points, crs).distance(*points) == pytest.approx(metres, abs=0.01)
