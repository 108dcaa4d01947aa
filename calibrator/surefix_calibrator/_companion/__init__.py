"""Imports the floors, rooms, nodes and georeference that a user has drawn for ESPresense-companion."""

from surefix_calibrator._companion.conversion import CompanionSite, read_companion
from surefix_calibrator._companion.file import LARGEST_FILE

__all__ = ["LARGEST_FILE", "CompanionSite", "read_companion"]
