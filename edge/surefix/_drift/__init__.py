"""What the site sounded like when it was surveyed, and what has changed since.

Its findings are suspicions, not proofs. `_certify` decides what they mean for the certificate.
"""

from surefix._drift.finding import Drift, Fault
from surefix._drift.map_fitting import SpotSignals, fit_radio_map
from surefix._drift.monitor import Monitor, Observation, Report
from surefix._drift.radio_map import RadioMap, cell_weights
from surefix._drift.reference import FittedReference, Reference, SpotReference

__all__ = [
    "Drift",
    "Fault",
    "FittedReference",
    "Monitor",
    "Observation",
    "RadioMap",
    "Reference",
    "Report",
    "SpotReference",
    "SpotSignals",
    "cell_weights",
    "fit_radio_map",
]
