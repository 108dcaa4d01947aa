"""The Home Assistant add-on, against a stand-in Supervisor on loopback. No real Supervisor or Docker is run."""

import http.client
import json
import os
import re
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import yaml
from playwright.sync_api import expect

from servers import Broker, Client, password_file
from support import ROOT, eventually, heard
from surefix._feeds import FEEDS
from surefix_export._demo.local_broker import free_port, wait_for_port

ADD_ON = ROOT / "deploy/home-assistant/add-on"
MANIFEST = yaml.safe_load((ADD_ON / "config.yaml").read_text())
TOKEN = "supervisor-token"
INGRESS = "/api/hassio_ingress/abc123"
INGRESS_SOURCE = "127.0.0.2"  # stands for the one address that the real ingress has


class Supervisor(BaseHTTPRequestHandler):
    """Names the broker, and passes on requests under the ingress path with that path stripped."""

    def do_GET(self):
        if self.path.startswith(f"{INGRESS}/"):
            self._pass_on()
        elif (self.path, self.headers["Authorization"]) == ("/services/mqtt", f"Bearer {TOKEN}") and self.server.mqtt:
            self._answer(200, [], json.dumps({"result": "ok", "data": self.server.mqtt}).encode())
        else:
            self.server.strays.append(self.path)
            self._answer(400, [], b'{"result": "error"}')

    do_POST = do_GET  # noqa: N815

    def _pass_on(self):
        connection = http.client.HTTPConnection("127.0.0.1", self.server.page_port, source_address=(INGRESS_SOURCE, 0))
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))) or None
        try:
            connection.request(self.command, self.path.removeprefix(INGRESS), body, dict(self.headers))
            response = connection.getresponse()
            self._answer(response.status, response.getheaders(), response.read())
        except OSError:
            self.close_connection = True
        finally:
            connection.close()

    def _answer(self, status, headers, body):
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)


@pytest.fixture
def supervisor(stack):
    server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Supervisor))
    server.mqtt, server.page_port, server.strays = None, free_port(), []
    threading.Thread(target=server.serve_forever).start()
    stack.callback(server.shutdown)
    return server


@pytest.fixture
def start_add_on(supervisor, tmp_path, stack):
    """Runs the image's own command, with each of its addresses replaced by one on loopback, and without torch."""
    (tmp_path / "hidden").mkdir()
    (tmp_path / "hidden/torch.py").write_text("raise ModuleNotFoundError(name='torch')")
    search_path = os.pathsep.join(filter(None, [str(tmp_path / "hidden"), os.environ.get("PYTHONPATH")]))
    flags = {
        "--supervisor": f"http://127.0.0.1:{supervisor.server_port}",
        "--data": tmp_path,
        "--http": f"127.0.0.1:{supervisor.page_port}",
        "--trust-proxy": INGRESS_SOURCE,
    }
    shipped = json.loads(re.search(r"^CMD (.*)", (ADD_ON / "Dockerfile").read_text(), re.MULTILINE)[1])
    assert [word.partition("=")[0] for word in shipped] == ["python", "/start.py", *flags]
    assert f"--http=0.0.0.0:{MANIFEST['ingress_port']}" in shipped

    def start(**options):
        (tmp_path / "options.json").write_text(json.dumps(MANIFEST["options"] | options))
        command = [sys.executable, ADD_ON / "start.py", *(f"{flag}={value}" for flag, value in flags.items())]
        # Off loopback, as in the real add-on, a token is made. Here one must be given.
        env = os.environ | {"SUPERVISOR_TOKEN": TOKEN, "SUREFIX_HTTP_TOKEN": "x" * 20, "PYTHONPATH": search_path}
        process = stack.enter_context(subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True))
        stack.callback(process.kill)
        return process

    return start


def status_of(port, method, path, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port)
    try:
        connection.request(method, path, b"{}" if method == "POST" else None, headers)
        return connection.getresponse().status
    finally:
        connection.close()


def test_the_options_offer_every_feed_and_each_is_explained():
    assert MANIFEST["schema"]["feeds"] == [f"list({'|'.join(FEEDS)})"]
    explained = yaml.safe_load((ADD_ON / "translations/en.yaml").read_text())["configuration"]
    assert set(explained) == set(MANIFEST["options"]) == set(MANIFEST["schema"])


def test_without_a_broker_it_says_what_to_install(start_add_on):
    process = start_add_on()
    assert "Install and start the Mosquitto broker add-on" in process.stderr.read()
    assert process.wait(30) == 1


def test_it_serves_with_the_supervisors_broker_behind_ingress(
    start_add_on, supervisor, bundle_path, site, page, tmp_path, stack
):
    (tmp_path / "broker").mkdir()
    passwords = password_file(tmp_path / "broker", addons="horse-battery")
    broker = stack.enter_context(Broker(tmp_path / "broker", f"password_file {passwords}"))
    client = stack.enter_context(Client(broker.port, ("addons", "horse-battery")))
    supervisor.mqtt = {"host": "127.0.0.1", "port": broker.port, "ssl": False}
    supervisor.mqtt |= {"username": "addons", "password": "horse-battery"}
    (tmp_path / "site").mkdir()
    shutil.copy(bundle_path, tmp_path / "site/site.surefix")
    process = start_add_on(allow=["Åda's keys"], aliases=[{"id": "C4:7C:8D:6A:1B:2E", "name": "Åda's keys"}])
    wait_for_port(supervisor.page_port, process)
    client.await_status()

    for receiver, level in heard(site.scans(site.places(1))[0]).items():
        client.publish(f"surefix/ble/{receiver}", [{"id": tag, "rssi": level} for tag in ("C47C8D6A1B2E", "other")])
    assert client.fixes(1)[0]["device"] == "Åda's keys"
    eventually(lambda: client.on("homeassistant/binary_sensor/"))

    # Home Assistant shows the add-on in a frame, on a page of its own origin.
    origin = f"http://127.0.0.1:{supervisor.server_port}"
    page.route(f"{origin}/panel", lambda route: route.fulfill(content_type="text/html", body="<iframe></iframe>"))
    page.goto(f"{origin}/panel")
    for path, words in (("/", "Surefix"), ("/map", "Åda's keys")):
        page.evaluate("address => document.querySelector('iframe').src = address", INGRESS + path)
        expect(page.frame_locator("iframe").locator("body")).to_contain_text(words)
    page.goto("about:blank")
    assert set(supervisor.strays) <= {"/favicon.ico"}

    assert status_of(supervisor.server_port, "GET", f"{INGRESS}/map", Host="homeassistant.local:8123") == 200
    assert status_of(supervisor.server_port, "POST", f"{INGRESS}/", Origin="http://elsewhere.invalid") == 403
    assert status_of(supervisor.page_port, "GET", "/map") == 401

    process.terminate()
    assert process.wait(MANIFEST["timeout"]) == 0
    kept = [path.read_bytes() for path in (tmp_path / "add-on.toml", *(tmp_path / "site").glob("*.toml"))]
    assert b"horse-battery" not in b"".join(kept) + process.stderr.read().encode()
