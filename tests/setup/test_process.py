"""The real command: who may use its page, and what outlasts a kill."""

import json
import os
import re
import signal
import stat
import subprocess

import pytest

from support import SUREFIX, eventually
from surefix._gateway.web import ListenAddress
from surefix_calibrator._setup.address import page_urls, token_for

TOKEN = "correct-horse-battery"
JSON = {"Content-Type": "application/json"}
SIZE = json.dumps({"do": "set_size", "floor": 0, "width": 30, "depth": 18})


@pytest.fixture
def start(tmp_path, stack, api_at):
    def started(*flags, env=None):
        command = [*SUREFIX, "setup", tmp_path / "home", "--http", "0", *flags]
        process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | (env or {}))
        stack.enter_context(process)
        stack.callback(process.kill)
        said = ""
        while "Ctrl-C" not in said and process.poll() is None:
            said += process.stdout.readline()
        api = api_at(re.search(r"Set-up page at (\S+)", said)[1])
        api.process = process
        api.said = said
        return api

    return started


def test_only_the_page_itself_may_read_and_write(start, broker):
    api = start("--broker", broker.url)
    assert "█" in api.said
    assert api.request("GET", "/state", headers={"Host": "rebound.example"})[0] == 403
    assert api.request("GET", "/state", headers={"Host": "192.0.2.1"})[0] == 403
    for headers, status in [
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Content-Type": "text/plain"}, 415),
    ]:
        assert api.request("POST", "/edit", SIZE, JSON | headers)[0] == status, headers
    for path, length, status in [
        ("/edit", 2**17, 413),
        ("/plan", 2**25, 413),
        ("/bundle", 2**27, 413),
        ("/edit", -1, 411),
    ]:
        assert api.request("POST", path, None, JSON | {"Content-Length": str(length)})[0] == status
    assert api.request("POST", "/plan", bytes(17 * 2**20)) == (413, b"The limit is 16 MB.\n")
    for path in ("/setup.json", "/plan?name=setup.json", "/map/../../run.py", "/edit"):
        assert api.request("GET", path)[0] == 404
    assert api.state()["survey"]["floors"] == []
    assert api.request("POST", "/edit", SIZE)[0] == 200


def test_a_token_guards_all_but_the_code(start, broker):
    api = start("--broker", broker.url, env={"SUREFIX_HTTP_TOKEN": TOKEN})
    assert f"/?token={TOKEN}" in api.said
    for path in ("/", "/state", "/plan", "/survey.zip", "/report", "/state?token=wrong"):
        assert api.request("GET", path)[0] == 401
    for path in ("/edit", "/plan", "/bundle", "/calibrate", "/start", "/stop", "/setup.js"):
        assert api.request("POST", path, SIZE)[0] == 401
    assert api.request("GET", "/setup.js")[0] == 200
    assert api.request("GET", f"/state?token={TOKEN}", headers={"Host": "rebound.example"})[0] == 403
    assert api.request("POST", f"/edit?token={TOKEN}", SIZE, JSON | {"Host": "192.0.2.1:8080"})[0] == 200


def test_any_address_but_loopback_gets_a_token_that_lasts(tmp_path):
    path = tmp_path / "token"
    everywhere = ListenAddress("0.0.0.0", 8080)
    assert token_for(ListenAddress("127.0.0.1", 8080), None, path) is None
    token = token_for(everywhere, None, path)
    assert len(token) >= 16
    assert token == token_for(everywhere, None, path) != token_for(everywhere, None, tmp_path / "other")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    urls = page_urls(everywhere, token)
    assert urls
    assert all(url.endswith(f":8080/?token={token}") and not re.search(r"//(0|127)\.", url) for url in urls)


def test_a_kill_loses_nothing_and_leaves_no_gateway_behind(start, broker, client, bundle_path, tmp_path):
    api = start("--broker", broker.url)
    eventually(lambda: api.state()["broker"]["problem"] is None)
    api.post("/edit", SIZE)
    api.edit("choose_tag", name="tag")
    api.post("/bundle", bundle_path.read_bytes())
    client.await_status(b"online")
    before = api.edit("tap", kind="spot", floor=0, at=[3, 4])
    client.publish("surefix/readings/ap01", {"device": "tag", "rssi": -55})
    eventually(lambda: api.state()["hearing"])
    api.process.kill()
    client.await_status(b"offline")

    api = start()  # the folder remembers the broker
    client.await_status(b"online")
    after = api.state()["survey"]
    assert (after["tag"], after["last"], after["goals"]["check"]) == ("tag", before["last"], before["goals"]["check"])
    api.process.send_signal(signal.SIGINT)
    assert api.process.wait(60) == 0
    client.await_status(b"offline")
    assert ",tag,ap01,-55.0,,3.0,4.0,,spot-1" in (tmp_path / "home" / "survey-spots.csv").read_text()


def test_a_missing_broker_is_told_and_waited_for(start, broker):
    broker.kill()
    api = start("--broker", broker.url)
    eventually(lambda: "check that the broker is running" in api.state()["broker"]["problem"])
    broker.start()
    eventually(lambda: api.state()["broker"]["problem"] is None)
