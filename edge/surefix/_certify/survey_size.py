"""How to share a survey's spots between training and calibration, from their number alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surefix._base import Floats, Ints
from surefix.risk import labels_needed

MIN_TRAINING_SPOTS = 8  # two for each fold of the cross-validation

# Rules of thumb from indoor surveys. They steer the split and the advice, never the guarantee.
_LEARNING_POWER = 0.25  # error falls as training spots to this power
_TAIL_POWER = 0.75  # the radius grows as log(1 / miss rate) to this power
_WORTHWHILE_CUT = 0.15  # the advice says how many more spots would cut the radius by this share


@dataclass(frozen=True)
class SurveySize:
    """The numbers of spots that a promise needs, when it is made by `method` at α and δ."""

    method: str = "rcps-cppi"
    alpha: float = 0.1
    delta: float = 0.1
    folds: int = 5

    @cached_property
    def fewest_calibration_spots(self) -> int:
        return labels_needed(self.method, self.alpha, self.delta, self.folds)

    @property
    def fewest_spots(self) -> int:
        return self.fewest_calibration_spots + MIN_TRAINING_SPOTS

    def calibration_spots(self, spots: int) -> int:
        """How many of `spots` to hold out for the smallest radius. There must be at least `fewest_spots`."""
        counts, radii = self._radii(spots)
        return int(counts[radii.argmin()])

    def advice(self, spots: int) -> str:
        """A sentence or two on what surveying more would bring."""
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
        """Each possible number of calibration spots, and the relative radius to expect from it."""
        fewest = self.fewest_calibration_spots
        counts = np.arange(fewest, spots - MIN_TRAINING_SPOTS + 1)
        # The test must see a miss rate this far below α. At the fewest labels, nearly none is allowed.
        miss_rate = self.alpha * (1 - 0.9 * np.sqrt(fewest / counts))
        error = (spots - counts) ** -_LEARNING_POWER
        radius_over_error = (-np.log(miss_rate)) ** _TAIL_POWER
        return counts, error * radius_over_error
