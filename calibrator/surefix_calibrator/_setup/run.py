"""The set-up as a process. One thread listens to the broker, and the web server's threads answer the page."""

import logging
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
from surefix._gateway.web import ListenAddress
from surefix_calibrator._setup.address import page_urls, token_for
from surefix_calibrator._setup.antenna import Antenna
from surefix_calibrator._setup.folder import TOKEN_FILE, Folder
from surefix_calibrator._setup.launch import Launch
from surefix_calibrator._setup.routes import Routes
from surefix_calibrator._setup.server import SetupServer
from surefix_calibrator._setup.session import Session
from surefix_calibrator._survey import Row

log = logging.getLogger(__name__)

_TURN_SECONDS = 0.2  # between writes of the tag's readings, and so the most of them that a kill can lose
_LOCK_PATIENCE = 0.05  # seconds; 5 cm of a walk


class Setup:
    """The page for the folder at `path`, served at `address` from now until `close`.

    Taps and readings are stamped by `clock`. A new folder's check walk is drawn from `seed`, or else at random.
    Raises InputError if the folder, the address or the config is unusable.
    """

    def __init__(
        self,
        path: Path,
        config: Config,
        address: ListenAddress,
        clock: Callable[[], float] = time.time,
        seed: int | None = None,
    ) -> None:
        self._lock = threading.Lock()
        self._told = ""
        self._heard: list[tuple[Row, str]] = []  # with their feeds, until the session is free to take them
        self._antenna = Antenna(config, clock)
        given_token = read_secret(config.http_token_file, "SUREFIX_HTTP_TOKEN")
        with ExitStack() as cleanups:
            folder = cleanups.enter_context(closing(Folder(path)))
            self._session = Session(folder, folder.open_journal(seed), config, clock)
            self._launch = Launch(self._session, address.port)
            token = token_for(address, given_token, folder / TOKEN_FILE)
            routes = Routes(self._session, self._launch, self._antenna, self._lock)
            self._server = cleanups.enter_context(SetupServer(address, token, routes.readers, routes.writers))
            self._cleanups = cleanups.pop_all()
        self.address = self._server.address
        self.urls = page_urls(self.address, token)
        self._server.start()

    @property
    def is_connected(self) -> bool:
        return self._antenna.problem is None

    def turn(self, seconds: float = _TURN_SECONDS) -> int:
        """Listen for so long, and do what has come due. Returns how many readings the session was given."""
        self._heard += self._antenna.listen(seconds)
        if self._antenna.problem:
            self._tell(f"No broker at {self._antenna.address}: {self._antenna.problem}. Trying again")
        # Readings are stamped as they are read, so this thread must not wait while a large survey is counted.
        if not self._lock.acquire(timeout=_LOCK_PATIENCE):
            return 0
        heard = self._heard
        self._heard = []
        try:
            self._session.hear(heard)
            self._session.census.forget(self._antenna.take_former_names())
            self._session.doubt = self._antenna.doubt_about(self._session.journal.tag or "")
            self._launch.turn()
        except (SurefixError, OSError) as error:
            self._tell(str(error))
        finally:
            self._lock.release()
        return len(heard)

    def close(self) -> None:
        """Stop serving, and leave the folder's files up to date."""
        self._server.shutdown()
        self._antenna.close()
        with self._lock, self._cleanups:
            self._session.hear(self._heard)
            self._launch.close()
            self._session.write_tables()

    def _tell(self, problem: str) -> None:
        if problem != self._told:
            self._told = problem
            log.warning("%s", problem)


def run_setup(path: Path, config: Config, address: ListenAddress) -> None:
    """Print where the page is, and serve it until Ctrl-C. Raises InputError if it cannot be started."""
    stopping = threading.Event()
    with closing(Setup(path, config, address)) as setup:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stopping.set())
        _announce(setup.urls, setup.address)
        while not stopping.is_set():
            setup.turn()
    print(f"Everything is saved in {path}. The same command goes on from here.")


def _announce(urls: list[str], address: ListenAddress) -> None:
    likeliest, *others = urls
    print(f"Set-up page at {likeliest}")
    for url in others:
        print(f"         or at {url}")
    # Half blocks make the code square in half the lines, where the terminal has them.
    has_blocks = (sys.stdout.encoding or "").lower().startswith("utf")
    segno.make_qr(likeliest).terminal(compact=has_blocks, border=2)
    if address.is_loopback:
        print(f"Only this machine can open it. For a phone, add: --http 0.0.0.0:{address.port}")
    else:
        print("Scan the code with a phone on the same network. Anyone who has the address can change the site.")
    print("Ctrl-C stops it, and loses nothing.", flush=True)
