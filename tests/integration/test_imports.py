"""What a command loads, and what it does where a module of the standard library is missing."""

import json
import subprocess
import sys

from support import ROOT

FORMAT_2 = ROOT / "tests/fixtures/format-2"
LISTING_MODULES = """
import sys
from surefix._cli.main import main
main()
print("modules:", *[name for name, module in sys.modules.items() if "__file__" in vars(module)])
"""
NOT_FOR_SERVING = (
    "onnxruntime onnx torch sklearn scipy surefix_calibrator surefix_export surefix._gateway.web prometheus_client "
    "surefix._gateway.home_assistant segno http email urllib.request csv difflib numpy.ma numpy.testing"
)
# Runs each command line in turn, as on Windows.
WITHOUT_POSIX = """
import json, signal, sys
sys.modules.update(dict.fromkeys(["fcntl", "termios", "resource", "pwd", "grp"]))
del signal.SIGHUP
import surefix
from surefix._cli.main import main
from surefix._cli.parser import COMMANDS
for name in set(COMMANDS) - {"study", "demo", "export"}:
    __import__(f"surefix._cli.{name}")
surefix.Locator, surefix.LiveLocator
print([main(words) for words in json.loads(sys.argv[1])])
"""


def test_serve_on_numpy_loads_only_what_it_uses(serve, bundle_path, broker, client, site):
    command = [sys.executable, "-c", LISTING_MODULES]
    daemon = serve(bundle_path, "--broker", broker.url, "--runtime", "numpy", command=command).await_log("Online")
    client.send_scans(site.scans(site.places(1)))
    assert client.fixes(1)[0]["certified"]
    assert daemon.stop() == 0
    loaded = set(daemon.log.partition("modules:")[2].split())
    assert "surefix._bundle.runtime.interpreter" in loaded
    assert loaded & set(NOT_FOR_SERVING.split()) == set()


def test_without_fcntl_files_are_still_located_and_serving_is_refused(tmp_path):
    bundle = str(FORMAT_2 / "site.surefix")
    commands = [
        ["locate", bundle, str(FORMAT_2 / "readings.csv"), "--live"],
        ["inspect", bundle],
        ["serve", bundle],
        ["run", str(tmp_path)],
    ]
    result = subprocess.run([sys.executable, "-c", WITHOUT_POSIX, json.dumps(commands)], capture_output=True, text=True)
    assert result.stdout.splitlines()[-1:] == ["[0, 0, 2, 2]"], result.stderr
    assert result.stderr.count("needs Linux or macOS") == 2
