"""From survey tables to what the models learn from: the split, the settings, and the fold labellers."""

from surefix_calibrator._training.labellers import train_labellers
from surefix_calibrator._training.site_plan import check_site, empty_survey, places_receivers, settings_from_site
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
    "check_site",
    "empty_survey",
    "join_survey",
    "places_receivers",
    "settings_for",
    "settings_from_site",
    "split_by_spot",
    "train_labellers",
]
