"""`surefix export` and `surefix serve`, run as the commands that they are. Neither outlives the set-up."""

import importlib.util
import logging
import re
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

log = logging.getLogger(__name__)

_OFFLINE_LIBRARIES = ("matplotlib", "onnx", "scipy", "sklearn", "torch", "tqdm")
_LINES_KEPT = 50
_STOP_SECONDS = 20  # a gateway first writes its state
# The child's input is a pipe from this process. It closes even if this process is killed, and the child then stops.
_TETHERED = """
import os, runpy, signal, threading
def stop_with_parent():
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)
threading.Thread(target=stop_with_parent, daemon=True).start()
runpy.run_module("surefix", run_name="__main__")
"""
# What export's log lines start or end with, how far along that is, and what to tell the user.
_STAGES = (
    ("spots train", 0.2, "Learning the building's radio"),
    ("Tuning", 0.3, "Learning the building's radio"),
    ("Mean error", 0.6, "Testing the circles on places that it has not learnt from"),
    ("Wrote", 1.0, "Saving"),
)
_MORE_WALKING = re.compile(r"Walk for about (\d+) more minute")


def can_export() -> bool:
    """Whether the offline side is installed."""
    try:
        return all(importlib.util.find_spec(name) for name in _OFFLINE_LIBRARIES)
    except ImportError:
        return False


class Child:
    """A `surefix` command, running in `folder`. Its output goes to the log."""

    def __init__(self, arguments: Sequence[str], folder: Path) -> None:
        self.lines: deque[str] = deque(maxlen=_LINES_KEPT)
        self._name = arguments[0]
        self._started = time.monotonic()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _TETHERED, *arguments],
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            start_new_session=True,  # Ctrl-C is for the set-up, which then stops its children in order
        )
        self._reader = threading.Thread(target=self._read, name=self._name, daemon=True)
        self._reader.start()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def is_running(self) -> bool:
        return self._reader.is_alive()

    @property
    def failure(self) -> str | None:
        """Its own message, once it has ended badly."""
        if self.is_running or self._process.returncode == 0:
            return None
        if self._process.returncode < 0 or not self.lines:
            return f"`surefix {self._name}` was stopped from outside. This machine may have too little memory."
        return self.lines[-1].removeprefix("surefix: ")

    def stop(self) -> None:
        self._process.terminate()
        self._reader.join(_STOP_SECONDS)
        self._process.kill()

    def _read(self) -> None:
        # Leaving the block closes the pipes and waits for the process.
        with suppress(OSError), self._process:
            for line in self._process.stdout or ():
                self.lines.append(line.rstrip())
                log.info("%s: %s", self._name, line.rstrip())
            self._process.wait()


def more_walking_asked(export: Child) -> float:
    """Seconds. Only the model's own errors show whether a check walk's stretches were long enough to count."""
    asked = _MORE_WALKING.search("\n".join(export.lines))
    return 60.0 * int(asked[1]) if asked else 0.0


def export_stage(export: Child) -> tuple[float, str]:
    """The share of the work that is done, and what is being done now."""
    lines = list(export.lines)
    stage = (0.05, "Reading the survey")
    for sign, share, words in _STAGES:
        if any(sign in line for line in lines):
            stage = (share, words)
    return stage
