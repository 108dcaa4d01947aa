"""Says how many more spots a survey needs. It counts them with the code that `export` uses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surefix._certify import MIN_TRAINING_SPOTS, SurveySize
from surefix._geometry import Frame
from surefix._signals import pick_window
from surefix_calibrator._survey.survey_file import Spot
from surefix_calibrator._tables import SurveyScans, Table, readings_of

FEWEST_RECEIVERS = 3  # a bundle always answers a scan that so many heard, and may refuse one with fewer
_MOST_NAMED = 5


@dataclass(frozen=True)
class SpotCount:
    """Counts a survey's spots. The `weak` ones are those at which no scan was heard by enough receivers."""

    total: int = 0
    weak: tuple[Spot, ...] = ()

    @property
    def usable(self) -> int:
        """Return how many of the spots are not weak."""
        return self.total - len(self.weak)

    def certifies(self, size: SurveySize) -> bool:
        """Return whether the survey has enough spots to be certified.

        That must hold however the random split divides the weak spots between training and calibration.
        """
        if self.total < size.fewest_spots:
            return False
        held_out = size.calibration_spots(self.total)
        spare = min(held_out - size.fewest_calibration_spots, self.total - held_out - MIN_TRAINING_SPOTS)
        return len(self.weak) <= spare

    def advice(self, size: SurveySize) -> str:
        """Return a sentence or two on what is still needed, which name the weak spots."""
        if not self.weak:
            return size.advice(self.total)
        names = "; ".join(map(str, self.weak[:_MOST_NAMED]))
        if len(self.weak) > _MOST_NAMED:
            names += f" and {len(self.weak) - _MOST_NAMED} more"
        weak = f"Too few receivers heard {names}, which may not count."
        if self.usable < size.fewest_spots or self.certifies(size):
            return f"{size.advice(self.usable)} {weak}"
        return f"{self.usable} usable spots so far. {weak} Redo or delete such spots, or survey a few more."


def count_spots(tables: Sequence[Table]) -> SpotCount:
    """Return the independent spots of labelled tables in metres. A walk counts as the patches that it crosses."""
    if not tables:
        return SpotCount()
    positions = np.concatenate([table.content.labels.position for table in tables])
    survey = SurveyScans.of(tables, pick_window(readings_of(tables)), Frame.around(positions, "local"))
    heard = (~np.isnan(survey.scans.rssi)).sum(axis=1)
    # A site with only two receivers can be certified too.
    enough = min(FEWEST_RECEIVERS, heard.max())
    spots, first_scans = np.unique(survey.spot, return_index=True)
    is_weak = ~np.isin(spots, survey.spot[heard >= enough])

    labels = survey.scans.labels.take(first_scans[is_weak])
    weak = []
    for (x, y), floor, name in zip(labels.position.tolist(), labels.floor, labels.spot, strict=True):
        weak.append(Spot(x, y, None if np.isnan(floor) else int(floor), name))
    return SpotCount(len(spots), tuple(weak))
