import json
import os
import re
import subprocess
from pathlib import Path

from support import SUREFIX, require_tool
from surefix.risk import METHODS


def demo(*arguments, path):
    command = [*SUREFIX, "demo", *arguments]
    return subprocess.run(command, env=os.environ | {"PATH": path}, capture_output=True, text=True, check=True).stdout


def test_the_demo_needs_no_broker_installed(tmp_path):
    said = demo(path=str(tmp_path))
    assert "amqtt is at mqtt://127.0.0.1" in said
    assert "live map at http://127.0.0.1" in said
    assert "simulated" in said.splitlines()[-1]
    assert float(re.search(r"Coverage: ([\d.]+)% measured.*90% promised", said)[1]) >= 90


def test_the_demo_takes_real_files_and_prefers_mosquitto(survey, site, tmp_path):
    site.write_survey(tmp_path / "scans.csv", 40, 1)
    said = demo("--survey", survey, "--scans", tmp_path / "scans.csv", path=str(Path(require_tool("mosquitto")).parent))
    assert "Mosquitto is at" in said
    assert "40, of which 40 got a position" in said
    assert "simulated" not in said


def test_a_quick_study_reports_every_method_in_every_experiment(survey, tmp_path):
    subprocess.run([*SUREFIX, "study", survey, "-o", tmp_path, "--quick", "--trials", "2"], check=True)
    experiments = json.loads((tmp_path / "study.json").read_text())["experiments"]
    assert list(experiments) == ["labels", "folds", "labeller"]
    for name, rows in experiments.items():
        assert {row["method"] for row in rows} == {*METHODS, "ss"}
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    at_50 = {row["method"]: row for row in experiments["labels"] if (row["n"], row["model"]) == (50, "elm")}
    assert (at_50["rcps-cppi-paper"]["radius"], at_50["rcps-cppi-paper"]["no_finite_radius"]) == (None, 1)
    assert 0.8 < at_50["rcps-cppi"]["radius_over_oracle"] < 2
    worst, best = (
        row["labeller_error"] for row in experiments["labeller"] if (row["method"], row["model"]) == ("ss", "elm")
    )
    assert worst > best
