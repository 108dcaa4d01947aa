"""`surefix[home]` calibrates with no torch."""

import json
import logging

import pytest

from support import refusal, surefix
from surefix_calibrator._models import mlp


@pytest.fixture(autouse=True)
def no_torch(monkeypatch):
    monkeypatch.setattr(mlp, "find_spec", lambda name: None)


def test_the_networks_are_left_out_and_export_says_so(site, tmp_path, caplog):
    site.write_survey(tmp_path / "survey.csv", 40, 3)
    with caplog.at_level(logging.INFO):
        surefix("export", tmp_path / "survey.csv", "-o", tmp_path / "out")
    certificate = json.loads(surefix("inspect", tmp_path / "out", "--json"))
    assert certificate["method"] == "rcps"
    assert "torch is not installed" in caplog.text
    assert "mlp" not in caplog.text.partition("left out in turn")[2]


@pytest.mark.parametrize("choice", [("--model", "mlp"), ("--method", "rcps-ppi")])
def test_asking_for_a_network_is_refused(survey, tmp_path, choice):
    assert "needs torch" in refusal("export", survey, "-o", tmp_path / "out", *choice)
