"""The history of stays: what it keeps, for how long, and in how much room."""

import math
import shutil
import sqlite3
from contextlib import closing

import pytest

from support import ROOT, START
from surefix._base import InputError
from surefix._gateway.config import Config
from surefix._gateway.rooms import Occupancy
from surefix._gateway.service import StayFilter, stay_file
from surefix._gateway.service.stay_history import StayHistory
from surefix._locate import FixRecord

DAY = 86_400


class Run:
    """One run of a gateway's history, which starts `at` so many seconds after START."""

    def __init__(self, folder, at=0.0, days=7):
        self.now, self.clock_offset = 0.0, START + at
        self.file = folder / "stays.sqlite"
        self.occupancy = Occupancy(300, lambda _: None, keeps_ended=days > 0)
        config = Config(state=str(folder), history_days=days)
        self.history = StayHistory(config, self.occupancy, lambda: self.now, lambda: self.now + self.clock_offset)

    def see(self, device, room, *others):
        fields = {"room": room, "certified_rooms": (room, *others)}
        fix = FixRecord(device, None, 0.0, 0.0, None, 2.0, 0.9, 0.9, True, None, "id", 5, **fields)
        self.occupancy.observe([fix], self.now)

    def wait(self, seconds):
        self.now += seconds
        self.occupancy.expire(self.now)
        self.history.write_when_due()

    def stays(self, since=-math.inf, until=math.inf, **wanted):
        """Oldest first, as (device, room, start, end, ongoing), with times from START."""
        found = self.history.find(StayFilter(START + since, START + until, **wanted), 10_000)
        return [(one.device, one.room, one.start - START, one.end - START, ongoing) for one, ongoing in found[::-1]]


def test_stays_are_found_the_same_before_and_after_they_are_written(tmp_path):
    run = Run(tmp_path)
    run.wait(0)
    empty = run.file.read_bytes()
    for device, room in (("ann", "Hall"), ("bob", "Hall"), ("ann", "Den"), ("ann", None), ("ann", None)):
        run.see(device, room)
        run.wait(10)
    hall, den, outside = ("ann", "Hall", 0, 20, False), ("ann", "Den", 20, 30, False), ("ann", None, 30, 40, True)
    assert run.file.read_bytes() == empty  # the flash is spared
    for _ in range(2):
        assert run.stays(device="ann") == [hall, den, outside]
        assert run.stays(room="Hall") == [hall, ("bob", "Hall", 10, 10, True)]
        assert run.stays(21, 29) == [den]
        run.history.write()
    run.wait(400)
    assert run.stays(35) == [("ann", None, 30, 40, False)]
    assert not run.occupancy.ended
    assert run.file.stat().st_mode & 0o077 == 0
    run.history.close()


def test_a_short_restart_does_not_cut_a_stay_in_two_and_a_long_one_does(tmp_path):
    for at in (0, 100, 1000):
        run = Run(tmp_path, at)
        for _ in range(2):
            run.see("ann", "Hall")
            run.wait(10)
        stays = run.stays()
        run.history.close()
    assert stays == [("ann", "Hall", 0, 110, False), ("ann", "Hall", 1000, 1010, True)]


def test_a_gateway_that_learns_the_date_late_dates_its_stays_rightly(tmp_path):
    run = Run(tmp_path, at=-START)
    run.see("ann", "Hall")
    run.wait(10)
    run.clock_offset = START
    run.see("ann", "Hall")
    run.history.write()
    assert run.stays() == [("ann", "Hall", 0, 10, True)]
    run.history.close()


def test_stays_are_erased_on_time_even_after_the_history_is_turned_off(tmp_path):
    run = Run(tmp_path, days=2)
    for name in ("first-visitor", "second-visitor"):
        run.see(name, "Hall")
        run.wait(DAY)
    run.wait(301)
    assert [device for device, *_ in run.stays()] == ["second-visitor"]
    run.history.close()
    assert b"first-visitor" not in run.file.read_bytes()

    off = Run(tmp_path, at=2.5 * DAY, days=0)
    off.see("third-visitor", "Hall")
    off.wait(1)
    assert b"second-visitor" in off.file.read_bytes()
    assert b"third-visitor" not in off.file.read_bytes()
    off.wait(DAY)
    assert list(tmp_path.iterdir()) == []


def test_a_full_file_gives_up_its_oldest_stays(tmp_path, monkeypatch):
    monkeypatch.setattr(stay_file, "MOST_BYTES", 64 * 1024)
    run = Run(tmp_path)
    for step in range(6000):
        run.see("ann", f"room {step}")
        run.wait(1)
    run.history.write()
    rooms = [room for _, room, *_ in run.stays()]
    assert 500 < len(rooms) < 2000
    assert rooms == [f"room {step}" for step in range(6000 - len(rooms), 6000)]
    assert run.file.stat().st_size < 100 * 1024
    run.history.close()


def test_a_failed_write_loses_nothing_and_a_damaged_file_is_set_aside(tmp_path, monkeypatch):
    (tmp_path / "stays.sqlite").write_bytes(b"not a database" * 100)
    run = Run(tmp_path)
    assert len(list(tmp_path.glob("stays.sqlite.corrupt-*"))) == 1
    run.see("ann", "Hall")

    def disk_is_full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(stay_file.StayFile, "write", disk_is_full)
        run.wait(400)
    run.history.close()
    assert run.history.failures == 2
    later = Run(tmp_path, at=500)
    assert later.stays() == [("ann", "Hall", 0, 0, False)]
    later.history.close()


def test_the_first_format_opens_and_a_newer_one_is_refused(tmp_path):
    shutil.copy(ROOT / "tests/fixtures/format-3/stays.sqlite", tmp_path)
    run = Run(tmp_path, at=DAY)
    assert run.stays() == [("ann", "Hall", 0, 60, False), ("ann", None, 60, 60, False)]
    run.history.close()
    with closing(sqlite3.connect(run.file)) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="Upgrade Surefix"):
        Run(tmp_path)
