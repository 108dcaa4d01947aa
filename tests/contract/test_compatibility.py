"""What users rely on between releases. Add to these lists and fixtures; never take from them or remake them."""

import inspect
import json
import re
import shutil
from operator import attrgetter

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
from surefix._survey.survey_file import Spot, SurveyFile

FORMAT_1 = ROOT / "tests/fixtures/format-1"
TABLE = "--crs --not-heard --positions --encoding --ignore"
BROKER = "--config --broker --prefix --username --password-file --ca-file --cert-file --key-file"
FLAGS = {
    "demo": f"--survey --scans --keep-running --seed {TABLE}",
    "survey": f"--output --device --at --spot --spots --redo --seconds --settle --unlabeled --feed {BROKER}",
    "export": "--output --unlabeled --calibration --alpha --delta --seed --method --model --radius --folds "
    f"--window --onnx --report {TABLE}",
    "inspect": "--json --state",
    "locate": f"--site {TABLE}",
    "evaluate": f"--json {TABLE}",
    "recalibrate": f"--calibration --output {TABLE}",
    "serve": "--state --feed --site --http --http-token-file --recalibrate-every --expire-after --allow --share "
    f"--shard --home-assistant {BROKER}",
    "replay": f"--rate {BROKER} {TABLE}",
    "study": f"--output --trials --quick --alpha --delta --seed {TABLE}",
}
NAMES = {
    "Fix": "device time x y floor radius coverage confidence certified reason certificate heard "
    "latitude longitude room rooms",
    "Locator.load": "path",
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
    "promised_coverage by_floor by_device"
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
        assert list(stored) == NAMES["Fix"].split()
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
