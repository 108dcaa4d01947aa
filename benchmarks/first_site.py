"""Measures how long set-up takes, from an empty folder to a dot and to certified fixes, and how good the circles are.

A scripted surveyor drives `surefix run` in Chromium at a phone's size, in the simulated 12 by 9 m home, through a
real broker. After each stage, a tag at fresh spots and on a fresh walk is played to its gateway. The
clock is simulated, and an export counts as its processor time, so a run takes a few minutes.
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
from simulated_home import SimulatedHome
from surefix import Fix
from surefix._base import Floats
from surefix._geometry import Site
from surefix._mqtt import Connection, Outgoing
from surefix_calibrator._simulation import Feed, Route, readings_along, stay, wander
from surefix_export._demo import local_broker
from surveyor import PHONE, PLAN_MARGIN, PLAN_PIXELS_PER_METRE, Surveyor

_FEEDS: dict[Feed, str] = {"packets": "Raw packets", "means": "ESPresense-like"}
_DESKTOP = (1280, 800)  # pixels
_FRESH_WALK_SECONDS = 900.0
_FRESH_SPOTS = 100
_SECONDS_PER_SPOT = 30.0
_BETWEEN_ROUTES = 400.0  # seconds, after which the gateway has forgotten where the tag was
_MESSAGES_AT_ONCE = 500
_PATIENCE = 60.0  # seconds, for the gateway to answer those
_QUIET_SECONDS = 3.0  # without a fix, after which the gateway has answered all that it will


class Trial(NamedTuple):
    """Shares of a route's fixes, and their mean radius in metres."""

    fixes: int
    certified: float
    covered: float  # by a certified circle, as a share of all the fixes
    radius: float


class Stage(NamedTuple):
    """The minutes that one stage of set-up took, and how the circles did afterwards on still devices."""

    minutes: float
    still: Trial


def to_first_dot(surveyor: Surveyor, home: SimulatedHome) -> float:
    """Fill in the forms until the dot shows, and return the minutes that it took."""
    start = home.now
    surveyor.choose_tag()
    surveyor.draw_plan()
    surveyor.place_receivers()
    return (home.now - start) / 60


def run_stage(work: Callable[[], None], home: SimulatedHome, feed: Feed, spots: int = _FRESH_SPOTS) -> Stage:
    """Time the surveyor's `work`, and then play a tag at so many fresh spots to the gateway."""
    start = home.now
    work()
    minutes = (home.now - start) / 60
    starts = home.now + _BETWEEN_ROUTES * np.arange(spots)
    places = home.site.places(spots)
    stays = [stay(place, _SECONDS_PER_SPOT, start) for place, start in zip(places, starts, strict=True)]
    return Stage(minutes, _tried(home, feed, stays, f"sitter-{work.__name__}"))


def _print_first_site(surveyor: Surveyor, home: SimulatedHome, feed: Feed, stops_only: bool) -> None:
    """Set up the home, and print a row after each stage. The minutes are counted from the empty folder."""
    minutes = to_first_dot(surveyor, home)
    print_row(_FEEDS[feed], "A dot", f"{minutes:.1f}", *[""] * 6)
    stages = {"The stops": surveyor.stop_at_rings}
    if not stops_only:
        stages |= {"Improve": surveyor.improve, "The walk": surveyor.walk}
    for name, work in stages.items():
        stage = run_stage(work, home, feed)
        minutes += stage.minutes
        after_the_spots = home.now + _BETWEEN_ROUTES * _FRESH_SPOTS
        walk = wander(home.site, _FRESH_WALK_SECONDS, start=after_the_spots)
        walking = _tried(home, feed, [walk], f"walker-{work.__name__}")
        print_row(_FEEDS[feed], name, f"{minutes:.1f}", *_cells(stage.still), *_cells(walking))


def _tried(home: SimulatedHome, feed: Feed, routes: list[Route], device: str) -> Trial:
    """Play the routes as a recording, on Surefix's own topics, so that the gateway goes by their times."""
    fixes: list[Fix] = []
    messages: list[Outgoing] = []
    for route in routes:
        for reading in readings_along(home.site, route, feed, device):
            payload = {"device": device, "rssi": reading.rssi, "time": reading.time, "recorded": True}
            messages.append((f"surefix/readings/{reading.receiver}", json.dumps(payload).encode(), False))

    def receive(topic: str, payload: bytes, retained: bool) -> None:
        fixes.append(msgspec.json.decode(payload, type=Fix))

    with closing(Connection(home.config, [f"surefix/positions/{device}"], receive)) as connection:
        connection.connect()
        _send_without_loss(connection, messages, home)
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


def _send_without_loss(connection: Connection, messages: list[Outgoing], home: SimulatedHome) -> None:
    """Send the messages no faster than the gateway answers, so that a busy machine does not make it drop any."""
    for start in range(0, len(messages), _MESSAGES_AT_ONCE):
        batch = messages[start : start + _MESSAGES_AT_ONCE]
        due = home.messages_answered + len(batch)
        deadline = time.monotonic() + _PATIENCE
        connection.send(batch)
        connection.drain()
        while home.messages_answered < due:
            if time.monotonic() > deadline:
                raise SystemExit("The gateway did not get every message.")
            connection.turn(0.02)


def _in_the_home(places: Floats, folder: Path) -> Floats:
    """Return true metres for (n, 2) places on the plan, whose scale came from two taps and so is a little off."""
    (plan,) = Site(folder / "site.toml").plans
    pixels = (places.reshape(-1, 2) - plan.origin) / plan.metres_per_pixel
    return np.asarray(pixels / PLAN_PIXELS_PER_METRE - PLAN_MARGIN)


def _cells(trial: Trial) -> list[str]:
    return [f"{trial.certified:.0%}", f"{trial.covered:.1%}", f"{trial.radius:.1f}"]


def _photographer(page: Page, folder: Path | None, prefix: str) -> Callable[[str], None]:
    def look(name: str) -> None:
        if folder is None or (folder / f"{prefix}-{name}-{PHONE[0]}-light.png").exists():
            return
        for width, height in (_DESKTOP, PHONE):
            page.set_viewport_size({"width": width, "height": height})
            for scheme in ("dark", "light"):
                page.emulate_media(color_scheme=scheme)
                page.screenshot(path=folder / f"{prefix}-{name}-{width}-{scheme}.png")

    return look


def main() -> None:
    """Print a table with a row for each stage of each surveyor."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feed", choices=_FEEDS, action="append", help="Only this kind of receiver (default: both).")
    parser.add_argument("--runs", type=int, default=3, help="So many surveyors for each (default: 3).")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="Keep the folders here, and a picture of each screen.")
    parser.add_argument("--stops-only", action="store_true", help="Leave out Improve and the walk.")
    args = parser.parse_args()

    print_machine()
    print_header(
        "Receivers", "After", "Minutes in all", "Still: certified", "Covered", "Radius, m",
        "Walking: certified", "Covered", "Radius, m",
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
                folder = Path(args.keep or scratch, f"{feed}-{seed}")
                with browser.new_page() as page, closing(SimulatedHome(folder, broker, feed, seed)) as home:
                    surveyor = Surveyor(page, home, seed, _photographer(page, args.keep, feed))
                    _print_first_site(surveyor, home, feed, args.stops_only)


if __name__ == "__main__":
    main()
