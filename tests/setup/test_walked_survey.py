"""A short walk as the whole survey, which is what the set-up page gives to export."""

import numpy as np
import pytest

from surefix_calibrator._simulation import (
    HOME,
    SimulatedSite,
    readings_along,
    surveyed_readings,
    wander,
    write_long,
)
from surefix_calibrator._tables import TableOptions, read_table
from surefix_calibrator._training import join_survey
from surefix_export._walked_survey import in_small_patches


@pytest.fixture
def table_of(tmp_path):
    def read(readings):
        write_long(tmp_path / "table.csv", readings)
        return read_table(tmp_path / "table.csv", TableOptions(), labeled=True)

    return read


def test_wide_patches_are_cut_up_and_still_spots_are_not(table_of):
    site = SimulatedSite(1, HOME)
    walk = join_survey([table_of(readings_along(site, wander(site, 120)))])
    assert walk.labeled.spots < 15 < 35 < in_small_patches(walk).labeled.spots
    spots = join_survey([table_of(surveyed_readings(site, 12, seconds=10))])
    assert np.array_equal(in_small_patches(spots).labeled.spot, spots.labeled.spot)
