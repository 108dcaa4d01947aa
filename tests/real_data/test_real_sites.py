"""The main job on real data. benchmarks/accuracy.py runs UJIIndoorLoc whole."""

import gzip
import json
from itertools import compress

import numpy as np
import pytest

from servers import Client
from support import json_lines, surefix


def exported(folder, *surveys):
    surefix("export", *surveys, "-o", folder / "site.surefix")
    return folder / "site.surefix"


def assert_meets(bundle, test_file, error, radius):
    result = json.loads(surefix("evaluate", bundle, test_file, "--json"))
    assert result["answered"] >= 0.98 * result["scans"]
    assert result["coverage"] >= 0.9
    assert result["mean_error"] <= error
    assert result["mean_radius"] <= radius
    return result


def first_scans(file, folder):
    lines = gzip.decompress(file.read_bytes()).splitlines(keepends=True)
    (folder / "first.csv").write_bytes(b"".join(lines[:1001]))
    return folder / "first.csv"


@pytest.fixture
def replayed(serve, broker, stack, tmp_path):
    client = stack.enter_context(Client(broker.port, topic="surefix/positions/#"))

    def replay(bundle, file):
        """Checks that the daemon gives, field for field, the fixes that `locate --live` gives."""
        expected = json_lines(surefix("locate", bundle, file, "--live"))
        serve(bundle, "--broker", broker.url, "--state", tmp_path / "state").await_log("Online")
        surefix("replay", file, "--broker", broker.url, "--rate", 3000)
        assert client.fixes(len(expected)) == expected
        return expected

    return replay


def test_a_uji_building_end_to_end(data, tmp_path, replayed):
    for name, stride in (("trainingData", 2), ("validationData", 1)):
        header, *lines = gzip.decompress((data / f"uji/{name}.csv.gz").read_bytes()).decode().splitlines()
        building = [line for line in lines if line.split(",")[523] == "0"]
        (tmp_path / name).write_text("\n".join([header, *building[::stride]]))
    bundle = exported(tmp_path, tmp_path / "trainingData")
    fixes = replayed(bundle, tmp_path / "validationData")
    assert len(fixes) == 536
    assert (fixes[0]["latitude"], fixes[0]["longitude"]) == pytest.approx((39.993, -0.0685), abs=0.001)
    assert assert_meets(bundle, tmp_path / "validationData", error=5.5, radius=11.5)["floor_hit_rate"] >= 0.93


@pytest.fixture(scope="module")
def office(data, tmp_path_factory):
    surveys = [data / "office/survey-2019.csv.gz", data / "office/survey-2020.csv.gz"]
    return exported(tmp_path_factory.mktemp("office"), *surveys)


def test_the_office_walks_replay_as_single_readings(office, data, replayed):
    assert len(replayed(office, data / "office/walks.csv.gz")) > 150
    assert_meets(office, data / "office/walks.csv.gz", error=2.0, radius=8)


def test_four_office_walks_certify_the_fifth(office, data, tmp_path):
    header, *lines = gzip.decompress((data / "office/walks.csv.gz").read_bytes()).decode().splitlines()
    lines.sort(key=lambda line: float(line.split(",")[0]))
    times = np.array([float(line.split(",")[0]) for line in lines])
    walk = np.cumsum(np.diff(times, prepend=times[0]) > 20)
    results = []
    for judged in range(5):
        for name, rows in (("check.csv", walk != judged), ("test.csv", walk == judged)):
            (tmp_path / name).write_text("\n".join([header, *compress(lines, rows)]))
        surefix("recalibrate", office, "--calibration", tmp_path / "check.csv", "-o", tmp_path / "new")
        results.append(json.loads(surefix("evaluate", tmp_path / "new", tmp_path / "test.csv", "--json")))
    figures = [(result["mean_error"], result["mean_radius"], result["coverage"]) for result in results]
    error, radius, coverage = np.average(figures, axis=0, weights=[result["scans"] for result in results])
    assert error <= 1.55
    assert radius <= 4.0
    assert coverage >= 0.9


def test_the_flat_is_certified_from_a_continuous_walk(data, tmp_path):
    assert_meets(exported(tmp_path, data / "flat/calibration_df.csv"), data / "flat/test_robot_df.csv", 1.3, 2.8)


@pytest.fixture(scope="module")
def library(data, tmp_path_factory):
    return exported(tmp_path_factory.mktemp("library"), data / "library/month-01.csv.gz")


@pytest.mark.parametrize("month", ["02", "06"])
def test_the_library_recalibrates_and_grows_little(library, data, month, tmp_path):
    file = data / f"library/month-{month}.csv.gz"
    before = assert_meets(library, file, error=2.1, radius=4.6)
    surefix("recalibrate", library, first_scans(file, tmp_path), "-o", tmp_path / "new")
    assert_meets(tmp_path / "new", file, error=2.1, radius=1.05 * before["mean_radius"])


@pytest.mark.parametrize("month", ["11", "13"])
def test_replaced_access_points_are_healed_within_1000_scans(library, data, month, serve, broker, client, tmp_path):
    file = data / f"library/month-{month}.csv.gz"
    surefix("recalibrate", library, first_scans(file, tmp_path), "-o", tmp_path / "new")
    assert_meets(tmp_path / "new", file, error=2.15, radius=5.5)

    daemon = serve(library, "--broker", broker.url).await_log("Online")
    surefix("replay", first_scans(file, tmp_path), "--broker", broker.url)
    daemon.await_log("In the recording only: Receiver 'ap002' is ignored")
    assert client.fixes(1000)[-1]["certified"]
