"""The daemon when things around it fail, against real Mosquitto."""

import resource
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest

from servers import Broker, Client, password_file
from support import eventually, refusal, require_tool, surefix
from surefix._gateway.config import Config
from surefix._gateway.service.daemon import Daemon
from surefix._gateway.service.state import read_history


def test_it_starts_before_its_broker_and_outlives_it(serve, bundle_path, broker, site):
    broker.kill()
    daemon = serve(bundle_path, "--broker", broker.url, "--http", "0").await_log("No broker")
    for _ in range(2):
        eventually(lambda: daemon.get("/healthz")[0] == 503)
        broker.start()
        with Client(broker.port) as client:
            client.await_status()
            assert client.await_certificate()["status"] == "certified"
            assert daemon.get("/healthz") == (200, "ok\n")
            client.send_scans(site.scans(site.places(3000)))
            assert client.fixes(10)[0]["certified"]
            broker.kill()
    assert daemon.stop() == 0
    assert "Traceback" not in daemon.log


def test_a_stalled_broker_fails_health_and_is_recovered_from(serve, bundle_path, broker, site):
    daemon = serve(bundle_path, "--broker", broker.url, "--http", "0").await_log("Online")
    broker.process.send_signal(signal.SIGSTOP)
    eventually(lambda: daemon.get("/healthz")[0] == 503, seconds=60)
    broker.process.send_signal(signal.SIGCONT)
    eventually(lambda: daemon.get("/healthz")[0] == 200)
    with Client(broker.port) as client:
        client.await_status()
        client.send_scans(site.scans(site.places(1)))
        assert client.fixes(1)[0]["certified"]


def test_output_behind_a_stalled_broker_is_bounded(bundle_path, broker):
    daemon = Daemon(Config(bundle=str(bundle_path), broker=broker.url))
    eventually(lambda: daemon._turn() or daemon.link.ready)
    broker.process.send_signal(signal.SIGSTOP)
    for number in range(200_000):
        daemon.gateway.receive(f"surefix/scans/tag{number % 50}", b'{"rssi":{}}', False, daemon.now())
        if number % 250 == 0 and (not daemon.link.congested or number % 10_000 == 0):
            daemon._turn()
    assert 2**20 < daemon.link._client.backlog < 2**21
    assert daemon.gateway.inbox.shed > 0


def test_health_fails_when_a_thread_has_stopped(bundle_path, broker):
    daemon = Daemon(Config(bundle=str(bundle_path), broker=broker.url))
    daemon.worker.start()
    eventually(lambda: daemon._turn() or daemon.fault is None)
    daemon.worker.stop()
    assert daemon.fault == "the background thread has stopped"
    daemon._heartbeat -= 60
    assert daemon.fault == "the network loop has stopped"


def test_a_wrong_password_is_explained_and_a_corrected_one_is_read(serve, bundle_path, survey, tmp_path, stack):
    broker = stack.enter_context(Broker(tmp_path, f"password_file {password_file(tmp_path, gate='right-horse')}"))
    (secret := tmp_path / "secret").write_text("wrong-horse\n")
    daemon = serve(bundle_path, "--broker", broker.url, "--username", "gate", "--password-file", secret)
    daemon.await_log("check the username and password")
    secret.write_text("")
    daemon.await_log("is empty")
    secret.write_text("right-horse\n")
    daemon.await_log("Online")
    daemon.process.send_signal(signal.SIGHUP)
    daemon.await_log("as before")

    password_file(tmp_path, gate="newer-horse")
    secret.write_text("newer-horse\n")
    daemon.process.send_signal(signal.SIGHUP)
    daemon.await_log("has changed")
    broker.process.send_signal(signal.SIGHUP)
    eventually(lambda: daemon.log.count("Online") == 2)
    assert "horse" not in daemon.log
    assert "check the username and password" in refusal("replay", survey, "--broker", broker.url)


def test_access_rules_that_deny_its_messages_fail_health_until_they_are_mended(serve, bundle_path, tmp_path, stack):
    (rules := tmp_path / "acl").write_text("topic read #\n")
    broker = stack.enter_context(Broker(tmp_path, f"allow_anonymous true\nacl_file {rules}"))
    daemon = serve(bundle_path, "--broker", broker.url, "--http", "0").await_log("status does not come back")
    status, text = daemon.get("/healthz")
    assert (status, "write under surefix/" in text, "Online" in daemon.log) == (503, True, False)
    rules.write_text("topic readwrite #\n")
    broker.process.send_signal(signal.SIGHUP)
    daemon.await_log("Online")
    assert daemon.get("/healthz")[0] == 200
    with Client(broker.port) as latecomer:
        assert latecomer.await_certificate()["status"] == "certified"


def test_a_broker_that_hangs_up_is_tried_less_and_less_often(bundle_path, tmp_path, stack, caplog, monkeypatch):
    broker = stack.enter_context(Broker(tmp_path, "allow_anonymous true\nmax_packet_size 200"))
    daemon = Daemon(Config(bundle=str(bundle_path), broker=broker.url))
    attempts = []
    open_once = daemon.link.open
    monkeypatch.setattr(daemon.link, "open", lambda: attempts.append(time.monotonic()) or open_once())
    eventually(lambda: daemon._turn() or len(attempts) == 4)
    assert (np.diff(attempts) >= [0.2, 0.8, 3.2]).all()
    assert "max_packet_size" in caplog.text
    assert "max_packet_size" in daemon._broker.fault
    assert "Online" not in caplog.text


def test_replay_says_when_there_is_no_broker(survey, broker):
    broker.kill()
    assert "check that the broker is running" in refusal("replay", survey, "--broker", broker.url)


@pytest.fixture
def tls(tmp_path, stack):
    """A broker that asks for a client certificate. Its own is good for 127.0.0.1 alone."""

    def issue(name, *options):
        command = [require_tool("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"]
        subprocess.run(
            [*command, "-keyout", f"{name}.key", "-out", f"{name}.pem", *options],
            cwd=tmp_path,
            check=True,
            capture_output=True,
        )

    for authority in ("ca", "stranger"):
        issue(authority, "-addext", "keyUsage=keyCertSign")
    for name in ("broker", "gateway"):
        issue(name, "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "subjectAltName=IP:127.0.0.1")
    files = f"cafile {tmp_path}/ca.pem\ncertfile {tmp_path}/broker.pem\nkeyfile {tmp_path}/broker.key"
    return stack.enter_context(Broker(tmp_path, f"{files}\nrequire_certificate true\nallow_anonymous true"))


def test_tls_verifies_both_ends(serve, bundle_path, survey, tls, tmp_path):
    def flags(host="127.0.0.1", ca="ca", own="gateway"):
        identity = ["--cert-file", tmp_path / f"{own}.pem", "--key-file", tmp_path / f"{own}.key"]
        return ["--broker", f"mqtts://{host}:{tls.port}", "--ca-file", tmp_path / f"{ca}.pem", *identity]

    assert "certificate was not accepted" in refusal("replay", survey, *flags(ca="stranger"))
    assert "mismatch" in refusal("replay", survey, *flags(host="localhost"))
    assert "Cannot use the broker" in refusal("replay", survey, *flags(own="stranger"))

    def install(name):
        for suffix in ("pem", "key"):
            shutil.copy(tmp_path / f"{name}.{suffix}", tmp_path / f"renewed.{suffix}")

    install("stranger")
    daemon = serve(bundle_path, *flags(own="renewed"), "--http", "0").await_log("client certificate")
    install("gateway")
    daemon.await_log("Online")
    surefix("replay", survey, *flags(), "--rate", 100_000)
    eventually(lambda: daemon.metric('fixes_total{certified="true"}') == 960)
    assert daemon.stop() == 0


def test_it_serves_on_when_the_state_cannot_be_written(serve, bundle_path, broker, client, site, tmp_path):
    daemon = serve(bundle_path, "--broker", broker.url, "--state", tmp_path / "state", "--http", "0").await_log(
        "Online"
    )
    unlimited = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (2048, resource.RLIM_INFINITY))
    client.send_scans(np.where(np.arange(12) == 3, np.nan, site.scans(site.places(600))))
    client.await_certificate(lambda certificate: certificate["ignored"] == ["ap04"])
    assert len(client.fixes(600)) == 600
    assert daemon.metric("state_failures_total") > 0
    assert daemon.get("/healthz")[0] == 200
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, unlimited)
    assert daemon.stop() == 0
    history = read_history(tmp_path / "state")
    assert [entry.certificate_state.certificate.ignored for entry in history][::-1][:2] == [(), ("ap04",)]
