"""The paper's three experiments, on any survey."""

from surefix_calibrator._study.experiments import run_study, study_design

__all__ = ["run_study", "study_design"]
