"""`surefix export` as a scikit-learn estimator. It is public as `surefix.Calibrator`."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from surefix._base import Floats, InputError
from surefix._bundle import Certificate
from surefix._certify import SurveySize
from surefix._geometry import Crs
from surefix._locate import Fix
from surefix._signals import ReceiverColumns
from surefix.risk import METHODS
from surefix_calibrator._api import (
    Locator,
    check_names_in_y,
    has_positions,
    in_python_terms,
    is_path,
    is_wide,
    locator_of,
    not_heard_levels,
    number_within,
    numbered_receivers,
    one_of,
    survey_table,
    values_by_name,
)
from surefix_calibrator._model_names import MODELS
from surefix_calibrator._tables import (
    MemoryTable,
    Source,
    Table,
    TableOptions,
    as_memory_table,
    read_table,
    receiver_id,
)
from surefix_export._pipeline import Recipe, build

_LARGEST_SEED = 2**31
_READ_AS: dict[str, Any] = {"dtype": np.float32, "ensure_all_finite": "allow-nan"}


class Calibrator(RegressorMixin, BaseEstimator):  # type: ignore[misc]  # scikit-learn has no annotations
    """Trains a position model on some of a survey's spots, and certifies its radius on the others.

    Its parameters are the flags of `surefix export`. With the same survey and choices, both make the same bundle.

    alpha: the share of positions allowed outside their circle.
    delta: the chance that the promise is wrong.
    model: "knn", "kernel", "elm", "mlp", or "auto" for a blend of the best.
    method: the statistical test, one of `surefix.risk.METHODS`.
    radius: "adaptive" gives each scan a radius of its own, and "fixed" gives all the same.
    folds: the number of fold labellers.
    window: the seconds over which single readings are to be gathered into a scan.
    crs: what positions are in: "local" for metres, which is the default, "wgs84" or "epsg:3857".
    not_heard: one or more dBm values that stand for not heard, such as -105.
    random_state: the seed of the split and of the training.

    Once fitted it has `locator_`, `certificate_`, `n_features_in_` and, from a data frame, `feature_names_in_`.
    """

    __module__ = "surefix"  # so that a pickle does not depend on where this file is

    n_features_in_: int

    def __init__(
        self,
        *,
        alpha: float = 0.1,
        delta: float = 0.1,
        model: str = "auto",
        method: str = "rcps-cppi",
        radius: str = "adaptive",
        folds: int = 5,
        window: float | None = None,
        crs: Crs | None = None,
        not_heard: float | Iterable[float] | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.alpha = alpha
        self.delta = delta
        self.model = model
        self.method = method
        self.radius = radius
        self.folds = folds
        self.window = window
        self.crs = crs
        self.not_heard = not_heard
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Train and certify. Raises InputError for a parameter or a survey that cannot be used.

        X: (scans, receivers) dBm, NaN for not heard. A data frame's column names are the receivers' ids, and an
            array's columns become ap001, ap002 and so on. Or a whole survey, as a path or a data frame, with no
            `y` or `groups`.
        y: (scans, 2) true positions, or (scans, 3) with the floor.
        groups: (scans,) the name of the spot at which each scan was taken. Scans at one position are always one spot.
        """
        # A fit that fails must not leave the old model behind with the new columns.
        self.__dict__.pop("locator_", None)
        not_heard = not_heard_levels(self.not_heard)
        recipe = self._recipe(not_heard or ())
        if self.crs is not None:
            one_of("crs", self.crs, ("local", "wgs84", "epsg:3857"))
        with in_python_terms():
            table = self._table(X, y, groups, not_heard)
        self.locator_: Locator = locator_of(build([table], recipe).bundle)
        return self

    @property
    def certificate_(self) -> Certificate:
        """Return what is promised, and on what evidence."""
        check_is_fitted(self)
        return self.locator_.certificate

    def predict(self, X: Any) -> Floats:
        """Return (scans, 2) positions, or (scans, 3) if fitted with floors. A scan that cannot be placed gets NaN."""
        fixes = self._fixes(X)
        places = np.array([(fix.x, fix.y, fix.floor) for fix in fixes], dtype=np.float64)
        has_floors = bool(self.locator_._engine.bundle.settings.floors)
        return places if has_floors else places[:, :2]

    def predict_radius(self, X: Any) -> Floats:
        """Return the certified radius in ground metres around each position of `predict`, or NaN for no position."""
        return np.array([fix.radius for fix in self._fixes(X)], dtype=np.float64)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², as for any regressor, over the scans that get a position. `locator_.evaluate` gives metres."""
        frame = as_memory_table(y, "y")
        if frame:
            check_names_in_y(frame.names)
        places = self.predict(X)
        is_placed = ~np.isnan(places[:, 0])
        with _as_input_errors():
            truth = check_array(y, input_name="y")
            if truth.shape != places.shape:
                raise ValueError(f"y must have the shape {places.shape}, not {truth.shape}.")
            weights = None if sample_weight is None else np.asarray(sample_weight)[is_placed]
            return float(r2_score(truth[is_placed], places[is_placed], sample_weight=weights))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bundle, for `surefix serve` or `Locator.load`."""
        check_is_fitted(self)
        self.locator_.save(path)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "locator_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        return tags

    def _recipe(self, not_heard: tuple[float, ...]) -> Recipe:
        """Return the estimator's parameters as a recipe for export. Raises InputError for one that is out of range."""
        size = SurveySize(
            method=one_of("method", self.method, METHODS),
            alpha=number_within("alpha", self.alpha, 0.0001, 0.9999),
            delta=number_within("delta", self.delta, 0.0001, 0.9999),
            folds=int(number_within("folds", self.folds, 1, 20, whole=True)),
        )
        return Recipe(
            size=size,
            model=one_of("model", self.model, MODELS),
            adaptive=one_of("radius", self.radius, ("adaptive", "fixed")) == "adaptive",
            seed=self._seed(),
            window=None if self.window is None else number_within("window", self.window, 0.1, 300),
            not_heard=not_heard,
        )

    def _seed(self) -> int:
        """Return `random_state` as a seed. One is drawn at random if it is None or a generator."""
        if self.random_state is None or isinstance(self.random_state, np.random.RandomState):
            return int(check_random_state(self.random_state).randint(_LARGEST_SEED - 1))
        return int(number_within("random_state", self.random_state, 0, _LARGEST_SEED, whole=True))

    def _table(self, X: Any, y: Any, groups: Any, not_heard: tuple[float, ...] | None) -> Table:
        """Return the survey, and note the columns that `predict` is to expect."""
        is_x_alone = y is None and groups is None
        if is_path(X):
            if not is_x_alone:
                raise InputError("A file holds its own positions and spots. Pass no y or groups with a path.")
            return self._whole_survey(Path(X), not_heard)
        frame = as_memory_table(X, "X")
        with _as_input_errors():
            values = validate_data(self, X, skip_check_array=frame is not None, **_READ_AS)
        # Name the receivers: by number for an array, and by its columns for a data frame.
        if frame is None:
            self._receivers: Sequence[str] = numbered_receivers(self.n_features_in_)
        else:
            self.n_features_in_ = len(frame.labels)
            # pandas numbers the columns of a frame that was made from an array.
            is_unnamed = frame.labels == list(range(len(frame.labels)))
            ids = list(map(receiver_id, frame.names))
            self._receivers = numbered_receivers(len(ids)) if is_unnamed else ids
            if is_x_alone and has_positions(frame):
                return self._whole_survey(frame, not_heard)
        with _as_input_errors():
            _check_targets(y, self)
        return self._survey(frame or values, self._receivers, y, groups, not_heard)

    def _options(self, not_heard: tuple[float, ...] | None) -> TableOptions:
        return TableOptions(crs=self.crs, not_heard=not_heard, keep_readings=self.window is not None)

    def _survey(
        self,
        values: Floats | MemoryTable,
        names: Sequence[str],
        y: Any,
        groups: Any,
        not_heard: tuple[float, ...] | None,
    ) -> Table:
        """Return the survey that is made of these signals, the positions `y` and the spots `groups`."""
        table = survey_table(values, names, y, groups, self._options(not_heard))
        return self._expect_receivers_of(table, values) if isinstance(values, MemoryTable) else table

    def _whole_survey(self, source: Source, not_heard: tuple[float, ...] | None) -> Table:
        return self._expect_receivers_of(read_table(source, self._options(not_heard), labeled=True), source)

    def _expect_receivers_of(self, table: Table, source: Source) -> Table:
        """Record the table's receivers as the features that `predict` expects, and return the table.

        If the table came from a data frame that has a column for every receiver, the frame's columns stay the features.
        """
        receivers = table.content.receivers
        if isinstance(source, Path) or not set(receivers) <= set(self._receivers):
            self._receivers = receivers
            self.feature_names_in_ = np.array(receivers, dtype=object)
            self.n_features_in_ = len(receivers)
        return table

    def _fixes(self, X: Any) -> list[Fix]:
        """Return a fix for each scan in `X`. A data frame's columns are matched by name where names are known."""
        check_is_fitted(self)
        frame = as_memory_table(X, "X")
        was_named = list(self._receivers) != numbered_receivers(len(self._receivers))
        is_by_name = frame is not None and (was_named or is_wide(frame, self._receivers))
        with _as_input_errors():
            values = validate_data(self, X, reset=False, skip_check_array=is_by_name, **_READ_AS)
        if frame is not None and is_by_name:
            values = values_by_name(frame, self._receivers, wanted=self.locator_.receivers)
        return self._locate(values)

    def _locate(self, values: Floats) -> list[Fix]:
        """Return a fix for each row of `values`, whose columns are the receivers that `fit` was given."""
        # Select and reorder the columns, because the bundle has only the receivers heard at its training spots, in its
        # own order.
        fitted = ReceiverColumns(self._receivers)
        columns = [fitted.find(name) for name in self.locator_.receivers]
        return self.locator_.locate_many(values[:, columns])


def _check_targets(y: Any, estimator: Calibrator) -> None:
    """Refuse a `y` that is missing or no array, in the words that scikit-learn's users expect."""
    if y is None:
        raise ValueError("Calibrator requires y to be passed, but the target y is None. Give the true positions.")
    if as_memory_table(y, "y") is None:
        check_array(y, ensure_2d=False, input_name="y", estimator=estimator)


class _WrongTypeError(InputError, TypeError):
    """Is both a TypeError, which scikit-learn's users expect, and an InputError, which ours do."""


@contextmanager
def _as_input_errors() -> Iterator[None]:
    """Turn a TypeError or a ValueError from scikit-learn's checks into an InputError."""
    try:
        yield
    except TypeError as cause:
        raise _WrongTypeError(str(cause)) from cause
    except ValueError as cause:
        raise InputError(str(cause)) from cause
