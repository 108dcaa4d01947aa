"""Error, radius and coverage on the real sites with default flags, beside two do-it-yourself peers.

A peer holds out a third of the spots, and takes SciPy's order statistic of one scan from each as its radius.
"""

import numpy as np
from scipy.stats import quantile_test
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.neighbors import KNeighborsRegressor

from common import DATA, print_header, print_machine, print_row
from sites import FIGURES, SURVEYS, TESTS, Outcome, figures, parse_arguments, scans_in, spread
from surefix._base import Floats
from surefix._geometry import at_most_per_spot
from surefix._locate import Engine, evaluate
from surefix._signals import SILENCE, Scans
from surefix_calibrator._tables import TableOptions, read_table
from surefix_calibrator._training import Survey, join_survey

PEERS = ("Cosine kNN", "Extra trees")


def peer(kind: str, survey: Survey, test: Scans, seed: int) -> Outcome:
    """Train a peer on two thirds of the spots, set its radius on the rest, and return its outcome on `test`."""
    rng = np.random.default_rng(seed)
    labeled = survey.labeled.take(np.flatnonzero(~np.isnan(survey.labeled.scans.rssi).all(axis=1)))
    is_held_out = rng.permutation(labeled.spot.max() + 1)[labeled.spot] % 3 == 0
    training = labeled.take(~is_held_out).scans
    calibration = labeled.take(is_held_out)
    is_knn = kind == PEERS[0]

    def features(scans: Scans) -> Floats:
        return np.asarray(np.fmax(scans.aligned(training.receivers) - SILENCE, 0) ** (2 if is_knn else 1))

    if is_knn:
        model = KNeighborsRegressor(7, metric="cosine", weights="distance")
    else:
        model = ExtraTreesRegressor(100, min_samples_leaf=2, max_features=0.3, n_jobs=-1, random_state=seed)
    model.fit(features(training), survey.frame.to_ground(training.labels.position))

    def errors(scans: Scans) -> Floats:
        return np.asarray(np.linalg.norm(model.predict(features(scans)) - survey.frame.to_ground(scans.truth), axis=1))

    sample = errors(calibration.scans.take(at_most_per_spot(calibration.spot, 1, rng)))
    radius = quantile_test(sample, p=0.9, alternative="less").confidence_interval(0.9).high
    return Outcome(errors(test), np.full(len(test), radius), np.ones(len(test), dtype=np.bool_))


def main() -> None:
    """Print the table for the chosen sites."""
    sites, bundles = parse_arguments(__doc__, SURVEYS)
    print_machine()
    print_header("Site", "System", *FIGURES)
    notes = []
    for site in sites:
        outcomes = []
        results = []
        for bundle in bundles.of(site):
            test = scans_in(bundle, TESTS[site])
            fixes = list(Engine(bundle).table_fixes(test))
            outcomes.append(Outcome.of(bundle, test, fixes))
            results.append(evaluate(fixes, test.labels, bundle.settings.frame, test.truth))
        print_row(site, "Surefix", *figures(outcomes))
        if results[0].floors_coverage is not None:
            right = spread((result.floor_hit_rate or 0 for result in results), share=True)
            in_set = spread((result.floors_coverage or 0 for result in results), share=True)
            notes.append(f"{site}: the floor is right for {right}, and among `floors` for {in_set}")

        survey = join_survey([read_table(DATA / name, TableOptions(), labeled=True) for name in SURVEYS[site]])
        for kind in PEERS:
            print_row("", kind, *figures([peer(kind, survey, test, seed) for seed in bundles.seeds]))
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
