"""The files under deploy/, as far as they can be run without Docker or an access point."""

import json
import re
import shutil
import subprocess
import sys
import time
from itertools import product
from pathlib import Path

import pytest

from servers import Broker, Client, password_file
from support import ROOT, eventually, heard, require_tool, surefix
from surefix._base.toml import read_toml, to_record
from surefix._feeds import FEEDS, Intake
from surefix._gateway.config import Config
from surefix_calibrator._simulation import write_wide

DEPLOY = ROOT / "deploy"
# hostapd's object has the id that the file $OBJECT holds, and is gone while that is empty. As with the real ubus, a
# subscriber hears only the object that was there when it started, and never ends.
UBUS = r"""#!/bin/sh
read -r id <"$OBJECT" || exit 4
case "$*" in
"-v list hostapd.wlan0")
    printf "'hostapd.wlan0' @%s\n\t\"get_clients\":{}\n" "$id" ;;
"subscribe hostapd.wlan0")
    echo '{ "probe": {"address":"06:aa:bb:cc:dd:'$id'","target":"ff:ff:ff:ff:ff:ff","signal":4294967229,"freq":2412} }'
    echo '{ "auth": {"address":"06:aa:bb:cc:dd:02","freq":2412} }'
    echo '{ "assoc": {"address":"06:aa:bb:cc:dd:03","signal":-71} }'
    exec sleep 60 ;;
"call hostapd.wlan0 get_clients")
    printf '{\n\t"clients": {\n\t\t"06:aa:bb:cc:dd:04": {\n\t\t\t"assoc": true\n\t\t},\n'
    printf '\t\t"06:aa:bb:cc:dd:05": {\n\t\t\t"rate": { "rx": 6500 },\n\t\t\t"signal": -52\n\t\t}\n\t}\n}\n' ;;
*) exit 4 ;;
esac
"""
USERS = ("receiver", "subscriber", "operator", "surefix", "homeassistant", "labeller")
# Who writes to whom on which topic, in the set-ups that the docs advise.
ADVISED = [
    ("receiver", "receiver", "espresense/settings/irk:00/config"),
    ("operator", "receiver", "espresense/settings/irk:00/config"),
    ("operator", "receiver", "espresense/rooms/*/max_distance/set"),
    ("operator", "receiver", "home/hall/commands/MQTTtoBT/config"),
    ("surefix", "homeassistant", "homeassistant/sensor/node/tag/config"),
    ("surefix", "homeassistant", "surefix/ha/tag/room"),
    ("surefix", "surefix", "surefix/ha/marker"),
    ("homeassistant", "surefix", "homeassistant/status"),
    ("homeassistant", "surefix", "surefix/ble/proxy"),
    ("homeassistant", "surefix", "surefix/ble/proxy/status"),
    ("labeller", "surefix", "surefix/labels/tag"),
    ("surefix", "homeassistant", "surefix/rooms/Hall"),
    ("surefix", "surefix", "surefix/rooms/Hall"),
    ("surefix", "subscriber", "surefix/rooms/Hall"),
    ("surefix", "subscriber", "surefix/events/tag"),
]


@pytest.fixture
def guarded_broker(tmp_path, stack):
    """Mosquitto with the shipped settings. Each user's password is its name."""
    password_file(tmp_path, **{user: user for user in USERS}).rename(tmp_path / "surefix.passwords")
    shutil.copy(DEPLOY / "mosquitto/surefix.acl", tmp_path)
    settings = (DEPLOY / "mosquitto/surefix.conf").read_text().replace("/etc/mosquitto", str(tmp_path))
    return stack.enter_context(Broker(tmp_path, settings.replace("\nlistener 1883", "")))


@pytest.fixture
def shipped_config(tmp_path, bundle_path, guarded_broker):
    """The flags that use the sample config."""
    shutil.copy(DEPLOY / "surefix.toml", tmp_path)
    shutil.copy(bundle_path, tmp_path / "site.surefix")
    (tmp_path / "mqtt-password").write_text("surefix")
    return "--config", tmp_path / "surefix.toml", "--broker", guarded_broker.url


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
    for left_out in ("share", "history_days"):  # which exclude each other
        others = {key: value for key, value in fields.items() if key != left_out}
        assert to_record(others, Config, "").reference_tags["pillar-3"].x == 12


def test_the_broker_lets_each_user_do_its_job_and_no_more(serve, guarded_broker, shipped_config, site, stack):
    broker = guarded_broker
    receiver, subscriber = (stack.enter_context(Client(broker.port, (user, user))) for user in USERS[:2])
    daemon = serve(*shipped_config, "--http", "0").await_log("Online")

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


def test_the_broker_carries_every_feed_and_every_set_up_that_is_advised(guarded_broker, stack):
    clients = {user: stack.enter_context(Client(guarded_broker.port, (user, user))) for user in USERS}
    intake = Intake(Config(feeds=FEEDS))
    filters = intake.subscriptions + intake.status_subscriptions
    topics = [re.sub("[+#]", "x", re.sub(r"^\+", "home", one)) for one in filters]
    feeds = [("receiver", "surefix", topic) for topic in topics if "/labels/" not in topic]
    for writer, reader, topic in ADVISED + feeds:
        clients[writer].publish(topic, writer.encode())
        eventually(lambda: (topic, writer.encode()) in clients[reader].messages)  # noqa: B023
    assert {topic.split("/")[1] for topic, _ in clients["subscriber"].messages} == {"rooms", "events"}

    for user in set(USERS) - {"labeller"}:
        clients[user].publish("surefix/labels/forged", b"", qos=1).wait_for_publish()
    # Other applications on the same broker send messages far larger than Surefix's own.
    clients["homeassistant"].publish("homeassistant/status", bytes(200_000))
    eventually(lambda: bytes(200_000) in clients["surefix"].on("homeassistant/status"))
    assert clients["surefix"].on("surefix/labels/forged") == []


def test_replay_says_when_the_broker_has_dropped_all_of_it(
    serve, shipped_config, site, tmp_path, guarded_broker, caplog, monkeypatch
):
    write_wide(tmp_path / "walk.csv", site.scans(site.places(5)))
    serve(*shipped_config).await_log("Online")
    surefix("replay", tmp_path / "walk.csv", *shipped_config)
    assert "No fix" not in caplog.text

    monkeypatch.setenv("SUREFIX_MQTT_PASSWORD", "subscriber")
    monkeypatch.setattr("surefix_calibrator._replay._SCAN_WAIT", 0.5)
    surefix("replay", tmp_path / "walk.csv", "--broker", guarded_broker.url, "--username", "subscriber")
    assert "No fix came back" in caplog.text


def test_the_forwarder_passes_shellcheck():
    result = subprocess.run([require_tool("shellcheck"), *(DEPLOY / "openwrt").iterdir()], capture_output=True)
    assert result.returncode == 0, result.stdout


def test_the_forwarder_runs_on_busybox_alone_and_outlives_hostapd(tmp_path, stack):
    broker = stack.enter_context(Broker(tmp_path, f"password_file {password_file(tmp_path, receiver='r')}"))
    client = stack.enter_context(Client(broker.port, ("receiver", "r")))
    (tools := tmp_path / "bin").mkdir()
    for applet in ("sh", "awk", "sed", "tr", "uname", "mktemp", "mkfifo", "rm", "sleep"):
        (tools / applet).symlink_to(require_tool("busybox"))
    (tools / "mosquitto_pub").symlink_to(require_tool("mosquitto_pub"))
    (tools / "ubus").write_text(UBUS)
    (tools / "ubus").chmod(0o755)
    (tmp_path / "mosquitto_pub").write_text("-u receiver\n-P r\n")
    (hostapd := tmp_path / "object").write_text("01\n")
    env = {
        "OBJECT": str(hostapd),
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

    # First a restart that is over between two polls, and then one that is not.
    for new_id, seconds_away in (("06", 0), ("07", 2.5)):
        hostapd.write_text("")
        time.sleep(seconds_away)
        hostapd.write_text(f"{new_id}\n")
        eventually(lambda new_id=new_id: f"dd:{new_id}".encode() in b"".join(client.on("surefix/readings/")))
    assert b"".join(client.on("surefix/readings/")).count(b"dd:01") == 1
    running.terminate()
    assert running.wait(30) == 0
    assert forwarder("missing").wait(30) == 1
