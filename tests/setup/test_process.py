"""The real command: who may use its page, and what outlasts a kill."""

import json
import os
import re
import shutil
import signal
import stat
import subprocess
from contextlib import closing

import pytest

from support import ROOT, SUREFIX, eventually, require_tool
from surefix._gateway.web import ListenAddress
from surefix_calibrator._setup.access import Access, PageOptions, page_urls
from surefix_calibrator._setup.folder import Folder
from surefix_calibrator._simulation import write_site_file
from surveyor import plan_picture

TOKEN = "correct-horse-battery"
JSON = {"Content-Type": "application/json"}
SIZE = json.dumps({"do": "set_size", "floor": 0, "width": 30, "depth": 18})


@pytest.fixture
def start(tmp_path, stack, api_at):
    def started(*flags, env=None, name="run"):
        command = [*SUREFIX, name, tmp_path / "home", "--http", "0", *flags]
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
    for path in ("/edit", "/plan", "/bundle", "/calibrate", "/setup.js"):
        assert api.request("POST", path, SIZE)[0] == 401
    assert api.request("GET", "/setup.js")[0] == 200
    assert api.request("GET", f"/state?token={TOKEN}", headers={"Host": "rebound.example"})[0] == 403
    assert api.request("POST", f"/edit?token={TOKEN}", SIZE, JSON | {"Host": "192.0.2.1:8080"})[0] == 200


def test_a_folder_from_elsewhere_is_served_privately_and_a_second_token_only_views(
    start, broker, client, bundle_path, tmp_path
):
    folder = tmp_path / "home"
    folder.mkdir(mode=0o755)
    (folder / "site.surefix").write_bytes(bundle_path.read_bytes())
    write_site_file(folder / "site.toml")
    site = (folder / "site.toml").read_text()
    (folder / "surefix.toml").write_text('version = 1\n[aliases]\n"irk:00112233445566778899aabbccddeeff" = "ada"\n')
    api = start("--broker", broker.url, env={"SUREFIX_HTTP_TOKEN": TOKEN})
    client.await_status(b"online")
    assert api.request("GET", "/healthz") == (200, b"ok\n")
    assert (folder / "site.toml").read_text() == site
    assert not any(path.stat().st_mode & 0o077 for path in [folder, *folder.glob("surefix*"), *folder.glob("*token")])

    # The service must not start without the token that came as a variable.
    assert (
        f"EnvironmentFile={folder}/environment\n" in api.request("GET", f"/surefix.service?token={TOKEN}")[1].decode()
    )

    viewer = "?token=" + re.search(r"only view the map.*token=(\S+)", api.said)[1]
    assert api.request("GET", f"/{viewer}") == api.request("GET", f"/map?token={TOKEN}")
    assert b"Loading bay" in api.request("GET", f"/map/site{viewer}")[1]
    for path in ("/state", "/survey.zip", "/report", "/surefix.service"):
        assert api.request("GET", path + viewer)[0] == 403
    for path in ("/edit", "/plan", "/bundle", "/calibrate"):
        assert api.request("POST", path + viewer, SIZE)[0] == 403
    assert api.request("GET", "/map/live")[0] == 401


def test_a_trusted_proxy_needs_no_token_and_nobody_else_passes_for_it(start, broker):
    api = start("--broker", broker.url, "--trust-proxy", "127.0.0.2", env={"SUREFIX_HTTP_TOKEN": TOKEN})
    framed = JSON | {"Host": "ha.example:8123", "Origin": "http://ha.example:8123"}
    assert api.request("POST", "/edit", SIZE, framed, source="127.0.0.2")[0] == 200
    assert api.request("POST", "/edit", SIZE, framed | {"Origin": "http://x.example"}, source="127.0.0.2")[0] == 403
    assert api.request("POST", "/edit", SIZE, framed)[0] == 403
    assert api.request("GET", "/state", headers={"X-Forwarded-For": "127.0.0.2"})[0] == 401


def test_any_address_but_loopback_gets_a_token_that_lasts(tmp_path):
    def token_for(address, name="home"):
        with closing(Folder(tmp_path / name)) as folder:
            return Access(PageOptions(address), None, folder).token

    everywhere = ListenAddress("0.0.0.0", 8080)
    assert token_for(ListenAddress("127.0.0.1", 8080)) is None
    token = token_for(everywhere)
    assert len(token) >= 16
    assert token == token_for(everywhere) != token_for(everywhere, "other")
    assert stat.S_IMODE((tmp_path / "home" / "setup-token").stat().st_mode) == 0o600
    urls = page_urls(everywhere, token)
    assert urls
    assert all(url.endswith(f":8080/?token={token}") and not re.search(r"//(0|127)\.", url) for url in urls)


def test_a_kill_loses_nothing_and_the_gateway_comes_back(start, broker, client, bundle_path, tmp_path):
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

    api = start(name="setup")  # the folder remembers the broker
    client.await_status(b"online")
    after = api.state()["survey"]
    assert (after["tag"], after["last"], after["goals"]["check"]) == ("tag", before["last"], before["goals"]["check"])
    api.process.send_signal(signal.SIGINT)
    assert api.process.wait(60) == 0
    client.await_status(b"offline")
    assert ",tag,ap01,-55.0,,3.0,4.0,,spot-1" in (tmp_path / "home" / "survey-spots.csv").read_text()


def test_the_deployment_docs_serve_a_copy_of_the_folder(start, serve, broker, client, bundle_path, tmp_path):
    api = start("--broker", broker.url)
    api.post("/plan", plan_picture())
    api.edit("set_scale", floor=0, start=[0, 0], end=[20, 0], length=30)
    api.post("/bundle", bundle_path.read_bytes())
    client.await_status(b"online")
    unit = tmp_path / "surefix.service"
    unit.write_bytes(api.request("GET", "/surefix.service")[1])
    subprocess.run([require_tool("systemd-analyze"), "verify", unit], check=True)
    api.process.terminate()
    client.await_status(b"offline")

    (copying,) = re.findall(r"^find home .*", (ROOT / "docs/deploying.md").read_text(), re.MULTILINE)
    (tmp_path / "etc").mkdir()
    subprocess.run(["sh", "-ec", copying.replace("-g surefix ", "").replace("/etc/surefix", "etc")], cwd=tmp_path)
    shutil.rmtree(tmp_path / "home")
    serve("--config", tmp_path / "etc/surefix.toml", "--state", tmp_path / "state")
    client.await_status(b"online")


def test_a_missing_broker_is_told_and_waited_for(start, broker):
    broker.kill()
    api = start("--broker", broker.url)
    eventually(lambda: "check that the broker is running" in api.state()["broker"]["problem"])
    broker.start()
    eventually(lambda: api.state()["broker"]["problem"] is None)
