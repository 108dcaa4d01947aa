"""The long table that a survey is recorded in. Its header is its format version.

Format 2 adds a last column, `rx_adj`, and is written only for ESPresense nodes that report that setting.

Readings reach the disk as they arrive, and old ones are removed only after their replacements are in.
"""

import csv
import io
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from surefix._base import InputError, SurefixError, check_writable, read_limited, write_atomically
from surefix._signals import epoch_seconds
from surefix_calibrator._tables import MAX_TABLE_BYTES, as_spreadsheet_text, from_spreadsheet_text, read_number

log = logging.getLogger(__name__)

_UNLABELED = ["time", "device", "receiver", "rssi", "scan"]
_LABELED = [*_UNLABELED, "x", "y", "floor", "spot"]
_RX_ADJ = "rx_adj"

Place = tuple[float, float, int | None]  # x, y and the floor


class Spot(NamedTuple):
    """Says where a reading was taken, in metres. A place on a walk has no name."""

    x: float
    y: float
    floor: int | None
    name: str

    @property
    def place(self) -> Place:
        """Return the spot's x, y and floor."""
        return self.x, self.y, self.floor

    def is_called(self, name: str) -> bool:
        """Return whether the spot has this name, in any letter case."""
        return self.name.casefold() == name.casefold()

    def __str__(self) -> str:
        floor = "" if self.floor is None else f", floor {self.floor}"
        return f"{self.name} at {self.x:g}, {self.y:g}{floor}"


class Row(NamedTuple):
    """Holds one receiver's reading of one device. `time` is in Unix seconds, and `rssi` in dBm."""

    time: float
    device: str
    receiver: str
    rssi: float
    scan: str  # set where the receivers reported together, as one scan
    topic: str = ""  # that it came on; the file does not keep it
    rx_adj: float | None = None  # the ESPresense setting under which `rssi` is stated; only firmware 4 has one


Record = tuple[Row, Spot | None]


class SurveyFile:
    """Starts or resumes the recording at `path`. Raises InputError if another kind of file is there."""

    def __init__(self, path: Path, labeled: bool) -> None:
        check_writable(path, [])
        self.path = path
        self.rows = 0
        self.spots: list[Spot] = []  # in the order of their first visits
        self.holds_scans: bool | None = None
        self._columns = _LABELED if labeled else _UNLABELED
        self._header = self._columns  # and `rx_adj`, once the file is known to have it
        self._mend_last_line()
        self._count_contents()

    def records(self) -> Iterator[Record]:
        """Yield each row in the file, with its spot."""
        read_spot = cache(self._read_spot)
        for line, cells in self._lines():
            if len(cells) != len(self._header):
                raise InputError(
                    f"{self.path}, line {line}: has {len(cells)} cells, not {len(self._header)}. Correct it."
                )
            label = cells[len(_UNLABELED) : len(self._columns)]
            yield self._read_row(line, cells), read_spot(*label) if label else None

    def append(self, rows: Sequence[Row], spot: Spot | None = None) -> None:
        """Add rows, and return once they are on the disk. Raises SurefixError if they cannot be written."""
        if not rows:
            return
        try:
            with self.path.open("ab") as file:
                is_new = file.tell() == 0
                if is_new:
                    self._header = _header_for(self._columns, rows)
                lines = [_cells(row, spot, self._header) for row in rows]
                file.write(_csv([self._header, *lines] if is_new else lines))
                file.flush()
                os.fsync(file.fileno())
        except OSError as cause:
            raise SurefixError(
                f"{self.path}: could not be written ({cause.strerror}). Earlier readings are safe."
            ) from cause
        self.rows += len(rows)
        if spot and spot not in self.spots:
            self.spots.append(spot)

    def same_kind(self, rows: Sequence[Row]) -> list[Row]:
        """Return the rows that may be added. A file holds whole scans or single readings, whichever came first."""
        if rows and self.holds_scans is None:
            self.holds_scans = bool(rows[0].scan)
        return [row for row in rows if bool(row.scan) == self.holds_scans]

    def remove(self, is_unwanted: Callable[[int, Spot | None], bool]) -> None:
        """Take rows out, by their number from 0 and their spot. The others keep their text."""
        numbered = enumerate(zip(self._lines(), self.records(), strict=True))
        kept = [cells for number, ((_, cells), (_, spot)) in numbered if not is_unwanted(number, spot)]
        self.restore(_csv([self._header, *kept]))

    def content(self) -> bytes:
        """Return the whole file, for `restore`."""
        return read_limited(self.path, MAX_TABLE_BYTES) if self.path.exists() else b""

    def restore(self, content: bytes) -> None:
        """Replace the whole file."""
        write_atomically(self.path, content)
        self._count_contents()

    def _count_contents(self) -> None:
        """Read the file, and set `rows`, `spots` and `holds_scans` from it."""
        self.rows = 0
        self.holds_scans = None
        spots: dict[Spot, None] = {}
        for row, spot in self.records():
            self.rows += 1
            self.holds_scans = bool(row.scan)
            if spot:
                spots[spot] = None
        self.spots = list(spots)

    def _lines(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and the cells of each row below the header."""
        try:
            reader = csv.reader(io.TextIOWrapper(io.BytesIO(self.content()), "utf-8-sig", newline=""))
            lines = ((reader.line_num, cells) for cells in reader if "".join(cells).strip())
            _, header = next(lines, (0, self._header))
            if header not in (self._columns, [*self._columns, _RX_ADJ]):
                raise self._wrong_file_error()
            self._header = header
            yield from lines
        except (UnicodeError, csv.Error):
            raise self._wrong_file_error() from None

    def _wrong_file_error(self) -> InputError:
        return InputError(
            f"{self.path}: is not this kind of recording, so it cannot be resumed. Choose a new file name; "
            "`surefix export` takes several."
        )

    def _mend_last_line(self) -> None:
        """Complete or drop a last line that a power cut left unfinished, so that no new row is joined to it."""
        content = self.content()
        if not content or content.endswith(b"\n"):
            return
        rows = [cells for _, cells in self._lines()]
        if rows and len(rows[-1]) < len(self._header):
            log.warning("%s: its last line was cut off mid-write, and is dropped: %r", self.path, rows.pop())
        write_atomically(self.path, _csv([self._header, *rows]))

    def _read_row(self, line: int, cells: Sequence[str]) -> Row:
        """Return the reading on one line. Raises InputError if a number cannot be read."""
        time, device, receiver, rssi, scan = cells[: len(_UNLABELED)]
        try:
            seconds = epoch_seconds(_number(time))
            level = _number(rssi)
            rx_adj = _number(cells[-1]) if self._header[-1] == _RX_ADJ and cells[-1].strip() else None
        except ValueError:
            numbers = "time, rssi or rx_adj" if self._header[-1] == _RX_ADJ else "time or rssi"
            raise InputError(f"{self.path}, line {line}: its {numbers} is not a number. Correct it.") from None
        return Row(seconds, from_spreadsheet_text(device), from_spreadsheet_text(receiver), level, scan, rx_adj=rx_adj)

    def _read_spot(self, x: str, y: str, floor: str, name: str) -> Spot:
        """Return the spot in a line's label cells. Raises InputError if its position is not numbers."""
        try:
            return Spot(_number(x), _number(y), int(_number(floor)) if floor else None, from_spreadsheet_text(name))
        except ValueError:
            raise InputError(f"{self.path}: the position {x}, {y}, {floor} is not numbers. Correct it.") from None


def labeled_csv(records: Iterable[Record]) -> bytes:
    """Return a whole survey file."""
    records = list(records)
    header = _header_for(_LABELED, [row for row, _ in records])
    return _csv([header, *(_cells(row, spot, header) for row, spot in records)])


def _header_for(columns: list[str], rows: Sequence[Row]) -> list[str]:
    return [*columns, _RX_ADJ] if any(row.rx_adj is not None for row in rows) else columns


def _number(cell: str) -> float:
    """Return the cell's number. `float` is tried first, because it is much faster and reads nearly every cell."""
    try:
        return float(cell)
    except ValueError:
        return read_number(cell, True)


def _cells(row: Row, spot: Spot | None, header: Sequence[str]) -> list[object]:
    """Return the cells of one line of the file, in the order of the `header`."""
    device = as_spreadsheet_text(row.device)
    receiver = as_spreadsheet_text(row.receiver)
    label = [*spot.place, as_spreadsheet_text(spot.name)] if spot else []
    rx_adj = [row.rx_adj] if header[-1] == _RX_ADJ else []
    return [round(row.time, 6), device, receiver, row.rssi, row.scan, *label, *rx_adj]


def _csv(rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
