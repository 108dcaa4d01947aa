"""Finds what has changed since the survey.

Its findings are suspicions, not proofs. `_certify` decides what they mean for the certificate.
"""

from surefix._drift.finding import Drift, Fault
from surefix._drift.misfit import squared_misfit
from surefix._drift.monitor import Monitor, Observation, Report

__all__ = ["Drift", "Fault", "Monitor", "Observation", "Report", "squared_misfit"]
