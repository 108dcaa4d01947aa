"""From an empty folder to certified fixes: how long it takes a surveyor, and what the circles are then worth.

A scripted surveyor drives `surefix setup` in Chromium at a phone's size, in the simulated 12 by 9 m home, through a
real broker. Then a fresh walk, and a tag at fresh spots, are played to the gateway that the page started. The
set-up's clock is simulated, so a run takes a minute or two.
"""

import argparse
import json
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
from playwright.sync_api import Page, expect, sync_playwright

from common import print_header, print_machine, print_row
from simulated_home import TAG, SimulatedHome
from surefix import Fix
from surefix._base import Floats
from surefix._geometry import Site
from surefix._mqtt import Connection
from surefix_calibrator._replay import send_paced
from surefix_calibrator._simulation import Feed, Route, readings_along, stay, wander
from surefix_export._demo import local_broker
from surveyor import PLAN_MARGIN, PLAN_PIXELS_PER_METRE, Surveyor

_FEEDS: dict[Feed, str] = {"packets": "Raw packets", "means": "ESPresense-like"}
_FRESH_WALK_SECONDS = 900.0
_FRESH_SPOTS = 40
_SECONDS_PER_SPOT = 30.0
_BETWEEN_ROUTES = 400.0  # seconds, after which the gateway has forgotten where the tag was
_MESSAGES_PER_SECOND = 2000.0
_QUIET_SECONDS = 3.0  # without a fix, after which the gateway has answered all that it will


class Trial(NamedTuple):
    """Shares of a route's fixes, and their mean radius in metres."""

    fixes: int
    certified: float
    covered: float  # by a certified circle, as a share of all the fixes
    radius: float


class Outcome(NamedTuple):
    minutes: dict[str, float]  # of the surveyor's time, by step
    walking: Trial
    still: Trial


def first_site(
    page: Page, folder: Path, broker: str, feed: Feed, seed: int, look: Callable[[str], None] = lambda _: None
) -> Outcome:
    """Set up the home in `folder`, and try the result. `seed` decides the radio's noise, the taps and the route."""
    folder.mkdir(parents=True)
    with closing(SimulatedHome(folder, broker, feed, seed)) as home:
        surveyor = Surveyor(page, home, seed, look)
        minutes = {}
        for step in (surveyor.choose_tag, surveyor.draw_plan, surveyor.survey, surveyor.check_walk, surveyor.calibrate):
            start = home.now
            step()
            minutes[step.__name__] = (home.now - start) / 60

        walk = wander(home.site, _FRESH_WALK_SECONDS, start=home.now + _BETWEEN_ROUTES)
        starts = walk.times[-1] + _BETWEEN_ROUTES * np.arange(1, _FRESH_SPOTS + 1)
        places = home.site.places(_FRESH_SPOTS)
        stays = [stay(place, _SECONDS_PER_SPOT, start) for place, start in zip(places, starts, strict=True)]
        outcome = Outcome(minutes, _tried(home, feed, [walk]), _tried(home, feed, stays))
        expect(page.locator("#guide")).to_contain_text("Live and certified")
        look("live")
    return outcome


def _tried(home: SimulatedHome, feed: Feed, routes: list[Route]) -> Trial:
    """The routes are played as a recording, on Surefix's own topics, so that the gateway goes by their times."""
    fixes: list[Fix] = []
    messages = []
    for route in routes:
        for reading in readings_along(home.site, route, feed, TAG):
            payload = {"device": TAG, "rssi": reading.rssi, "time": reading.time, "recorded": True}
            messages.append((f"surefix/readings/{reading.receiver}", json.dumps(payload).encode(), False))

    def receive(topic: str, payload: bytes, retained: bool) -> None:
        fixes.append(msgspec.json.decode(payload, type=Fix))

    with closing(Connection(home.config, [f"surefix/positions/{TAG}"], receive)) as connection:
        connection.connect()
        send_paced(connection, messages, _MESSAGES_PER_SECOND)
        count = -1
        while count < len(fixes):
            count = len(fixes)
            deadline = time.monotonic() + _QUIET_SECONDS
            while time.monotonic() < deadline:
                connection.turn(0.1)

    whole = Route(np.concatenate([one.times for one in routes]), np.concatenate([one.places for one in routes]))
    # A window that closes after its route has ended belongs to no place.
    fixes = [fix for fix in fixes if any(one.times[0] <= (fix.time or 0) <= one.times[-1] for one in routes)]
    certified = [fix for fix in fixes if fix.certified]
    radius = np.array([fix.radius for fix in certified], dtype=np.float64)
    placed = _in_the_home(np.array([(fix.x, fix.y) for fix in certified], dtype=np.float64), home.folder)
    error = np.linalg.norm(placed - whole.at(np.array([fix.time for fix in certified], dtype=np.float64)), axis=1)
    return Trial(len(fixes), len(certified) / len(fixes), float((error <= radius).sum() / len(fixes)), radius.mean())


def _in_the_home(places: Floats, folder: Path) -> Floats:
    """True metres for (n, 2) places on the plan, whose scale came from two taps and so is a little off."""
    (plan,) = Site(folder / "site.toml").plans
    pixels = (places.reshape(-1, 2) - plan.origin) / plan.metres_per_pixel
    return np.asarray(pixels / PLAN_PIXELS_PER_METRE - PLAN_MARGIN)


def _photographer(page: Page, folder: Path | None, prefix: str) -> Callable[[str], None]:
    def look(name: str) -> None:
        if folder is None or (folder / f"{prefix}-{name}-light.png").exists():
            return
        page.emulate_media(color_scheme="dark")
        page.screenshot(path=folder / f"{prefix}-{name}-dark.png")
        page.emulate_media(color_scheme="light")
        page.screenshot(path=folder / f"{prefix}-{name}-light.png")

    return look


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feed", choices=_FEEDS, action="append", help="Only this kind of receiver (default: both).")
    parser.add_argument("--runs", type=int, default=3, help="So many surveyors for each (default: 3).")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="Keep the folders here, and a picture of each screen.")
    args = parser.parse_args()

    print_machine()
    print_header(
        "Receivers", "Minutes in all", "Tag, plan, survey, check walk, calibration", "Certified",
        "Walking: covered", "Radius, m", "Still: covered", "Radius, m",
    )  # fmt: skip
    expect.set_options(timeout=60_000)
    with (
        tempfile.TemporaryDirectory() as scratch,
        local_broker(Path(scratch)) as (_, broker),
        sync_playwright() as tool,
    ):
        browser = tool.chromium.launch(executable_path=shutil.which("chromium"))
        for feed in args.feed or _FEEDS:
            for seed in range(args.runs):
                with browser.new_page() as page:
                    look = _photographer(page, args.keep, feed)
                    minutes, walking, still = first_site(
                        page, Path(args.keep or scratch, f"{feed}-{seed}"), broker, feed, seed, look
                    )
                print_row(
                    _FEEDS[feed],
                    f"{sum(minutes.values()):.1f}",
                    ", ".join(f"{part:.1f}" for part in minutes.values()),
                    f"{min(walking.certified, still.certified):.0%}",
                    *(cell for trial in (walking, still) for cell in (f"{trial.covered:.1%}", f"{trial.radius:.1f}")),
                )


if __name__ == "__main__":
    main()
