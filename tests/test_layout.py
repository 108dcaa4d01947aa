"""Imports point one way, and the gateway's side needs none of the offline libraries."""

import ast
import os
import subprocess
import sys

import pytest

from support import ROOT
from surefix._cli import arguments
from surefix._gateway import feeds
from surefix.risk import METHODS
from surefix_calibrator._models.selection import FAMILIES

# openpyxl is imported only once a workbook is opened, and its absence is explained.
EDGE = {"surefix", "numpy", "onnxruntime", "paho", "msgspec", "prometheus_client", "openpyxl"}
CALIBRATOR = EDGE | {"surefix_calibrator", "torch", "scipy", "matplotlib", "tqdm"}
EXPORT = CALIBRATOR | {"surefix_export", "onnx", "amqtt"}


@pytest.mark.parametrize(("folder", "allowed"), [("edge", EDGE), ("calibrator", CALIBRATOR), ("export", EXPORT)])
def test_imports_point_one_way(folder, allowed):
    imported = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    assert "numpy" in imported
    assert imported - sys.stdlib_module_names <= allowed


def test_telemetry_is_off_before_onnxruntime_loads():
    script = "import os, sys, surefix; print(os.environ['ORT_DISABLE_TELEMETRY'], 'onnxruntime' in sys.modules)"
    env = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    assert subprocess.check_output([sys.executable, "-c", script], env=env) == b"1 False\n"


def test_the_flags_offer_what_the_code_has():
    assert arguments.METHODS == METHODS
    assert ("auto", *FAMILIES) == arguments.MODELS
    assert tuple(feeds._OTHER_SYSTEMS) == arguments.FEEDS
