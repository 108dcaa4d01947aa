"""How often a survey that is one walk certifies too small a radius, with and without slow fading.

Each run walks the simulated office, splits and trains as `export --model knn --method rcps` does, and is judged
at places drawn evenly over the whole floor, with fading of their own. It under-covers if under 90% of those lie
inside their circles, which may happen in 10% of runs. For contrast, each walk is also cut into small patches, as
lanes are.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from common import print_header, print_machine, print_row
from surefix._base import Floats, Ints
from surefix._certify import SurveySize, miscoverage, threshold_grid
from surefix._certify.samples import betting_order
from surefix._geometry import find_spots
from surefix._geometry.patches import gather, patch_radius
from surefix._signals import Labels
from surefix.risk import certify
from surefix_calibrator._models import Signals, Training, select_model
from surefix_calibrator._simulation import SIZE, SimulatedSite

HOME = (12.0, 9.0)  # a corner of the office
FADING_MEMORY = 120.0  # seconds
TEST_PLACES = 2000
PROMISE = SurveySize("rcps")

Corners = Callable[[tuple[float, float], np.random.Generator], Floats]


def random_corners(size: tuple[float, float], rng: np.random.Generator) -> Floats:
    """Return the corners of a walk from one random place to another."""
    return rng.uniform((0, 0), size, (2000, 2))


def lane_corners(size: tuple[float, float], rng: np.random.Generator) -> Floats:
    """Return the corners of a walk to and fro along lanes that are 2 m apart."""
    ends = [0.3, size[0] - 0.3]
    corners = []
    for y in np.arange(1, size[1], 2):
        corners += [(x, y) for x in ends]
        ends.reverse()
    return np.array(corners)


@dataclass(frozen=True)
class Walk:
    """Describes how a survey is walked and sampled."""

    corners: Corners
    size: tuple[float, float]
    scans: int  # at most
    step: float  # metres between scans
    interval: float  # seconds between scans
    timed: bool = True  # whether the file has times

    def places(self, rng: np.random.Generator) -> Floats:
        """Return the (scans, 2) places at which the scans are taken."""
        corners = self.corners(self.size, rng)
        at_corner = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))])
        at_scan = np.arange(0, at_corner[-1], self.step)[: self.scans]
        return np.column_stack([np.interp(at_scan, at_corner, axis) for axis in corners.T])


WALKS = {
    "office, 10 min, no times": Walk(random_corners, SIZE, 900, 0.7, 0.7, timed=False),
    "office, 30 min, slowly": Walk(random_corners, SIZE, 900, 0.7, 2.0),
    "office, 30 min": Walk(random_corners, SIZE, 1800, 1.0, 1.0),
    "home, 6 min": Walk(random_corners, HOME, 180, 1.8, 2.0),
    "slow robot, 1 h": Walk(random_corners, (15.0, 11.0), 900, 0.33, 3.8),
    "office lanes": Walk(lane_corners, SIZE, 900, 0.7, 0.7),
}


def slow_fading(shape: tuple[int, ...], interval: float, rng: np.random.Generator) -> Floats:
    """Return (scans, receivers) fading of unit variance. Each receiver's is a first-order autoregression."""
    kept = np.exp(-interval / FADING_MEMORY)
    shocks = rng.normal(size=shape)
    shocks[1:] *= np.sqrt(1 - kept**2)
    return np.asarray(lfilter([1], [1, -kept], shocks, axis=0))


def spots_of(walk: Walk, places: Floats) -> Ints:
    """Return each scan's spot, as `export` finds it."""
    count = len(places)
    time = np.arange(count) * walk.interval if walk.timed else np.full(count, np.nan)
    unnamed = np.full(count, "", dtype=object)
    labels = Labels(time=time, device=unnamed, position=places, floor=np.full(count, np.nan), spot=unnamed)
    return find_spots(labels, places, np.zeros(count, dtype=np.intp))


def small_patches(walk: Walk, places: Floats) -> Ints:
    """Return each scan's spot, if the walk is cut into the small patches that suit lanes."""
    distinct, place_of = np.unique(np.column_stack([np.zeros(len(places)), places]), axis=0, return_inverse=True)
    return gather(distinct, np.full(len(distinct), patch_radius(distinct)))[place_of]


def on_one_floor(rssi: Floats, places: Floats, spot: Ints) -> Training:
    """Return the scans as training data from one device on one floor."""
    zeros = np.zeros(len(spot), dtype=np.intp)
    return Training(rssi.round().astype(np.float32), places, floor=zeros, spot=spot, device=zeros, floors=1)


def run(walk: Walk, fading: float, cut: Callable[[Walk, Floats], Ints], test: Training, seed: int) -> list[float]:
    """Survey and certify once. Return the number of spots, and the mean error, radius and coverage on `test`."""
    rng = np.random.default_rng([seed, 0])
    places = walk.places(rng)
    rssi = SimulatedSite(seed + 1).scans(places)
    survey = on_one_floor(rssi + fading * slow_fading(rssi.shape, walk.interval, rng), places, cut(walk, places))

    held_out = np.isin(survey.spot, rng.permutation(survey.spots)[: PROMISE.calibration_spots(survey.spots)])
    training = survey.take(np.flatnonzero(~held_out))
    positioner = select_model(training, "knn", True, PROMISE.alpha, seed, quiet=True).positioner

    def errors_and_scales(scans: Training) -> tuple[Floats, Floats]:
        estimate, scale = positioner.predict(Signals.of(scans.rssi))
        return scans.errors(estimate.position), np.ravel(np.asarray(scale))

    sample = betting_order(survey.spot[held_out], seed)
    errors, scales = errors_and_scales(survey.take(np.flatnonzero(held_out)))
    losses = miscoverage(PROMISE.method, sample, errors / scales, np.empty(0), np.empty(0), PROMISE.folds)
    threshold = certify(PROMISE.method, threshold_grid(0.5, 50), losses, PROMISE.alpha, PROMISE.delta) or np.inf

    errors, scales = errors_and_scales(test)
    radii = threshold * scales
    return [survey.spots, errors.mean(), radii.mean(), float(np.mean(errors <= radii))]


def test_scans(size: tuple[float, float], fading: float) -> Training:
    """Return scans from places all over the floor, each with fading of its own."""
    rng = np.random.default_rng([0, 1])
    places = rng.uniform((0, 0), size, (TEST_PLACES, 2))
    rssi = SimulatedSite(0).scans(places)
    return on_one_floor(rssi + fading * rng.normal(size=rssi.shape), places, np.arange(TEST_PLACES))


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--fading", type=float, nargs="+", default=[0.0, 2.0], metavar="DB")
    parser.add_argument("--no-contrast", action="store_true", help="Leave out the small patches.")
    args = parser.parse_args()
    cuts = {"as exported": spots_of}
    if not args.no_contrast:
        cuts["small patches"] = small_patches

    print_machine()
    print_header("Walk", "Fading", "Cut", "Spots", "Error", "Radius", "Coverage", "Runs that under-cover")
    for name, walk in WALKS.items():
        for fading in args.fading:
            test = test_scans(walk.size, fading)
            for cut_name, cut in cuts.items():
                results = np.array([run(walk, fading, cut, test, seed) for seed in range(args.runs)])
                spots, error, radius, coverage = results.mean(axis=0)
                under = np.mean(results[:, -1] < 1 - PROMISE.alpha)
                figures = [f"{spots:.0f}", f"{error:.2f} m", f"{radius:.2f} m", f"{coverage:.1%}", f"{under:.0%}"]
                print_row(name, f"{fading:g} dB", cut_name, *figures)


if __name__ == "__main__":
    main()
