"""The calibration report: one HTML page with everything inside it."""

from surefix_export._report.page import report_page

__all__ = ["report_page"]
