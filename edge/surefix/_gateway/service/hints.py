"""Explains why a gateway that runs without error may still be of no use. The hints go to the log and the map.

A thread of its own reads the gateway's counters, and changes nothing. It investigates silence only until the first fix.
So a working gateway pays nothing for it, and a building that empties at night raises no hint.
"""

import logging
import threading
import time

from surefix._gateway.config import Config
from surefix._gateway.service.daemon import Daemon
from surefix._gateway.service.feed_probe import FeedProbe
from surefix._gateway.service.process import tune_process
from surefix._geometry import site_problems
from surefix._locate import Engine

log = logging.getLogger(__name__)

# All of these are in seconds.
_LOOK_EVERY = 1.0
_GRACE = 4.0  # that the gateway may be online without a fix before the broker is probed
_FIRST_PAUSE = 10.0  # between probes. It doubles, so that a gateway left silent does not fill the broker's log
_LONGEST_PAUSE = 300.0


class Hints:
    """Keeps the list of hints that apply now. Each is logged once, when it first applies."""

    def __init__(self, config: Config, daemon: Daemon) -> None:
        self._config = config
        self._daemon = daemon
        self._about_site: list[str] = []
        self._about_silence: list[str] = []
        self._checked_engine: Engine | None = None
        self._logged: set[str] = set()

    def current(self) -> list[str]:
        """Return the hints that apply now. Each is a whole sentence or two, with the remedy."""
        silence = self._about_silence if self._is_silent() else []
        return silence + self._about_shared_ids() + self._about_site

    def start(self) -> None:
        """Give the hints about the site at once, and watch for the rest until the process ends."""
        self._check_site()
        tune_process()  # this must come first, or the allocator would give the new thread a heap of its own
        threading.Thread(target=self.watch, name="hints", daemon=True).start()

    def watch(self) -> None:
        """Keep the hints up to date, on this thread, until the gateway stops."""
        probe = FeedProbe(self._config, self._is_silent)
        pause = _FIRST_PAUSE
        probe_at = time.monotonic() + _GRACE
        while not self._daemon.is_stopping:
            time.sleep(_LOOK_EVERY)
            self._check_site()
            self._log(self._about_shared_ids())
            if not self._is_silent():
                probe_at = time.monotonic() + _GRACE
            elif time.monotonic() >= probe_at:
                self._check_silence(probe.talking_feeds())
                probe_at = time.monotonic() + pause
                pause = min(2 * pause, _LONGEST_PAUSE)

    def _is_silent(self) -> bool:
        """Return whether the gateway is connected and has not yet published a fix."""
        answered = self._daemon.gateway.answered
        return self._daemon.link.ready and answered[True] + answered[False] == 0

    def _check_site(self) -> None:
        """Work out and log the hints about the site, if the bundle or the site file has changed."""
        engine = self._daemon.gateway.engine
        if engine is not self._checked_engine:
            self._checked_engine = engine
            try:
                self._about_site = _site_hints(self._config, engine)
            except Exception:  # a failed hint must not stop the gateway
                log.exception("The site file could not be checked. Serving goes on")
            self._log(self._about_site)

    def _check_silence(self, talking_feeds: list[str]) -> None:
        """Work out why no fix has been published. `talking_feeds` are the unread feeds that have messages."""
        if not self._is_silent():
            return
        hints = [
            f"Messages of the {name} feed are on the broker, but this gateway does not read them. "
            f"Add --feed {name}, or add it to `feeds` in the config."
            for name in talking_feeds
        ]
        gateway = self._daemon.gateway
        junk_causes = sorted(set(dict(gateway.junk)) - {"not_allowed", "retained"})
        if gateway.junk["not_allowed"]:
            hints.append(self._nothing_allowed())
        elif junk_causes:
            hints.append(
                f"Messages arrive, but none has been usable ({', '.join(junk_causes)}). "
                "docs/formats.md and docs/feeds.md show what is expected."
            )
        elif not hints and gateway.received == gateway.junk["retained"]:  # no live message has come
            hints.append(
                f"No reading has arrived on {', '.join(gateway.intake.subscriptions)}. Check that the receivers "
                "publish to this broker, that its access rules let the gateway read them, and that --feed names "
                "their system."
            )
        self._about_silence = hints
        self._log(hints)

    def _nothing_allowed(self) -> str:
        heard = ", ".join(map(repr, tuple(self._daemon.gateway.intake.turned_away)))
        return f"Devices are heard, but --allow matches none of them. Give ids as the receivers do, such as {heard}."

    def _about_shared_ids(self) -> list[str]:
        """Return a hint for each device in the config whose id several tags have sent."""
        return [
            f"Several tags have sent the id of {name!r}, so each goes by its MAC address instead. Give each tag an id "
            "of its own, or put its MAC address in [aliases]."
            for name in sorted(self._daemon.gateway.intake.identities.shared)
        ]

    def _log(self, hints: list[str]) -> None:
        """Log each hint that has not been logged before."""
        for hint in hints:
            if hint not in self._logged:
                self._logged.add(hint)
                log.warning("Hint: %s", hint)


def _site_hints(config: Config, engine: Engine) -> list[str]:
    """Return hints about mistakes in the site file, and about what Home Assistant needs from it."""
    settings = engine.bundle.settings
    site = engine.site
    rooms = site.rooms if site else []
    hints = site_problems(rooms, engine.bundle.reference.places, settings.frame, has_floors=bool(settings.floors))
    is_on_earth = settings.frame.crs != "local" or (site is not None and site.georeference is not None)
    if config.home_assistant and not rooms and not is_on_earth:
        lack = "the site file has neither rooms nor a georeference" if site else "there is no site file"
        hints.append(
            f"Home Assistant will not show where devices are, because {lack}. Give --site a file with rooms, for "
            "room sensors, or with a georeference, for trackers. docs/site-file.md shows both."
        )
    return hints
