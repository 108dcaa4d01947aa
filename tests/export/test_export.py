import csv
import dataclasses
import json
import math
import zipfile

import numpy as np
import onnxruntime
import pytest
from scipy.stats import quantile_test

from support import heard, json_lines, refusal, surefix
from surefix import BundleError, InputError, Locator
from surefix_calibrator._simulation import RECEIVERS, write_wide

QUICK = ["--model", "knn", "--folds", 2]


def certificate(path):
    return json.loads(surefix("inspect", path, "--json"))


def test_the_seed_decides_the_bundle_to_the_byte(site, tmp_path):
    site.write_survey(tmp_path / "survey.csv", 40, 3)
    for name, seed in (("a", 0), ("b", 0), ("c", 1)):
        words = surefix("export", tmp_path / "survey.csv", "-o", tmp_path / name, "--seed", seed)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert certificate(tmp_path / "a")["id"] != certificate(tmp_path / "c")["id"]
    assert "With 90% confidence, at least 90% of true positions" in words
    assert "more should cut the radius" in words


def test_new_places_are_covered_as_promised(bundle_path, site, tmp_path):
    site.write_survey(tmp_path / "test.csv", 3000, 1)
    result = json.loads(surefix("evaluate", bundle_path, tmp_path / "test.csv", "--json"))
    fixes = json_lines(surefix("locate", bundle_path, tmp_path / "test.csv"))
    with (tmp_path / "test.csv").open() as file:
        truths = [(float(row["x"]), float(row["y"])) for row in csv.DictReader(file)]
    covered = np.mean(
        [math.dist(at, (fix["x"], fix["y"])) <= fix["radius"] for at, fix in zip(truths, fixes, strict=True)]
    )
    assert result["coverage_interval"][0] < result["coverage"] == covered < result["coverage_interval"][1]
    assert 0.9 <= covered < 0.995


def test_stock_onnxruntime_gives_the_same_circles_and_rounding_only_widens_them(bundle_path, site):
    session = onnxruntime.InferenceSession(zipfile.ZipFile(bundle_path).read("model.onnx"))
    metadata = session.get_modelmeta().custom_metadata_map
    assert json.loads(metadata["receivers"]) == list(RECEIVERS)
    assert json.loads(metadata["certificate"]) == certificate(bundle_path)
    rssi = site.scans(site.places(300))
    rssi[0, 2:], rssi[1] = np.nan, -5
    position, radius = session.run(["position", "radius"], {"rssi": rssi})
    faint, absurd, *fixes = (Locator.load(bundle_path).locate(heard(row)) for row in rssi[:60])
    assert np.isnan(radius[:2]).all()
    assert (faint.x, faint.radius, faint.certified, absurd.certified) == (None, None, False, False)
    assert "too little heard" in faint.reason
    for fix, centre, exact in zip(fixes, position[2:], radius[2:], strict=False):
        assert 0 <= fix.radius - exact - math.dist(centre, (fix.x, fix.y)) < 0.002


def test_the_graph_and_the_settings_admit_the_same_scans(bundle):
    rng = np.random.default_rng(0)
    rssi = (rng.uniform(-90, -15, (2000, 1)) + rng.integers(-9, 9, (2000, 12))).round().astype(np.float32)
    rssi[rng.random(rssi.shape) < rng.random((2000, 1))] = np.nan
    (radius,) = onnxruntime.InferenceSession(bundle.model).run(["radius"], {"rssi": rssi})
    assert 0.2 < np.isfinite(radius).mean() < 0.8
    assert (np.isfinite(radius) == bundle.settings.answerable(rssi)).all()


def test_the_locator_takes_any_spelling_and_gives_a_frozen_fix(bundle_path):
    locator, scan = Locator.load(str(bundle_path)), {"ap01": -61, "ap02": -70, "ap06": -66}
    fix = locator.locate(scan)
    assert fix == locator.locate({k.upper(): v for k, v in scan.items()} | {"ap03": 100, "ap04": None, "new": -40})
    with pytest.raises(dataclasses.FrozenInstanceError):
        fix.radius = 0
    with pytest.raises(InputError, match="'loud'"):
        locator.locate({"ap01": "loud"})


def test_too_few_spots_write_nothing_however_many_scans(site, tmp_path):
    site.write_survey(tmp_path / "survey.csv", 29, 50)
    message = refusal("export", tmp_path / "survey.csv", "-o", tmp_path / "site.surefix")
    assert "29 spots are too few" in message
    assert "at least 30" in message
    assert [path.name for path in tmp_path.iterdir()] == ["survey.csv"]


@pytest.mark.parametrize("scans_per_spot", [1, 5])
def test_21_calibration_spots_refuse_and_22_certify(survey, site, tmp_path, scans_per_spot):
    write_wide(tmp_path / "pool.csv", site.scans(site.places(2000)))
    command = ["export", survey, "-o", tmp_path / "out", "--calibration", tmp_path / "labels.csv", *QUICK]
    site.write_survey(tmp_path / "labels.csv", 21, scans_per_spot)
    for options in ([], ["--method", "rcps"], ["--unlabeled", tmp_path / "pool.csv"], ["--radius", "fixed"]):
        assert "at least 22" in refusal(*command, *options)
    site.write_survey(tmp_path / "labels.csv", 22, scans_per_spot)
    surefix(*command)
    assert certificate(tmp_path / "out")["n_labeled"] == 22


def test_a_fixed_radius_is_scipys_order_statistic_to_one_grid_step(survey, site, tmp_path):
    places = site.places(150)
    write_wide(labels := tmp_path / "labels.csv", site.scans(places), places)
    surefix(
        "export",
        survey,
        "-o",
        tmp_path / "out",
        "--calibration",
        labels,
        "--radius",
        "fixed",
        "--model",
        "elm",
        "--method",
        "rcps",
    )
    fixes = json_lines(surefix("locate", tmp_path / "out", labels))
    errors = [math.dist(at, (fix["x"], fix["y"])) for at, fix in zip(places, fixes, strict=True)]
    expected = quantile_test(errors, p=0.9, alternative="less").confidence_interval(0.9).high
    (radius,) = {fix["radius"] for fix in fixes}
    assert expected <= radius <= expected * 1.006


@pytest.mark.parametrize("method", ["rcps-wsr", "rcps-ppi", "rcps-cppi-paper"])
def test_every_valid_method_exports(survey, site, tmp_path, method):
    write_wide(pool := tmp_path / "pool.csv", site.scans(site.places(500)))
    surefix("export", survey, "-o", tmp_path / "out", "--method", method, "--alpha", 0.3, "--unlabeled", pool, *QUICK)
    assert {"method": method, "alpha": 0.3}.items() <= certificate(tmp_path / "out").items()


def test_degrees_give_the_same_metres(survey, bundle_path, tmp_path):
    table = np.genfromtxt(survey, delimiter=",", skip_header=1)
    table[:, :2] = table[:, :2] / (55_800, 111_412) + (10, 60)
    np.savetxt(
        degrees := tmp_path / "degrees.csv", table, "%.9f", ",", header="x,y," + ",".join(RECEIVERS), comments=""
    )
    assert "--crs wgs84" in refusal("export", degrees, "-o", tmp_path / "out")
    surefix("export", degrees, "-o", tmp_path / "out", "--crs", "wgs84", *QUICK)
    assert certificate(tmp_path / "out")["mean_radius"] == pytest.approx(
        certificate(bundle_path)["mean_radius"], rel=0.02
    )
    fix = json_lines(surefix("locate", tmp_path / "out", degrees))[0]
    assert (fix["longitude"], fix["latitude"]) == (fix["x"], fix["y"]) == pytest.approx(table[0, :2], abs=1e-4)


def test_bad_requests_are_refused_before_any_training(survey, tmp_path):
    out = tmp_path / "out"
    assert "already used" in refusal("export", survey, "-o", out, "--calibration", survey)
    assert "invalid choice" in refusal("export", survey, "-o", out, "--method", "ss")
    assert "--alpha" in refusal("export", survey, "-o", out, "--alpha", "nan")
    assert "would overwrite" in refusal("export", survey, "-o", survey)
    assert "folder is missing" in refusal("export", survey, "-o", tmp_path / "no" / "out")
    assert "No such file" in refusal("export", tmp_path / "none.csv", "-o", out)


def rewritten(source, target, name, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return target


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [
        ("model.onnx", lambda content: content[:-1] + b"!", "wrong checksum"),
        ("model.onnx", lambda content: bytes(70 * 2**20), "limit of 64 MB"),
        ("manifest.json", lambda content: content.replace(b'"format_version": ', b'"format_version": 9'), "Upgrade"),
        ("manifest.json", lambda content: content.replace(b'"alpha": 0.1', b'"alpha": 0.01'), "not the model's"),
        ("manifest.json", lambda content: b"[]", "damaged"),
    ],
)
def test_a_bad_bundle_is_refused(bundle_path, tmp_path, member, change, message):
    with pytest.raises(BundleError, match=message):
        Locator.load(rewritten(bundle_path, tmp_path / "bad", member, change))


def test_the_model_can_be_written_beside_the_bundle(survey, tmp_path):
    surefix("export", survey, "-o", tmp_path / "out", "--onnx", tmp_path / "m.onnx", *QUICK)
    assert (tmp_path / "m.onnx").read_bytes() == zipfile.ZipFile(tmp_path / "out").read("model.onnx")
