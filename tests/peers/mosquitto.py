"""A newer Mosquitto than the tests' own, set up by the very commands that the docs and compose.yaml give."""

import math
import os
import re
import shutil
import subprocess
import tempfile
import textwrap
from pathlib import Path

import pytest

from servers import Client
from support import ROOT, eventually, require_tool
from surefix_export._demo.local_broker import free_port, wait_for_port

PASSWORD = "horse"


@pytest.fixture
def etc(stack):
    """Stands for /etc/mosquitto. It is not under pytest's folder, which the user `mosquitto` cannot enter."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    folder.chmod(0o755)
    (folder / "conf.d").mkdir()
    return folder


@pytest.fixture
def shell(install, etc):
    """Runs commands as root from the source folder, and gives what they print. Each prompt gets the same password."""
    prompted = etc / "bin"
    prompted.mkdir()
    answers = f"printf '{PASSWORD}\\n{PASSWORD}\\n'"
    (prompted / "mosquitto_passwd").write_text(f'#!/bin/sh\n{answers} | {install}/bin/mosquitto_passwd "$@"\n')
    (prompted / "mosquitto_passwd").chmod(0o755)
    env = os.environ | {"PATH": f"{prompted}:{os.environ['PATH']}"}

    def run(commands):
        line = ["sh", "-ec", commands.replace("/etc/mosquitto", str(etc))]
        return subprocess.check_output(line, cwd=ROOT, env=env, stderr=subprocess.STDOUT, text=True)

    return run


@pytest.fixture
def start_broker(install, etc, stack):
    """Starts Mosquitto as root, as its service does, and gives its port and the file with its log."""

    def start():
        port = free_port()
        settings = (ROOT / "deploy/mosquitto/surefix.conf").read_text().replace("/etc/mosquitto", str(etc))
        (etc / "mosquitto.conf").write_text(settings.replace("\nlistener 1883", f"\nlistener {port} 127.0.0.1"))
        with (etc / "log").open("w") as log:
            process = subprocess.Popen([install / "bin/mosquitto", "-c", etc / "mosquitto.conf"], stderr=log)
        stack.callback(process.wait)
        stack.callback(process.kill)
        wait_for_port(port, process)
        return port, etc / "log"

    return start


def documented_steps(page="deploying.md", heading="## Mosquitto"):
    section = (ROOT / "docs" / page).read_text().partition(heading)[2].partition("\n## ")[0]
    return re.findall(r"```sh\n(.*?)```", section, re.DOTALL)


def test_the_documented_steps_give_no_warning_and_a_fix(shell, start_broker, serve, bundle_path, site, stack):
    first_steps, later_user = documented_steps()
    said = shell(first_steps) + shell(later_user)
    port, log = start_broker()
    login = {"SUREFIX_MQTT_USERNAME": "surefix", "SUREFIX_MQTT_PASSWORD": PASSWORD}
    serve(bundle_path, "--broker", f"mqtt://127.0.0.1:{port}", env=login).await_log("Online")
    receiver = stack.enter_context(Client(port, ("receiver", PASSWORD)))
    subscriber = stack.enter_context(Client(port, ("subscriber", PASSWORD)))
    row = site.scans(site.places(1))[0].tolist()
    scan = {name: rssi for name, rssi in zip(site.receivers, row, strict=True) if not math.isnan(rssi)}
    receiver.publish("surefix/scans/tag", {"rssi": scan})
    assert subscriber.fixes(1)[0]["certified"]
    assert "version 2.0.21" in log.read_text()
    assert "warning" not in (said + log.read_text()).lower()


def test_openwrts_steps_need_only_busybox(shell, start_broker, etc, stack):
    for applet in ("cp", "touch", "chmod", "chown"):
        (etc / "bin" / applet).symlink_to(require_tool("busybox"))
    (steps,) = documented_steps("openwrt.md", "## Install the broker")
    said = shell("PATH=/etc/mosquitto/bin\n" + steps.replace("/tmp/", f"{ROOT}/deploy/mosquitto/"))
    assert (etc / "mosquitto.conf").read_text() == (ROOT / "deploy/mosquitto/surefix.conf").read_text()
    port, log = start_broker()
    gateway = stack.enter_context(Client(port, ("surefix", PASSWORD)))
    stack.enter_context(Client(port, ("receiver", PASSWORD))).publish("surefix/readings/hall", b"heard")
    eventually(lambda: gateway.on("surefix/readings/") == [b"heard"])
    assert "warning" not in (said + log.read_text()).lower()


@pytest.mark.parametrize(("by_compose", "warns"), [(True, False), (False, True)])
def test_loose_files_are_warned_of_unless_compose_copies_them(shell, start_broker, etc, by_compose, warns):
    mounted = etc / "mounted" if by_compose else etc
    mounted.mkdir(exist_ok=True)
    shutil.copy(ROOT / "deploy/mosquitto/surefix.acl", mounted)
    (mounted / "surefix.passwords").touch(0o644)
    if by_compose:
        script = re.search(r"- \|\n(.*?) +exec mosquitto", (ROOT / "deploy/compose.yaml").read_text(), re.DOTALL)[1]
        shell(textwrap.dedent(script).replace("/mounted", str(mounted)))
    _, log = start_broker()
    assert ("warning" in log.read_text().lower()) == warns
