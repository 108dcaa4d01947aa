"""Records a survey from the live broker into a file that `export` reads.

`run_survey` is the terminal's conversation. The set-up page shares the rest: the listener, the file, and the count of
spots as `export` will make it.
"""

from surefix_calibrator._survey.listener import Listener, averaging_seconds
from surefix_calibrator._survey.readiness import FEWEST_RECEIVERS, SpotCount, count_spots
from surefix_calibrator._survey.reading_log import ReadingLog
from surefix_calibrator._survey.survey_file import Row, Spot, SurveyFile, labeled_csv
from surefix_calibrator._survey.terminal import SurveyOptions, run_survey

__all__ = [
    "FEWEST_RECEIVERS",
    "Listener",
    "ReadingLog",
    "Row",
    "Spot",
    "SpotCount",
    "SurveyFile",
    "SurveyOptions",
    "averaging_seconds",
    "count_spots",
    "labeled_csv",
    "run_survey",
]
