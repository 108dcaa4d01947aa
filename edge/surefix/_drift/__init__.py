"""Notices that live scans have stopped looking like the survey's. An alarm, not a proof."""
