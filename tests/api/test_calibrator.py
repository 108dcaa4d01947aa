"""`Calibrator` is `surefix export` with scikit-learn's habits."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from support import surefix
from surefix import Calibrator, InputError, Locator
from surefix_calibrator._simulation import SimulatedSite

QUICK = {"model": "knn", "method": "rcps"}


@pytest.fixture(scope="module")
def table(survey):
    return pd.read_csv(survey)


@pytest.fixture
def labeled(table):
    return table.drop(columns=["x", "y"]), table[["x", "y"]]


@pytest.fixture(scope="module")
def fitted(table):
    signals = table.drop(columns=["x", "y"]).iloc[:, ::-1]
    return Calibrator(model="knn", window=0.5).fit(signals, table[["x", "y"]])


def test_it_makes_the_commands_bundle(fitted, bundle_path, tmp_path):
    fitted.save(tmp_path / "python")
    assert (tmp_path / "python").read_bytes() == bundle_path.read_bytes()


def test_so_do_floors_spots_choices_arrays_and_paths(labeled, tmp_path):
    signals, places = labeled
    places = places.assign(floor=np.arange(len(places)) // 6 % 2 * 3)
    spots = np.arange(len(places)) // 12
    signals = signals.fillna(-105).set_axis([f"ap{number:03d}" for number in range(1, 13)], axis=1)
    pd.concat([places, signals], axis=1).assign(spot=spots).to_csv(tmp_path / "survey.csv", index=False)
    flags = [
        "--model",
        "elm",
        "--method",
        "rcps",
        "--alpha",
        "0.2",
        "--delta",
        "0.05",
        "--radius",
        "fixed",
        "--seed",
        "4",
        "--not-heard=-105",
    ]
    surefix("export", tmp_path / "survey.csv", "-o", tmp_path / "command", *flags)
    choices = {"alpha": 0.2, "delta": 0.05, "radius": "fixed", "random_state": 4, "not_heard": -105}
    calibrator = Calibrator(model="elm", method="rcps", **choices)
    for data in ([tmp_path / "survey.csv"], [signals.to_numpy(), places.to_numpy(), spots]):
        calibrator.fit(*data).save(tmp_path / "python")
        assert (tmp_path / "python").read_bytes() == (tmp_path / "command").read_bytes()
    assert set(calibrator.predict(signals.to_numpy())[:, 2]) == {0, 3}


def test_its_circles_are_the_bundles_and_they_hold(fitted, fresh, locator):
    signals, places = fresh
    signals.iloc[0] = np.nan
    fixes = locator.locate_many(signals)
    signals = signals[fitted.feature_names_in_]
    centres = fitted.predict(signals)
    radii = fitted.predict_radius(signals)
    assert np.isnan([*centres[0], radii[0]]).all()
    assert np.column_stack([centres, radii])[1:].tolist() == [[fix.x, fix.y, fix.radius] for fix in fixes[1:]]
    assert np.mean(np.linalg.norm(centres - places, axis=1) <= radii) > 0.88
    assert 0.9 < fitted.score(signals, places) < 1
    assert fitted.certificate_ == locator.certificate


def test_it_clones_pickles_and_keeps_its_feature_names(fitted, fresh):
    signals = fresh[0].iloc[:, ::-1]
    copy = pickle.loads(pickle.dumps(fitted))
    assert (copy.predict_radius(signals) == fitted.predict_radius(signals)).all()
    assert (list(copy.feature_names_in_), copy.n_features_in_) == (list(signals), 12)
    assert b"_estimator" not in pickle.dumps(fitted)
    with pytest.raises(InputError, match="feature names should match"):
        copy.predict(fresh[0])
    assert clone(fitted).get_params() == fitted.get_params()
    with pytest.raises(NotFittedError):
        clone(fitted).save("never-written")


def test_a_receiver_that_was_never_heard_keeps_the_columns_in_place(labeled, fresh, tmp_path):
    def with_a_dead_one(signals):
        return np.insert(signals.to_numpy(), 2, np.nan, axis=1)

    calibrator = Calibrator(**QUICK).fit(with_a_dead_one(labeled[0]), labeled[1])
    assert calibrator.score(with_a_dead_one(fresh[0]), fresh[1]) > 0.9
    calibrator.save(tmp_path / "site.surefix")
    assert Locator.load(tmp_path / "site.surefix").receivers[:3] == ("ap001", "ap002", "ap004")


def test_it_works_in_a_pipeline_and_in_cross_validation(table):
    columns = ColumnTransformer(
        [("labels", "drop", ["x", "y"])], remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(columns.set_output(transform="pandas"), Calibrator(**QUICK))
    spots = np.arange(len(table)) // 6
    pipeline.fit(table, table[["x", "y"]], calibrator__groups=spots)
    assert pipeline[-1].locator_.receivers[0] == "ap01"
    assert min(cross_val_score(pipeline, table, table[["x", "y"]], groups=spots, cv=GroupKFold(2))) > 0.85


def test_degrees_need_their_crs_and_keep_the_radius_in_metres(labeled, fitted):
    signals, places = labeled
    degrees = places / [68_000, 111_000] + [13.4, 52.5]
    with pytest.raises(InputError, match="Pass crs='wgs84'"):
        Calibrator(**QUICK).fit(signals, degrees)
    calibrator = Calibrator(crs="wgs84", **QUICK).fit(signals, degrees)
    assert calibrator.certificate_.mean_radius == pytest.approx(fitted.certificate_.mean_radius, rel=0.15)
    assert calibrator.predict(signals[:1])[0] == pytest.approx(degrees.iloc[0].tolist(), abs=1e-4)


BAD = {
    "alpha must be a number from": lambda X, y: Calibrator(alpha=90).fit(X, y),
    "folds must be a whole number": lambda X, y: Calibrator(folds=2.5).fit(X, y),
    "model must be one of 'auto'": lambda X, y: Calibrator(model="forest").fit(X, y),
    "method must be one of": lambda X, y: Calibrator(method="ss").fit(X, y),
    "crs must be one of": lambda X, y: Calibrator(crs=4326).fit(X, y),
    "not_heard must be a number": lambda X, y: Calibrator(not_heard="none").fit(X, y),
    r"\['x', 'y'\] of X do not hold signal": lambda X, y: Calibrator().fit(X.join(y), y),
    r"\['west'\] of X do not hold signal": lambda X, y: Calibrator().fit(X.assign(west=y.x - 70), y - 70),
    "Pass not_heard=-110": lambda X, y: Calibrator().fit(X.fillna(-110), y),
    "do not scale": lambda X, y: Calibrator().fit(X / 100, y),
    "no column holds signal strengths": lambda X, y: Calibrator().fit(X * np.nan, y),
    "infinity": lambda X, y: Calibrator().fit(X.fillna(-np.inf).to_numpy(), y),
    "mean the same": lambda X, y: Calibrator().fit(X.assign(AP01=-60), y),
    "column's name must be": lambda X, y: Calibrator().fit(X.rename(columns={"ap01": "a\nb"}), y),
    "requires y": lambda X, y: Calibrator().fit(X),
    r"shape is \(960,\)": lambda X, y: Calibrator().fit(X, y.x),
    "10 spots are too few": lambda X, y: Calibrator().fit(X[:60], y[:60]),
    "longitude first": lambda X, y: Calibrator(crs="wgs84").fit(X, y.set_axis(["lat", "lon"], axis=1)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message, labeled):
    with pytest.raises(InputError, match=message):
        BAD[message](*labeled)


def test_a_mistyped_position_is_named(labeled, caplog):
    signals, places = labeled
    places = places.copy()
    places.iloc[:6] = (230, 4)
    Calibrator(**QUICK).fit(signals, places)
    assert "X, row 0: the position 230, 4 may be mistyped" in caplog.text


def test_a_failed_fit_leaves_no_old_model_behind(fitted, labeled):
    copy = pickle.loads(pickle.dumps(fitted))
    with pytest.raises(InputError):
        copy.fit(labeled[0][:60], labeled[1][:60])
    with pytest.raises(NotFittedError):
        copy.predict(labeled[0])


class OnAnyNumbers(Calibrator):
    """scikit-learn's checks fit a few rows of arbitrary numbers, which are rightly refused as a survey.

    This lets the real `fit` check them, and then trains on a simulated survey with as many columns.
    """

    def _survey(self, values, receivers, y, groups, not_heard):
        site = SimulatedSite(0)
        places = site.places(32)
        rssi = np.nan_to_num(site.scans(places), nan=-90)[:, np.arange(len(receivers)) % 12]
        # One receiver gives no position, and is refused.
        spare = np.nan_to_num(site.scans(places), nan=-90)[:, [-1] * (len(receivers) == 1)]
        names = [*receivers, "spare"][: max(2, len(receivers))]
        return super()._survey(np.hstack([rssi, spare]), names, places, None, not_heard)

    def score(self, X, y):
        return super().score(X, np.reshape(y, (-1, 1)).repeat(2, axis=1))

    def _locate(self, values):
        return super()._locate(-65 + 20 * np.tanh(values))


def test_scikit_learns_own_checks():
    not_applicable = {
        "check_regressors_train": "it scores one target, and a position has two",
        "check_regressor_multioutput": "it fits five targets",
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimator = OnAnyNumbers(model="elm", method="rcps", radius="fixed")
        results = check_estimator(estimator, expected_failed_checks=not_applicable, on_fail=None, on_skip=None)
        check_dataframe_column_names_consistency("Calibrator", estimator)
    assert [(one["check_name"], one["exception"]) for one in results if one["status"] == "failed"] == []
    assert sum(one["status"] == "passed" for one in results) >= 40
