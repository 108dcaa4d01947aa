"""Reads the scans that a `Locator` is given, in whatever form, as its bundle's survey was read."""

from pathlib import Path
from typing import Any

import numpy as np

from surefix._base import Floats, InputError
from surefix._bundle import TableHabits
from surefix._locate import Engine
from surefix._signals import Labels, Scans
from surefix_calibrator._api.arguments import as_path, is_path, not_heard_levels
from surefix_calibrator._api.signals import check_for_filler, is_wide, signal_matrix, warn_if_filled
from surefix_calibrator._api.tables import has_positions, in_python_terms, labeled_table
from surefix_calibrator._evidence import read_for
from surefix_calibrator._tables import MemoryTable, Source, Table, TableOptions, as_memory_table, meaning_of

# So few scans cannot reveal a "not heard" placeholder by its frequency, so each scan is checked by itself.
_FEW_SCANS = 10


class Inputs:
    """Reads the scans that are passed to one `Locator` call. Each method raises InputError for unusable input."""

    def __init__(self, engine: Engine, not_heard: Any) -> None:
        bundle = engine.bundle
        self._bundle = bundle
        self._receivers = bundle.settings.receivers
        self._columns = engine.columns
        given = not_heard_levels(not_heard)
        # The placeholder values that meant "not heard" in the survey mean the same here.
        self._markers = (*bundle.settings.not_heard, *(given or ()))
        self._faint_is_heard = given == () or (given is None and bundle.settings.table_habits.faint_is_heard)

    def signals(self, scans: Any, name: str) -> Floats | Table:
        """Return (scans, receivers) dBm, or the Table of a file or of a data frame of single readings."""
        if is_path(scans):
            return self._read(as_path(name, scans), labeled=False)
        frame = as_memory_table(scans, name)
        if frame is not None and self._holds_readings(frame):
            return self._read(frame, labeled=False)
        return self._matrix(frame or scans, name)

    def unlabeled(self, scans: Any) -> Table:
        """Return the table of scans that have no positions."""
        rssi = self.signals(scans, "unlabeled")
        if isinstance(rssi, Table):
            return rssi
        count = len(rssi)
        if count == 0:
            raise InputError("unlabeled has no scans.")
        # As in a file, nothing says that two rows came from one device.
        devices = np.array([f"row-{row + 1}" for row in range(count)], dtype=object)
        unknown = np.full(count, np.nan)
        labels = Labels(
            time=unknown,
            device=devices,
            position=np.full((count, 2), np.nan),
            floor=unknown,
            spot=np.full(count, "", dtype=object),
        )
        return Table(Path("unlabeled"), Scans(self._receivers, rssi, labels), None)

    def labeled(self, X: Any, y: Any, groups: Any, sets_radius: bool) -> Table:
        """Return the table of scans with their true positions, which are in `y` or else in `X` itself."""
        is_all_in_x = y is None and groups is None
        # A file or a data frame that holds its own positions is read as the survey was.
        if is_path(X):
            if not is_all_in_x:
                raise InputError("A file holds its own positions and spots. Pass no y or groups with a path.")
            return self._read(as_path("X", X), labeled=True, sets_radius=sets_radius)
        frame = as_memory_table(X, "X")
        if frame is not None and is_all_in_x and has_positions(frame):
            return self._read(frame, labeled=True, sets_radius=sets_radius)
        # Otherwise `X` holds only signals. Whole scans are first put in the order of the bundle's receivers.
        is_checked_for_filler = False
        if frame is None or not self._holds_readings(frame):
            is_checked_for_filler = True
            frame = MemoryTable.of("X", self._receivers, list(self._matrix(frame or X, "X").T))

        # The survey's other reading options, such as its scale, are not applied, because `y` is already in the units of
        # the fixes.
        settings = self._bundle.settings
        options = TableOptions(
            crs=settings.frame.crs,
            not_heard=self._markers or None,
            habits=TableHabits(faint_is_heard=self._faint_is_heard or is_checked_for_filler),
            known_receivers=self._receivers,
            keep_readings=not settings.window_guessed,
            sets_radius=sets_radius,
        )
        with in_python_terms():
            return labeled_table(frame, y, groups, options)

    def _holds_readings(self, frame: MemoryTable) -> bool:
        """Return whether the frame has a row for each single reading, rather than a column for each receiver."""
        names_receivers = any(meaning_of(name).has_role("receiver") for name in frame.names)
        return names_receivers and not is_wide(frame, self._receivers)

    def _matrix(self, scans: Any, name: str) -> Floats:
        """Return (scans, receivers) dBm, after checking for a level that stands for not heard."""
        rssi = signal_matrix(scans, self._columns, name)
        rssi[np.isin(rssi, self._markers)] = np.nan
        if not self._faint_is_heard:
            with in_python_terms():
                check_for_filler(rssi, name, self._markers or None)
            if len(rssi) <= _FEW_SCANS:
                for scan in rssi.tolist():
                    warn_if_filled(scan, self._markers)
        return rssi

    def _read(self, source: Source, labeled: bool, sets_radius: bool = False) -> Table:
        """Read a file or a data frame in the way that the bundle's survey was read."""
        # An empty tuple says that no value stands for "not heard". None leaves that open.
        not_heard = self._markers or (() if self._faint_is_heard else None)
        options = TableOptions(not_heard=not_heard, sets_radius=sets_radius)
        with in_python_terms():
            return read_for(self._bundle, source, options, labeled=labeled)
