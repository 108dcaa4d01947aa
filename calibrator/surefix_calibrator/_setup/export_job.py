"""Runs `surefix export` in a process of its own, at low priority, so that calibrating never holds up a fix."""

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

_OFFLINE_LIBRARIES = ("matplotlib", "onnx", "scipy", "sklearn", "tqdm")  # export does without torch
_LINES_KEPT = 50
_STOP_SECONDS = 5
# The child's input is a pipe from this process. It closes even if this process is killed, and the child then stops.
_CHILD_PROGRAM = """
import os, runpy, signal, threading
def stop_with_parent():
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)
threading.Thread(target=stop_with_parent, daemon=True).start()
if hasattr(os, "nice"):
    os.nice(5)
runpy.run_module("surefix", run_name="__main__")
"""
# Words in export's log, how far along it then is, and what to tell the user.
_STAGES = (
    ("spots train", 0.2, "Learning the building's radio"),
    ("Tuning", 0.3, "Learning the building's radio"),
    ("Mean error", 0.6, "Testing the circles on places that it has not learnt from"),
    ("Wrote", 1.0, "Saving"),
)
_MORE_WALKING = re.compile(r"Walk for about (\d+) more minute")
_PLAN_WARNING = "Check the plan: "


def can_export() -> bool:
    """Return whether the libraries that `surefix export` needs are installed."""
    try:
        return all(importlib.util.find_spec(name) for name in _OFFLINE_LIBRARIES)
    except ImportError:
        return False


class ExportJob:
    """Runs `surefix` with these arguments in `folder`, and passes its output to the log."""

    def __init__(self, arguments: Sequence[str], folder: Path) -> None:
        self._lines: deque[str] = deque(maxlen=_LINES_KEPT)
        self._started = time.monotonic()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _CHILD_PROGRAM, *arguments],
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            start_new_session=True,  # Ctrl-C is for the parent, which then stops the job
        )
        self._reader = threading.Thread(target=self._read, name="export", daemon=True)
        self._reader.start()

    @property
    def seconds(self) -> float:
        """Return how long ago the job started."""
        return time.monotonic() - self._started

    @property
    def is_running(self) -> bool:
        """Return whether the process is still at work."""
        return self._reader.is_alive()

    @property
    def failure(self) -> str | None:
        """Return the export's error message if it has failed, and otherwise None."""
        if self.is_running or self._process.returncode == 0:
            return None
        if self._process.returncode < 0 or not self._lines:
            return "The calibration was stopped from outside. This machine may have too little memory."
        return self._lines[-1].removeprefix("surefix: ")

    @property
    def stage(self) -> tuple[float, str]:
        """Return the share of the work that is done, and what is being done now."""
        lines = list(self._lines)
        stage = (0.05, "Reading the survey")
        for sign, share, words in _STAGES:
            if any(sign in line for line in lines):
                stage = (share, words)
        return stage

    @property
    def more_walking_asked(self) -> float:
        """Return how many more seconds of check walk the export asked for, or 0 if it asked for none.

        The page cannot work this out itself, because which stretches count depends on the trained model's errors.
        """
        asked = _MORE_WALKING.search("\n".join(self._lines))
        return 60.0 * int(asked[1]) if asked else 0.0

    @property
    def plan_warnings(self) -> tuple[str, ...]:
        """Return what export found wrong with the plan, such as a receiver in the wrong place."""
        return tuple(line.removeprefix(_PLAN_WARNING) for line in self._lines if line.startswith(_PLAN_WARNING))

    def stop(self) -> None:
        """End the process. Export writes its files whole or not at all."""
        self._process.terminate()
        self._reader.join(_STOP_SECONDS)
        self._process.kill()

    def _read(self) -> None:
        """Keep and log each line of the export's output, until the process ends."""
        # Leaving the block closes the pipes and waits for the process.
        with suppress(OSError), self._process:
            for line in self._process.stdout or ():
                self._lines.append(line.rstrip())
                log.info("export: %s", line.rstrip())
            self._process.wait()
