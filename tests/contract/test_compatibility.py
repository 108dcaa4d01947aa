"""What users rely on between releases. Add to these lists and fixtures; never take from them or remake them."""

import inspect
import json
import math
import re
import shutil
from operator import attrgetter

import msgspec
import pytest

import surefix
from support import ROOT, json_lines
from support import surefix as run
from surefix import risk
from surefix._bundle.archive import read_bundle
from surefix._certify import Supervisor
from surefix._cli.parser import COMMANDS
from surefix._gateway.config import load_config
from surefix._gateway.core.sampling import unpack_scans
from surefix._gateway.service.state import State
from surefix._locate import Engine
from surefix_calibrator._setup.journal import read_journal
from surefix_calibrator._survey.survey_file import Spot, SurveyFile

FORMAT_1 = ROOT / "tests/fixtures/format-1"
FORMAT_2 = ROOT / "tests/fixtures/format-2"
FORMAT_3 = ROOT / "tests/fixtures/format-3"
TABLE = (
    "--crs --not-heard --positions --encoding --ignore "
    "--column --only --scale --add-minus --dates --sheet --skip-bad-rows"
)
BROKER = "--config --broker --prefix --username --password-file --ca-file --cert-file --key-file"
FLAGS = {
    "demo": f"--survey --scans --keep-running --seed {TABLE}",
    "survey": f"--output --device --at --spot --spots --redo --seconds --settle --unlabeled --feed {BROKER}",
    "export": "--output --unlabeled --calibration --alpha --delta --seed --method --model --radius --folds "
    f"--window --onnx --report --site {TABLE}",
    "inspect": "--json --state",
    "locate": f"--site --live {TABLE}",
    "evaluate": f"--json --live {TABLE}",
    "recalibrate": f"--calibration --output {TABLE}",
    "serve": "--state --feed --site --http --http-token-file --recalibrate-every --expire-after --allow --share "
    f"--shard --home-assistant --trust-pool --history-days --runtime {BROKER}",
    "run": f"--http --http-token-file --trust-proxy --home-assistant --feed {BROKER}",
    "import": "--output",
    "setup": f"--http --http-token-file --feed {BROKER}",
    "replay": f"--rate {BROKER} {TABLE}",
    "study": f"--output --trials --quick --alpha --delta --seed {TABLE}",
}
NAMES = {
    "Fix": "device time x y floor radius coverage confidence certified reason certificate heard "
    "latitude longitude room rooms moving floors certified_rooms",
    "Calibrator": "alpha delta model method radius folds window crs not_heard random_state",
    "Calibrator.fit": "self X y groups",
    "Calibrator.predict": "self X",
    "Calibrator.predict_radius": "self X",
    "Calibrator.save": "self path",
    "LiveLocator": "locator",
    "LiveLocator.add_reading": "self device receiver rssi time",
    "LiveLocator.add_scan": "self device rssi time",
    "LiveLocator.poll": "self",
    "LiveLocator.flush": "self",
    "Locator.load": "path site",
    "Locator.locate_many": "self X",
    "Locator.evaluate": "self X y groups live",
    "Locator.recalibrate": "self X y groups unlabeled",
    "Locator.save": "self path",
    "Locator.locate": "self rssi",
    "risk.Fold": "learns scored",
    "risk.Losses": "labeled pseudo pool pool_size folds",
    "risk.certify": "method grid losses_at alpha delta",
    "risk.labels_needed": "method alpha delta folds",
    "risk.passes": "method losses alpha delta",
    "risk.plan_folds": "method count folds",
}
EVALUATION = (
    "scans answered spots mean_error median_error p90_error floor_hit_rate mean_radius coverage coverage_interval "
    "promised_coverage by_floor by_device by_motion certified certified_coverage certified_radius floors_coverage"
)


def has_all(today, stored):
    """Whether JSON is as it was stored, but for fields that were added since."""
    if isinstance(stored, dict):
        return all(key in today and has_all(today[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(today) == len(stored) and all(map(has_all, today, stored))
    return today == stored


def test_the_python_names():
    assert set(surefix.__all__) >= {"BundleError", "Fix", "InputError", "Locator", "SurefixError"}
    assert set(surefix.__all__) >= {"Calibrator", "Certificate", "Evaluation", "LiveLocator"}
    assert all(hasattr(surefix, name) for name in surefix.__all__)
    assert set(risk.__all__) >= {"METHODS", "Fold", "Losses", "certify", "labels_needed", "passes", "plan_folds"}
    for name, parameters in NAMES.items():
        released = parameters.split()
        today = list(inspect.signature(attrgetter(name)(surefix)).parameters.values())
        assert [parameter.name for parameter in today[: len(released)]] == released
        assert all(added.default is not added.empty for added in today[len(released) :])
    assert [name for name, _ in inspect.getmembers(risk.Losses, inspect.isfunction) if name[0] != "_"] == []
    packages = [ROOT / "edge/surefix", ROOT / "calibrator/surefix_calibrator", ROOT / "export/surefix_export"]
    assert {path.name for folder in packages for path in folder.glob("[!_]*")} == {"risk", "py.typed"}


def test_the_flags():
    assert set(COMMANDS) >= set(FLAGS)
    for command, flags in FLAGS.items():
        listed = re.findall(r"^  (?:-\w[^-]*)?(--[\w-]+)", run(command, "--help"), re.MULTILINE)
        assert set(listed) >= {"--help", *flags.split()}


def test_the_fields_of_an_evaluation(bundle_path, survey):
    assert set(json.loads(run("evaluate", bundle_path, survey, "--json"))) >= set(EVALUATION.split())


def test_a_format_1_bundle_and_site_file_give_the_same_fixes():
    fixes = json_lines(
        run("locate", FORMAT_1 / "site.surefix", FORMAT_1 / "scans.csv", "--site", FORMAT_1 / "site.toml")
    )
    for fix, stored in zip(fixes, json_lines((FORMAT_1 / "fixes.jsonl").read_text()), strict=True):
        assert list(stored) == NAMES["Fix"].split()[:16]
        assert (fix["latitude"], fix["longitude"]) == pytest.approx((stored["latitude"], stored["longitude"]), abs=1e-7)
        assert fix.pop("rooms") == stored.pop("rooms")
        # Another processor may round the other way.
        assert {key: fix[key] for key in stored} == pytest.approx(stored, abs=0.002)


def test_a_format_1_state_folder_gives_its_certificate_and_its_pool(tmp_path, serve, broker, client):
    state, path = shutil.copytree(FORMAT_1 / "state", tmp_path / "state"), FORMAT_1 / "site.surefix"
    stored = json.loads((FORMAT_1 / "certificate.json").read_text())
    assert has_all(json.loads(run("inspect", path, "--state", state, "--json")), stored)
    bundle, opened = read_bundle(path), State(state)
    pool = [unpack_scans(packed, 12) for packed in opened.scans(bundle.subject, opened.history[0].time)]
    opened.close()
    counted = Supervisor(Engine(bundle), bundle.certificate, {}, None).recalibrate(pool, trusted=True)
    assert counted == stored["n_unlabeled"] == 200
    serve(path, "--broker", broker.url, "--state", state, "--recalibrate-every", 0)
    del stored["history"]
    assert has_all(client.await_certificate(), stored)


def test_a_format_1_config_and_survey_open(tmp_path):
    config = load_config(FORMAT_1 / "config.toml")
    assert (config.aliases, config.shard_of) == ({"c4:7c:8d:6a:1b:2e": "forklift"}, (1, 2))
    assert SurveyFile(shutil.copy(FORMAT_1 / "survey.csv", tmp_path / "s.csv"), True).spots == [Spot(4, 3, 1, "bench")]
    assert json_lines(run("locate", FORMAT_1 / "site.surefix", FORMAT_1 / "survey.csv"))[0]["certified"]


def test_a_healed_format_2_bundle_is_tracked_by_the_belief():
    fixes = json_lines(run("locate", FORMAT_2 / "site.surefix", FORMAT_2 / "readings.csv"))
    stored_fixes = json_lines((FORMAT_2 / "fixes.jsonl").read_text())
    assert {fix["moving"] for fix in fixes} == {True, False}
    for fix, stored in zip(fixes, stored_fixes, strict=True):
        assert set(fix) >= set(stored)
        for key in ("device", "time", "floor", "coverage", "confidence", "certified", "heard"):
            assert fix[key] == stored[key]
        # The tracker is another one, but each fix still lies in the circle that the release gave.
        assert math.dist((fix["x"], fix["y"]), (stored["x"], stored["y"])) < stored["radius"]


def test_a_format_2_bundle_heals_again_to_the_certificate_in_its_state_folder(tmp_path):
    state = shutil.copytree(FORMAT_2 / "state", tmp_path / "state")
    stored = json.loads((FORMAT_2 / "certificate.json").read_text())
    assert has_all(json.loads(run("inspect", FORMAT_2 / "site.surefix", "--state", state, "--json")), stored)

    bundle = read_bundle(FORMAT_2 / "site.surefix")
    supervisor = Supervisor(Engine(bundle), bundle.certificate, bundle.faults, None)
    supervisor.check([], offline=["study"], now=0.0)
    assert list(supervisor.certificate.ignored) == stored["ignored"]
    # Another processor may land on the next step of the grid. The tracker's thresholds are earned anew.
    assert supervisor.certificate.lambda_hat == pytest.approx(stored["lambda_hat"], rel=0.005)
    assert supervisor.certificate.n_stretches >= stored["n_stretches"] > 0


def test_the_config_and_the_set_up_journal_that_came_with_format_2_open():
    config = load_config(FORMAT_2 / "config.toml")
    assert (config.trust_pool, config.receiver_aliases) == (True, {"kitchen-2": "kitchen"})
    assert list(config.custom_feeds) == ["acme"]
    journal = json.loads(msgspec.json.encode(read_journal(FORMAT_2 / "setup.json")))
    assert has_all(journal, json.loads((FORMAT_2 / "setup.json").read_text()))


def test_a_format_3_bundle_and_a_site_file_with_receivers_give_the_same_fixes():
    arguments = (FORMAT_3 / "site.surefix", FORMAT_3 / "readings.csv", "--site", FORMAT_3 / "site.toml")
    stored_fixes = json_lines((FORMAT_3 / "fixes.jsonl").read_text())
    assert {stored["moving"] for stored in stored_fixes} == {True, False}
    for fix, stored in zip(json_lines(run("locate", *arguments)), stored_fixes, strict=True):
        metres = {key: pytest.approx(stored[key], abs=0.005) for key in ("x", "y", "radius")}
        assert {key: fix[key] for key in stored} == stored | metres


def test_a_format_3_state_folder_and_the_config_that_came_with_it_open(tmp_path):
    state = shutil.copytree(FORMAT_3 / "state", tmp_path / "state")
    stored = json.loads((FORMAT_3 / "certificate.json").read_text())
    assert stored["ignored"] == ["study"]
    assert has_all(json.loads(run("inspect", FORMAT_3 / "site.surefix", "--state", state, "--json")), stored)
    config = load_config(FORMAT_3 / "config.toml")
    assert (config.history_days, config.runtime) == (7, "numpy")
