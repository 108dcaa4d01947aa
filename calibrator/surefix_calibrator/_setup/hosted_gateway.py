"""The gateway inside `surefix run`. It serves on a thread of its own whenever the folder has a bundle."""

import logging
import threading
from collections.abc import Callable
from typing import NamedTuple

from surefix._base import SurefixError
from surefix._gateway.config import load_config
from surefix._gateway.service import Daemon, Hints
from surefix._gateway.web import GatewayPages
from surefix_calibrator._setup.folder import BUNDLE_FILE, CONFIG_FILE, SITE_FILE, Folder

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.2  # between looks for a first bundle
_RETRY_SECONDS = 3.0  # after a start that failed
_STOP_SECONDS = 30.0  # a gateway first writes its state


class Serving(NamedTuple):
    """A running gateway, with its hints and its read-only pages."""

    daemon: Daemon
    hints: Hints
    pages: GatewayPages


class HostedGateway:
    """Keeps a gateway running on the folder's bundle, config and site file, from now until `close`.

    `clock` is a simulation's, or None for the real one.
    """

    def __init__(self, folder: Folder, clock: Callable[[], float] | None) -> None:
        self.serving: Serving | None = None
        self.failure: str | None = None  # why the folder's bundle is not being served
        self._folder = folder
        self._clock = clock
        self._served_settings: list[int] = []
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_serving, name="gateway", daemon=True)
        self._thread.start()

    def follow_settings(self) -> None:
        """Restart the gateway if its config or its site file has changed. It notices a new bundle by itself."""
        serving = self.serving
        if serving and self._settings_times() != self._served_settings:
            serving.daemon.stop()

    def close(self) -> None:
        """Stop the gateway, and wait for it to write its state."""
        self._closing.set()
        if serving := self.serving:
            serving.daemon.stop()
        self._thread.join(_STOP_SECONDS)

    def _keep_serving(self) -> None:
        while not self._closing.is_set():
            if not (self._folder / BUNDLE_FILE).exists():
                self._closing.wait(_LOOK_SECONDS)
                continue
            try:
                self._serve()
            except Exception as error:
                if str(error) != self.failure:
                    is_unexpected = not isinstance(error, SurefixError)
                    log.error("The gateway cannot start: %s", error, exc_info=is_unexpected)
                self.failure = str(error)
                self._closing.wait(_RETRY_SECONDS)
            finally:
                self.serving = None

    def _serve(self) -> None:
        self._served_settings = self._settings_times()
        config = load_config(self._folder / CONFIG_FILE)
        daemon = Daemon(config, self._clock)
        hints = Hints(config, daemon)
        self.serving = Serving(daemon, hints, GatewayPages(daemon, hints.current))
        self.failure = None
        if self._closing.is_set():  # `close` may have looked before there was a gateway to stop
            daemon.stop()
        threading.Thread(target=hints.watch, name="hints", daemon=True).start()
        daemon.serve()

    def _settings_times(self) -> list[int]:
        paths = [self._folder / name for name in (CONFIG_FILE, SITE_FILE)]
        return [path.stat().st_mtime_ns for path in paths if path.exists()]
