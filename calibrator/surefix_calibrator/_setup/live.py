"""The gateway that the set-up starts, and its fixes as any subscriber gets them."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec

from surefix._base import SegmentedLru
from surefix._gateway.config import Config
from surefix._locate import Fix
from surefix._mqtt import Connection
from surefix._signals import receiver_key
from surefix_calibrator._setup.children import Child
from surefix_calibrator._setup.folder import CONFIG_FILE

_DEVICES_KEPT = 1000
_RETRY_SECONDS = 2.0
_STALE_AFTER = 60.0  # seconds, after which a fix is no longer shown


class LiveGateway:
    """Runs `surefix serve` on the folder's config. With `has_map` false, it leaves any `http` in that unused."""

    def __init__(self, config: Config, folder: Path, clock: Callable[[], float], has_map: bool) -> None:
        self._clock = clock
        self._fixes: SegmentedLru[tuple[Fix, float]] = SegmentedLru(_DEVICES_KEPT)
        self._connection = Connection(config, [f"{config.prefix}/positions/+"], self._receive)
        self._retry_at = 0.0
        self._child = Child(["serve", "--config", CONFIG_FILE, *([] if has_map else ["--http="])], folder)
        self._is_online = False

    def turn(self) -> None:
        """Read the fixes that have come."""
        if not self._connection.is_open and time.monotonic() >= self._retry_at:
            self._retry_at = time.monotonic() + _RETRY_SECONDS
            self._connection.open()
        self._connection.turn(0)
        self._is_online = self._is_online or any(line.startswith("Online") for line in list(self._child.lines))

    def stop(self) -> None:
        self._connection.close()
        self._child.stop()

    def view(self, tag: str) -> dict[str, Any]:
        """How the gateway is, and the tag's latest fix."""
        fix, heard_at = self._fixes.get(receiver_key(tag)) or (None, 0.0)
        is_fresh = self._child.is_running and self._clock() - heard_at <= _STALE_AFTER
        return {
            "is_online": self._is_online and self._child.is_running,
            "failure": None if self._child.is_running else self._child.failure or "It was stopped from outside.",
            "fix": fix if is_fresh else None,
        }

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        try:
            fix = msgspec.json.decode(payload, type=Fix)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            return
        if fix.device and not retained:
            self._fixes.put(receiver_key(fix.device), (fix, self._clock()))
