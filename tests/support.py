"""Small helpers that many tests use."""

import contextlib
import io
import json
import math
import os
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from surefix._cli.main import main
from surefix._feeds import Scan
from surefix._gateway.config import Config
from surefix._gateway.core import CertificateState, Gateway, Judge, Pipeline
from surefix._locate import Engine
from surefix_calibrator._simulation import RECEIVERS

ROOT = Path(__file__).parents[1]
SUREFIX = [sys.executable, "-m", "surefix"]
START = 1_800_000_000.0


def require_tool(name):
    return shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin") or pytest.skip(f"{name} is not installed")


def _run(arguments):
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
    return code, out.buffer.getvalue().decode(), err.getvalue()


def surefix(*arguments):
    """Runs a command that must succeed, and gives its stdout."""
    code, out, err = _run(arguments)
    assert code == 0, err
    return out


def refusal(*arguments):
    """Runs a command that must exit with 2, and gives its one message."""
    code, out, err = _run(arguments)
    assert (code, out) == (2, ""), err
    return err.splitlines()[-1]


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def eventually(condition, seconds=30):
    """Waits for a truthy result. The limit only ends a test that has failed; it measures nothing."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


def heard(row):
    return {name: rssi for name, rssi in zip(RECEIVERS, row.tolist(), strict=True) if not math.isnan(rssi)}


class Live:
    """The gateway's pipeline, fed a recording of whole scans."""

    def __init__(self, bundle, state=None):
        self.pipeline = Pipeline(Judge(Engine(bundle), state or CertificateState.of(bundle)))
        self.time = START

    @property
    def state(self):
        return self.pipeline.verdict.state

    def play(self, rssi, tags=6, **others):
        """The tags take turns, and each scans every 2 s. `others` are further receivers' dBm."""
        scans = []
        for number, row in enumerate(rssi):
            self.time += 2 / tags
            scans.append(Scan(f"tag{number % tags}", heard(row) | others, self.time, recorded=True))
        return self.pipeline.answer(scans, 0.0)


def inside(fixes, places):
    """Whether each place lies in its fix's circle."""
    pairs = zip(fixes, places, strict=True)
    return np.array([fix.x is not None and math.dist((fix.x, fix.y), place) <= fix.radius for fix, place in pairs])


class Bench:
    """The gateway's core with a clock that the test turns."""

    def __init__(self, bundle, site=None, **config):
        self.gateway = Gateway(Config(**config), Engine(bundle, site), CertificateState.of(bundle))
        self.now, self.sent = START, []
        self.gateway.connected()

    def send(self, topic, payload, retained=False):
        payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        self.gateway.receive(topic, payload, retained, self.now)

    def scan(self, device, row):
        self.send(f"surefix/scans/{device}", {"rssi": heard(row)})

    def run(self, seconds=0.0):
        """Answers what is waiting, lets time pass, and gives the fixes published meanwhile."""
        before = len(self.sent)
        for pause in (0, seconds):
            self.now += pause
            self.sent += self.gateway.step(self.now)
            while self.gateway.busy:
                self.sent += self.gateway.step(self.now)
        return [json.loads(payload) for topic, payload, _ in self.sent[before:] if "/positions/" in topic]

    def on(self, topic):
        return [payload for sent_to, payload, _ in self.sent if sent_to == topic]
