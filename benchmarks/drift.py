"""On the simulated site: false alarms, scans needed to notice a fault, and the guarantee after recalibration."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np

from common import print_header, print_machine, print_row
from surefix._base import Floats
from surefix._bundle import Bundle, Graph
from surefix._certify import certify_with_labels, certify_with_pool, score_pool
from surefix._drift import Report, check
from surefix._gateway.core import RecentScans
from surefix._tables import TableOptions, read_table
from surefix_calibrator._simulation import RECEIVERS, ROOMS, SimulatedSite
from surefix_export._pipeline import Recipe, build

TAGS, SCANS_PER_CHECK, WINDOW = 10, 50, 600


def reports(bundle: Bundle, rssi: Floats) -> Iterator[Report]:
    """One for each check, as the daemon would run them on this stream."""
    recent, drift = RecentScans(), None
    for number, row in enumerate(rssi.tolist(), start=1):
        recent.add(f"tag{number % TAGS}", dict(zip(RECEIVERS, row, strict=True)), 0)
        if number % SCANS_PER_CHECK == 0:
            report = check(bundle.reference, recent.snapshot(0)[0], drift)
            drift = report.drift
            yield report


def walked(site: SimulatedSite, scans: int) -> Floats:
    return site.scans(np.concatenate(list(islice(site.walk(TAGS), scans // TAGS))))


def false_alarms(bundle: Bundle, site: SimulatedSite) -> None:
    rng = np.random.default_rng(0)
    rooms = [rng.uniform(room[:2], room[2:], (TAGS, 2)) for room in ROOMS.values() for _ in range(5)]
    traffic = {
        "Tags walking": [walked(site, 2000) for _ in range(35)],
        "Tags lying in one room": [site.scans(np.tile(places, (200, 1))) for places in rooms],
    }
    print_header("No drift", "Checks", "False alarms")
    for name, streams in traffic.items():
        alarms = [report.drift is not None for stream in streams for report in reports(bundle, stream)]
        print_row(name, len(alarms), f"{np.mean(alarms):.2%}")


def delays(bundle: Bundle, site: SimulatedSite) -> None:
    print()
    print_header("Fault, in each receiver in turn", "Named", "Scans needed: median", "Most")
    for name, change in (("Dead", np.nan), ("10 dB louder", 10), ("10 dB fainter", -10)):
        needed = []
        for column, receiver in enumerate(RECEIVERS):
            rssi = walked(site, WINDOW + 2000)
            rssi[WINDOW:, column] += change
            rssi[rssi < -94] = np.nan
            for number, report in enumerate(reports(bundle, rssi), start=1):
                if report.drift and receiver in (*report.drift.died, *report.drift.shifted):
                    needed.append(number * SCANS_PER_CHECK - WINDOW)
                    break
        print_row(name, f"{len(needed)} of {len(RECEIVERS)}", f"{median(needed):.0f}", max(needed))


def guarantee(bundle: Bundle, site: SimulatedSite, trials: int = 400, spots: int = 75) -> None:
    """Each trial draws new calibration spots and new pools. The risk comes from 200,000 further scans."""
    places = site.places(200_000)
    rssi = np.concatenate([site.scans(part) for part in np.array_split(places, 40)])
    position, scale = Graph(bundle.model).run(rssi, "position", "scale")
    score = (np.linalg.norm(position - places, axis=1) / scale)[np.isfinite(scale)]
    easy = rssi[scale < np.nanquantile(scale, 0.5)]
    rng, found = np.random.default_rng(0), []
    for trial in range(trials):
        truth = site.places(spots).repeat(4, axis=0)
        fresh = certify_with_labels(
            replace(bundle, seed=trial), site.scans(truth), truth, np.arange(spots).repeat(4), ""
        )
        pools = site.scans(site.places(3000)), easy[rng.choice(len(easy), 3000, replace=False)]
        results = [fresh, *(certify_with_pool(fresh, *score_pool(fresh, [pool])) for pool in pools)]
        found.append([result.certificate.lambda_hat for result in results])
    print()
    print_header(f"{trials} trials", "Median λ̂ (m)", "Mean coverage", "Coverage under 90% (10% allowed)")
    for name, column in zip(
        ("Labels alone", "Pool like the survey", "Pool of easy scans"), np.array(found).T, strict=True
    ):
        coverage = np.searchsorted(np.sort(score), column, side="right") / len(score)
        print_row(name, f"{np.median(column):.2f}", f"{coverage.mean():.1%}", f"{(coverage < 0.9).mean():.1%}")


def main() -> None:
    print_machine()
    site = SimulatedSite(seed=11)
    with TemporaryDirectory() as folder:
        site.write_survey(path := Path(folder, "survey.csv"), spots=240, scans_per_spot=8)
        bundle = build([read_table(path, TableOptions(), labeled=True)], Recipe()).bundle
    for measure in (false_alarms, delays, guarantee):
        measure(bundle, site)


if __name__ == "__main__":
    main()
