"""The walls of a site file, and what the radio map makes of them."""

import numpy as np
import pytest

from surefix._geometry import Frame, Site
from surefix._radio import FloorPlan, Layout, SpotSignals, fit_layout_map, fit_radio_map

RECEIVERS = np.array([[1.0, 1.0], [11.0, 7.0], [6.0, 2.0], [2.0, 7.0], [10.0, 1.0]])
FRAME = Frame.around(np.zeros((1, 2)), "local")


@pytest.fixture
def six_rooms(tmp_path):
    """Three by two rooms of 4 by 4 m on floor 0, and one hall above them."""
    text = '[[rooms]]\nname = "hall"\nfloor = 1\npolygon = [[0, 0], [12, 0], [12, 8], [0, 8]]\n'
    for x, y in np.ndindex(3, 2):
        corners = 4 * (np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) + np.array([x, y]))
        text += f'[[rooms]]\nname = "room {x} {y}"\nfloor = 0\npolygon = {corners.tolist()}\n'
    for number, (x, y) in enumerate(RECEIVERS):
        text += f'[[receivers]]\nid = "r{number}"\nx = {x}\ny = {y}\n'
    (tmp_path / "site.toml").write_text(text)
    return Site(tmp_path / "site.toml")


def walls_on_a_grid(places, sources):
    return abs(places[:, None] // 4 - sources // 4).sum(axis=2)


def true_levels(places, db_per_wall):
    squares = ((places[:, None] - RECEIVERS) ** 2).sum(axis=2)
    return -50 - 11 * np.log10(squares + 1) - db_per_wall * walls_on_a_grid(places, RECEIVERS)


def map_error(fit, db_per_wall):
    """Returns the root mean square dB by which maps of 20 noisy spots miss the truth, over a few surveys."""
    rng = np.random.default_rng(0)
    squares = []
    for _ in range(5):
        places = rng.uniform(0, (12, 8), (20, 2))
        level = true_levels(places, db_per_wall) + rng.normal(0, 2, (20, 5))
        radio_map = fit(SpotSignals(places, np.zeros(20, int), np.ones((20, 5)), level, 2.0))
        squares.append(np.mean((radio_map.level.T - true_levels(radio_map.cells, db_per_wall)) ** 2))
    return np.sqrt(np.mean(squares))


def test_walls_are_counted_along_the_straight_way_on_the_places_own_floor(six_rooms):
    places, sources = np.random.default_rng(1).uniform(0, (12, 8), (2, 60, 2))
    plan = FloorPlan(six_rooms, FRAME, (0, 1))
    assert (plan.walls_between(places, np.zeros(60, int), sources) == walls_on_a_grid(places, sources)).all()
    assert not plan.walls_between(places, np.ones(60, int), sources).any()


def test_real_walls_improve_the_map_and_zones_of_an_open_hall_do_little_harm(six_rooms):
    def with_walls(spots):
        return fit_radio_map(spots, plan=FloorPlan(six_rooms, FRAME, (0,)))

    def without(spots):
        return fit_radio_map(spots, like=with_walls(spots))

    assert map_error(with_walls, 5) < 0.85 * map_error(without, 5)
    assert map_error(with_walls, 0) < 1.1 * map_error(without, 0)


def test_spots_teach_a_layout_its_walls(six_rooms):
    layout = Layout.of(six_rooms, FRAME, [f"r{number}" for number in range(5)], (0,))

    def fit(spots):
        return fit_layout_map(spots, layout)

    assert map_error(fit, 5) < 1.25 * map_error(fit, 0)
