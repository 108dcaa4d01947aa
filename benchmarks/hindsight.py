"""What RCPS-CPPI would gain for the moving threshold, with a hindsight smoother as its labeller.

The smoother is a forward-backward pass over the radio map's cells. It sees no label, so it needs no folds. The pool
is unlabelled walks: other simulated ones, or those of the office that the check walk leaves out.
"""

import numpy as np

from common import print_header, print_machine, print_row
from sites import TESTS, Bundles, parse_arguments, spread, table_for
from speeds import FEEDS, exported, written
from surefix._base import Floats
from surefix._bundle import Bundle, HeldOut
from surefix._certify import miscoverage
from surefix._locate import Engine, Tracker
from surefix._radio import cell_weights
from surefix.risk import certify, plan_folds
from surefix_calibrator._evidence import table_evidence
from surefix_calibrator._simulation import HOME, SimulatedSite, readings_along, wander
from surefix_calibrator._tables import Table
from tracking import TimedFile

STEP_SPEED = 0.75  # m/s, the standard deviation of the smoother's step
POOL_SECONDS = 7200
DRAWS = 10


def smoothed(evidence: Floats, step: Floats, cells: Floats) -> Floats:
    """(scans, 2) from one track's (scans, cells) log-likelihoods, and (cells, cells) chances of a step."""
    likelihood = cell_weights(evidence).astype(np.float64) + 1e-12
    forward = likelihood.copy()
    backward = np.ones_like(likelihood)
    for row in range(1, len(likelihood)):
        forward[row] *= forward[row - 1] @ step
        forward[row] /= forward[row].sum()
        backward[-row - 1] = step @ (likelihood[-row] * backward[-row])
        backward[-row - 1] /= backward[-row - 1].sum()
    belief = forward * backward
    return np.asarray(belief @ cells / belief.sum(axis=1, keepdims=True))


def scores(bundle: Bundle, walk: HeldOut) -> tuple[Floats, Floats, Floats]:
    """(scans,) three times: the filter's score, its score against the smoother, and the smoother's error in metres."""
    estimator = Engine(bundle).estimator(())
    radio = bundle.reference.radio_map
    estimates = estimator.estimate(walk.rssi(len(bundle.settings.receivers)), with_evidence=True)
    assert estimates.evidence is not None
    live = Tracker(estimator).follow(walk.track.astype(str).tolist(), walk.time.tolist(), estimates, True).moving
    step = cell_weights(radio.squared_distances(radio.cells) / (-2 * (STEP_SPEED * bundle.settings.window) ** 2))
    hindsight = np.empty_like(walk.truth)
    for track in np.unique(walk.track):
        hindsight[walk.track == track] = smoothed(estimates.evidence[walk.track == track], step, radio.cells)
    # A scan tells where the device was a little earlier, so a later scan tells where it is now.
    ahead = round(bundle.settings.signal_age / bundle.settings.window)
    hindsight = hindsight[np.minimum(np.arange(len(walk)) + ahead, len(walk) - 1)]
    return (
        np.linalg.norm(live.position - walk.truth, axis=1) / live.scale,
        np.linalg.norm(live.position - hindsight, axis=1) / live.scale,
        np.linalg.norm(hindsight - walk.truth, axis=1),
    )


def gain(bundle: Bundle, check: Table, pool: Table) -> tuple[float, float]:
    """The moving threshold with the pool over that without, and the smoother's mean error."""
    walk = table_evidence(check, bundle.settings, bundle.seed).held_out
    score, pseudo, error = (column[walk.stretch >= 0] for column in scores(bundle, walk))
    stretch = walk.stretch[walk.stretch >= 0]
    _, unlabelled, _ = scores(bundle, table_evidence(pool, bundle.settings, bundle.seed).held_out)
    folds = len(plan_folds("rcps-cppi", int(stretch.max()) + 1, bundle.folds))
    thresholds = []
    for pool_scores in (np.tile(unlabelled, (folds, 1)), np.empty((0, 0))):
        losses = miscoverage("rcps-cppi", stretch, score, pseudo, pool_scores, bundle.folds)
        thresholds.append(certify("rcps-cppi", bundle.calibration.grid, losses, 0.1, 0.1) or np.nan)
    return thresholds[0] / thresholds[1], float(error.mean())


def print_gains(name: str, results: list[tuple[float, float]]) -> None:
    print_row(name, spread(error for _, error in results), spread(ratio for ratio, _ in results))


def simulated(bundles: Bundles) -> None:
    for feed, seconds in FEEDS.items():
        site = SimulatedSite(bundles.seeds[0], HOME)
        bundle = exported(bundles.scratch, site, feed, bundles.seeds[0])
        tables = [
            table_for(bundle, written(bundles.scratch, readings_along(site, wander(site, length), feed)))
            for length in [POOL_SECONDS] + [seconds] * DRAWS
        ]
        print_gains(f"simulated home, {feed}", [gain(bundle, check, tables[0]) for check in tables[1:]])


def office(bundles: Bundles) -> None:
    file = TimedFile(TESTS["office"], "time", bundles.scratch)
    results = []
    for bundle in bundles.of("office"):
        for left_out in np.unique(file.runs()):
            check = table_for(bundle, file.part("check", file.runs() != left_out))
            results.append(gain(bundle, check, table_for(bundle, file.part("pool", file.runs() == left_out))))
    print_gains("office", results)


def main() -> None:
    parts = {"simulated": simulated, "office": office}
    chosen, bundles = parse_arguments(__doc__, parts)
    print_machine()
    print_header("Walks", "The smoother's error, m", "Radius with the pool, over that without")
    for name in chosen:
        parts[name](bundles)


if __name__ == "__main__":
    main()
