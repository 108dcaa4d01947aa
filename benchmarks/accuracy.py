"""Error, radius and coverage on four real sites with default flags, beside two do-it-yourself peers.

A peer holds out a third of the spots, and takes SciPy's order statistic of one scan from each as its radius.
"""

import argparse
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.stats import quantile_test
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.neighbors import KNeighborsRegressor

from common import DATA, print_header, print_machine, print_row, run_measured
from surefix._base import Floats
from surefix._bundle import read_bundle
from surefix._geometry import at_most_per_spot
from surefix._locate import Engine, evaluate
from surefix._signals import Scans
from surefix._tables import TableOptions, read_table
from surefix_calibrator._training import Survey, join_survey

SITES = {
    "uji": (["trainingData.csv.gz"], ["validationData.csv.gz"]),
    "office": (["survey-2019.csv.gz", "survey-2020.csv.gz"], ["walks.csv.gz"]),
    "flat": (["calibration_df.csv"], ["test_robot_df.csv"]),
    "library": (["month-01.csv.gz"], ["month-02.csv.gz", "month-06.csv.gz"]),
}


def peer(kind: str, survey: Survey, tests: list[Scans], seed: int) -> tuple[list[str], float]:
    """A table cell for each test file, and the seconds taken."""
    start, rng = time.perf_counter(), np.random.default_rng(seed)
    labeled = survey.labeled.take(np.flatnonzero(~np.isnan(survey.labeled.scans.rssi).all(axis=1)))
    held_out = rng.permutation(labeled.spot.max() + 1)[labeled.spot] % 3 == 0
    training, calibration = labeled.take(~held_out).scans, labeled.take(held_out)

    def features(scans: Scans) -> Floats:
        return np.asarray(np.fmax(scans.aligned(training.receivers) + 105, 0) ** (2 if kind == "kNN" else 1))

    model = KNeighborsRegressor(7, metric="cosine", weights="distance")
    if kind != "kNN":
        model = ExtraTreesRegressor(100, min_samples_leaf=2, max_features=0.3, n_jobs=-1, random_state=seed)
    model.fit(features(training), survey.frame.to_ground(training.labels.position))

    def errors(scans: Scans) -> Floats:
        misses = model.predict(features(scans)) - survey.frame.to_ground(scans.labels.position)
        return np.asarray(np.linalg.norm(misses, axis=1))

    sample = errors(calibration.scans.take(at_most_per_spot(calibration.spot, 1, rng)))
    radius = quantile_test(sample, p=0.9, alternative="less").confidence_interval(0.9).high
    cells = [f"{miss.mean():.2f}, {radius:.2f}, {(miss <= radius).mean():.1%}" for miss in map(errors, tests)]
    return cells, time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", nargs="*", default=list(SITES))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print_machine()
    print_header("Test file", "Answered", "Floor", "Surefix: error, radius, coverage", "Cosine kNN", "Extra trees")
    notes = []
    for site in args.sites:
        surveys, test_files = ([DATA / site / name for name in names] for names in SITES[site])
        with TemporaryDirectory() as folder:
            path = Path(folder, "site.surefix")
            seconds, memory = run_measured("export", *surveys, "-o", path, "--seed", args.seed)
            bundle, size = read_bundle(path), path.stat().st_size / 1e6
        survey = join_survey([read_table(file, TableOptions(), labeled=True) for file in surveys])
        tests = [read_table(file, TableOptions(), labeled=True).scans(survey.window) for file in test_files]
        (knn, _), (trees, trees_seconds) = (peer(kind, survey, tests, args.seed) for kind in ("kNN", "trees"))
        notes.append(
            f"{site}: {bundle.certificate.model}; export took {seconds:.0f} s ({seconds / trees_seconds:.1f} times "
            f"the extra trees) and {memory:.0f} MB; bundle {size:.1f} MB; "
            f"device margin {bundle.certificate.device_margin}"
        )
        for file, scans, *peers in zip(test_files, tests, knn, trees, strict=True):
            result = evaluate(list(Engine(bundle).table_fixes(scans)), scans.labels, bundle.settings.frame)
            floor = "-" if result.floor_hit_rate is None else f"{result.floor_hit_rate:.1%}"
            ours = f"{result.mean_error:.2f}, {result.mean_radius:.2f}, {result.coverage:.1%}"
            print_row(f"{site}/{file.name}", f"{result.answered / result.scans:.1%}", floor, ours, *peers)
            notes += [f"  {file.name}{line}" for line in result.in_words().splitlines() if line.startswith("  by")]
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
