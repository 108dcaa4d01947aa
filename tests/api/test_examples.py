"""Every program in examples/ runs, and prints what it should."""

import re
import runpy
import subprocess
import sys
from contextlib import chdir

import pytest

from support import ROOT, eventually, surefix
from surefix import Locator

EXAMPLES = ROOT / "examples"
PRINTS = {
    "locate.py": r"Within \d\.\d m of .* the Kitchen\nLounge\nStudy\nNot certified: too little heard.*\n",
    "evaluate.py": r"(?s)Scans: +120, .*Coverage: (9\d|100)\.\d% measured.*",
    "recalibrate.py": r"Mean radius: \d\.\d\d m before, \d\.\d\d m now\n",
    "live.py": r"(18000000\d\d keys: within \d+\.\d m of .*\n){14,16}",
}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    with chdir(folder):
        runpy.run_path(str(EXAMPLES / "train.py"))  # torch fails to import while a module's __file__ is a Path
    return folder


def test_no_example_is_left_out():
    assert {path.name for path in EXAMPLES.glob("*.py")} == {*PRINTS, "train.py", "subscribe.py"}
    listed = re.findall(r"^\| `(.+?)`", (EXAMPLES / "README.md").read_text(), re.MULTILINE)
    assert set(listed) == {path.name for path in EXAMPLES.glob("*.*")} - {"README.md"}


def test_training_certifies_a_useful_radius(trained):
    assert 1 < Locator.load(trained / "site.surefix").certificate.mean_radius < 4


@pytest.mark.parametrize("name", PRINTS)
def test_an_example_prints_its_result(name, trained, capsys):
    with chdir(trained):
        runpy.run_path(str(EXAMPLES / name))
    assert re.fullmatch(PRINTS[name], capsys.readouterr().out)


def test_the_subscriber_prints_what_a_gateway_publishes(trained, serve, broker, client, stack, tmp_path):
    serve(trained / "site.surefix", "--broker", broker.url, "--state", tmp_path / "state").await_log("Online")
    output = tmp_path / "printed"
    command = [sys.executable, EXAMPLES / "subscribe.py", "127.0.0.1", str(broker.port)]
    subscriber = stack.enter_context(subprocess.Popen(command, stdout=stack.enter_context(output.open("w"))))
    stack.callback(subscriber.kill)

    def printed_both():
        client.publish("surefix/scans/keys", {"rssi": {"lounge": -50, "hall": -65, "kitchen": -66}})
        client.publish("surefix/scans/cat", {"rssi": {"hall": -80}})
        return re.search(r"keys is within \d.*\ncat is not certified: too little heard", output.read_text())

    assert eventually(printed_both)


def test_the_data_works_with_the_commands_too(trained):
    fixes = surefix("locate", trained / "site.surefix", EXAMPLES / "readings.csv", "--site", EXAMPLES / "site.toml")
    assert '"room":"' in fixes


def test_the_manuals_code_runs(trained, tmp_path):
    (tmp_path / "examples").symlink_to(EXAMPLES)
    (tmp_path / "site.surefix").write_bytes((trained / "site.surefix").read_bytes())
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    names = {}
    with chdir(tmp_path):
        exec("\n".join(blocks), names)
    assert names["fix"].certified
    assert names["result"].coverage > 0.9
