"""Reads one file in two steps, so that it need not be held whole.

The first pass parses the rows and counts what they hold. `conclude` then decides what only the whole table can show,
and `clean` applies that to any block of rows, whether it was kept or is parsed again.
"""

import logging
from collections.abc import Iterator
from functools import partial

import numpy as np

from surefix._base import InputError
from surefix._bundle import TableHabits
from surefix._signals import is_valid_id, receiver_key
from surefix_calibrator._tables.clock import JITTER, find_clock_shifts, warn_of_steps_back
from surefix_calibrator._tables.column import Column
from surefix_calibrator._tables.layout import find_layout
from surefix_calibrator._tables.limits import MemoryBudget
from surefix_calibrator._tables.missing import require_columns
from surefix_calibrator._tables.names import receiver_id
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.parser import RowParser
from surefix_calibrator._tables.rows import BadRows, Rows
from surefix_calibrator._tables.rx_adj import RxAdjReferences
from surefix_calibrator._tables.sheet import Source, open_sheet
from surefix_calibrator._tables.signals import SignalTally, doubtful_receivers
from surefix_calibrator._tables.time_column import settle_time_column
from surefix_calibrator._tables.times import read_local_time
from surefix_calibrator._tables.wording import OWN_NAMES, flag, listed

log = logging.getLogger(__name__)

_DOUBTS_NAMED = 5


class TableReader:
    """Reads one table. With `labeled`, each row must have a position. Any step may raise InputError."""

    def __init__(self, source: Source, options: TableOptions, labeled: bool) -> None:
        self.sheet = open_sheet(source, options)
        self.path = path = self.sheet.path
        self.options = options
        self.budget = MemoryBudget(path)
        self.layout = find_layout(self.sheet, options)
        require_columns(self.sheet, self.layout, options, positions=labeled, signals=True)
        self.notes = list(self.sheet.notes)
        self.bad_rows = BadRows(path, options.skip_bad_rows, self.sheet.row_word)
        self.receivers: tuple[str, ...] = ()  # of a wide table, once concluded
        self.earliest = np.inf
        self.latest = -np.inf
        self.rows_with = {"time": 0, "floor": 0, "scan": 0}
        self.rx_adj = RxAdjReferences(options.habits.rx_adj)
        self._labeled = labeled
        self._dates = settle_time_column(self.sheet, self.layout, options, self.notes)
        self._add_minus = options.add_minus or (options.habits.add_minus and not self._has_signed_values())
        if self._add_minus:
            self.layout.signals = [column for column in self.layout.signals if self._could_lack_minus(column)]
            self.notes.append("a minus sign added to each signal strength")
        unit = self.layout.units.get("time", "")
        comma_delimited = self.sheet.comma_delimited
        self._read_time = partial(read_local_time, comma_delimited=comma_delimited, unit=unit, order=self._dates)
        self._has_step_back = False
        shifts = find_clock_shifts(self.sheet, self.layout, self._read_time, self.notes)
        self.parser = RowParser(self.sheet, self.layout, options, labeled, self._add_minus, self._dates, shifts)
        markers = [-abs(marker) if self._add_minus else marker for marker in options.not_heard or ()]
        self._tally = SignalTally(
            len(self.layout.signals) or len(self.layout.slots) or int(self.layout.is_long), markers
        )
        self._kept = np.ones(len(self._tally.signals), dtype=np.bool_)

    @property
    def rows(self) -> int:
        """Return how many rows the first pass has given so far."""
        return self._tally.rows

    @property
    def heard(self) -> list[str]:
        """Return the receivers that the table gives any signal for."""
        if not self.layout.signals:
            return list(self.parser.spellings.values())
        return [
            name for name, is_heard in zip(self.receivers, self._tally.is_heard[self._kept], strict=True) if is_heard
        ]

    @property
    def unused(self) -> list[Column]:
        """Return the columns that have no role and are no receivers."""
        receivers = set(self._kept_columns()) if self.layout.signals else set()
        return [column for column in self.layout.spare if column not in receivers]

    @property
    def has_late_faults(self) -> bool:
        """Return whether `clean` will find bad rows that the first pass could not recognise."""
        return (
            bool(self._tally.unreadable[self._kept].any())
            or self._is_partly_filled("floor")
            or self._is_partly_filled("scan")
        )

    def first_pass(self) -> Iterator[Rows]:
        """Yield the table's rows in blocks, and count what they hold."""
        for block in self.parser.blocks(self.bad_rows):
            self._tally.add(block["rssi"])
            times = block.numbers("time")
            times = times[np.isfinite(times)]
            self._has_step_back |= bool((np.diff(times, prepend=self.latest) < -JITTER).any())
            self.earliest = times.min(initial=self.earliest)
            self.latest = times.max(initial=self.latest)
            self.rows_with["time"] += len(times)
            self.rows_with["floor"] += int(np.isfinite(block.numbers("floor")).sum())
            self.rows_with["scan"] += int((block.texts("scan") != "").sum())
            self.budget.require(len(self.parser.spellings))
            yield block

    def conclude(self) -> None:
        """Decide which columns are receivers, and check the whole table. Call it once, after the first pass."""
        if not self.rows:
            raise InputError(f"{self.path}: {self._why_no_rows()}.")
        if self.layout.signals:
            self._choose_receivers()
        if not self._tally.signals[self._kept].any():
            raise InputError(f"{self.path}: {self._why_no_signals()}.{self.sheet.advice}")
        if not self.options.habits.faint_is_heard:
            self._tally.check_for_filler(self.path, self.options.not_heard)
        # Scans with no device each stand alone, so their order does not matter.
        if self._has_step_back and (self.layout.is_long or "device" in self.layout.roles):
            warn_of_steps_back(self.sheet, self.layout, self._read_time)
        self._warn_if_cut_short()
        self._note_columns()
        self.notes += self._tally.notes(self._kept)

    def clean(self, rows: Rows) -> Rows:
        """Return the rows without the bad ones, and without the signal columns that turned out not to be receivers.

        Values that are not signal strengths become NaN. In a long table their rows are dropped, and the other readings
        are corrected for changes of `rxAdj`.
        """
        if not self._kept.all():
            rows = Rows(rows, rssi=rows["rssi"][:, self._kept])
        rows = self._without_unreadable(rows)
        if self._is_partly_filled("floor"):
            remedy = f"{flag('--ignore', self.layout.reference(self.layout.roles['floor']))} to do without floors"
            rows = self.bad_rows.without(
                rows, np.isnan(rows["floor"]), lambda _: "floor is missing. Fill it in", remedy
            )
        if self._is_partly_filled("scan"):
            remedy = f"{flag('--ignore', self.layout.reference(self.layout.roles['scan']))} to do without scan ids"
            rows = self.bad_rows.without(rows, rows["scan"] == "", lambda _: "scan is missing. Fill it in", remedy)
        self._tally.blank(rows["rssi"])
        if self.layout.is_long:
            return self.rx_adj.restate(rows.take(~np.isnan(rows["rssi"][:, 0])))
        return rows

    def habits(self) -> TableHabits:
        """Return the choices that this file was read with, for the bundle to apply to the site's later tables.

        The scale, the floors' heights and the columns of a --positions file are not included.
        """
        options = self.options
        lacks_header = not self.layout.has_header
        return TableHabits(
            columns=self.layout.remembered(),
            ignore=tuple(column.name for column in self.layout.ignored if self._is_unique(column) or lacks_header),
            add_minus=self._add_minus,
            faint_is_heard=options.not_heard == (),
            sheet=self.sheet.name,
            encoding=options.encoding,
            dates=self._dates,
            width=len(self.layout.columns) if lacks_header else None,
            rx_adj=self.rx_adj.pairs(),
        )

    def _is_unique(self, column: Column) -> bool:
        return self.layout.reference(column) == column.name

    def _is_partly_filled(self, role: str) -> bool:
        """Return whether the "floor" or "scan" column is filled in some rows and empty in others, which is a fault.

        Floors are checked only in a labelled table, and scan ids only in a long one.
        """
        matters = self._labeled if role == "floor" else self.layout.is_long
        return matters and 0 < self.rows_with[role] < self.rows

    def _has_signed_values(self) -> bool:
        """Return whether any column of signal strengths already has its minus signs."""
        layout = self.layout
        strengths = [layout.roles["rssi"]] if layout.is_long else [column for _, column in layout.slots]
        return any(column.holds_signals for column in strengths or layout.certain or layout.signals)

    def _could_lack_minus(self, column: Column) -> bool:
        return column in self.layout.certain or column.holds_unsigned_signals or column.could_be_receiver

    def _choose_receivers(self) -> None:
        """Decide which columns of a wide table are receivers, and warn of those that are unlike the rest."""
        layout = self.layout
        certain = set(layout.certain)
        self._kept = self._tally.receivers() | np.array([column in certain for column in layout.signals])
        columns: dict[str, Column] = {}
        for column in self._kept_columns():
            if not is_valid_id(receiver_id(column.name)):
                fault = f"column {column.index + 1} has a very long name or a control character"
                raise InputError(f"{self.path}, header: {fault}. Rename it.")
            first = columns.setdefault(receiver_key(receiver_id(column.name)), column)
            if first is not column:
                raise InputError(f"{self.path}, header: {_about_same_name(first, column)}.")
        self.receivers = tuple(receiver_id(column.name) for column in columns.values())
        if self.options.known_receivers:
            return  # no warning is needed, because the bundle ignores columns that it does not know
        vouched_for = {column.name for column in certain}
        doubts = doubtful_receivers([column.name for column in layout.signals], self._tally, self._kept)
        for name in [name for name in doubts if name not in vouched_for][:_DOUBTS_NAMED]:
            message = "%s: %r is taken as a receiver, but %s. If it is something else, pass %s"
            log.warning(message, self.path, name, doubts[name], flag("--ignore", name))

    def _warn_if_cut_short(self) -> None:
        """Warn if most scans fill all their slots, because the logger then probably dropped fainter receivers."""
        slot_count = len(self.layout.slots)
        is_cut = slot_count and len(self.parser.spellings) > slot_count and self._tally.signals.min() > self.rows / 2
        if is_cut and not self.options.known_receivers:
            log.warning(
                "%s: its scans seem cut to their %d strongest receivers. The promise is for scans that are cut alike",
                self.path,
                slot_count,
            )

    def _kept_columns(self) -> list[Column]:
        return [column for column, is_kept in zip(self.layout.signals, self._kept, strict=True) if is_kept]

    def _without_unreadable(self, rows: Rows) -> Rows:
        """Report the rows with a signal cell that is not a number, and return the other rows."""
        unreadable = np.isinf(rows["rssi"])  # `SignalCells` marks such cells as infinite
        if not unreadable.any():
            return rows
        columns = self._kept_columns() if self.layout.signals else [column for _, column in self.layout.slots]
        column = columns[np.argwhere(unreadable)[0, 1]]
        fault = f"the value under {column.title!r} is not a number. Give dBm or leave it empty"
        return self.bad_rows.without(rows, np.asarray(unreadable.any(axis=1)), lambda _: fault)

    def _why_no_rows(self) -> str:
        """Return the cause and the remedy for a table that gave no rows."""
        if self.bad_rows.first:
            return f"none of its rows can be read; {self.bad_rows.first}"
        wanted = [f"{name}={value}" for name, value in self.options.only]
        if wanted:
            return f"no row has {listed(wanted)}. Check the values given to --only"
        return "has a header but no rows. Check that it is the right file"

    def _why_no_signals(self) -> str:
        """Return the cause and the remedy for a table in which no signal strength was found."""
        if (self._tally.unsigned > self.rows / 4).any() and not self._add_minus:
            return (
                "its signal strengths are positive, so the minus sign seems left off. If 67 stands for -67 dBm, pass "
                "--add-minus. Percentages, where more is stronger, must be converted to negative dBm"
            )
        if self.layout.is_long:
            return f"no value under {self.layout.roles['rssi'].title!r} is a signal strength. Give negative dBm"
        return (
            "no column holds signal strengths. They are negative dBm, such as -67, under each receiver's name; "
            "or in one column, named with --column rssi=NAME, beside --column receiver=NAME"
        )

    def _note_columns(self) -> None:
        """Add notes on which columns got which roles, and which were not used."""
        layout = self.layout
        renamed = [
            f"{role} from {column.name!r}" if layout.has_header else f"{role} from column {column.index + 1}"
            for role, column in layout.roles.items()
            if not column.meaning.is_surely(role) and role not in ("room", "building", "height")
        ]
        if renamed:
            self.notes.append(", ".join(renamed))
        if layout.slots:
            ids = listed([column.title for column, _ in layout.slots], most=4)
            self.notes.append(f"{len(layout.slots)} ranked slots, with the receivers' ids in {ids}")
        if not layout.has_header and self.receivers:
            self.notes.append(f"no header: columns named {self.receivers[0]} to {self.receivers[-1]}")
        if unused := [column.title for column in self.unused]:
            self.notes.append(f"columns not used: {listed(unused)}")
        if self.rows_with["time"]:
            note = f"times span {self.latest - self.earliest:,.0f} s"
            # Numbers below 1e8 are a counter and not Unix time, so their size does not show their unit.
            if self.latest < 1e8 and not layout.units["time"] and layout.roles["time"].holds_numbers:
                note += (
                    f" (if they count ms, pass {flag('--column', 'time_ms=' + layout.reference(layout.roles['time']))})"
                )
            self.notes.append(note)


def _about_same_name(first: Column, second: Column) -> str:
    """Return the advice for two receivers' columns with the same name.

    It suggests ignoring one only if that looks like a copy of the other. Otherwise a receiver would be lost.
    """
    fault = f"columns {first.name!r} and {second.name!r} mean the same"
    if first.cells == second.cells and first.holds_signals:
        return f"{fault}, and start with the same values. Leave the copy out with --ignore {second.index + 1}"
    return f"{fault}, but are columns {first.index + 1} and {second.index + 1}. {OWN_NAMES}"
