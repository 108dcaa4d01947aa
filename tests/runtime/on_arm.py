"""The gateway under qemu, against this machine's. Run by .ci/arm, with SUREFIX_PEER naming the emulated install."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from runtime.circles import assert_each_holds_the_other
from support import ROOT, eventually, heard, json_lines, surefix
from surefix._bundle import read_bundle
from surefix_calibrator._simulation import RECEIVERS, readings_along, surveyed_readings, wander, write_long, write_wide

PYTHON = Path(os.environ["SUREFIX_PEER"]) / "python"
ON_ARM = [PYTHON, "-m", "surefix"]
FORMAT_1 = ROOT / "tests/fixtures/format-1"
PATIENCE = 900  # seconds; emulation is some thirty times slower


def on_arm(*arguments):
    return subprocess.check_output([*ON_ARM, *map(str, arguments)], text=True, timeout=PATIENCE)


def locate_on_both(*arguments):
    fixes = json_lines(on_arm("locate", *arguments))
    assert_each_holds_the_other(fixes, json_lines(surefix("locate", *arguments)))
    return fixes


def test_it_is_arm_and_has_no_onnxruntime():
    script = "import importlib.util as u, platform; print(platform.machine(), u.find_spec('onnxruntime'))"
    assert subprocess.check_output([PYTHON, "-c", script], text=True).split() in (
        ["aarch64", "None"],
        ["armv7l", "None"],
    )


def test_a_format_1_bundle_locates():
    locate_on_both(FORMAT_1 / "site.surefix", FORMAT_1 / "scans.csv", "--site", FORMAT_1 / "site.toml")


@pytest.mark.parametrize("model", ["kernel", "elm", "mlp"])
def test_each_other_family_of_model_locates(model, survey, site, tmp_path):
    surefix("export", survey, "-o", tmp_path / "site.surefix", "--model", model)
    write_wide(tmp_path / "scans.csv", site.scans(site.places(200)))
    locate_on_both(tmp_path / "site.surefix", tmp_path / "scans.csv")


def test_a_certified_tracker_follows_a_walker(site, tmp_path):
    write_long(tmp_path / "survey.csv", surveyed_readings(site, 100, seconds=10))
    write_long(tmp_path / "check.csv", readings_along(site, wander(site, 900)))
    write_long(tmp_path / "walk.csv", readings_along(site, wander(site, 120, stop=30)))
    bundle = tmp_path / "site.surefix"
    surefix("export", tmp_path / "survey.csv", "--calibration", tmp_path / "check.csv", "--model", "knn", "-o", bundle)
    assert read_bundle(bundle).certificate.lambda_moving
    assert {fix["moving"] for fix in locate_on_both(bundle, tmp_path / "walk.csv")} == {True, False}


def test_recalibration_earns_the_same_radius(bundle_path, site, tmp_path):
    write_wide(tmp_path / "pool.csv", site.scans(site.places(400)))
    on_arm("recalibrate", bundle_path, tmp_path / "pool.csv", "-o", tmp_path / "arm")
    surefix("recalibrate", bundle_path, tmp_path / "pool.csv", "-o", tmp_path / "here")
    certificate = read_bundle(tmp_path / "arm").certificate
    assert certificate.n_unlabeled == 400
    assert certificate.lambda_hat == pytest.approx(read_bundle(tmp_path / "here").certificate.lambda_hat)


def test_it_serves_and_heals_as_this_machine_does(serve, broker, client, bundle_path, site, tmp_path):
    gateways = {"arm": {"command": ON_ARM}, "here": {}}
    for name, options in gateways.items():
        serve(bundle_path, "--broker", broker.url, "--prefix", name, "--state", tmp_path / name, **options)
    eventually(lambda: all(client.on(f"{name}/status") == [b"online"] for name in gateways), PATIENCE)

    def answers(rssi):
        """Each gateway's fixes. One scan at a time, so that the slow one need not shed any."""
        for number, row in enumerate(rssi):
            expected = len(client.on("arm/positions/")) + 1
            for name in gateways:
                client.publish(f"{name}/scans/tag{number % 8}", {"rssi": heard(row)})
            eventually(lambda count=expected: all(len(client.on(f"{name}/positions/")) == count for name in gateways))
        return [list(map(json.loads, client.on(f"{name}/positions/")[-len(rssi) :])) for name in gateways]

    def with_a_dead_receiver(places):
        return np.where(np.array(RECEIVERS) == "ap04", np.nan, site.scans(places))

    def both_have_healed():
        there, here = (json.loads(client.on(f"{name}/certificate")[-1]) for name in gateways)
        return there["ignored"] == ["ap04"] and there["id"] == here["id"]

    assert_each_holds_the_other(*answers(site.scans(site.places(100))))
    answers(with_a_dead_receiver(site.places(400)))
    eventually(both_have_healed, PATIENCE)

    places = site.places(100)
    healed, here = answers(with_a_dead_receiver(places))
    assert_each_holds_the_other(healed, here)
    errors = np.linalg.norm([(fix["x"], fix["y"]) for fix in healed] - places, axis=1)
    assert all(fix["certified"] for fix in healed)
    assert np.mean(errors <= [fix["radius"] for fix in healed]) > 0.85
