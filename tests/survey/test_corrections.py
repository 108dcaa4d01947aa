"""Mistakes at the survey's prompt, and the advice that follows each spot. A stand-in does the listening."""

import csv
import io
import logging

import numpy as np
import pytest

from support import refusal, surefix
from surefix_calibrator._simulation import SimulatedSite
from surefix_calibrator._survey import Row


@pytest.fixture
def converse(tmp_path, monkeypatch, caplog):
    """Types the answers, and gives the spots in the file, each with the numbers of its recordings.

    A spot whose name starts with "weak" is heard by two receivers.
    """
    site = SimulatedSite(seed=2)
    visits = []

    def record(recorder, device, spot, settle, seconds):
        visits.append(spot)
        receivers = site.receivers[:2] if spot.name.startswith("weak") else site.receivers
        rows = []
        for second, scan in enumerate(site.scans(np.full((8, 2), (spot.x, spot.y)))):
            heard = [(name, rssi) for name, rssi in zip(receivers, scan.tolist(), strict=False) if rssi < 0]
            rows += [Row(1e9 + 100 * len(visits) + second, device, name, rssi, "") for name, rssi in heard]
        recorder._file.append(rows, spot)
        return set(receivers)

    def run(*answers):
        monkeypatch.setattr("sys.stdin", io.StringIO("\n".join(answers) + "\n"))
        run.summary = surefix("survey", "-o", tmp_path / "survey.csv", "--device", "tag")
        found = {}
        if (tmp_path / "survey.csv").exists():
            for row in csv.DictReader((tmp_path / "survey.csv").read_text().replace("\n  \n", "\n").splitlines()):
                spot = " ".join([row["spot"], "@", row["x"], row["y"], row["floor"]]).strip()
                found.setdefault(spot, set()).add(int(float(row["time"] or 1e9) - 1e9) // 100)
        return found

    monkeypatch.setattr("surefix_calibrator._survey.recorder.Recorder.record", record)
    caplog.set_level(logging.INFO)
    return run


def test_redo_with_a_position_replaces_the_mistyped_spot(converse):
    assert converse("1 1", "sofa 35 4", "redo 3.5 4") == {"spot-1 @ 1.0 1.0": {1}, "sofa @ 3.5 4.0": {3}}


def test_redo_of_a_recorded_spot_leaves_the_last_alone(converse):
    assert converse("1 1", "5 5", "redo 1 1") == {"spot-2 @ 5.0 5.0": {2}, "spot-1 @ 1.0 1.0": {3}}
    assert converse("redo") == {"spot-2 @ 5.0 5.0": {2}, "spot-1 @ 1.0 1.0": {4}}


def test_undo_takes_back_one_step_at_a_time(converse):
    assert converse("1 1", "1 1", "5 5", "redo 6 6", "delete spot-1", "undo", "undo") == {
        "spot-1 @ 1.0 1.0": {1, 2},
        "spot-2 @ 5.0 5.0": {3},
    }
    assert converse("1 1", "undo", "undo") == {"spot-1 @ 1.0 1.0": {1, 2}}, "it reaches into an earlier session"
    assert converse("undo", "undo") == {}


@pytest.mark.parametrize(
    ("first", "typed", "saved"),
    [
        ("1 1", "aisle 3 7 2", "aisle 3 @ 7.0 2.0"),
        ("1 1 0", "aisle 3 7 2", "aisle @ 3.0 7.0 2"),
        ("1 1 0", "aisle 3 7 2 1", "aisle 3 @ 7.0 2.0 1"),
        ("list", "aisle 3 7 2.5", "aisle 3 @ 7.0 2.5"),
        ("list", "kitchen 3.5 4 2", "kitchen @ 3.5 4.0 2"),
        ("list", "aisle 3: 7 2", "aisle 3 @ 7.0 2.0"),
        ("list", '"aisle 3" 7,5 2', "aisle 3 @ 7.5 2.0"),
        ("list", "aisle: 3 7 2", "aisle @ 3.0 7.0 2"),
        ("list", "3 7 2", "spot-1 @ 3.0 7.0 2"),
    ],
)
def test_a_name_may_end_in_a_number(converse, first, typed, saved):
    assert list(converse(first, typed))[-1] == saved


def test_what_could_mean_two_things_is_asked_about(converse, caplog):
    assert converse("aisle 3 7 2") == {}
    assert "`aisle 3: 7 2` or `aisle: 3 7 2`" in caplog.text


def test_enough_is_said_only_when_export_will_agree(converse, tmp_path):
    converse(*(f"{x} {y}" for x, y in SimulatedSite(seed=8).places(29)), "weak-corner 1 1")
    assert "1 more are needed" in converse.summary
    assert "Too few receivers heard weak-corner at 1, 1" in converse.summary
    converse("15 3")
    assert "are enough" not in converse.summary
    converse("delete weak-corner")
    assert "30 spots are enough" in converse.summary
    assert "Certificate" in surefix("export", tmp_path / "survey.csv", "-o", tmp_path / "b", "--model", "knn")


def test_a_damaged_row_is_named(converse, tmp_path):
    converse("1 1")
    with (tmp_path / "survey.csv").open("a") as file:
        file.write("  \n,tag,ap01,,,1,1,,spot-1\n")
    converse("list")
    assert "1 spot(s) so far" in converse.summary
    with (tmp_path / "survey.csv").open("a") as file:
        file.write("noon,tag,ap01,-50,,1,1,,spot-1\n")
    assert "its time or rssi is not a number" in refusal("survey", "-o", tmp_path / "survey.csv")
