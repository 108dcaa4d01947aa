"""The public face of a bundle."""

from typing import Any, Self

from surefix._base import InputError, check_writable
from surefix._bundle import BATCH, Bundle, Certificate, pack_bundle, read_bundle, unpack_bundle, write_bundle
from surefix._geometry import Site
from surefix._locate import Engine, Evaluation, Fix
from surefix._signals import Heard
from surefix_calibrator._api.arguments import FilePath, as_path, as_scan, is_path
from surefix_calibrator._api.tables import labeled_table, signal_matrix, unlabeled_table
from surefix_calibrator._evidence import evaluate_table, read_for, recalibrated, scans_for
from surefix_calibrator._tables import Table, TableOptions, warn_of_mistyped_places

_NO_ORIGIN = (None, None, None)


class Locator:
    """Locates scans with a bundle. It never changes, so threads may share it. `LiveLocator` watches for drift.

    Wherever a method takes `X`, that is one of:

    - a DataFrame of dBm with receiver ids as column names. Other columns are passed over;
    - a (scans, receivers) array of dBm, with its columns in the order of `receivers`;
    - a list of mappings, as `locate` takes them;
    - the path of a table, which is read as the commands read it.

    NaN means not heard. Every method raises InputError for input that it cannot use.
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
        """Write the bundle, whole or not at all. The site file is no part of it."""
        target = as_path("path", path)
        check_writable(target, [])
        write_bundle(self._engine.bundle, target)

    @property
    def certificate(self) -> Certificate:
        """What is promised of its fixes, and on what evidence."""
        return self._engine.bundle.certificate

    @property
    def receivers(self) -> tuple[str, ...]:
        """The ids of the surveyed receivers."""
        return self._engine.bundle.settings.receivers

    def locate(self, rssi: Heard) -> Fix:
        """`rssi` maps receiver ids to dBm. Absent, None, NaN and 100 all mean not heard."""
        engine = self._engine
        return engine.fixes(engine.columns.matrix([as_scan(rssi)]), [_NO_ORIGIN], self.certificate)[0].public()

    def locate_many(self, X: Any) -> list[Fix]:
        """A fix for each scan, as `locate` gives it. For a path, the tracked fixes of `surefix locate`."""
        engine = self._engine
        if is_path(X):
            scans = scans_for(engine.bundle, self._read(X, labeled=False))
            return [fix.public() for fix in engine.table_fixes(scans)]
        rssi = signal_matrix(X, engine.columns)
        fixes = []
        for start in range(0, len(rssi), BATCH):
            batch = rssi[start : start + BATCH]
            fixes += engine.fixes(batch, [_NO_ORIGIN] * len(batch), self.certificate)
        return [fix.public() for fix in fixes]

    def evaluate(self, X: Any, y: Any = None, groups: Any = None, *, live: bool = False) -> Evaluation:
        """Error and coverage on scans that did not build the bundle, as `surefix evaluate` measures them.

        `y` and `groups` are as for `Calibrator.fit`. With `live`, the scans go through a gateway's checks too.
        """
        return evaluate_table(self._engine.bundle, self._labeled(X, y, groups, sets_radius=False), live)

    def recalibrate(self, X: Any = None, y: Any = None, groups: Any = None, *, unlabeled: Any = None) -> Self:
        """A new Locator with the same model and site, certified as `surefix recalibrate` would certify it.

        `X`, `y` and `groups` are fresh labelled scans, or `X` is the path of those or of a check walk.
        `unlabeled` are scans with no position, in any form that `X` may have. Give either or both.
        """
        if X is None and (unlabeled is None or y is not None):
            raise InputError("Nothing to recalibrate on. Give labelled scans as X and y, or unlabeled=scans, or both.")
        engine = self._engine
        labels = None if X is None else self._labeled(X, y, groups, sets_radius=True)
        pool = None if unlabeled is None else self._unlabeled(unlabeled)
        locator = type(self)()
        locator._engine = Engine(recalibrated(engine.bundle, pool, labels), engine.site)
        return locator

    def __getstate__(self) -> dict[str, Any]:
        return {"bundle": pack_bundle(self._engine.bundle, "The bundle"), "site": self._engine.site}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._engine = Engine(unpack_bundle(state["bundle"], "The pickled bundle"), state["site"])

    def _read(self, path: FilePath, labeled: bool, sets_radius: bool = False) -> Table:
        return read_for(self._engine.bundle, as_path("X", path), TableOptions(sets_radius=sets_radius), labeled=labeled)

    def _labeled(self, X: Any, y: Any, groups: Any, sets_radius: bool) -> Table:
        if is_path(X):
            if y is not None or groups is not None:
                raise InputError("A file holds its own positions and spots. Pass no y or groups with a path.")
            return self._read(X, labeled=True, sets_radius=sets_radius)
        rssi = signal_matrix(X, self._engine.columns)
        table = labeled_table(rssi, self.receivers, y, groups, self._engine.bundle.settings.frame.crs)
        if sets_radius:
            warn_of_mistyped_places(table.content, table.crs)
        return table

    def _unlabeled(self, scans: Any) -> Table:
        if is_path(scans):
            return self._read(scans, labeled=False)
        rssi = signal_matrix(scans, self._engine.columns, "unlabeled")
        return unlabeled_table(rssi, self.receivers, "unlabeled")


def locator_of(bundle: Bundle) -> Locator:
    """For a bundle that is in memory."""
    locator = Locator()
    locator._engine = Engine(bundle)
    return locator
