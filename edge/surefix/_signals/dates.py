"""Reads the dates that messages and tables are stamped with."""

import re
from datetime import UTC, datetime


def iso_seconds(stamp: str) -> float:
    """Return the Unix time of an ISO 8601 date. One with no zone is taken as UTC. Raises ValueError otherwise."""
    text = stamp.strip().upper().removesuffix(" UTC")
    with_dashes = re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", text)
    moment = datetime.fromisoformat(with_dashes)
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=UTC)
    return moment.timestamp()
