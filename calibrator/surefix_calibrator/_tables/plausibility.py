"""Refuses a survey whose columns seem to have the wrong roles, and warns of unused columns that may hold places."""

import logging
import re

import numpy as np

from surefix._base import InputError, Ints
from surefix._signals import Readings, Scans
from surefix_calibrator._tables.cells import is_missing, read_floor
from surefix_calibrator._tables.column import Column
from surefix_calibrator._tables.labelling import ReadFile
from surefix_calibrator._tables.layout import Layout
from surefix_calibrator._tables.sheet import Sheet

log = logging.getLogger(__name__)

_FEWEST_SCANS = 10  # fewer show nothing, and are too few to certify anyway
_NEARLY_ALL = 0.95
_LONGEST_ROUND = 120.0  # seconds within which even a slow feed brings readings from several receivers
_FLOOR_NUMBERS = range(-9, 50)
_MOST_FLOORS = 30
_TRUTH = re.compile("true|truth|actual|real|^gt|gt$")


def require_plausible_survey(file: ReadFile, content: Scans | Readings) -> None:
    """Raise InputError if the table's columns cannot have the roles that they were given."""
    layout = file.reader.layout
    path = file.reader.path
    if layout.is_long and _positions_follow_receivers(file):
        raise InputError(
            f"{path}: each receiver has a single position, so these seem to be the receivers' own. A survey needs the "
            "positions of the device that was carried. Name them with --column x=NAME --column y=NAME, or pass "
            f"--positions FILE. Its columns are {layout.in_words()}."
        )
    if len(content) >= _FEWEST_SCANS and np.nanmin(content.rssi) == np.nanmax(content.rssi):
        raise InputError(
            f"{path}: every signal strength is {np.nanmin(content.rssi):g}, which cannot give a position. Name the "
            f"column of received dBm with --column rssi=NAME. Its columns are {layout.in_words()}."
        )
    heard_per_scan = _receivers_per_scan(content)
    is_one_receiver_intended = len(content.receivers) == 1 and bool(layout.certain)
    if len(heard_per_scan) < _FEWEST_SCANS or np.mean(heard_per_scan == 1) < _NEARLY_ALL or is_one_receiver_intended:
        return
    raise InputError(
        f"{path}: its scans each hear only one receiver, which cannot give a position. {_likely_cause(layout)} "
        f"Its columns are {layout.in_words()}."
    )


def _likely_cause(layout: Layout) -> str:
    """Return the advice for a survey whose scans each hear one receiver."""
    if not layout.is_long:
        return (
            "If each row is one reading, name its columns with --column receiver=NAME --column rssi=NAME. "
            "Otherwise put the readings of one scan into one row."
        )
    taken = [
        f"{role} from {layout.roles[role].title!r}" for role in ("receiver", "device", "scan") if role in layout.roles
    ]
    return (
        f"It was read with {', '.join(taken)}. The receiver is what stays in place, the device is what is carried, "
        "and a scan id is shared by several readings. Correct that with --column receiver=NAME or "
        "--column device=NAME, or leave a column out with --ignore NAME."
    )


def _positions_follow_receivers(file: ReadFile) -> bool:
    """Return whether each receiver always comes with one position of its own."""
    rows = file.rows
    if rows.count < _FEWEST_SCANS:
        return False
    position_of: dict[str, list[float]] = {}
    for receiver, position in zip(rows["receiver"][:, 0], rows["position"], strict=True):
        if position_of.setdefault(receiver, position.tolist()) != position.tolist():
            return False
    # If receivers mostly share positions, those are survey spots where they were heard, not their own positions.
    positions = {tuple(position) for position in position_of.values()}
    return len(positions) > max(1, len(position_of) / 2)


def _receivers_per_scan(content: Scans | Readings) -> Ints:
    """Return how many receivers each scan hears, leaving out those that hear none."""
    if isinstance(content, Scans):
        heard = np.count_nonzero(~np.isnan(content.rssi), axis=1)
        return np.asarray(heard[heard > 0])
    # The window is not chosen yet, so single readings are gathered over a span longer than any usual one.
    labels = content.labels
    receivers_in: dict[tuple[str, float], set[int]] = {}
    spans = zip(labels.device, (labels.time // _LONGEST_ROUND).tolist(), strict=True)
    for span, receiver in zip(spans, content.receiver.tolist(), strict=True):
        receivers_in.setdefault(span, set()).add(receiver)
    return np.array([len(receivers) for receivers in receivers_in.values()])


def warn_of_unused_places(sheet: Sheet, layout: Layout, unused: list[Column]) -> None:
    """Warn if one of the `unused` columns seems to hold the true positions or the floors.

    The first is judged by a name such as "true_x". The second is checked only in a table with no header.
    """
    unused = [column for column in unused if column not in layout.ignored]
    lacks_floors = not layout.has_header and "floor" not in layout.roles and "height" not in layout.roles
    x = layout.roles.get(layout.axes[0])
    for column in unused:
        is_true_x = column.meaning.has_role(layout.axes[0]) and _TRUTH.search(column.meaning.key)
        if is_true_x and x and not layout.is_chosen(x):
            message = "%s: positions are taken from %r, and %r is not used. If it is the true one, pass --column"
            log.warning(f"{message} x=NAME --column y=NAME", sheet.path, x.title, column.title)
            continue
        floors = _count_floors(sheet, column) if lacks_floors else 0
        if 1 < floors <= _MOST_FLOORS:
            log.warning(
                "%s: %s holds %d different values, and is not used. If they are floors, add --column floor=%d, or "
                "the floors will be merged",
                sheet.path,
                column.title,
                floors,
                column.index + 1,
            )


def _count_floors(sheet: Sheet, column: Column) -> int:
    """Return how many floors the column would name, or 0 if it holds anything else."""
    try:
        are_floors = all(read_floor(cell) in _FLOOR_NUMBERS for cell in column.values)
    except ValueError:
        return 0
    never_repeats = len(column.values) == column.values.total()
    if never_repeats or not are_floors:
        return 0
    # Count over the whole table, because the sampled first rows may all be on one floor.
    cells = {row[column.index].strip() for _, row in sheet.rows() if column.index < len(row)}
    return sum(not is_missing(cell) for cell in cells)
