"""Local times that pass midnight or step back an hour keep the order in which they were recorded."""

from datetime import UTC, datetime

import numpy as np
import pytest

from surefix import InputError
from surefix_calibrator._tables import TableOptions, parser, read_table, stream, stream_table
from table_forms import as_text, read, saved, warnings_in

HEADER = "time,device,receiver,rssi"
MIDNIGHT = 1_792_886_400  # the start of 25 October 2026
CHANGE = 3 * 3600  # seconds after midnight, when the clock is put back


def rows_at(seconds, form, put_back=False, devices=("tag",)):
    """A reading at each of the seconds after midnight. Its dBm counts the readings, to show their true order."""
    rows = []
    for number, second in enumerate(seconds):
        shown = second - 3600 if put_back and second >= CHANGE else second
        time = datetime.fromtimestamp(MIDNIGHT + shown, UTC).strftime(form)
        rows += [(time, device, "ab"[number % 2], -20 - number / 100) for device in devices]
    return rows


def assert_runs_as_recorded(table, seconds):
    readings = table.content
    assert (np.diff(readings.rssi) <= 0).all()
    np.testing.assert_equal(np.unique(readings.labels.time) - readings.labels.time[0], np.subtract(seconds, seconds[0]))


ORDERS = {
    "as recorded": lambda rows: rows,
    "newest first": lambda rows: rows[::-1],
    "by receiver": lambda rows: sorted(rows, key=lambda row: row[2]),
    "sorted as text": sorted,
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("seconds", [[-10, -5, 1, 6], range(-7200, 20_000, 170)], ids=["seconds", "a night"])
def test_times_of_day_run_on_past_midnight(tmp_path, seconds, order):
    rows = ORDERS[order](rows_at(seconds, "%H:%M:%S"))
    assert_runs_as_recorded(read(tmp_path, as_text(HEADER, rows), labeled=False), seconds)


def test_they_run_on_for_days(tmp_path):
    seconds = range(40_000, 300_000, 700)
    assert_runs_as_recorded(read(tmp_path, as_text(HEADER, rows_at(seconds, "%I:%M:%S %p")), labeled=False), seconds)


def test_a_morning_and_an_evening_stay_one_day(tmp_path):
    seconds = [25_000, 25_010, 79_000, 79_010]
    assert_runs_as_recorded(read(tmp_path, as_text(HEADER, rows_at(seconds, "%H:%M:%S")), labeled=False), seconds)


@pytest.mark.parametrize("order", ["as recorded", "newest first"])
@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%H:%M:%S"])
@pytest.mark.parametrize("seconds", [range(-3000, 20_000, 600), range(CHANGE - 40, CHANGE + 40, 3)], ids=str)
def test_the_hour_that_comes_twice_is_not_merged(tmp_path, caplog, seconds, form, order):
    rows = ORDERS[order](rows_at(seconds, form, put_back=True, devices=("keys", "bag")))
    assert_runs_as_recorded(read(tmp_path, as_text(HEADER, rows), labeled=False), seconds)
    assert "steps back an hour" in warnings_in(caplog)[0]


def test_it_is_refused_where_the_order_of_the_rows_cannot_mend_it(tmp_path):
    rows = ORDERS["by receiver"](rows_at(range(0, 20_000, 30), "%Y-%m-%d %H:%M:%S", put_back=True))
    with pytest.raises(InputError, match=r"line 182: the time steps back an hour.*offsets"):
        read(tmp_path, as_text(HEADER, rows), labeled=False)


def test_any_other_step_back_is_warned_of(tmp_path, caplog):
    rows = rows_at(range(46_000, 47_500, 10), "%I:%M:%S")  # with no AM or PM, 12:59 is followed by 01:00
    read(tmp_path, as_text(HEADER, rows), labeled=False)
    assert "the time steps back by" in warnings_in(caplog)[0]


@pytest.mark.parametrize(
    "time_of",
    [
        lambda second: (second - CHANGE) % 86_400,
        lambda second: MIDNIGHT + second - 3600 * (second >= CHANGE),
        lambda second: datetime.fromtimestamp(MIDNIGHT + second - 3600 * (second >= CHANGE), UTC).isoformat(),
    ],
    ids=["seconds of the day", "Unix time made from local time", "local time marked as UTC"],
)
def test_times_that_do_not_look_local_are_watched_too(tmp_path, caplog, time_of):
    rows = [(time_of(second), "tag", "ab"[second % 2], -60) for second in range(CHANGE - 500, CHANGE + 500, 5)]
    read(tmp_path, as_text(HEADER, rows), labeled=False)
    assert "line 102: the time steps back by" in warnings_in(caplog)[0]


def test_recordings_that_were_joined_in_another_order_draw_no_warning(tmp_path, caplog):
    rows = [(MIDNIGHT + day + second, "tag", "a", -60) for day in (86_400, 0) for second in range(200)]
    read(tmp_path, as_text(HEADER, rows), labeled=False)
    assert warnings_in(caplog) == []


def test_a_spreadsheets_fractions_of_a_day_are_not_taken_for_seconds(tmp_path):
    rows = [(second / 86_400, "tag", "a", -60) for second in range(40_000, 40_100, 7)]
    with pytest.raises(InputError, match="may count days"):
        read(tmp_path, as_text(HEADER, rows), labeled=False)


def test_rows_in_no_order_and_devices_in_turn_are_left_as_they_are(tmp_path, caplog):
    seconds = range(36_000, 39_600, 10)
    rows = rows_at(seconds, "%Y-%m-%d %H:%M:%S", devices=("keys", "bag"))
    for other_order in (sorted(rows, key=lambda row: row[1]), np.random.default_rng(0).permutation(rows).tolist()):
        assert_runs_as_recorded(read(tmp_path, as_text(HEADER, other_order), labeled=False), seconds)
    assert warnings_in(caplog) == []


def test_a_table_that_is_read_in_parts_gets_the_same_times(tmp_path, monkeypatch):
    path = saved(tmp_path, as_text(HEADER, rows_at(range(-600, 15_000, 20), "%H:%M:%S", put_back=True)))
    whole = read_table(path, TableOptions(), labeled=False).scans(2).labels.time
    monkeypatch.setattr(stream, "SMALL_ROWS", 40)
    monkeypatch.setattr(parser, "_BLOCK_CELLS", 300)
    parts = [part.labels.time for part in stream_table(path, TableOptions()).parts(2, 0)]
    assert len(parts) > 5
    np.testing.assert_equal(np.concatenate(parts), whole)
