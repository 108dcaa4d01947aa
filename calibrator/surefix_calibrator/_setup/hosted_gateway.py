"""Runs the gateway inside `surefix run`, on a thread of its own, whenever the folder has a bundle."""

import logging
import queue
import threading
from collections.abc import Callable
from typing import NamedTuple

from surefix._base import InputError, SurefixError
from surefix._bundle import choose_runtime
from surefix._gateway.config import load_config
from surefix._gateway.core import Place
from surefix._gateway.service import Daemon, Hints
from surefix._gateway.web import GatewayPages
from surefix_calibrator._setup.folder import BUNDLE_FILE, CONFIG_FILE, Folder
from surefix_calibrator._setup.journal import Point

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.2  # between looks for a first bundle
_RETRY_SECONDS = 3.0  # after a start that failed
_LABEL_SECONDS = 5.0
_STOP_SECONDS = 30.0  # a gateway first writes its state
_LABEL_REFUSALS = {
    "label_without_fix": "That device has no recent fix for the label to go with. Wait until it is heard.",
    "label_outside_site": "That place is outside the site.",
    "too_many_labels": "Labels are coming too quickly. Wait a moment.",
}


class Serving(NamedTuple):
    """Holds a running gateway, with its hints and its read-only pages."""

    daemon: Daemon
    hints: Hints
    pages: GatewayPages


class HostedGateway:
    """Keeps a gateway running on the folder's bundle, config and site file, from now until `close`.

    `clock` is a simulation's, or None for the real one. Nothing is served while `is_void` returns true, because the
    gateway would go on calling its fixes certified.
    """

    def __init__(self, folder: Folder, clock: Callable[[], float] | None, is_void: Callable[[], bool]) -> None:
        self.serving: Serving | None = None
        self.failure: str | None = None  # why the folder's bundle is not being served
        self._folder = folder
        self._clock = clock
        self._is_void = is_void
        self._served_config_time = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_serving, name="gateway", daemon=True)
        self._thread.start()

    def follow_folder(self) -> None:
        """Restart the gateway if its config has changed, or stop it if its bundle is void.

        The gateway notices a new bundle or site file by itself.
        """
        serving = self.serving
        if serving and (self._is_void() or self._config_time() != self._served_config_time):
            serving.daemon.stop()

    def reload(self) -> None:
        """Have the gateway read its broker password and its TLS files again."""
        if serving := self.serving:
            serving.daemon.reload()

    def add_label(self, device: str, at: Point, floor: int | None) -> None:
        """Tell the gateway where a device is now. Raises InputError if it does not take the label."""
        serving = self.serving
        if serving is None:
            raise InputError("The gateway is not running, so it has no fix for a label to go with.")
        refusals: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        daemon = serving.daemon
        # Only the serving thread may touch the gateway.
        daemon.worker.changes.put(
            lambda gateway: refusals.put(gateway.add_label(device, Place(*at, floor), daemon.now()))
        )
        try:
            refusal = refusals.get(timeout=_LABEL_SECONDS)
        except queue.Empty:
            raise InputError("The gateway did not answer. Try again.") from None
        if refusal:
            raise InputError(_LABEL_REFUSALS.get(refusal, f"The label was not taken ({refusal})."))

    def close(self) -> None:
        """Stop the gateway, and wait for it to write its state."""
        self._closing.set()
        if serving := self.serving:
            serving.daemon.stop()
        self._thread.join(_STOP_SECONDS)

    def _keep_serving(self) -> None:
        """Run the gateway whenever there is a valid bundle, and try again if it fails, until `close` is called."""
        while not self._closing.is_set():
            if not (self._folder / BUNDLE_FILE).exists() or self._is_void():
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
        """Start a gateway on the folder's config, and block until it stops."""
        self._served_config_time = self._config_time()
        config = load_config(self._folder / CONFIG_FILE)
        choose_runtime(config.runtime)
        daemon = Daemon(config, self._clock)
        hints = Hints(config, daemon)
        self.serving = Serving(daemon, hints, GatewayPages(daemon, hints.current))
        self.failure = None
        if self._closing.is_set():  # `close` may have run before `self.serving` was set, and then it stopped nothing.
            daemon.stop()
        threading.Thread(target=hints.watch, name="hints", daemon=True).start()
        daemon.serve()

    def _config_time(self) -> int:
        return (self._folder / CONFIG_FILE).stat().st_mtime_ns
