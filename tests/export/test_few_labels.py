"""Bundles from a site file that says where the receivers are, with few labels or none."""

import json
import logging
import math
import subprocess
import sys
import zipfile

import numpy as np
import onnxruntime
import pytest

from support import Bench, heard, json_lines, refusal, surefix
from surefix import Locator
from surefix._bundle import read_bundle
from surefix_calibrator._simulation import OFFICE, SimulatedSite, write_site_file, write_wide

OFFSETS = np.array([9, -9, 7, -7, 0, 8, -8, 0, 9, -9, 6, -6], dtype=np.float32)


def site_file(folder, positions=OFFICE.receivers):
    write_site_file(path := folder / "site.toml")
    with path.open("a") as file:
        file.writelines(f'[[receivers]]\nid = "{name}"\nx = {x}\ny = {y}\n' for name, (x, y) in positions.items())
    return path


def export(folder, *arguments, positions=OFFICE.receivers):
    surefix("export", *arguments, "--site", site_file(folder, positions), "-o", folder / "out")
    return folder / "out"


def errors_and_fixes(path, rssi, places):
    locator = Locator.load(path)
    fixes = [locator.locate(heard(row)) for row in rssi]
    return np.array([math.dist((fix.x, fix.y), at) for fix, at in zip(fixes, places, strict=True)]), fixes


@pytest.fixture(scope="module")
def unlabelled(tmp_path_factory):
    return export(tmp_path_factory.mktemp("unlabelled"))


def test_with_no_survey_there_is_a_dot_and_no_path_certifies_it(unlabelled, site, tmp_path):
    places = site.places(100)
    rssi = site.scans(places)
    errors, fixes = errors_and_fixes(unlabelled, rssi, places)
    assert errors.mean() < 3.5
    assert {(fix.certified, fix.reason) for fix in fixes} == {
        (False, "not certified yet: 22 more labelled spots are needed")
    }

    write_wide(scans := tmp_path / "scans.csv", rssi)
    bench = Bench(read_bundle(unlabelled))
    bench.scan("whole", rssi[0])
    for receiver, level in heard(rssi[0]).items():
        bench.send(f"surefix/readings/{receiver}", {"device": "tracked", "rssi": level})
    others = bench.run(3) + json_lines(
        surefix("locate", unlabelled, scans) + surefix("locate", unlabelled, scans, "--live")
    )
    assert len(others) == 202
    assert all(fix["x"] is not None and not fix["certified"] for fix in others)
    assert "labelled" in refusal("recalibrate", unlabelled, scans, "-o", tmp_path / "again")

    session = onnxruntime.InferenceSession(zipfile.ZipFile(unlabelled).read("model.onnx"))
    position, radius = session.run(["position", "radius"], {"rssi": rssi})
    assert position == pytest.approx(np.array([(fix.x, fix.y) for fix in fixes]), abs=0.01)
    assert np.isnan(radius).all()
    assert json.loads(session.get_modelmeta().custom_metadata_map["certificate"]) is None


def test_unlabelled_scans_teach_the_receivers_offsets(unlabelled, site, tmp_path):
    places = site.places(150)
    rssi = site.scans(places) + OFFSETS
    on_a_desk = np.tile([[3.0, 3.0]], (900, 1))
    write_wide(tmp_path / "pool.csv", site.scans(np.vstack([site.places(300), on_a_desk])) + OFFSETS)
    before, _ = errors_and_fixes(unlabelled, rssi, places)
    after, _ = errors_and_fixes(export(tmp_path, "--unlabeled", tmp_path / "pool.csv"), rssi, places)
    assert after.mean() < 0.75 * before.mean()


def test_a_gateway_learns_the_offsets_until_the_first_label(unlabelled, site):
    bench, places = Bench(read_bundle(unlabelled)), site.places(150)

    def mean_error():
        for row in site.scans(places) + OFFSETS:
            bench.scan("tag", row)
        errors = [math.dist((fix["x"], fix["y"]), at) for fix, at in zip(bench.run(), places, strict=True)]
        bench.gateway.pipeline.judge.check(bench.now)
        return np.mean(errors)

    before = mean_error()
    bench.send("surefix/labels/tag", {"x": places[-1, 0], "y": places[-1, 1]})
    bench.run()
    offsets = bench.gateway.labels.record.offsets
    assert mean_error() < 0.75 * before
    assert bench.gateway.labels.record.offsets == offsets


@pytest.mark.parametrize(("spots", "certify", "needed"), [(10, 0, 12), (22, 22, 0), (25, 22, 0), (45, 31, 0)])
def test_22_spots_certify_and_more_also_train(site, tmp_path, spots, certify, needed):
    site.write_survey(tmp_path / "survey.csv", spots, 4)
    path = export(tmp_path, tmp_path / "survey.csv", "--method", "rcps", "--report", tmp_path / "report.html")
    certificate = read_bundle(path).certificate
    assert (certificate.n_labeled, certificate.labels_needed) == (certify, needed)
    places = site.places(200)
    errors, fixes = errors_and_fixes(path, site.scans(places), places)
    assert {fix.certified for fix in fixes} == {not needed}
    assert needed or np.mean(errors <= [fix.radius for fix in fixes]) >= 0.9


def test_fresh_labels_certify_a_bundle_that_had_none(unlabelled, site, tmp_path):
    site.write_survey(tmp_path / "labels.csv", 22, 3)
    surefix("recalibrate", unlabelled, "--calibration", tmp_path / "labels.csv", "-o", tmp_path / "out")
    assert Locator.load(tmp_path / "out").locate(heard(site.scans(site.places(1))[0])).certified


def test_held_out_spots_teach_nothing_and_scans_that_taught_join_no_pool(tmp_path):
    site = SimulatedSite(3)
    places = site.places(22).repeat(3, axis=0)
    write_wide(pool := tmp_path / "pool.csv", site.scans(site.places(400)))
    bundles = []
    for shift in (0, 1):
        write_wide(tmp_path / "survey.csv", site.scans(places) - shift, places)
        bundles.append(read_bundle(export(tmp_path, tmp_path / "survey.csv", "--unlabeled", pool)))
    assert bundles[0].body == bundles[1].body
    assert (bundles[0].reference.radio_map.level == bundles[1].reference.radio_map.level).all()
    assert 0 < bundles[0].certificate.n_unlabeled <= 200


def test_few_spots_never_load_torch(site, tmp_path):
    site.write_survey(tmp_path / "survey.csv", 25, 2)
    arguments = [
        "export",
        str(tmp_path / "survey.csv"),
        "--site",
        str(site_file(tmp_path)),
        "-o",
        str(tmp_path / "out"),
    ]
    program = f"import sys; from surefix._cli.main import main; sys.exit(main({arguments}) or 'torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


MIRRORED = {name: (OFFICE.size[0] - x, y) for name, (x, y) in OFFICE.receivers.items()}
MOVED = OFFICE.receivers | {"ap01": OFFICE.receivers["ap12"]}
MISSPELT = {name.replace("ap01", "apO1"): position for name, position in OFFICE.receivers.items()}


@pytest.mark.parametrize(
    ("positions", "labelled", "named"),
    [
        (OFFICE.receivers, True, []),
        (OFFICE.receivers, False, []),
        (MIRRORED, True, ["mirrored left to right"]),
        (MOVED, True, ["'ap01' seems wrongly placed"]),
        (MOVED, False, ["'ap01' seems wrongly placed"]),
        (MISSPELT, False, ["no scan has the receiver(s) 'apO1'", "'ap01' were heard"]),
    ],
)
def test_a_mistake_in_the_plan_is_named(site, tmp_path, caplog, positions, labelled, named):
    site.write_survey(tmp_path / "scans.csv", 22 if labelled else 300, 3)
    with caplog.at_level(logging.WARNING):
        export(tmp_path, *([] if labelled else ["--unlabeled"]), tmp_path / "scans.csv", positions=positions)
    warnings = [message for message in caplog.messages if message.startswith("Check the plan: ")]
    assert len(warnings) == len(named)
    assert all(words in warning for words, warning in zip(named, warnings, strict=True))


def test_no_survey_needs_rooms_and_three_receivers(tmp_path):
    two = site_file(tmp_path, dict(list(OFFICE.receivers.items())[:2]))
    assert "at least 3 receivers" in refusal("export", "-o", tmp_path / "out")
    assert "at least 3 receivers" in refusal("export", "--site", two, "-o", tmp_path / "out")
    twice = site_file(tmp_path, OFFICE.receivers | {"AP01": (1, 1)})
    assert "listed twice" in refusal("export", "--site", twice, "-o", tmp_path / "out")
