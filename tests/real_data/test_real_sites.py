"""The main job on real data. benchmarks/accuracy.py runs UJIIndoorLoc whole."""

import gzip
import json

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


@pytest.fixture
def replayed(serve, broker, stack, tmp_path):
    client = stack.enter_context(Client(broker.port, topic="surefix/positions/#"))

    def replay(bundle, file):
        """Checks that the daemon gives, field for field, the fixes that `locate` gives."""
        expected = json_lines(surefix("locate", bundle, file))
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


def test_the_office_walks_replay_as_single_readings(data, tmp_path, replayed):
    bundle = exported(tmp_path, data / "office/survey-2019.csv.gz", data / "office/survey-2020.csv.gz")
    assert len(replayed(bundle, data / "office/walks.csv.gz")) > 150
    assert_meets(bundle, data / "office/walks.csv.gz", error=2.0, radius=8)


def test_the_flat_is_certified_from_a_continuous_walk(data, tmp_path):
    assert_meets(exported(tmp_path, data / "flat/calibration_df.csv"), data / "flat/test_robot_df.csv", 1.3, 2.8)


@pytest.fixture(scope="module")
def library(data, tmp_path_factory):
    return exported(tmp_path_factory.mktemp("library"), data / "library/month-01.csv.gz")


@pytest.mark.parametrize("month", ["02", "06"])
def test_the_library_recalibrates_and_stays_certified(library, data, month, serve, broker, client, tmp_path):
    file = data / f"library/month-{month}.csv.gz"
    assert_meets(library, file, error=2.1, radius=4.5)
    surefix("recalibrate", library, file, "-o", tmp_path / "new")
    assert json.loads(surefix("evaluate", tmp_path / "new", file, "--json"))["coverage"] >= 0.9
    serve(library, "--broker", broker.url, "--recalibrate-every", 2).await_log("Online")
    surefix("replay", file, "--broker", broker.url)
    expected = json.loads(surefix("inspect", tmp_path / "new", "--json"))
    assert expected["n_unlabeled"] > 3000
    client.await_certificate(lambda certificate: certificate["id"] == expected["id"])
    assert all(fix["certified"] for fix in client.fixes(3120))


@pytest.mark.parametrize("month", ["11", "13"])
def test_replaced_access_points_are_flagged_within_1000_scans(library, data, month, serve, broker, client, tmp_path):
    lines = gzip.decompress((data / f"library/month-{month}.csv.gz").read_bytes()).splitlines(keepends=True)
    (tmp_path / "first.csv").write_bytes(b"".join(lines[:1001]))
    serve(library, "--broker", broker.url).await_log("Online")
    surefix("replay", tmp_path / "first.csv", "--broker", broker.url)
    drift = client.await_certificate(lambda certificate: certificate["status"] == "drifted")["drift"]
    assert "ap002" in drift["died"]
    assert drift["appeared"]
