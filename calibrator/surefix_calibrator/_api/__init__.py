"""Surefix for other people's programs: checks what they pass, and hands it to the code that the commands run.

`surefix/__init__.py` lists the public names. The rest here is for `Calibrator`, which is on the offline side.
"""

from surefix_calibrator._api.arguments import is_path, number_within, one_of
from surefix_calibrator._api.live import LiveLocator
from surefix_calibrator._api.locator import Locator, locator_of
from surefix_calibrator._api.tables import column_names, numbered_receivers, survey_table

__all__ = [
    "LiveLocator",
    "Locator",
    "column_names",
    "is_path",
    "locator_of",
    "number_within",
    "numbered_receivers",
    "one_of",
    "survey_table",
]
