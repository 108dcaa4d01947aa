"""Notices that live scans have stopped looking like the survey's. An alarm, not a proof."""

from surefix._drift.check import Report, check
from surefix._drift.devices import DeviceWatch
from surefix._drift.finding import Drift
from surefix._drift.reference import Reference

__all__ = ["DeviceWatch", "Drift", "Reference", "Report", "check"]
