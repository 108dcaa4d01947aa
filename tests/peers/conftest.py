"""Checks against other people's programs. `.ci/peers` installs them and runs these files by name.

No file here starts with `test_`, so the ordinary test run leaves them alone.
"""

import json
import os
import socket
import subprocess
import threading
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import count
from pathlib import Path

import pytest

from support import eventually, surefix
from surefix_calibrator._simulation import OFFICE, SimulatedSite

# Receivers are named by their MACs, as barnacles needs.
BUILDING = replace(
    OFFICE, receivers={f"02aa000000{number:02x}": place for number, place in enumerate(OFFICE.receivers.values())}
)


class Peer(AbstractContextManager):
    """A program from drivers/. It takes JSON lines, and prints them: first one to say that it is ready."""

    def __init__(self, interpreter, driver, *arguments, env):
        self.said = []
        self._calls = count()
        command = [interpreter, Path(__file__).parent / "drivers" / driver, *map(str, arguments)]
        env = os.environ | {"PYTHONPATH": ""} | env
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=env, text=True)
        self._reader = threading.Thread(target=self._read)
        self._reader.start()

    def _read(self):
        for line in self._process.stdout:
            if line.startswith("{"):
                self.said.append(json.loads(line))

    def await_ready(self):
        eventually(lambda: {"ready": True} in self.said or self._process.poll() is not None, 600)
        assert {"ready": True} in self.said, "the program did not start"
        return self

    def tell(self, **message):
        print(json.dumps(message), file=self._process.stdin, flush=True)

    def call(self, method, **arguments):
        """Has the driver call one of its methods, and gives the answer."""
        call = next(self._calls)
        first_line = len(self.said)
        self.tell(call=call, method=method, arguments=arguments)

        def answers():
            assert self._process.poll() is None, "the program has stopped"
            return [line for line in self.said[first_line:] if line.get("call") == call]

        return eventually(answers, 180)[0]["answer"]

    def stop(self):
        """Each driver ends in good order when its input does."""
        self._process.stdin.close()
        try:
            self._process.wait(60)
        finally:
            self._process.kill()
            self._reader.join()

    def __exit__(self, *_):
        self.stop()


@pytest.fixture(scope="session")
def install():
    """The folder that holds the program."""
    interfaces = {name for _, name in socket.if_nameindex()}
    # Where a tunnel module is loaded, the kernel gives every namespace its idle stub.
    stubs = {"tunl0", "sit0", "gre0", "gretap0", "erspan0", "ip_vti0", "ip6_vti0", "ip6tnl0", "ip6gre0"}
    if "SUREFIX_PEER" not in os.environ or interfaces - stubs != {"lo"}:
        pytest.exit("Run these checks through .ci/peers, which shuts the programs off from the network.", 2)
    return Path(os.environ["SUREFIX_PEER"])


@pytest.fixture
def start_peer(install, stack):
    def start(interpreter, driver, *arguments, **env):
        return stack.enter_context(Peer(interpreter, driver, *arguments, env=env)).await_ready()

    return start


@pytest.fixture
def site():
    return SimulatedSite(seed=5, building=BUILDING)


@pytest.fixture(scope="session")
def bundle_path(tmp_path_factory):
    survey = tmp_path_factory.mktemp("site") / "survey.csv"
    SimulatedSite(seed=1, building=BUILDING).write_survey(survey, spots=160, scans_per_spot=6)
    path = survey.with_name("site.surefix")
    surefix("export", survey, "-o", path, "--model", "knn", "--method", "rcps", "--window", 1)
    return path


@pytest.fixture
def start_gateway(bundle_path, broker, client, serve, tmp_path):
    """Starts `surefix serve` with this config text and these flags, and waits until it is online."""

    def start(*flags, config=""):
        path = tmp_path / "surefix.toml"
        path.write_text(config)
        greetings = client.on("surefix/status").count(b"online")
        gateway = serve(bundle_path, "--broker", broker.url, "--config", path, *flags)
        eventually(lambda: client.on("surefix/status").count(b"online") > greetings, 120)
        return gateway

    return start
