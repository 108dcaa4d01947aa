"""What unlabelled scans do for the certificate on real sites that have changed, and on ones that have not."""

from dataclasses import replace
from itertools import product

import numpy as np

from common import print_header, print_row
from sites import (
    FIGURES,
    SURVEYS,
    TESTS,
    Bundles,
    Outcome,
    as_exported,
    figures,
    run_parts,
    scans_in,
    spread,
    table_for,
)
from surefix import InputError
from surefix._base import Bools
from surefix._bundle import Bundle
from surefix._locate import Engine
from surefix._signals import Scans
from surefix_calibrator._evidence import live_fixes, with_pool

SCANS_TO_HEAL = 1000
REPLACED = ("11", "13")  # the library's months after its access points were replaced
GROUPS = 5  # pairs, and as many triples
STILL_SECONDS = 2 * 3600


def live(bundle: Bundle, scans: Scans) -> Outcome:
    return Outcome.of(bundle, scans, live_fixes(Engine(bundle), scans))


def recalibrated(bundle: Bundle, file: str, in_pool: Bools) -> Outcome:
    """The file's other scans, after `recalibrate` on those in the pool. A refusal certifies none."""
    table = table_for(bundle, file)
    scans = scans_in(bundle, file)
    try:
        return as_exported(with_pool(bundle, replace(table, content=scans.take(in_pool))), scans.take(~in_pool))
    except InputError:
        outcome = as_exported(bundle, scans.take(~in_pool))
        return replace(outcome, certified=np.zeros_like(outcome.certified))


def library(bundles: Bundles) -> None:
    """Month 1's bundle, judged on each month's scans after the first thousand."""
    print_header("Month", "Bundle", *FIGURES)
    for month in ("02", "06", *REPLACED):
        file = f"library/month-{month}.csv.gz"
        rows: dict[str, list[Outcome]] = {"as exported": [], "recalibrated": []}
        for bundle in bundles.of("library"):
            scans = scans_in(bundle, file)
            rows["as exported"].append(as_exported(bundle, scans).after(SCANS_TO_HEAL))
            rows["recalibrated"].append(recalibrated(bundle, file, np.arange(len(scans)) < SCANS_TO_HEAL))
            if month in REPLACED:
                rows.setdefault("live", []).append(live(bundle, scans).after(SCANS_TO_HEAL))
        for name, outcomes in rows.items():
            print_row(int(month), name, *figures(outcomes))


def faults(bundles: Bundles) -> None:
    """The office walks through the gateway's core, with receivers that are faulty from the first scan."""
    print_header("Receivers", "Fault", *FIGURES)
    changes = {"dead": np.nan, "+10 dB": 10, "−10 dB": -10}
    for count, (name, db) in product((1, 3), changes.items()):
        outcomes = []
        for bundle, draw in product(bundles.of("office"), range(2)):
            scans = scans_in(bundle, TESTS["office"])
            rssi = scans.rssi.copy()
            rssi[:, np.random.default_rng([bundle.seed, draw]).choice(rssi.shape[1], count, replace=False)] += db
            outcomes.append(live(bundle, replace(scans, rssi=rssi)))
        print_row(count, name, *figures(outcomes))


def halves(bundles: Bundles) -> None:
    """Recalibrated on a random half of the test points without their labels, and judged on the rest, in turn."""
    print_header("Site", "Bundle", *FIGURES)
    for site in ("hcxy", "syl", "uji", "flat", "lab"):
        before = []
        after = []
        for bundle in bundles.of(site):
            scans = scans_in(bundle, TESTS[site])
            point = np.unique(scans.truth, axis=0, return_inverse=True)[1]
            half = np.random.default_rng(bundle.seed).permutation(point.max() + 1)[point] % 2 == 0
            before.append(as_exported(bundle, scans))
            after.append(Outcome.join([recalibrated(bundle, TESTS[site], pool) for pool in (half, ~half)]))
        print_row(site, "as exported", *figures(before))
        print_row("", "recalibrated", *figures(after))


def still(bundles: Bundles) -> None:
    """Tags that lie at two or three of the office's spots for two hours, each repeating its recorded minute."""
    bundle = bundles.of("office")[0]
    surveyed = Scans.join([scans_in(bundle, name) for name in SURVEYS["office"]])
    spot = np.unique(surveyed.truth, axis=0, return_inverse=True)[1]
    rng = np.random.default_rng(0)
    windows = int(STILL_SECONDS / bundle.settings.window)
    print_header("Tags", "Groups", "Withdrawn for the site", "With an odd device", "Certified")
    for count in (2, 3):
        reasons = []
        certified = []
        for _ in range(GROUPS):
            chosen = rng.choice(spot.max() + 1, count, replace=False)
            rows = np.column_stack([np.resize(np.flatnonzero(spot == one), windows) for one in chosen]).ravel()
            scans = surveyed.take(rows)
            time = np.arange(windows).repeat(count) * bundle.settings.window
            labels = replace(scans.labels, time=time, device=spot[rows].astype(str).astype(object))
            fixes = list(live_fixes(Engine(bundle), replace(scans, labels=labels)))
            reasons.append({fix.reason.split(":")[0] for fix in fixes if fix.reason})
            certified.append(float(np.mean([fix.certified for fix in fixes])))
        counts = [sum(reason in found for found in reasons) for reason in ("drift", "odd device")]
        print_row(count, GROUPS, *counts, spread(certified, share=True))


if __name__ == "__main__":
    run_parts(__doc__, {"library": library, "faults": faults, "halves": halves, "still": still})
