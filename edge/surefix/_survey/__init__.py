"""Records a survey from the live broker into a file that `export` reads."""

from surefix._survey.terminal import SurveyOptions, run_survey

__all__ = ["SurveyOptions", "run_survey"]
