"""Implements the Python interface: it checks what a program passes, and calls the code that the commands run.

`surefix/__init__.py` lists the public names. The other names here are for `Calibrator`, in `surefix_export`.
"""

from surefix_calibrator._api.arguments import is_path, not_heard_levels, number_within, one_of
from surefix_calibrator._api.live import LiveLocator
from surefix_calibrator._api.locator import Locator, locator_of
from surefix_calibrator._api.signals import is_wide, numbered_receivers, values_by_name
from surefix_calibrator._api.tables import check_names_in_y, has_positions, in_python_terms, survey_table

__all__ = [
    "LiveLocator",
    "Locator",
    "check_names_in_y",
    "has_positions",
    "in_python_terms",
    "is_path",
    "is_wide",
    "locator_of",
    "not_heard_levels",
    "number_within",
    "numbered_receivers",
    "one_of",
    "survey_table",
    "values_by_name",
]
