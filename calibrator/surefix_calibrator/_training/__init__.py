"""From survey tables to what the models learn from: the split, the settings, and the fold labellers."""

from surefix_calibrator._training.labellers import train_labellers
from surefix_calibrator._training.survey import (
    Survey,
    answerable_part,
    as_training,
    join_survey,
    settings_for,
    split_by_spot,
)

__all__ = [
    "Survey",
    "answerable_part",
    "as_training",
    "join_survey",
    "settings_for",
    "split_by_spot",
    "train_labellers",
]
