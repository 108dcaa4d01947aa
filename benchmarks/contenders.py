"""The programs that benchmarks/gateway.py compares, and how each is started and watched."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.request import urlopen

from common import Process, memory
from load import Load, scan_packet
from surefix_export._demo import free_port, running

THIS_CHECKOUT = Path(__file__).resolve().parents[1]

_START_SECONDS = 30
_HIDING_ONNXRUNTIME = "import runpy, sys; sys.modules['onnxruntime'] = None; runpy.run_module('surefix')"


@dataclass(frozen=True)
class Running:
    """A program that has given its first answer."""

    process: Process
    load: Load
    port: int  # the broker's
    seconds_to_start: float
    http: str | None

    @property
    def peak_megabytes(self) -> float:
        return memory(self.process, "VmHWM")

    def metric(self, name: str) -> float:
        """Summed over its labels."""
        with urlopen(f"http://{self.http}/metrics") as page:
            text = page.read().decode()
        values = re.findall(rf"^surefix_{name}(?:{{.*}})? (\S+)", text, re.MULTILINE)
        return sum(map(float, values))

    def certificate(self) -> dict[str, Any]:
        """The one in force."""
        with closing(Load(self.port, "surefix/certificate")) as listener:
            return dict(json.loads(listener.next_payload()))


@dataclass(frozen=True)
class Gateway:
    """`surefix serve` from some checkout."""

    name: str
    bundle: Path
    checkout: Path = THIS_CHECKOUT
    on_numpy: bool = False

    @property
    def environment(self) -> dict[str, str]:
        folders = [str(self.checkout / side) for side in ("edge", "calibrator", "export")]
        return os.environ | {"PYTHONPATH": os.pathsep.join(folders)}

    @contextmanager
    def started(self, port: int, *flags: object, with_metrics: bool = False) -> Iterator[Running]:
        """With a state folder of its own, so that no run inherits another's verdicts."""
        program = ["-c", _HIDING_ONNXRUNTIME] if self.on_numpy else ["-m", "surefix"]
        http = f"127.0.0.1:{free_port()}" if with_metrics else None
        with TemporaryDirectory() as state:
            command = [sys.executable, *program, "serve", self.bundle, "--broker", f"mqtt://127.0.0.1:{port}"]
            command += ["--state", state, *(["--http", http] if http else [])]
            with _answering([*command, *flags], self.environment, port, http) as run:
                yield run


class Echo:
    name = "Echo"

    @contextmanager
    def started(self, port: int) -> Iterator[Running]:
        command = [sys.executable, Path(__file__).with_name("echo.py"), port]
        with _answering(command, dict(os.environ), port, http=None) as run:
            yield run


@contextmanager
def _answering(command: list[object], environment: dict[str, str], port: int, http: str | None) -> Iterator[Running]:
    probe = scan_packet("probe", b'{"rssi":{"probe":-60}}')
    start = time.perf_counter()
    with closing(Load(port)) as load, running(command, env=environment, stderr=subprocess.DEVNULL) as process:
        while not load.count_replies(0.01):
            if process.poll() is not None or time.perf_counter() > start + _START_SECONDS:
                raise SystemExit(f"`{' '.join(map(str, command))}` did not start.")
            load.send(probe)
        seconds_to_start = time.perf_counter() - start
        load.discard_replies()
        yield Running(process, load, port, seconds_to_start, http)
