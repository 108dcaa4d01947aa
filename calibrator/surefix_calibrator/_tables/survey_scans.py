"""Labelled tables, made into scans with their spots."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from surefix._base import Array, Bools, Floats, InputError, Ints
from surefix._geometry import Frame, find_spots
from surefix._signals import Readings, Scans, pick_cadence, window_readings
from surefix_calibrator._tables.table import Table

log = logging.getLogger(__name__)

_JUMP = 0.9  # metres between one reading and the next, which no walker covers between two adverts
_SAME_PLACE_DIGITS = 7  # about a centimetre, even in degrees


@dataclass(frozen=True)
class SurveyScans:
    """Holds labelled scans, and the spot of each."""

    scans: Scans
    spot: Ints  # (scans,)

    @classmethod
    def of(cls, tables: Sequence[Table], window: float, frame: Frame, hold: float | None = None) -> Self:
        """Return the scans of all the tables, with the spot of each.

        Single readings are gathered into windows of `window` seconds. `hold` is how long a receiver's last value is
        carried into later windows, and by default is chosen from the readings' rate.

        Raises InputError if a table's coordinate system is not the frame's.
        """
        if hold is None:
            hold = pick_cadence(readings_of(tables), window).hold
        parts = []
        for table in tables:
            require_frame(table, frame)
            content = table.content
            if isinstance(content, Readings):
                table.require_room_for_windows(window)
                content = window_readings(content, window, _stays(content, frame), hold)
            parts.append(content)
        scans = Scans.join(parts)
        source = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        return cls(scans, find_spots(scans.labels, frame.to_ground(scans.labels.position), source))

    def take(self, rows: Array) -> Self:
        """Return the chosen scans."""
        return type(self)(self.scans.take(rows), self.spot[rows])

    @property
    def spots(self) -> int:
        """Return the number of distinct spots."""
        return len(np.unique(self.spot))

    def revisits(self, known: Floats) -> Bools:
        """Return for each scan whether it was taken at one of the `known` places.

        `known` is (places, 2), in the survey's coordinates.
        """
        surveyed = set(map(tuple, known.round(_SAME_PLACE_DIGITS).tolist()))
        places = self.scans.labels.position.round(_SAME_PLACE_DIGITS).tolist()
        return np.array([tuple(place) in surveyed for place in places], dtype=np.bool_)

    def warn_of_revisits(self, known: Floats, source: object) -> None:
        """Warn if most scans were taken at the `known` places, which are the survey's spots as (places, 2).

        A model does better at its surveyed spots than between them, so such scans understate its error.
        """
        if self.revisits(known).mean() > 0.5:
            log.warning(
                "%s revisits spots that were already surveyed. The promise then holds at those spots, not between "
                "them, and only if these scans were recorded on another occasion. New spots are better",
                source,
            )


def readings_of(tables: Sequence[Table]) -> list[Readings]:
    """Return the content of those tables that hold single readings."""
    return [table.content for table in tables if isinstance(table.content, Readings)]


def require_frame(table: Table, frame: Frame) -> None:
    """Raise InputError unless the table's coordinates are of the frame's kind."""
    if table.crs != frame.crs:
        raise InputError(
            f"{table.path}: its coordinates read as {table.crs}, but the survey's are {frame.crs}. "
            f"Convert them, or pass --crs {frame.crs} if they are."
        )


def _stays(readings: Readings, frame: Frame) -> list[str]:
    """Return an id for each reading, which is shared by the readings of one device's stay at one spot.

    Windows are formed within each stay, so that none mixes two spots that were recorded without a pause between them.
    """
    order = np.argsort(readings.labels.device.astype(str), kind="stable")
    labels = readings.labels.take(order)
    step = frame.distance(labels.position[1:], labels.position[:-1])
    # A long step counts as a jump to a new spot only if the device stood still before and after it. On a slow feed, a
    # walker also covers metres between two readings.
    is_still = np.concatenate([[True], step == 0, [True]])
    has_jumped = (step > _JUMP) & is_still[:-2] & is_still[2:]
    starts_stay = has_jumped | (labels.device[1:] != labels.device[:-1]) | (labels.spot[1:] != labels.spot[:-1])
    starts_stay |= abs(np.diff(labels.floor)) > 0
    stay = np.zeros(len(order), dtype=np.intp)
    stay[order[1:]] = np.cumsum(starts_stay)
    return list(map(str, stay.tolist()))
