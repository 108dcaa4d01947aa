"""A set-up in the simulated home, and a client that asks what the page would."""

import csv
import http.client
import json
from contextlib import closing
from urllib.parse import urlsplit

import numpy as np
import pytest

from servers import Broker
from simulated_home import TAG, SimulatedHome
from surefix_calibrator._simulation import HOME

JSON = {"Content-Type": "application/json"}


class Api:
    def __init__(self, url, home=None):
        self.home = home
        self._address = urlsplit(url).netloc

    def connection(self, source):
        return http.client.HTTPConnection(self._address, timeout=60, source_address=(source, 0))

    def request(self, method, path, body=None, headers=JSON, source="127.0.0.1"):
        """The status and the body."""
        with closing(self.connection(source)) as connection:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return response.status, response.read()

    def post(self, path, body=b"{}"):
        status, answer = self.request("POST", path, body)
        assert status == 200, answer
        return json.loads(answer)

    def state(self, query=""):
        return json.loads(self.request("GET", f"/state?{query}")[1])

    def edit(self, do, **fields):
        """The survey as it then stands."""
        return self.post("/edit", json.dumps({"do": do, **fields}))["survey"]

    def refused(self, do, **fields):
        status, answer = self.request("POST", "/edit", json.dumps({"do": do, **fields}))
        assert status == 400, answer
        return answer.decode()

    def begin(self):
        self.home.wait(20)
        self.edit("choose_tag", name=TAG)
        self.edit("set_size", floor=0, width=12, depth=9)
        self.home.wait(20)
        return self

    def walk_to(self, place, kind="walk", floor=0):
        """At a metre a second, with a tap on arrival."""
        self.home.move(place, float(np.linalg.norm(self.home.place - place)))
        return self.edit("tap", kind=kind, floor=floor, at=list(place))

    def stand_at(self, place, floor=0):
        seconds = self.walk_to(place, "spot", floor)["timing"]["spot"]
        self.home.wait(seconds + 0.5)

    def draw_home(self, receivers=HOME.receivers):
        for name, (left, bottom, right, top) in HOME.rooms.items():
            self.edit("add_room", floor=0, name=name, corners=[[left, bottom], [right, top]])
        for name in receivers:
            self.edit("place_receiver", id=name, floor=0, at=HOME.receivers[name])
        return self

    def stop_at_rings(self, most=100):
        """Until the round is done. The survey as it then stands."""
        for _ in range(most):
            survey = self.state()["survey"]
            if survey["stops"]["is_done"]:
                break
            self.walk_to(survey["goals"]["stop"]["at"], "stop")
            self.home.wait(survey["timing"]["stop"] + 0.5)
        return self.state()["survey"]

    def rows(self, name):
        """Of a table in the folder, which is up to date once the set-up has stopped."""
        self.home.stop()
        self.home.start()
        return list(csv.DictReader((self.home.folder / name).read_text().splitlines()))


@pytest.fixture
def api_at():
    return Api


@pytest.fixture
def quick_broker(tmp_path, stack):
    return stack.enter_context(Broker(tmp_path, "allow_anonymous true\nset_tcp_nodelay true"))


@pytest.fixture
def open_api(tmp_path, quick_broker, stack):
    def start(feed="packets", **options):
        home = stack.enter_context(closing(SimulatedHome(tmp_path / "home", quick_broker.url, feed, **options)))
        return Api(home.url, home)

    return start


@pytest.fixture
def no_export(monkeypatch):
    """As on a bare gateway. Ask for it before `api`."""
    monkeypatch.setattr("surefix_calibrator._setup.calibration.can_export", lambda: False)


@pytest.fixture
def api(open_api):
    """With the tag chosen, on a floor of 12 by 9 m."""
    return open_api().begin()
