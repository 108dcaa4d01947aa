"""Labelled tables, made into scans with their spots."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from surefix._base import Array, Floats, InputError, Ints
from surefix._geometry import Frame, find_spots
from surefix._signals import Readings, Scans, window_readings
from surefix._tables.table import Table

log = logging.getLogger(__name__)

_JUMP = 0.9  # metres between one reading and the next


@dataclass(frozen=True)
class SurveyScans:
    scans: Scans
    spot: Ints

    @classmethod
    def of(cls, tables: Sequence[Table], window: float, frame: Frame) -> Self:
        parts = []
        for table in tables:
            require_frame(table, frame)
            content = table.content
            parts.append(
                content if isinstance(content, Scans) else window_readings(content, window, _visits(content, frame))
            )
        scans = Scans.join(parts)
        source = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        return cls(scans, find_spots(scans.labels, frame.to_ground(scans.labels.position), source))

    def take(self, rows: Array) -> Self:
        return type(self)(self.scans.take(rows), self.spot[rows])

    @property
    def spots(self) -> int:
        return len(np.unique(self.spot))

    def warn_of_revisits(self, known: Floats, source: object) -> None:
        """A model does better at the (places, 2) that it knows than between them, which flatters a calibration."""
        old, new = ((places @ (1, 1j)).round(7) for places in (known, self.scans.labels.position))
        if np.isin(new, old).mean() > 0.5:
            log.warning(
                "%s revisits spots that were already surveyed. The promise then holds at those spots, not between "
                "them, and only if these scans were recorded on another occasion. New spots are better",
                source,
            )


def require_frame(table: Table, frame: Frame) -> None:
    if table.crs != frame.crs:
        raise InputError(
            f"{table.path}: its coordinates read as {table.crs}, but the survey's are {frame.crs}. "
            f"Convert them, or pass --crs {frame.crs} if they are."
        )


def _visits(readings: Readings, frame: Frame) -> list[str]:
    """A stream per stay, so that no window mixes two spots whose recordings follow without a pause."""
    labels = readings.labels
    order = np.argsort(labels.device.astype(str), kind="stable")
    device, spot, position = labels.device[order], labels.spot[order], labels.position[order]
    moved = (device[1:] != device[:-1]) | (spot[1:] != spot[:-1]) | (abs(np.diff(labels.floor[order])) > 0)
    visit = np.zeros(len(order), dtype=np.intp)
    visit[order[1:]] = np.cumsum(moved | (frame.distance(position[1:], position[:-1]) > _JUMP))
    return list(map(str, visit.tolist()))
