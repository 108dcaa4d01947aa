"""The files under deploy/, as far as they can be run without Docker or an access point."""

import json
import re
import shutil
import subprocess
import sys
from itertools import product
from pathlib import Path

from servers import Broker, Client, password_file
from support import ROOT, eventually, heard, require_tool
from surefix._base.toml import read_toml, to_record
from surefix._gateway.config import Config

DEPLOY = ROOT / "deploy"
UBUS = r"""#!/bin/sh
case "$1 $2" in
"subscribe hostapd.wlan0")
    echo '{ "probe": {"address":"06:aa:bb:cc:dd:01","target":"ff:ff:ff:ff:ff:ff","signal":4294967229,"freq":2412} }'
    echo '{ "auth": {"address":"06:aa:bb:cc:dd:02","freq":2412} }'
    echo '{ "assoc": {"address":"06:aa:bb:cc:dd:03","signal":-71} }'
    exec sleep 60 ;;
"call hostapd.wlan0")
    printf '{\n\t"clients": {\n\t\t"06:aa:bb:cc:dd:04": {\n\t\t\t"assoc": true\n\t\t},\n'
    printf '\t\t"06:aa:bb:cc:dd:05": {\n\t\t\t"rate": { "rx": 6500 },\n\t\t\t"signal": -52\n\t\t}\n\t}\n}\n' ;;
*) exit 4 ;;
esac
"""


def test_systemd_accepts_the_unit(tmp_path):
    unit = (DEPLOY / "surefix.service").read_text().replace("/opt/surefix/bin", str(Path(sys.executable).parent))
    (tmp_path / "surefix.service").write_text(unit)
    result = subprocess.run(
        [require_tool("systemd-analyze"), "verify", tmp_path / "surefix.service"], capture_output=True
    )
    assert (result.returncode, b"surefix" in result.stderr) == (0, False), result.stderr


def test_the_sample_config_shows_every_key_and_each_is_valid(tmp_path):
    (tmp_path / "all.toml").write_text(re.sub(r"(?m)^#(?=\S)", "", (DEPLOY / "surefix.toml").read_text()))
    fields = read_toml(tmp_path / "all.toml")
    assert set(fields) == set(Config.__struct_fields__)
    assert to_record(fields, Config, "").reference_tags["pillar-3"].x == 12


def test_the_broker_lets_each_user_do_its_job_and_no_more(serve, bundle_path, site, tmp_path, stack):
    password_file(tmp_path, receiver="r", subscriber="s", surefix="g").rename(tmp_path / "surefix.passwords")
    shutil.copy(DEPLOY / "mosquitto/surefix.acl", tmp_path)
    settings = (DEPLOY / "mosquitto/surefix.conf").read_text().replace("/etc/mosquitto", str(tmp_path))
    broker = stack.enter_context(Broker(tmp_path, settings.replace("\nlistener 1883", "")))
    shutil.copy(DEPLOY / "surefix.toml", tmp_path)
    shutil.copy(bundle_path, tmp_path / "site.surefix")
    (tmp_path / "mqtt-password").write_text("g")
    receiver, subscriber = (
        stack.enter_context(Client(broker.port, (user, user[0]))) for user in ("receiver", "subscriber")
    )
    daemon = serve("--config", tmp_path / "surefix.toml", "--broker", broker.url, "--http", "0").await_log("Online")

    for user, topic in product((receiver, subscriber), ("positions/forged", "status", "certificate")):
        user.publish(f"surefix/{topic}", b"forged", qos=1).wait_for_publish()
    subscriber.publish("surefix/readings/ap01", {"device": "forged", "rssi": -50}, qos=1).wait_for_publish()
    readings = heard(site.scans(site.places(1))[0])
    for name, rssi in readings.items():
        receiver.publish(f"surefix/readings/{name}", {"device": "tag", "rssi": rssi})
    assert subscriber.fixes(1)[0]["certified"]
    assert [topic for topic, _ in subscriber.messages] == [
        "surefix/certificate",
        "surefix/status",
        "surefix/positions/tag",
    ]
    assert daemon.metric("messages_total") == len(readings)
    assert receiver.messages == []
    anonymous = [require_tool("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(broker.port), "-t", "a", "-m", "b"]
    assert b"not authorised" in subprocess.run(anonymous, capture_output=True).stderr


def test_the_forwarder_passes_shellcheck():
    result = subprocess.run([require_tool("shellcheck"), *(DEPLOY / "openwrt").iterdir()], capture_output=True)
    assert result.returncode == 0, result.stdout


def test_the_forwarder_runs_on_busybox_alone(tmp_path, stack):
    broker = stack.enter_context(Broker(tmp_path, f"password_file {password_file(tmp_path, receiver='r')}"))
    client = stack.enter_context(Client(broker.port, ("receiver", "r")))
    (tools := tmp_path / "bin").mkdir()
    for applet in ("sh", "awk", "sed", "tr", "uname", "mktemp", "mkfifo", "rm", "sleep"):
        (tools / applet).symlink_to(require_tool("busybox"))
    (tools / "mosquitto_pub").symlink_to(require_tool("mosquitto_pub"))
    (tools / "ubus").write_text(UBUS)
    (tools / "ubus").chmod(0o755)
    (tmp_path / "mosquitto_pub").write_text("-u receiver\n-P r\n")
    env = {
        "PATH": str(tools),
        "SUREFIX_RECEIVER": "hall/1",
        "SUREFIX_CONFIG_DIR": str(tmp_path),
        "SUREFIX_POLL_SECONDS": "1",
    }

    def forwarder(interface):
        command = [tools / "sh", DEPLOY / "openwrt/surefix-forward", interface, "127.0.0.1", str(broker.port)]
        process = subprocess.Popen(command, env=env)
        stack.callback(process.terminate)
        return process

    running = forwarder("wlan0")
    eventually(lambda: len(client.messages) >= 4)
    readings = {tuple(json.loads(payload).values()) for payload in client.on("surefix/readings/hall_1")}
    assert readings == {("06:aa:bb:cc:dd:01", -67), ("06:aa:bb:cc:dd:03", -71), ("06:aa:bb:cc:dd:05", -52)}
    running.terminate()
    assert running.wait(30) == 0
    assert forwarder("missing").wait(30) == 1
