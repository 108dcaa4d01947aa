"""Runs the three experiments of the paper that docs/method.md cites, on any survey."""

from surefix_calibrator._study.experiments import run_study, study_design

__all__ = ["run_study", "study_design"]
