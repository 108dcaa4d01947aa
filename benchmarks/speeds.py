"""Circles of devices at 0 to 1.4 m/s in the simulated home, on both kinds of feed, with and without a check walk.

`validity` certifies on many check walks with slow fading, and counts those whose true coverage is below the promise.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from common import print_header, print_row, run_measured
from sites import FIGURES, Bundles, Outcome, as_exported, figures, one_by_one, run_parts, scans_in, spread, table_for
from surefix import InputError
from surefix._bundle import Bundle, read_bundle
from surefix_calibrator._evidence import with_labels
from surefix_calibrator._simulation import (
    HOME,
    START,
    Feed,
    LabeledReading,
    SimulatedSite,
    readings_along,
    stay,
    surveyed_readings,
    wander,
    with_slow_fading,
    write_long,
)

FEEDS: dict[Feed, int] = {"packets": 360, "means": 720}  # with the seconds of their check walk
PACES = {"0.3 m/s": (0.3, 0), "0.7 m/s": (0.7, 0), "1.4 m/s": (1.4, 0), "20 s stops": (1, 20), "60 s stops": (1, 60)}
SURVEY_SPOTS = 60
TEST_SECONDS = 1500
FADING_DB = 2.0
CHECK_WALKS = 30


def written(folder: Path, readings: Iterable[LabeledReading]) -> Path:
    """Write the readings to a file in the folder, over the last one, and return its path."""
    write_long(folder / "readings.csv", readings)
    return folder / "readings.csv"


def exported(folder: Path, site: SimulatedSite, feed: Feed, seed: int) -> Bundle:
    """Survey the simulated site with this feed, and return the exported bundle."""
    survey = written(folder, surveyed_readings(site, SURVEY_SPOTS, feed))
    run_measured("export", survey, "-o", folder / "home.surefix", "--seed", seed)
    return read_bundle(folder / "home.surefix")


def speeds(bundles: Bundles) -> None:
    """Print the figures for each feed and pace, with and without a check walk."""
    print_header("Feed", "Check walk", "Device", *FIGURES)
    folder = bundles.scratch
    for feed, walk_seconds in FEEDS.items():
        rows: dict[tuple[str, str], list[Outcome]] = {}
        for seed in bundles.seeds:
            site = SimulatedSite(seed, HOME)
            plain = exported(folder, site, feed, seed)
            walk = written(folder, readings_along(site, wander(site, walk_seconds), feed))
            walked = with_labels(plain, table_for(plain, walk))

            stays = [stay(place, 120, START + 1000 * number) for number, place in enumerate(site.places(60))]
            still = [reading for route in stays for reading in readings_along(site, route, feed)]
            tests = {"still": scans_in(plain, written(folder, still))}
            for pace, (speed, stop) in PACES.items():
                readings = readings_along(site, wander(site, TEST_SECONDS, speed, stop), feed)
                tests[pace] = scans_in(plain, written(folder, readings))
            singles = Outcome.of(plain, tests["still"], one_by_one(plain, tests["still"]))
            rows.setdefault(("no", "still, scan by scan"), []).append(singles)
            for has_walk, bundle in (("no", plain), ("yes", walked)):
                for pace, scans in tests.items():
                    rows.setdefault((has_walk, pace), []).append(as_exported(bundle, scans))
        for names, outcomes in rows.items():
            print_row(feed, *names, *figures(outcomes))


def validity(bundles: Bundles) -> None:
    """Print how many check walks give a certificate whose true coverage is below the promise."""
    print_header("Feed", "Walks", "Refused as short", "Radius, m", "True coverage", "Walks that under-cover")
    folder = bundles.scratch
    for feed, walk_seconds in FEEDS.items():
        site = SimulatedSite(bundles.seeds[0], HOME)
        plain = exported(folder, site, feed, bundles.seeds[0])

        def faded_walk(seconds: float, site: SimulatedSite = site, feed: Feed = feed) -> Path:
            readings = readings_along(site, wander(site, seconds), feed)
            return written(folder, with_slow_fading(site, readings, FADING_DB))

        truth = scans_in(plain, faded_walk(10 * walk_seconds))
        outcomes = []
        for _ in range(CHECK_WALKS):
            try:
                outcomes.append(as_exported(with_labels(plain, table_for(plain, faded_walk(walk_seconds))), truth))
            except InputError:
                continue
        coverage = [outcome.coverage for outcome in outcomes]
        radius = spread(outcome.mean_radius for outcome in outcomes)
        under = int((np.array(coverage) < 0.9).sum())
        print_row(feed, CHECK_WALKS, CHECK_WALKS - len(outcomes), radius, spread(coverage, share=True), under)


if __name__ == "__main__":
    run_parts(__doc__, {"speeds": speeds, "validity": validity})
