"""The long table that `surefix survey` appends to. Its header is its format version: this one is format 1.

Readings reach the disk as they arrive, and old ones are removed only after their replacements are in.
"""

import csv
import io
import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from surefix._base import InputError, SurefixError, check_writable, read_limited, write_atomically
from surefix._geometry import find_spots
from surefix._signals import Labels
from surefix._tables import MAX_TABLE_BYTES, as_spreadsheet_text, from_spreadsheet_text, read_number

log = logging.getLogger(__name__)

_UNLABELED = ["time", "device", "receiver", "rssi", "scan"]
_LABELED = [*_UNLABELED, "x", "y", "floor", "spot"]


@dataclass(frozen=True)
class Spot:
    x: float
    y: float
    floor: int | None
    name: str

    @property
    def place(self) -> tuple[float, float, int | None]:
        return self.x, self.y, self.floor


@dataclass(frozen=True)
class Row:
    time: float
    device: str
    receiver: str
    rssi: float
    scan: str  # set where the receivers reported together, as one scan


class SurveyFile:
    def __init__(self, path: Path, labeled: bool) -> None:
        check_writable(path, [])
        self.path = path
        self.spots: list[Spot] = []
        self.holds_scans: bool | None = None
        self._header = _LABELED if labeled else _UNLABELED
        rows = self._rows()
        self.rows = len(rows)
        if rows:
            self.holds_scans = bool(rows[0][4])
        if labeled:
            self.spots = [self._spot(cells) for cells in dict.fromkeys(tuple(row[5:]) for row in rows)]

    def _rows(self) -> list[list[str]]:
        content = read_limited(self.path, MAX_TABLE_BYTES) if self.path.exists() else b""
        try:
            header, *rows = [row for row in csv.reader(io.StringIO(content.decode("utf-8-sig"))) if row] or [
                self._header
            ]
        except (UnicodeError, csv.Error):
            header, rows = [], []
        if header != self._header:
            raise InputError(
                f"{self.path}: is not this kind of recording, so it cannot be resumed. Choose a new file name; "
                "`surefix export` takes several."
            )
        if content and not content.endswith(b"\n"):
            if rows and len(rows[-1]) < len(header):
                log.warning("%s: its last line was cut off mid-write, and is dropped: %r", self.path, rows.pop())
            write_atomically(self.path, _csv([header, *rows]))
        for line, row in enumerate(rows, start=2):
            if len(row) != len(header):
                raise InputError(f"{self.path}, line {line}: has {len(row)} cells, not {len(header)}. Correct it.")
        return rows

    def _spot(self, cells: Sequence[str]) -> Spot:
        try:
            x, y, floor = (read_number(cell, True) for cell in cells[:3])
            return Spot(x, y, int(floor) if cells[2] else None, from_spreadsheet_text(cells[3]))
        except ValueError:
            raise InputError(f"{self.path}: the position {', '.join(cells[:3])} is not numbers. Correct it.") from None

    def append(self, rows: Sequence[Row], spot: Spot | None) -> None:
        if not rows:
            return
        place = [*spot.place, as_spreadsheet_text(spot.name)] if spot else []
        text = as_spreadsheet_text
        lines = [[round(r.time, 6), text(r.device), text(r.receiver), r.rssi, r.scan, *place] for r in rows]
        try:
            with self.path.open("ab") as file:
                file.write(_csv(lines if file.tell() else [self._header, *lines]))
                file.flush()
                os.fsync(file.fileno())
        except OSError as cause:
            raise SurefixError(
                f"{self.path}: could not be written ({cause.strerror}). Earlier readings are safe."
            ) from cause
        self.rows += len(rows)
        if spot and spot not in self.spots:
            self.spots.append(spot)

    def forget(self, spot: Spot, before_row: int) -> None:
        """Remove what was recorded at the spot, or under its name, before that row."""
        rows = self._rows()
        spots = {cells: self._spot(cells) for cells in {tuple(row[5:]) for row in rows}}
        stale = {cells for cells, old in spots.items() if old.place == spot.place or old.name == spot.name}
        kept = [row for number, row in enumerate(rows) if number >= before_row or tuple(row[5:]) not in stale]
        write_atomically(self.path, _csv([self._header, *kept]))
        self.rows = len(kept)
        self.spots = [spots[cells] for cells in dict.fromkeys(tuple(row[5:]) for row in kept)]

    def independent_spots(self) -> int:
        """As `export` will count them."""
        if not self.spots:
            return 0
        places = np.array([spot.place for spot in self.spots], dtype=np.float64)
        names = np.array([spot.name for spot in self.spots], dtype=object)
        labels = Labels(np.full(len(names), np.nan), names, places[:, :2], places[:, 2], names)
        return len(np.unique(find_spots(labels, labels.position, np.zeros(len(names), dtype=np.intp))))


def _csv(rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
