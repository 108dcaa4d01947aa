"""How to share a survey's spots between training and calibration, from their number alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surefix._base import Floats, Ints
from surefix.risk import labels_needed

MIN_TRAINING_SPOTS = 8

# Rules of thumb from indoor surveys. They steer the split and the advice, never the guarantee.
_LEARNING_POWER = 0.25  # error falls as training spots to this power
_TAIL_POWER = 0.75  # the radius grows as log(1 / miss rate) to this power


@dataclass(frozen=True)
class SurveySize:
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
        counts, radii = self._radii(spots)
        return int(counts[radii.argmin()])

    def advice(self, spots: int) -> str:
        if spots < self.fewest_spots:
            return f"{spots} spot(s) so far: {self.fewest_spots - spots} more are needed to certify a radius."
        goal = 0.85 * self._radii(spots)[1].min()
        step = 5 if spots < 200 else 50
        more = next(more for more in range(step, 100 * spots, step) if self._radii(spots + more)[1].min() <= goal)
        return f"{spots} spots are enough to certify. About {more} more should cut the radius by roughly 15%."

    def _radii(self, spots: int) -> tuple[Ints, Floats]:
        """Each possible number of calibration spots, and the relative radius to expect from it."""
        fewest = self.fewest_calibration_spots
        counts = np.arange(fewest, spots - MIN_TRAINING_SPOTS + 1)
        # The test must see a miss rate this far below α. At the fewest labels, nearly none is allowed.
        miss_rate = self.alpha * (1 - 0.9 * np.sqrt(fewest / counts))
        return counts, (spots - counts) ** -_LEARNING_POWER * (-np.log(miss_rate)) ** _TAIL_POWER
