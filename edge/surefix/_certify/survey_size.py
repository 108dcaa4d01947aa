"""Decides how to divide a survey's spots between training and calibration, from their number alone."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surefix._base import Floats, Ints
from surefix.risk import Losses, labels_needed, passes

MIN_TRAINING_SPOTS = 8  # two for each fold of the cross-validation
_EXACT_METHODS = ("rcps", "rcps-cppi")  # on labels alone, these run the exact binomial test on 0/1 losses

# Rules of thumb from indoor surveys. They steer the split and the advice, never the guarantee.
_LEARNING_POWER = 0.25  # error falls as training spots to this power
_TAIL_POWER = 0.75  # the radius grows as log(1 / miss rate) to this power
_RECEIVERS_WORTH = 12  # knowing where the receivers are is worth about this many training spots
# If the receivers' positions are known, train on at least this many spots or on none. From fewer, the model would
# mostly learn the fading at those spots.
_FEWEST_TO_TEACH = 3
_WORTHWHILE_CUT = 0.15  # the advice says how many more spots would cut the radius by this share


@dataclass(frozen=True)
class SurveySize:
    """Works out how many spots are needed to certify by `method` at α and δ, and how many to hold out.

    With `knows_receivers`, the site file says where the receivers are, and a model needs no training spot.
    """

    method: str = "rcps-cppi"
    alpha: float = 0.1
    delta: float = 0.1
    folds: int = 5
    knows_receivers: bool = False

    @cached_property
    def fewest_calibration_spots(self) -> int:
        """Return the fewest held-out spots that can certify a radius."""
        return labels_needed(self.method, self.alpha, self.delta, self.folds)

    @property
    def fewest_spots(self) -> int:
        """Return the fewest spots that a survey needs in all, to train and to certify."""
        return self.fewest_calibration_spots + (0 if self.knows_receivers else MIN_TRAINING_SPOTS)

    def calibration_spots(self, spots: int, one_scan_each: bool = False) -> int:
        """Return how many of `spots` to hold out for the smallest radius. There must be at least `fewest_spots`.

        With one scan at each spot the test is exact, and gains only at the counts where it allows another miss:
        22, 38, 52 and so on at 90% and 90%. Spots between two such steps are better spent on training.
        """
        if self.knows_receivers and spots < self.fewest_spots + _FEWEST_TO_TEACH:
            return spots
        counts, radii = self._radii(spots)
        best = int(counts[radii.argmin()])
        if not one_scan_each or self.method not in _EXACT_METHODS:
            return best

        misses = self._misses_allowed(best)
        radius_at_step = {}
        for allowed in (misses, misses + 1):
            first = bisect_left(counts, allowed, key=self._misses_allowed)
            if first < len(counts):
                count = int(counts[first])
                # λ̂ is then the (k + 1)th largest of n scores, which misses (k + 1) / (n + 1) on average.
                radius_at_step[count] = self._relative_radius(spots - count, (allowed + 1) / (count + 1))
        return min(radius_at_step, key=lambda count: float(radius_at_step[count]))

    def advice(self, spots: int) -> str:
        """Return a sentence or two on what surveying more would bring."""
        if spots < self.fewest_spots:
            return f"{spots} spot(s) so far: {self.fewest_spots - spots} more are needed to certify a radius."
        goal = (1 - _WORTHWHILE_CUT) * self._best_radius(spots)
        round_number = 5 if spots < 200 else 50
        more = round_number
        while self._best_radius(spots + more) > goal:
            more += round_number
        return (
            f"{spots} spots are enough to certify. "
            f"About {more} more should cut the radius by roughly {_WORTHWHILE_CUT:.0%}."
        )

    def _best_radius(self, spots: int) -> float:
        _, radii = self._radii(spots)
        return float(radii.min())

    def _radii(self, spots: int) -> tuple[Ints, Floats]:
        """Return each possible number of calibration spots, and the relative radius to expect from each."""
        fewest = self.fewest_calibration_spots
        training = _FEWEST_TO_TEACH if self.knows_receivers else MIN_TRAINING_SPOTS
        counts = np.arange(fewest, max(spots - training, fewest) + 1)
        # The test must see a miss rate this far below α. At the fewest labels, nearly none is allowed.
        miss_rate = self.alpha * (1 - 0.9 * np.sqrt(fewest / counts))
        return counts, self._relative_radius(spots - counts, miss_rate)

    def _misses_allowed(self, count: int) -> int:
        """Return the most misses among `count` spots with which the exact test still passes."""

        def fails(misses: int) -> bool:
            missed = np.arange(count)[:, None] < misses
            return not passes("rcps", Losses(missed), self.alpha, self.delta)[0]

        return bisect_left(range(count + 1), True, key=fails) - 1

    def _relative_radius(self, training_spots: Ints | int, miss_rate: Floats | float) -> Floats:
        """Return the radius to expect, up to a factor that is the site's own."""
        error = np.power(training_spots + _RECEIVERS_WORTH * self.knows_receivers, -_LEARNING_POWER)
        radius_over_error = (-np.log(miss_rate)) ** _TAIL_POWER
        return np.asarray(error * radius_over_error)
