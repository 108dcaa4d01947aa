"""`surefix demo`: calibrate, start a broker and the real daemon, stream scans, and measure the coverage."""

import signal
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import numpy as np

from surefix._base import InputError, SurefixError
from surefix._bundle import Bundle, write_bundle
from surefix._certify import with_pool
from surefix._feeds import recorded_messages, send_paced
from surefix._locate import Fix, evaluate
from surefix._mqtt import BrokerConfig, Connection
from surefix._signals import Labels, Scans
from surefix._tables import TableOptions, read_table, require_frame
from surefix_calibrator._simulation import RECEIVERS, SIZE, SimulatedSite, write_site_file, write_wide
from surefix_export._demo.local_broker import free_port, local_broker, running
from surefix_export._pipeline import Recipe, build

_TAGS = ("forklift", "pallet-7", "scanner", "trolley", "badge-12", "drill")
_STEPS = 250
_STREAM_SECONDS = 12.0
_FIXES_SHOWN = 25


@dataclass(frozen=True)
class Demo:
    """What to show: a simulated site, unless both files are given."""

    survey: Path | None
    scans: Path | None
    options: TableOptions
    seed: int
    keep_running: bool


def run_demo(demo: Demo) -> None:
    if bool(demo.survey) != bool(demo.scans):
        raise InputError("A demo on real data needs both --survey FILE and --scans FILE.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the broker and daemon stop too
    with TemporaryDirectory(prefix="surefix-demo-") as name:
        folder = Path(name)
        bundle, scans = (
            _real_site(demo, demo.survey, demo.scans)
            if demo.survey and demo.scans
            else _simulated_site(folder, demo.seed)
        )
        write_bundle(bundle, folder / "site.surefix")
        _say(f"\n{bundle.certificate.in_words()}\n")
        with local_broker(folder) as (broker, url):
            address = f"127.0.0.1:{free_port()}"
            serve = [sys.executable, "-m", "surefix", "serve", folder / "site.surefix", "--broker", url]
            serve += ["--state", folder / "state", "--http", address]
            with running(serve + ([] if demo.survey else ["--site", folder / "site.toml"]), start_new_session=True):
                watcher = _Watcher(url, len(scans))
                _say(f"{broker} is at {url}, and the live map at http://{address}/")
                fixes = watcher.stream(scans)
                _say(f"\n{evaluate(fixes, scans.labels, bundle.settings.frame).in_words()}")
                if doubted := [fix.reason for fix in fixes if fix.radius and not fix.certified]:
                    _say(f"{len(doubted)} of those circles were marked as not certified ({doubted[-1]}).")
                if not demo.survey:
                    _say("This site is simulated. A real one will give other figures.")
                if demo.keep_running:
                    _say(f"Still streaming to http://{address}/ until Ctrl-C.")
                    watcher.stream_for_ever(scans)


def _say(text: str) -> None:
    print(text, flush=True)


def _real_site(demo: Demo, survey_path: Path, scans_path: Path) -> tuple[Bundle, Scans]:
    options = demo.options
    survey = read_table(survey_path, options, labeled=True)
    live = read_table(scans_path, replace(options, positions=None).like_survey(survey.crs), labeled=True)
    bundle = build([survey], Recipe(seed=demo.seed, not_heard=options.not_heard or ())).bundle
    require_frame(live, bundle.settings.frame)
    return bundle, live.scans(bundle.settings.window)


def _simulated_site(folder: Path, seed: int) -> tuple[Bundle, Scans]:
    _say(
        f"This site is simulated: {SIZE[0]:g} by {SIZE[1]:g} m, "
        f"with {len(RECEIVERS)} receivers and {len(_TAGS)} moving tags."
    )
    site = SimulatedSite(seed)
    site.write_survey(folder / "survey.csv", spots=240, scans_per_spot=8)
    write_wide(folder / "unlabeled.csv", site.scans(site.places(5000)))
    write_site_file(folder / "site.toml")
    bundle = build([read_table(folder / "survey.csv", TableOptions(), labeled=True)], Recipe(seed=seed)).bundle
    bundle = with_pool(bundle, read_table(folder / "unlabeled.csv", TableOptions(), labeled=False))
    places = np.concatenate(list(islice(site.walk(len(_TAGS)), _STEPS)))
    unknown, devices = np.full(len(places), np.nan), np.array(_TAGS * _STEPS, dtype=object)
    labels = Labels(unknown, devices, places, unknown, np.full(len(places), "", dtype=object))
    return bundle, Scans(RECEIVERS, site.scans(places), labels)


class _Watcher:
    """A publisher and a subscriber, as any user's program would be."""

    def __init__(self, url: str, expected: int) -> None:
        self._fixes: list[Fix] = []
        self._expected, self._online = expected, False
        self._link = Connection(BrokerConfig(broker=url), ["surefix/status", "surefix/positions/+"], self._receive)
        self._link.connect()
        self._wait_for(lambda: self._online, "The gateway did not start. Its message is above.")

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == "surefix/status":
            self._online = payload == b"online"
        elif len(self._fixes) < self._expected:
            fix = msgspec.json.decode(payload, type=Fix)
            if len(self._fixes) % (self._expected // _FIXES_SHOWN + 1) == 0:
                place = f"at {fix.x}, {fix.y} within {fix.radius} m" if fix.radius else "has no position"
                _say(f"  {fix.device} {place}" + "".join(f" ({note})" for note in (fix.room, fix.reason) if note))
            self._fixes.append(fix)

    def _wait_for(self, done: Callable[[], bool], failure: str) -> None:
        deadline = time.monotonic() + 30
        while not done():
            if time.monotonic() > deadline or not self._link.is_open:
                raise SurefixError(failure)
            self._link.turn(0.05)

    def stream(self, scans: Scans) -> list[Fix]:
        """The fixes, which one gateway gives in the order of the scans."""
        _say(f"Streaming {len(scans):,} scans. Some of the fixes, as they arrive:")
        send_paced(self._link, recorded_messages(scans, "surefix"), min(max(len(scans) / _STREAM_SECONDS, 20), 500))
        self._wait_for(lambda: len(self._fixes) == len(scans), "The gateway did not answer every scan.")
        return self._fixes

    def stream_for_ever(self, scans: Scans) -> None:
        while True:
            send_paced(self._link, recorded_messages(scans, "surefix"), len(_TAGS))
