"""Buildings and floors that overlap, and positions that are mistyped, do not pass in silence."""

import numpy as np
import pytest

from surefix import InputError
from surefix_calibrator._simulation import SimulatedSite, write_wide
from surefix_calibrator._tables import TableOptions, read_survey, read_table
from table_forms import PLACES, RSSI, as_text, read, saved, signals_at, warnings_in

EIGHT = ",".join(f"ap{number}" for number in range(8))


def two_buildings(shift, column="BuildingID"):
    rows = [[1, *place, *dbm, *[""] * 4] for place, dbm in zip(PLACES, RSSI, strict=True)]
    rows += [[2, *(place + shift), *[""] * 4, *dbm] for place, dbm in zip(PLACES, RSSI, strict=True)]
    return as_text(f"{column},x,y,{EIGHT}", rows)


def at_heights(heights, header="x,y,z,a,b,c,d"):
    return as_text(header, [[*place, z, *dbm] for z in heights for place, dbm in zip(PLACES, RSSI, strict=True)])


@pytest.mark.parametrize("shift", [(0, 0), (1, 1), (6.3, 0)])
def test_buildings_on_the_same_coordinates_are_refused(tmp_path, shift):
    with pytest.raises(InputError, match=r"buildings '1' and '2' lie on the same coordinates.*--only BuildingID=1"):
        read(tmp_path, two_buildings(shift))
    assert len(read(tmp_path, two_buildings(shift), only=(("BuildingID", "2"),)).content) == len(PLACES)


def test_they_are_refused_from_two_files_too(tmp_path):
    header, *lines = two_buildings((0, 0)).splitlines()
    paths = [saved(tmp_path, "\n".join([header, *lines[n : n + 42]]), f"{n}.csv") for n in (0, 42)]
    with pytest.raises(InputError, match="same coordinates"):
        read_survey(paths, TableOptions())


@pytest.mark.parametrize("shift", [(14, 0), (90, 40)])
def test_buildings_side_by_side_are_one_site(tmp_path, caplog, shift):
    assert len(read(tmp_path, two_buildings(shift)).content) == 84
    assert warnings_in(caplog) == []


def test_an_overlap_that_no_known_column_names_shows_in_the_signals(tmp_path, caplog):
    read(tmp_path, two_buildings((0, 0), column="Haus"))
    assert "two buildings or floors" in caplog.text


def test_a_file_for_each_floor_shows_in_the_signals(tmp_path, caplog):
    paths = []
    for floor, through_ceiling in enumerate([(0, 0, 25, 25), (25, 25, 0, 0)]):
        rows = [[*place, *dbm] for place, dbm in zip(PLACES, signals_at(PLACES, floor) - through_ceiling, strict=True)]
        paths.append(saved(tmp_path, as_text("x,y,a,b,c,d", rows), f"floor-{floor}.csv"))
    read_survey([paths[0], paths[0]], TableOptions())
    assert warnings_in(caplog) == []
    read_survey(paths, TableOptions())
    assert "two buildings or floors" in caplog.text


def test_heights_a_storey_apart_are_floors_in_later_files_too(tmp_path):
    survey = read(tmp_path, at_heights([1.5, 4.4, 7.3]))
    assert survey.content.labels.floor[::42].tolist() == [0, 1, 2]
    assert set(read(tmp_path, at_heights([7.3]), habits=survey.habits).content.labels.floor) == {2}
    assert np.isnan(read(tmp_path, at_heights([0.8, 1.2, 1.7])).content.labels.floor).all()


def test_a_file_for_each_height_gives_floors(tmp_path):
    paths = [saved(tmp_path, at_heights([z]), f"{z}.csv") for z in (5.0, 1.0)]
    assert [set(table.content.labels.floor) for table in read_survey(paths, TableOptions())] == [{1}, {0}]


def test_the_third_of_headerless_coordinates_may_be_a_height(tmp_path):
    def read_pair(heights, **options):
        places = saved(tmp_path, as_text("", [[*place, z] for z in heights for place in PLACES]), "crd.csv")
        return read(tmp_path, as_text("", RSSI.tolist() * len(heights)), positions=places, **options)

    survey = read_pair([-3.5, 0, 3.7])
    assert survey.content.labels.floor[::42].tolist() == [0, 1, 2]
    assert set(read_pair([0], habits=survey.habits).content.labels.floor) == {1}


def test_heights_that_may_be_floor_numbers_are_warned_of(tmp_path, caplog):
    read(tmp_path, at_heights([0, 1, 2]))
    assert "--column floor=z" in caplog.text


def mistyped(places, typo, rows_changed=3):
    """Three scans at each place, the first of which gets this x."""
    places = places.repeat(3, axis=0)
    rows = [[f"p{n // 3}", *place, *dbm] for n, (place, dbm) in enumerate(zip(places, signals_at(places), strict=True))]
    for row in rows[:rows_changed]:
        row[1] = typo
    return as_text("spot,x,y,a,b,c,d", rows)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("typo", "rows_changed"), [(23, 3), (23, 1), (-23, 3), (2300, 3)])
def test_a_mistyped_coordinate_is_named_and_kept(tmp_path, caplog, seed, typo, rows_changed):
    places = np.random.default_rng(seed).uniform(0, (12, 9), (30, 2)).round(1)
    places[0] = (2.3, 4)
    table = read(tmp_path, mistyped(places, typo, rows_changed))
    assert f"line 2: the position {typo}, 4 of 'p0' may be mistyped" in caplog.text
    assert len(warnings_in(caplog)) == 1
    assert len(table.content) == 90
    assert table.content.labels.position[0].tolist() == [typo, 4]


def test_a_slip_that_stays_inside_the_site_shows_in_the_signals(tmp_path, caplog):
    site = SimulatedSite(seed=2)
    places = np.vstack([(2.3, 4), site.places(30)]).repeat(5, axis=0)
    rssi = site.scans(places)
    places[:5, 0] = 23
    write_wide(tmp_path / "survey.csv", rssi, places)
    read_table(tmp_path / "survey.csv", TableOptions(), labeled=True)
    assert "the position 23, 4 may be mistyped: its signals are like those at" in caplog.text


@pytest.mark.parametrize(("spots", "scans"), [(15, 5), (30, 1), (30, 10), (100, 1), (200, 1), (400, 3)])
def test_sound_surveys_get_no_warning(tmp_path, caplog, spots, scans):
    for seed in range(8):
        SimulatedSite(seed=seed).write_survey(tmp_path / "survey.csv", spots, scans)
        read_table(tmp_path / "survey.csv", TableOptions(), labeled=True)
    assert warnings_in(caplog) == []


@pytest.mark.parametrize(
    "name",
    [
        "flat/calibration_df.csv",
        "lab/day-1.csv.gz",
        "office/survey-2020.csv.gz",
        "sod/Training_SYL_AP_30.csv.gz",
        "uji/validationData.csv.gz",
    ],
)
def test_real_surveys_get_no_warning(data, caplog, name):
    read_table(data / name, TableOptions(), labeled=True)
    assert warnings_in(caplog) == []


def test_a_shuffled_walk_that_is_too_tangled_to_trace_is_warned_of(tmp_path, caplog):
    rng = np.random.default_rng(0)
    places = abs((rng.normal(0, 0.4, (500, 2)).cumsum(axis=0) % 20) - 10)
    rows = np.column_stack([places, signals_at(places)])
    read(tmp_path, as_text("x,y,a,b,c,d", rows))
    assert "shuffled rows" not in caplog.text
    read(tmp_path, as_text("x,y,a,b,c,d", rng.permutation(rows)))
    assert "the shuffled rows of a walk" in caplog.text
