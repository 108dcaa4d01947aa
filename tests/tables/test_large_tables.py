"""A large table is located in parts, with the fixes that reading it whole gives. What must be held has a limit."""

import os
import threading
import tracemalloc

import numpy as np
import pytest

from support import json_lines, refusal, surefix
from surefix import InputError
from surefix._base import free_memory
from surefix._signals import Scans
from surefix_calibrator._simulation import RECEIVERS, SimulatedSite
from surefix_calibrator._tables import TableOptions, limits, parser, read_table, stream, stream_table
from table_forms import CLEAN, START, as_text, assert_is_the_survey, saved


def table_of(form, rounds=60):
    """Three walking tags, which are heard once a second."""
    site = SimulatedSite(seed=3)
    walk = site.walk(tags=3)
    scans = [(START + n, f"tag{tag}", dbm) for n in range(rounds) for tag, dbm in enumerate(site.scans(next(walk)))]
    if form == "wide":
        return as_text(f"time,device,{','.join(RECEIVERS)}", [[time, tag, *dbm] for time, tag, dbm in scans])
    if form == "untimed":
        return as_text(",".join(RECEIVERS), [dbm for _, _, dbm in scans])
    spread = 0 if form == "shared times" else 1.5
    rows = [
        (time + spread * site.rng.random(), tag, name, value, time % 100 if form == "scan ids" else "")
        for time, tag, dbm in scans
        for name, value in zip(RECEIVERS, dbm, strict=True)
    ]
    if form == "by device":
        rows.sort(key=lambda row: row[1])
    return as_text(f"time,device,receiver,rssi,{'scan' if form == 'scan ids' else 'note'}", rows)


@pytest.fixture
def small_parts(monkeypatch):
    def shrink():
        monkeypatch.setattr(stream, "SMALL_ROWS", 40)
        monkeypatch.setattr(stream, "_PART", 7)
        monkeypatch.setattr(parser, "_BLOCK_CELLS", 300)

    return shrink


@pytest.mark.parametrize("hold", [0, 5])
@pytest.mark.parametrize("form", ["wide", "untimed", "readings", "by device", "shared times", "scan ids"])
def test_parts_hold_the_scans_of_the_whole(tmp_path, small_parts, form, hold):
    path = saved(tmp_path, table_of(form, rounds=130))
    whole = read_table(path, TableOptions(), labeled=False).scans(2, hold)
    small_parts()
    parts = list(stream_table(path, TableOptions()).parts(2, hold))
    joined = Scans.join(parts)
    assert len(parts) > 10
    assert joined.are_windows == whole.are_windows == (form in ("readings", "by device"))
    np.testing.assert_equal(joined.aligned(RECEIVERS), whole.aligned(RECEIVERS))
    np.testing.assert_equal(vars(joined.labels), vars(whole.labels))


@pytest.mark.parametrize("live", [(), ("--live",)])
@pytest.mark.parametrize("form", ["untimed", "readings"])
def test_locate_gives_the_same_fixes_in_parts(tmp_path, bundle_path, small_parts, form, live):
    path = saved(tmp_path, table_of(form))
    whole = json_lines(surefix("locate", bundle_path, path, *live))
    small_parts()
    in_parts = json_lines(surefix("locate", bundle_path, path, *live))
    assert len(whole) >= 180
    assert in_parts == [pytest.approx(fix, abs=0.002) for fix in whole]


def test_a_fault_at_the_end_comes_before_any_fix(tmp_path, bundle_path, small_parts):
    small_parts()
    path = saved(tmp_path, table_of("untimed") + ",".join(["-6O"] * len(RECEIVERS)))
    assert "line 182" in refusal("locate", bundle_path, path)
    assert len(surefix("locate", bundle_path, path, "--skip-bad-rows").splitlines()) == 180


def test_the_memory_of_parts_does_not_grow_with_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "SMALL_ROWS", 500)
    monkeypatch.setattr(stream, "READINGS_JUDGED", 500)
    monkeypatch.setattr(parser, "_BLOCK_CELLS", 2000)
    peaks = []
    for rows in (5000, 20_000):
        path = saved(tmp_path, as_text("time,receiver,rssi", [(n / 7, f"node{n % 5}", -60) for n in range(rows)]))
        tracemalloc.start()
        assert sum(map(len, stream_table(path, TableOptions()).parts(2, 0))) > rows / 16
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_what_memory_cannot_hold_is_refused(tmp_path, bundle_path, small_parts, monkeypatch):
    small_parts()
    monkeypatch.setattr(limits, "free_memory", lambda: 2**19)
    in_order = saved(tmp_path, table_of("readings"))
    with pytest.raises(InputError, match="too large for the 0 MB of memory"):
        read_table(in_order, TableOptions(), labeled=False)
    assert surefix("locate", bundle_path, in_order)
    assert "far from being in time order" in refusal("locate", bundle_path, saved(tmp_path, table_of("by device")))


def test_a_matrix_of_countless_receivers_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "free_memory", lambda: 2**24)
    path = saved(tmp_path, as_text("time,receiver,rssi", [(10 * n, f"r{n}", -60) for n in range(3000)]))
    with pytest.raises(InputError, match="3,000 receivers"):
        read_table(path, TableOptions(), labeled=False).scans(2)


def test_an_endless_line_is_refused(tmp_path):
    with pytest.raises(InputError, match="a line of over"):
        read_table(saved(tmp_path, "a," * 2**21), TableOptions(), labeled=False)


def test_a_pipe_can_be_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=(CLEAN,), daemon=True).start()
    assert_is_the_survey(read_table(pipe, TableOptions(), labeled=True))


def test_free_memory_is_some_of_what_is_installed():
    assert 0 < free_memory() <= os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
