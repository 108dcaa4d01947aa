"""Starts and stops the parts of `surefix run`.

One thread listens to every feed for the page, one is the gateway, and the web server's threads answer requests.
"""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

import segno

from surefix._base import SurefixError, read_secret
from surefix._gateway.config import Config
from surefix._gateway.service import tune_process
from surefix_calibrator._setup.access import Access, PageOptions, page_urls
from surefix_calibrator._setup.all_feeds import AllFeedsListener
from surefix_calibrator._setup.calibration import Calibration
from surefix_calibrator._setup.folder import Folder
from surefix_calibrator._setup.hosted_gateway import HostedGateway
from surefix_calibrator._setup.routes import Routes
from surefix_calibrator._setup.server import SetupServer
from surefix_calibrator._setup.service_file import service_unit
from surefix_calibrator._setup.session import Session
from surefix_calibrator._survey import Row

log = logging.getLogger(__name__)

_TURN_SECONDS = 0.2  # between writes of the tag's readings, and so the most of them that a kill can lose
_LOCK_PATIENCE = 0.05  # seconds; 5 cm of a walk


class Setup:
    """Serves the folder at `path`, with its page and its gateway, from now until `close`.

    A simulation may give its own `clock`, and the `seed` from which a new folder's rings are drawn.
    Raises InputError if the folder, the address or the config is unusable.
    """

    def __init__(
        self,
        path: Path,
        config: Config,
        options: PageOptions,
        clock: Callable[[], float] | None = None,
        seed: int | None = None,
    ) -> None:
        self._lock = threading.Lock()
        self._told = ""
        self._heard: list[tuple[Row, str]] = []  # with their feeds, until the session is free to take them
        self._listener = AllFeedsListener(config, clock or time.time)
        given_token = read_secret(config.http_token_file, "SUREFIX_HTTP_TOKEN")
        with ExitStack() as cleanups:
            folder = cleanups.enter_context(closing(Folder(path)))
            self._session = Session(folder, folder.open_journal(seed), config, clock or time.time)
            folder.make_private()
            self._calibration = Calibration(self._session)
            access = Access(options, given_token, folder)
            self._server = cleanups.enter_context(SetupServer(options.address, access))
            gateway = HostedGateway(folder, clock, lambda: self._calibration.is_void)
            self.gateway = cleanups.enter_context(closing(gateway))
            self._cleanups = cleanups.pop_all()
        self.address = self._server.address
        self.urls = page_urls(self.address, access.token)
        self.view_url = page_urls(self.address, access.view_token)[0] if access.view_token else None
        proxy_flags = ["--trust-proxy", options.trusted_proxy] if options.trusted_proxy else []
        # If the token came from an environment variable, the service must not start without that variable. Otherwise,
        # on loopback, it would ask for no token, and anyone on the machine could change the site.
        is_token_a_variable = bool(given_token) and not config.http_token_file
        unit = service_unit(folder.path, ["--http", str(self.address), *proxy_flags], is_token_a_variable)
        self._server.site = Routes(
            self._session, self._calibration, self._listener, self.gateway, self._lock, unit, access.view_token
        )
        self._server.start()

    @property
    def is_connected(self) -> bool:
        """Return whether the page's listener has reached the broker."""
        return self._listener.problem is None

    @property
    def is_calibrating(self) -> bool:
        """Return whether an export is running, or is about to start."""
        with self._lock:
            return self._calibration.is_busy

    def turn(self, seconds: float = _TURN_SECONDS) -> int:
        """Listen for `seconds`, then update the session, the calibration and the gateway.

        Return how many readings the session was given. If a request holds the lock, the readings wait for the next
        turn.
        """
        self._heard += self._listener.listen(seconds)
        if self._listener.problem:
            self._tell(f"No broker at {self._listener.address}: {self._listener.problem}. Trying again")
        # A reading gets its time when this thread reads it, so a long wait for the lock would make the times late.
        # Another thread may hold the lock for long while it counts a large survey.
        if not self._lock.acquire(timeout=_LOCK_PATIENCE):
            return 0
        heard = self._heard
        self._heard = []
        try:
            self._session.hear(heard)
            self._session.census.forget(self._listener.take_former_names())
            self._session.doubt = self._listener.doubt_about(self._session.journal.tag or "")
            self._listener.use_names_of(self._session.config)
            self._calibration.turn()
            self.gateway.follow_folder()
        except (SurefixError, OSError) as error:
            self._tell(str(error))
        except Exception as error:  # noqa: BLE001 - a fault in set-up must not stop the gateway
            self._tell(f"Set-up failed, and the gateway goes on: {error!r}", with_traceback=True)
        finally:
            self._lock.release()
        return len(heard)

    def close(self) -> None:
        """Stop serving, and leave the folder's files up to date."""
        self._server.shutdown()
        self._listener.close()
        with self._lock, self._cleanups:
            self._session.hear(self._heard)
            self._calibration.close()
            self._session.write_tables()

    def _tell(self, problem: str, with_traceback: bool = False) -> None:
        """Log a problem, unless it is the same as the last one."""
        if problem != self._told:
            self._told = problem
            log.warning("%s", problem, exc_info=with_traceback)


def run_folder(path: Path, config: Config, options: PageOptions) -> None:
    """Print where the page is, and serve until SIGINT or SIGTERM. Raises InputError if it cannot be started."""
    os.umask(0o077)  # for the gateway's state and for what export writes
    tune_process()
    stopping = threading.Event()
    with closing(Setup(path, config, options)) as setup:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stopping.set())
        if hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, lambda *_: setup.gateway.reload())
        _announce(setup)
        while not stopping.is_set():
            setup.turn()
    print(f"Everything is saved in {path}. The same command goes on from here.")


def _announce(setup: Setup) -> None:
    """Print the page's addresses, with a QR code of the likeliest, and say who can open it."""
    likeliest, *others = setup.urls
    print(f"Set-up page at {likeliest}")
    for url in others:
        print(f"         or at {url}")
    # Half blocks make the code square in half the lines, where the terminal has them.
    has_blocks = (sys.stdout.encoding or "").lower().startswith("utf")
    segno.make_qr(likeliest).terminal(compact=has_blocks, border=2)
    if setup.address.is_loopback:
        print(f"Only this machine can open it. For a phone, add: --http 0.0.0.0:{setup.address.port}")
    else:
        print("Scan the code with a phone on the same network. Anyone who has that address can change the site.")
    if setup.view_url:
        print(f"To let someone only view the map, give them {setup.view_url}")
    print("Ctrl-C stops it, and loses nothing.", flush=True)
