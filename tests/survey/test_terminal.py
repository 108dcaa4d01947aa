"""`surefix survey` on simulated ESPresense traffic, and the whole journey from there to the map."""

import csv
import json
import math
import signal
import subprocess
import threading

import numpy as np
import pytest
from playwright.sync_api import expect

from servers import Client
from support import SUREFIX, eventually, heard, refusal, surefix
from surefix_calibrator._simulation import SimulatedSite, write_site_file
from surefix_calibrator._tables.table import TableOptions, read_table


class Nodes(threading.Thread):
    """ESPresense nodes that hear a phone at `place`, and a stranger's too."""

    def __init__(self, client):
        super().__init__(daemon=True)
        self.place, self.device, self.done, self._client = (5, 5), "phone:ada", threading.Event(), client

    def run(self):
        site = SimulatedSite(seed=3)
        while not self.done.wait(0.05):
            for receiver, rssi in heard(site.scans(np.array([self.place], dtype=float))[0]).items():
                self._client.publish(f"espresense/devices/any/{receiver}", {"id": self.device, "mac": "", "rssi": rssi})
            self._client.publish("espresense/devices/stranger/ap01", {"id": "stranger", "rssi": -80})


@pytest.fixture
def nodes(broker):
    with Client(broker.port, topic="nothing") as publisher:
        thread = Nodes(publisher)
        thread.start()
        yield thread
        thread.done.set()
        thread.join()


@pytest.fixture
def record(broker, tmp_path):
    return ["survey", "-o", tmp_path / "survey.csv", "--broker", broker.url, "--feed", "espresense", "--settle", "0.01"]


def rows(folder):
    with (folder / "survey.csv").open() as file:
        return list(csv.DictReader(file))


def test_from_an_empty_building_to_a_dot_on_the_map(nodes, record, serve, broker, site, page, tmp_path):
    for x, y in site.places(45):
        nodes.place = x, y
        said = surefix(*record, "--device", "phone:ada", "--at", f"{x},{y}", "--seconds", 0.3)
    assert "45 spots are enough to certify" in said
    surefix("export", tmp_path / "survey.csv", "-o", tmp_path / "site.surefix")

    nodes.place = (24, 14)
    write_site_file(tmp_path / "site.toml")
    flags = ["--broker", broker.url, "--feed", "espresense", "--allow", "phone:ada", "--site", tmp_path / "site.toml"]
    daemon = serve(tmp_path / "site.surefix", *flags, "--http", "0")
    with Client(broker.port, topic="surefix/positions/#") as subscriber:
        fixes = subscriber.fixes(5)
    assert np.median([math.dist((fix["x"], fix["y"]), nodes.place) / fix["radius"] for fix in fixes]) < 1
    page.goto(daemon.url)
    expect(page.locator(".device.certified text")).to_have_text("phone:ada")
    expect(page.locator("#devices")).to_contain_text("Lab")


def test_a_conversation_types_picks_and_redoes_spots(nodes, record, tmp_path):
    (tmp_path / "plan.csv").write_text("spot,x,y\ndoor,1,1\ndesk,9,9\n")
    answers = "desk\nnonsense\n\n=sum(A1) 3,5 4\n7,8\nlist\nredo desk 10 9\nquit\n"
    command = [*SUREFIX, *record, "--device", "phone:ada", "--seconds", "0.3", "--spots", tmp_path / "plan.csv"]
    result = subprocess.run(command, input=answers, capture_output=True, text=True, check=True)
    assert "no spot called 'nonsense'" in result.stderr
    assert "receivers heard" in result.stderr
    assert result.stderr.endswith("Next spot: ")
    assert "26 more are needed" in result.stdout
    recorded = list(dict.fromkeys((row["spot"], row["x"], row["y"], row["device"]) for row in rows(tmp_path)))
    spots = [("door", "1.0", "1.0"), ("'=sum(A1)", "3.5", "4.0"), ("spot-1", "7.0", "8.0"), ("desk", "10.0", "9.0")]
    assert recorded == [(*spot, "phone:ada") for spot in spots]
    assert "=sum(a1)" in read_table(tmp_path / "survey.csv", TableOptions(), labeled=True).content.labels.spot


def test_ctrl_c_loses_nothing_and_the_survey_resumes(nodes, record, tmp_path):
    at = ["--device", "phone:ada", "--at", "1,2"]
    surefix(*record, *at, "--seconds", 0.3)
    first = rows(tmp_path)
    with subprocess.Popen([*SUREFIX, *record, *at, "--redo", "--seconds", "99"], stdout=subprocess.PIPE) as recorder:
        eventually(lambda: len(rows(tmp_path)) > len(first))
        recorder.send_signal(signal.SIGINT)
        said = recorder.stdout.read()
    assert recorder.returncode == 0
    assert f"{len(rows(tmp_path))} readings".encode() in said
    assert rows(tmp_path)[: len(first)] == first
    with (tmp_path / "survey.csv").open("a") as file:
        file.write("1797724800.1,phone:a")
    assert "2 spot(s)" in surefix(*record, "--device", "phone:ada", "--at", "8,2", "--seconds", 0.3)
    assert all(row["rssi"] for row in rows(tmp_path))


def test_ctrl_c_in_the_middle_of_a_write_waits_for_it(nodes, record, tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: signal.raise_signal(signal.SIGINT))
    said = surefix(*record, "--device", "phone:ada", "--at", "1,2", "--seconds", 99)
    assert f": {len(rows(tmp_path))} readings. 1 spot(s)" in said


def test_a_plan_may_not_give_two_spots_one_name(record, tmp_path):
    (tmp_path / "plan.csv").write_text("spot,x,y\nhall,1,1\ndesk,5,5\ndesk,5,5\nHall,9,9\n")
    assert "two spots called 'hall'" in refusal(*record, "--device", "tag", "--spots", tmp_path / "plan.csv").lower()


def test_unlabeled_just_records_everyone(nodes, record, tmp_path):
    with subprocess.Popen([*SUREFIX, *record, "--unlabeled", "--seconds", "60"]) as recorder:
        eventually(lambda: (tmp_path / "survey.csv").exists() and len(rows(tmp_path)) > 50)
        recorder.send_signal(signal.SIGINT)
    assert {row["device"] for row in rows(tmp_path)} == {"phone:ada", "stranger"}
    assert "x" not in rows(tmp_path)[0]
    assert "cannot be resumed" in refusal(*record, "--device", "phone:ada", "--at", "1,1")


def test_a_silent_tag_or_a_bad_position_saves_nothing(nodes, record, tmp_path, monkeypatch):
    monkeypatch.setattr("surefix_calibrator._survey.recorder._SLOWEST_TAG", 0.5)
    assert "Nothing was heard" in refusal(*record, "--device", "nobody", "--at", "1,1", "--seconds", 0.2)
    assert "not a position" in refusal(*record, "--device", "phone:ada", "--at", "1")
    assert not (tmp_path / "survey.csv").exists()


class ScriptedLink:
    """Stands in for the broker and the clock. Each reading is due at a time, and its level is minus that time."""

    is_open = True

    def __init__(self, times, deliver):
        self.now, self._times, self._deliver = 0.0, list(times), deliver

    def turn(self, timeout):
        self.now += min(timeout, 0.01)
        while self._times and self._times[0] <= self.now:
            reading = {"device": "tag", "rssi": -self._times.pop(0)}
            self._deliver("surefix/readings/ap01", json.dumps(reading).encode(), False)

    def connect(self):
        pass

    close = connect


@pytest.mark.parametrize(
    ("sent", "saved"),
    [([1.05, 1.15, 3.05, 3.15], [1.15, 3.05]), ([1.05, 10.5, 10.9], [10.5])],
    ids=["exactly the settling time is dropped", "a slow tag is waited for"],
)
def test_what_a_recording_keeps(sent, saved, tmp_path, monkeypatch):
    def link(_config, _subscriptions, deliver):
        scripted = ScriptedLink(sent, deliver)
        monkeypatch.setattr("time.monotonic", lambda: scripted.now)
        return scripted

    monkeypatch.setattr("surefix_calibrator._survey.listener.Connection", link)
    surefix("survey", "-o", tmp_path / "survey.csv", "--device", "tag", "--at", "1,1", "--settle", 1.1, "--seconds", 2)
    assert [-float(row["rssi"]) for row in rows(tmp_path)] == saved
