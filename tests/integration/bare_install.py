"""Run by .ci/packaging, with SUREFIX_BARE naming the bin folder of a bare install outside the checkout."""

import os
import subprocess
from pathlib import Path

from support import ROOT
from surefix._bundle.archive import read_bundle
from surefix_calibrator._simulation import write_wide

BIN = Path(os.environ["SUREFIX_BARE"])
BUNDLE = ROOT / "tests/fixtures/format-1/site.surefix"


def test_it_has_none_of_the_offline_libraries(tmp_path):
    script = "import importlib.util as u, sys; print([name for name in sys.argv[1:] if u.find_spec(name)])"
    names = ["torch", "sklearn", "scipy", "onnx", "pandas", "matplotlib", "numpy"]
    assert subprocess.check_output([BIN / "python", "-c", script, *names], cwd=tmp_path) == b"['numpy']\n"
    result = subprocess.run([BIN / "surefix", "export", "a.csv", "-o", "b"], capture_output=True, cwd=tmp_path)
    assert result.returncode == 2
    assert b"surefix[calibrate]" in result.stderr


def test_it_has_onnxruntime_only_where_that_can_be_installed(tmp_path):
    script = "import importlib.util as u; print('onnxruntime' if u.find_spec('onnxruntime') else 'numpy', end='')"
    runtime = subprocess.check_output([BIN / "python", "-c", script], cwd=tmp_path, text=True)
    assert runtime == os.environ["SUREFIX_BARE_RUNTIME"]


def test_it_serves_and_recalibrates(serve, broker, client, site, tmp_path):
    rssi = site.scans(site.places(500))
    write_wide(pool := tmp_path / "pool.csv", rssi)
    site.write_survey(tmp_path / "walk.csv", 30, 1)
    for source in (["--calibration", tmp_path / "walk.csv"], [pool]):
        subprocess.run([BIN / "surefix", "recalibrate", BUNDLE, *source, "-o", tmp_path / "new"], check=True)
    flags = ["--broker", broker.url, "--state", tmp_path / "state", "--recalibrate-every", 1, "--http", "0"]
    daemon = serve(BUNDLE, *flags, command=[BIN / "surefix"]).await_log("Online")
    subprocess.run([BIN / "surefix", "replay", pool, "--broker", broker.url], check=True)
    assert all(fix["certified"] for fix in client.fixes(500))
    client.send_scans(rssi, devices=20)  # a recording never joins the live pool
    certificate = client.await_certificate(lambda certificate: certificate["n_unlabeled"] == 500)
    assert certificate["id"] == read_bundle(tmp_path / "new").certificate.id
    assert daemon.get("/map.js")[0] == 200
