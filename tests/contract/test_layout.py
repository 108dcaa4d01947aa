"""Folders are entered by their front door, and the gateway's side needs none of the offline libraries."""

import ast
import os
import subprocess
import sys

import pytest

from support import ROOT

# openpyxl is imported only once a workbook is opened, and its absence is explained.
EDGE = {"numpy", "onnxruntime", "paho", "msgspec", "prometheus_client", "openpyxl", "segno"}
CALIBRATOR = EDGE | {"torch", "scipy", "sklearn", "threadpoolctl", "matplotlib", "tqdm", "yaml", "narwhals"}
EXPORT = CALIBRATOR | {"onnx", "amqtt", "PIL"}
OWN = {"surefix", "surefix_calibrator", "surefix_export"}  # import-linter holds the order of these and their layers


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def layer_of(parts):
    """The folder that a module belongs to. The gateway's subfolders are layers of their own."""
    return tuple(parts[:3] if "_gateway" in parts else parts[:2])


def test_nothing_reaches_past_another_folders_init():
    trespasses = []
    for side in ("edge", "calibrator", "export"):
        for path in (ROOT / side).rglob("*.py"):
            own = layer_of(path.relative_to(ROOT / side).parts)
            for module in imports_of(path):
                parts = tuple(module.split("."))
                if parts[0] in OWN and layer_of(parts) not in (own, parts) and module != "surefix._cli.main":
                    trespasses.append(f"{path.name} imports {module}")
    assert trespasses == []


@pytest.mark.parametrize(("folder", "allowed"), [("edge", EDGE), ("calibrator", CALIBRATOR), ("export", EXPORT)])
def test_each_side_uses_only_its_own_libraries(folder, allowed):
    imported = {module.split(".")[0] for path in (ROOT / folder).rglob("*.py") for module in imports_of(path)}
    assert "numpy" in imported
    assert imported - sys.stdlib_module_names - OWN <= allowed


def test_telemetry_is_off_before_onnxruntime_loads():
    script = "import os, sys, surefix; print(os.environ['ORT_DISABLE_TELEMETRY'], 'onnxruntime' in sys.modules)"
    env = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    assert subprocess.check_output([sys.executable, "-c", script], env=env) == b"1 False\n"
