"""Defines `Locator`, the public class through which a program uses a bundle."""

from typing import Any, Self

from surefix._base import InputError, check_writable
from surefix._bundle import BATCH, Bundle, Certificate, pack_bundle, read_bundle, unpack_bundle, write_bundle
from surefix._geometry import Site
from surefix._locate import Engine, Evaluation, Fix
from surefix._signals import Heard
from surefix_calibrator._api.arguments import FilePath, as_path
from surefix_calibrator._api.inputs import Inputs
from surefix_calibrator._api.signals import scan_of, warn_if_filled
from surefix_calibrator._evidence import evaluate_table, recalibrated, scans_for
from surefix_calibrator._tables import Table

_NO_ORIGIN = (None, None, None)


class Locator:
    """Locates scans with a bundle. It never changes, so threads may share it. `LiveLocator` watches for drift.

    Wherever a method takes `X`, that is one of:

    - a data frame of pandas, polars or pyarrow, whose columns are matched with the receivers by name;
    - a (scans, receivers) array of dBm, with its columns in the order of `receivers`;
    - a list of scans, as `locate` takes them;
    - the path of a table, or a data frame of single readings. Both are read as the commands read a file.

    NaN means not heard, and so does any dBm value given as `not_heard`. With `not_heard=()`, faint values are
    readings, however many are alike. Every method raises InputError for input that it cannot use.
    """

    __module__ = "surefix"  # so that a pickle does not depend on where this file is

    _engine: Engine

    @classmethod
    def load(cls, path: FilePath, site: FilePath | None = None) -> Self:
        """Open a bundle. With a `site` file, fixes have its rooms, and latitude and longitude.

        Raises BundleError if the bundle is missing, damaged, too large or too new.
        """
        bundle = read_bundle(as_path("path", path))
        locator = cls()
        locator._engine = Engine(bundle, None if site is None else Site(as_path("site", site)))
        return locator

    def save(self, path: FilePath) -> None:
        """Write the bundle to a file, atomically. The site file is not saved with it."""
        target = as_path("path", path)
        check_writable(target, [])
        write_bundle(self._engine.bundle, target)

    @property
    def certificate(self) -> Certificate:
        """Return the certificate, which says what is promised of the fixes and on what evidence."""
        return self._engine.bundle.certificate

    @property
    def receivers(self) -> tuple[str, ...]:
        """Return the ids of the surveyed receivers."""
        return self._engine.bundle.settings.receivers

    def locate(self, rssi: Heard | Any) -> Fix:
        """Return the fix for one scan: a mapping from receiver ids to dBm, or one row of a data frame.

        Absent, None, NaN and 100 all mean not heard.
        """
        engine = self._engine
        scan = scan_of(rssi, engine.columns)
        settings = engine.bundle.settings
        if not settings.table_habits.faint_is_heard:
            warn_if_filled(list(scan.values()), settings.not_heard)
        return engine.fixes(engine.columns.matrix([scan]), [_NO_ORIGIN], self.certificate)[0].public()

    def locate_many(self, X: Any, *, not_heard: Any = None) -> list[Fix]:
        """Return a fix for each scan, as `locate` gives it. A file or single readings give tracked fixes."""
        engine = self._engine
        rssi = Inputs(engine, not_heard).signals(X, "X")
        if isinstance(rssi, Table):
            return [fix.public() for fix in engine.table_fixes(scans_for(engine.bundle, rssi))]
        fixes = []
        for start in range(0, len(rssi), BATCH):
            batch = rssi[start : start + BATCH]
            fixes += engine.fixes(batch, [_NO_ORIGIN] * len(batch), self.certificate)
        return [fix.public() for fix in fixes]

    def evaluate(
        self, X: Any, y: Any = None, groups: Any = None, *, live: bool = False, not_heard: Any = None
    ) -> Evaluation:
        """Measure the error and coverage on labelled scans, as `surefix evaluate` does.

        Args:
            X: Scans that were not used to build the bundle.
            y: Each scan's true x, y and perhaps floor. Leave it out if `X` holds the positions.
            groups: Each scan's spot, if the spots have names.
            live: Whether to apply a gateway's checks for faulty receivers and drift.
            not_heard: One or more dBm values that mean not heard.
        """
        table = Inputs(self._engine, not_heard).labeled(X, y, groups, sets_radius=False)
        return evaluate_table(self._engine.bundle, table, live, self._engine.site)

    def recalibrate(
        self, X: Any = None, y: Any = None, groups: Any = None, *, unlabeled: Any = None, not_heard: Any = None
    ) -> Self:
        """Return a new Locator with the same model and site, certified again as by `surefix recalibrate`.

        Give labelled scans, unlabelled ones, or both.

        Args:
            X: Fresh labelled scans, or a whole table of those or of a check walk.
            y: Each scan's true x, y and perhaps floor. Leave it out if `X` holds the positions.
            groups: Each scan's spot, if the spots have names.
            unlabeled: Scans with no position, in any form that `X` may have.
            not_heard: One or more dBm values that mean not heard.
        """
        if X is None and (unlabeled is None or y is not None):
            raise InputError("Nothing to recalibrate on. Give labelled scans as X and y, or unlabeled=scans, or both.")
        engine = self._engine
        inputs = Inputs(engine, not_heard)
        labels = None if X is None else inputs.labeled(X, y, groups, sets_radius=True)
        pool = None if unlabeled is None else inputs.unlabeled(unlabeled)
        locator = type(self)()
        locator._engine = Engine(recalibrated(engine.bundle, pool, labels), engine.site)
        return locator

    def __getstate__(self) -> dict[str, Any]:
        return {"bundle": pack_bundle(self._engine.bundle, "The bundle"), "site": self._engine.site}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._engine = Engine(unpack_bundle(state["bundle"], "The pickled bundle"), state["site"])


def locator_of(bundle: Bundle) -> Locator:
    """Return the Locator of a bundle that is in memory."""
    locator = Locator()
    locator._engine = Engine(bundle)
    return locator
