from itertools import product

import numpy as np
import pytest
from scipy.stats import binom

from surefix._certify.survey_size import SurveySize
from surefix._geometry.frame import Frame
from surefix._geometry.spots import find_spots
from surefix._signals.scans import Labels


def spots_of(places, names=None, floor=np.nan, source=0, time=np.nan, device="tag"):
    count = len(places)
    text = np.array(names or [""] * count, dtype=object)
    labels = Labels(
        np.full(count, time), np.full(count, device, object), np.array(places, float), np.full(count, floor), text
    )
    return find_spots(labels, labels.position, np.full(count, source)).tolist()


def test_equal_and_nearly_equal_coordinates_are_one_spot():
    assert spots_of([(0, 0), (5, 0), (0.02, -0.01), (5, 0), (9, 9)]) == [0, 1, 0, 1, 2]
    assert spots_of([(0, 0), (0, 0)], floor=[1, 2]) == [0, 1]


def test_names_join_places_within_a_file_and_never_split_a_place():
    assert spots_of([(0, 0), (1, 0), (5, 5)], ["a", "a", "b"]) == [0, 0, 1]
    assert spots_of([(0, 0), (0, 0)], ["a", "b"]) == [0, 0]
    assert spots_of([(0, 0), (5, 5)], ["a", "a"], source=[0, 1]) == [0, 1]


def along(corners, step):
    corners = np.array(corners, float)
    at_corner = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))])
    return np.column_stack([np.interp(np.arange(0, at_corner[-1], step), at_corner, axis) for axis in corners.T])


def lanes(length, count, step=0.7, gap=2.0):
    return along([(x, lane * gap) for lane in range(count) for x in ((length, 0) if lane % 2 else (0, length))], step)


def wander(scans, step, size=(30, 18), seed=0):
    return along(np.random.default_rng(seed).uniform((0, 0), size, (300, 2)), step)[:scans]


def turned(places, angle=0.5):
    return places @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]


def count_spots(places, interval=np.nan, **labels):
    return len(set(spots_of(places, time=np.arange(len(places)) * interval, **labels)))


def test_a_walk_is_cut_into_patches():
    spot = np.array(spots_of(wander(5000, 0.1), time=np.arange(5000) / 3))
    assert 45 <= spot.max() < 100
    assert (np.diff(spot) == 0).mean() > 0.9


@pytest.mark.parametrize("interval", [0.7, np.nan])
@pytest.mark.parametrize(
    "path",
    [
        lanes(30, 9),
        lanes(9, 12, gap=1),
        lanes(80, 2),
        turned(lanes(30, 9)) + np.random.default_rng(0).normal(0, 0.08, (409, 2)),
        np.concatenate([lanes(30, 9), lanes(16, 15)[:, ::-1]]),
    ],
    ids=["long", "short", "corridor", "turned-and-unsteady", "both-ways"],
)
def test_lanes_keep_their_small_patches(path, interval):
    assert count_spots(path, interval) >= 150


@pytest.mark.parametrize("interval", [0.5, np.nan])
@pytest.mark.parametrize("path", [wander(80, 0.5), along([(0, 0), (40, 0)], 0.5)], ids=["wandering", "straight"])
def test_a_walk_of_40_seconds_is_a_handful_of_spots(path, interval):
    assert count_spots(path, interval) <= 5


def test_six_minutes_in_a_home_are_enough_to_export():
    for seed in range(10):
        assert SurveySize().fewest_spots <= count_spots(wander(180, 1.8, (12, 9), seed), 2.0) <= 36


def test_neither_a_pause_nor_a_second_tag_in_the_same_hand_adds_spots():
    path = wander(200, 1.0)
    alone = count_spots(path, 1.0)
    assert count_spots(np.concatenate([path[:100], path[[99] * 600], path[100:]]), 1.0) == alone
    pair = spots_of(path.repeat(2, axis=0), time=np.arange(400) // 2, device=["a", "b"] * 200)
    assert len(set(pair)) == alone


def test_short_walks_in_several_files_add_up():
    path = np.concatenate([wander(60, 1.0, seed=seed) for seed in range(8)])
    assert 40 <= len(set(spots_of(path, time=np.arange(480) % 60, source=np.arange(480) // 60))) <= 48


def test_lanes_may_come_as_a_file_each():
    path = np.concatenate([along([(0, y), (30, y)], 0.75) for y in range(0, 18, 2)])
    assert len(set(spots_of(path, time=np.arange(360) % 40 * 0.75, source=np.arange(360) // 40))) >= 150


def test_a_robot_that_sweeps_up_to_the_walls_keeps_more_spots_than_one_that_roams():
    turns = np.linspace(0.5, 14 * np.pi, 2000)
    spiral = along(np.column_stack([np.cos(turns), np.sin(turns)]) * turns[:, None] / 6 + 7.5, 0.2)
    by_the_wall = along(7.5 + 7.4 * np.column_stack([np.cos(turns[:300]), np.sin(turns[:300])]), 0.2)
    assert 80 <= count_spots(np.concatenate([spiral, by_the_wall]), 3.0) <= 100
    assert count_spots(wander(1050, 0.2, (15, 15)), 3.0) <= 55


def test_an_untimed_walk_of_metre_steps_is_a_walk():
    assert 30 <= count_spots(wander(300, 1.0, (12, 10))) <= 40


@pytest.mark.parametrize("scans", [1, 5])
@pytest.mark.parametrize(("columns", "rows", "step"), [(6, 7, 1.0), (20, 15, 1.0), (6, 7, 1.5), (7, 7, 0.6)])
def test_a_grid_of_still_spots_in_file_order_is_no_walk(columns, rows, step, scans):
    row_by_row = np.array(list(product(range(columns), range(rows)))) * step
    to_and_fro = np.array([(x, rows - 1 - y if x % 2 else y) for x, y in product(range(columns), range(rows))]) * step
    for grid in (row_by_row, to_and_fro, turned(to_and_fro)):
        assert count_spots(grid.repeat(scans, axis=0)) == columns * rows


def test_still_spots_in_any_order_show_by_their_stays_their_times_or_their_names():
    path = along(np.random.default_rng(0).normal([[4 * leg, 0] for leg in range(20)], (0, 3)), 1.2)[:50]
    assert count_spots(path) < 10
    assert count_spots(path.repeat(4, axis=0)) == 50
    assert count_spots(path, 30.0) == 50
    assert count_spots(path, 1.0, names=[f"s{n}" for n in range(50)]) == 50


def curve(scans, jitter=0.0):
    turn = np.linspace(0, 2 * np.pi, scans, endpoint=False)
    places = np.column_stack([9 * np.cos(turn), 5 * np.sin(2 * turn)])
    return places + np.random.default_rng(0).normal(0, jitter, places.shape)


@pytest.mark.parametrize(
    "path",
    [
        curve(120),
        curve(200, jitter=0.1),
        curve(120).repeat(2, axis=0),
        wander(180, 1.0),
        wander(900, 0.5),
        lanes(30, 9),
    ],
    ids=["curve", "unsteady", "two scans each", "wandering", "criss-crossing", "lanes"],
)
def test_shuffling_or_sorting_a_walks_rows_does_not_multiply_its_spots(path):
    for other_order in (np.random.default_rng(0).permutation(path), path[np.argsort(path[:, 0])]):
        assert count_spots(other_order) == pytest.approx(count_spots(path), rel=0.25, abs=2)


@pytest.mark.parametrize("count", [25, 60, 150])
def test_scattered_still_spots_and_shuffled_grids_are_no_walk(count):
    for seed in range(10):
        assert count_spots(np.random.default_rng(seed).uniform(0, (30, 18), (count, 2))) >= 0.9 * count
    grid = np.array(list(product(range(count // 5), range(5)))) * 1.0
    assert count_spots(np.random.default_rng(0).permutation(grid)) == count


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


@pytest.mark.parametrize(("alpha", "delta"), [(0.1, 0.1), (0.05, 0.2)])
def test_with_one_scan_per_spot_the_split_sits_on_a_step_of_the_exact_test(alpha, delta):
    size = SurveySize(alpha=alpha, delta=delta)
    for spots in [*range(size.fewest_spots, 200, 3), 1000, 20_000]:
        count = size.calibration_spots(spots, one_scan_each=True)
        assert binom.ppf(delta, count, alpha) > binom.ppf(delta, count - 1, alpha)
        assert count <= spots - 8
        assert abs(count - size.calibration_spots(spots)) < 2 / alpha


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
