"""The daemon at work, against real Mosquitto."""

import json
import shutil
import socket

import numpy as np
import pytest

from servers import Client
from support import ROOT, eventually, heard, refusal, surefix
from surefix_calibrator._simulation import write_wide


def test_it_announces_itself_answers_and_leaves_cleanly(serve, bundle_path, broker, client, site, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := f"\0surefix-test-{broker.port}")
        systemd.settimeout(30)
        daemon = serve(
            bundle_path, "--broker", broker.url, "--state", tmp_path / "state", env={"NOTIFY_SOCKET": "@" + address[1:]}
        )
        assert [systemd.recv(99), systemd.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
    client.await_status()
    inspected = json.loads(surefix("inspect", bundle_path, "--json"))
    with Client(broker.port) as latecomer:
        assert latecomer.await_certificate() == inspected | {"status": "certified"}
    client.publish("surefix/scans/a%2Fb <c>", {"rssi": heard(site.scans(site.places(1))[0]), "time": 1797724800.1})
    (fix,) = client.fixes(1)
    assert (fix["device"], fix["time"], fix["certified"], fix["certificate"]) == (
        "a/b <c>",
        1797724800.1,
        True,
        inspected["id"],
    )
    assert client.on("surefix/positions/a%2Fb <c>")
    assert daemon.stop() == 0
    client.await_status(b"offline")


def test_junk_is_counted_and_logged_sparingly(serve, bundle_path, broker, site, stack):
    client = stack.enter_context(Client(broker.port, topic="surefix/positions/#"))
    daemon = serve(bundle_path, "--broker", broker.url, "--http", "0").await_log("Online")
    for payload in [b"\xff\xfe secret", b"[]"] * 500 + [bytes(40 * 2**20)]:
        client.publish("surefix/scans/tag", payload)
    client.send_scans(site.scans(site.places(1)))
    assert client.fixes(1)[0]["certified"]
    counts = [daemon.metric(f'junk_total{{cause="{cause}"}}') for cause in ("not_json", "wrong_fields", "too_large")]
    assert counts == [500, 500, 1]
    assert len(daemon.await_log("Dropped").log.splitlines()) < 10
    assert "secret" not in daemon.log


def test_a_bundle_is_replaced_without_losing_a_scan(serve, bundle_path, broker, client, site, tmp_path):
    live = shutil.copy(bundle_path, tmp_path / "live.surefix")
    site.write_survey(tmp_path / "walk.csv", 60, 1)
    daemon = serve(live, "--broker", broker.url, "--http", "0").await_log("Online")
    old, sent = client.await_certificate()["id"], []

    def streaming_until(done):
        def step():
            sent.append(client.send_scans(site.scans(site.places(5))))
            return done()

        eventually(step)

    for count, broken in enumerate([bundle_path.read_bytes()[:9999], b"junk", bytes(65 * 2**20)], start=1):
        (tmp_path / "next").write_bytes(broken)
        (tmp_path / "next").replace(live)
        streaming_until(lambda count=count: daemon.metric("refused_bundles_total") == count)
    surefix("recalibrate", bundle_path, "--calibration", tmp_path / "walk.csv", "-o", live)
    new = json.loads(surefix("inspect", live, "--json"))["id"]
    streaming_until(lambda: client.fixes(1)[-1]["certificate"] == new)
    fixes = client.fixes(5 * len(sent))
    # Either bundle's circles may be widened meanwhile, under an id of their own.
    named = [fix["certificate"] for fix in fixes if fix["certificate"] in (old, new)]
    assert named == [old] * named.count(old) + [new] * named.count(new)
    assert fixes[0]["certificate"] == old
    assert len(fixes) == 5 * len(sent)


def test_it_recalibrates_as_the_command_does_and_remembers(serve, bundle_path, broker, client, site, tmp_path):
    rssi, state = site.scans(site.places(1200)), tmp_path / "state"
    write_wide(tmp_path / "pool.csv", rssi)
    surefix("recalibrate", bundle_path, tmp_path / "pool.csv", "-o", tmp_path / "new")
    expected = json.loads(surefix("inspect", tmp_path / "new", "--json")) | {"status": "certified"}
    daemon = serve(bundle_path, "--broker", broker.url, "--state", state, "--recalibrate-every", 1, "--trust-pool")
    daemon.await_log("Online")
    client.send_scans(rssi, devices=20)
    assert client.await_certificate(lambda certificate: certificate["n_unlabeled"] == 1200) == expected
    daemon.kill()
    client.await_status(b"offline")
    assert not any(b"tag1" in path.read_bytes() for path in state.iterdir())

    serve(bundle_path, "--broker", broker.url, "--state", state)
    client.await_status()
    client.send_scans(rssi[:1])
    assert client.fixes(1201)[-1]["certificate"] == expected["id"]
    shown = json.loads(surefix("inspect", bundle_path, "--state", state, "--json"))
    assert (shown["id"], shown["history"][-1]["n_unlabeled"]) == (expected["id"], 0)
    assert expected["id"] in surefix("inspect", bundle_path, "--state", state).split("History")[1]


def test_a_healed_certificate_outlasts_a_kill_until_the_receiver_is_back(
    serve, bundle_path, broker, client, site, tmp_path
):
    arguments = [bundle_path, "--broker", broker.url, "--state", tmp_path / "state", "--http", "0"]
    daemon = serve(*arguments).await_log("Online")
    exported = client.await_certificate()
    rssi = site.scans(site.places(600))
    client.send_scans(np.where(np.arange(12) == 3, np.nan, rssi))
    healed = client.await_certificate(lambda certificate: certificate["ignored"] == ["ap04"])
    assert (healed["status"], healed["ignored_because"]) == ("certified", {"ap04": "not heard where it used to be"})
    assert all(fix["certified"] for fix in client.fixes(600))
    daemon.await_log("'ap04' is ignored: not heard")
    daemon.kill()

    (tmp_path / "state/state.sqlite").write_bytes(b"")  # as a power cut may leave it
    serve(*arguments).await_log("has lost its history").await_log("Online")
    client.send_scans(rssi[:1])
    assert client.fixes(601)[-1]["certificate"] == healed["id"] != exported["id"]
    client.send_scans(rssi)
    client.await_certificate(lambda certificate: certificate["id"] == exported["id"])


def test_a_fault_outlasts_a_replayed_recording_and_a_new_export(
    serve, bundle_path, survey, broker, client, site, tmp_path
):
    live = shutil.copy(bundle_path, tmp_path / "live.surefix")
    daemon = serve(live, "--broker", broker.url).await_log("Online")
    client.send_scans(np.where(np.arange(12) == 3, np.nan, site.scans(site.places(300))))
    client.await_certificate(lambda certificate: certificate["ignored"] == ["ap04"])
    since = len(client.on("surefix/certificate")) - 1

    surefix("replay", survey, "--broker", broker.url, "--rate", 5000)
    client.fixes(300 + 960)
    surefix("export", survey, "-o", live, "--model", "knn", "--window", 0.5, "--method", "rcps")
    daemon.await_log("'ap04' is still held to be faulty")
    client.await_certificate(lambda certificate: certificate["method"] == "rcps")
    assert all("ap04" in json.loads(payload)["ignored"] for payload in client.on("surefix/certificate")[since:])


def test_a_format_1_bundle_says_once_that_it_cannot_heal_and_withdraws(serve, broker, client, site, tmp_path):
    arguments = [ROOT / "tests/fixtures/format-1/site.surefix", "--broker", broker.url, "--state", tmp_path / "state"]
    daemon = serve(*arguments).await_log("Online")
    rssi = site.scans(site.places(600))
    client.send_scans(np.where(np.arange(12) == 3, np.nan, rssi))
    drift = client.await_certificate(lambda certificate: certificate["status"] == "drifted")["drift"]
    assert drift["died"] == ["ap04"]
    assert "recalibrate --calibration" in drift["advice"]
    assert daemon.log.count("cannot heal") == 1
    client.fixes(600)
    daemon.kill()

    serve(*arguments).await_log("Online")
    client.send_scans(rssi[:1])
    assert client.fixes(601)[-1]["reason"] == "drift: receivers died: ap04"
    client.send_scans(rssi)
    client.await_certificate(lambda certificate: certificate["status"] == "certified")


@pytest.mark.parametrize("flags", [["--share", "pair"], ["--shard", "{}/2"], ["--share", "pair", "--shard", "{}/2"]])
def test_two_workers_answer_each_scan_once(serve, bundle_path, broker, client, site, flags):
    workers = [
        serve(bundle_path, "--broker", broker.url, "--http", "0", *(flag.format(n) for flag in flags)) for n in (1, 2)
    ]
    for worker in workers:
        worker.await_log("Online")
    client.send_scans(rssi := site.scans(site.places(400)))
    tags = 20 * ("--shard" in flags)
    for number, row in enumerate(rssi[:tags]):
        for receiver, level in heard(row).items():
            client.publish(
                f"surefix/readings/{receiver}", {"device": f"r{number}", "rssi": level, "time": 999, "recorded": True}
            )
    client.fixes(400 + tags)
    assert min(worker.metric('fixes_total{certified="true"}') for worker in workers) > 50
    workers[0].kill()
    eventually(lambda: client.on("surefix/status")[-2:] == [b"offline", b"online"])
    assert sorted(fix["time"] for fix in client.fixes()) == [*range(400), *[999.5] * tags]


def test_flags_override_the_config(serve, bundle_path, broker, client, tmp_path):
    shutil.copy(bundle_path, tmp_path / "here.surefix")
    (tmp_path / "c.toml").write_text(f'bundle = "here.surefix"\nbroker = "{broker.url}"\nprefix = "file"\n')
    serve("--config", tmp_path / "c.toml", "--prefix", "flag/a")
    eventually(lambda: client.on("flag/a/status") == [b"online"])


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("brokr = 'x'", "unknown key `brokr`"),
        ("version = 2", "Upgrade"),
        ("broker = ", "not valid"),
        ("expire_after = -1", "expire_after"),
        ("prefix = 'a/#'", "prefix"),
        ("shard = '3/2'", "does not exist"),
        ("share = 'g'\nfeeds = ['espresense']", "add shard"),
        ("broker = 'http://127.0.0.1'", "mqtt://HOST:PORT"),
        ("broker = 'mqtt://me:hunter2@127.0.0.1'", "--password-file"),
        ("ca_file = 'ca.pem'", "mqtts://"),
        ("http = '0.0.0.0:0'", "needs a token"),
    ],
)
def test_a_bad_config_is_refused(bundle_path, tmp_path, config, message):
    (tmp_path / "c.toml").write_text(config)
    said = refusal("serve", bundle_path, "--config", tmp_path / "c.toml")
    assert message in said
    assert "hunter2" not in said


def test_single_readings_get_a_warning_until_they_are_certified_on(
    serve, survey, broker, client, site, tmp_path, caplog
):
    wide, warning = tmp_path / "wide.surefix", "certified on whole scans"
    surefix("export", survey, "-o", wide, "--model", "knn", "--method", "rcps")
    places = site.places(40)
    lines = [
        f"{60 * number + order / 100},tag,{receiver},{level},{x},{y}\n"
        for number, ((x, y), row) in enumerate(zip(places, site.scans(places), strict=True))
        for order, (receiver, level) in enumerate(heard(row).items())
    ]
    (walk := tmp_path / "walk.csv").write_text("".join(["time,device,receiver,rssi,x,y\n", *lines]))

    daemon = serve(wide, "--broker", broker.url).await_log("Online")
    client.publish("surefix/readings/ap01", {"device": "tag", "rssi": -60})
    client.fixes(1)
    assert daemon.await_log(warning).log.count(warning) == 1

    surefix("recalibrate", wide, "--calibration", walk, "-o", tmp_path / "long.surefix")
    surefix("locate", tmp_path / "long.surefix", walk)
    surefix("locate", wide, survey)
    assert warning not in caplog.text
    surefix("locate", wide, walk)
    assert warning in caplog.text


def test_a_refused_bundle_leaves_no_state_folder(survey, tmp_path):
    assert "not a bundle" in refusal("serve", survey, "--state", tmp_path / "state")
    assert not (tmp_path / "state").exists()


def test_a_retained_scan_from_long_ago_gets_no_fix(serve, bundle_path, broker, client, site):
    scan = {"rssi": heard(site.scans(site.places(1))[0])}
    for device in ("gone", "long-gone"):
        client.publish(f"surefix/scans/{device}", scan, qos=1, retain=True).wait_for_publish()
    serve(bundle_path, "--broker", broker.url).await_log("Online")
    client.publish("surefix/scans/here", scan)
    assert [fix["device"] for fix in client.fixes(1)] == ["here"]


def test_replay_waits_for_a_gateway_that_is_still_starting(serve, bundle_path, survey, broker, client, monkeypatch):
    monkeypatch.setattr("surefix_calibrator._replay._GATEWAY_WAIT", 60)
    serve(bundle_path, "--broker", broker.url)
    surefix("replay", survey, "--broker", broker.url)
    assert client.fixes(1)[0]["device"] == "row-1"
