"""Neither the kind of data frame nor the order of its columns changes a fix, and a frame is read as its file is."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from surefix import Calibrator, InputError, LiveLocator
from surefix_calibrator._simulation import RECEIVERS, SimulatedSite, readings_along, wander, write_long

QUICK = {"model": "knn", "method": "rcps"}
NUMBERS = dict(zip(RECEIVERS, range(1, 13), strict=True))

KINDS = {
    "pandas": lambda frame: frame,
    "pandas, nullable": lambda frame: frame.convert_dtypes(),
    "pandas, objects": lambda frame: frame.astype(object),
    "polars": pl.from_pandas,
    "polars, lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "pyarrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "pyarrow batch": lambda frame: pa.RecordBatch.from_pandas(frame, preserve_index=False),
    "records": lambda frame: frame.to_records(index=False),
}
MAIN_KINDS = ["pandas", "polars", "pyarrow"]


@pytest.fixture(scope="module")
def labeled():
    """Signals and positions of 70 spots."""
    site = SimulatedSite(seed=0)
    places = site.places(70)
    return pd.DataFrame(site.scans(places), columns=RECEIVERS), pd.DataFrame(places, columns=["x", "y"])


@pytest.fixture(scope="module")
def fitted(labeled):
    return Calibrator(**QUICK).fit(*labeled)


@pytest.fixture(scope="module")
def numbered(labeled):
    """The same, with the receivers' ids the whole numbers from 1."""
    return Calibrator(**QUICK).fit(labeled[0].rename(columns=NUMBERS), labeled[1])


def bytes_of(saveable, tmp_path):
    saveable.save(tmp_path / "bundle")
    return (tmp_path / "bundle").read_bytes()


@settings(max_examples=60, deadline=None)
@given(
    kind=st.sampled_from(list(KINDS)),
    order=st.permutations([*RECEIVERS, "note", "mag_z"]),
    rows=st.sampled_from([1, 2, 12, 14, 30]),  # with as many rows as columns, a frame could pass transposed
    ids_are_numbers=st.booleans(),
)
def test_the_kind_of_frame_and_the_order_of_columns_never_change_a_fix(
    fitted, numbered, labeled, kind, order, rows, ids_are_numbers
):
    signals = labeled[0][:rows]
    locator = (numbered if ids_are_numbers else fitted).locator_
    ids = NUMBERS if ids_are_numbers else {}
    scans = [{str(ids.get(name, name)): dbm for name, dbm in scan.items()} for scan in signals.to_dict("records")]
    frame = signals.assign(note="fine", mag_z=-40.5)[order].rename(columns=ids)
    if not kind.startswith("pandas"):
        frame = frame.rename(columns=str)
    assert locator.locate_many(KINDS[kind](frame)) == [locator.locate(scan) for scan in scans]


@pytest.mark.parametrize("kind", MAIN_KINDS)
def test_every_method_goes_by_name(fitted, locator, labeled, kind, tmp_path):
    signals, places = labeled
    X, y = KINDS[kind](signals.iloc[:, ::-1]), KINDS[kind](places)
    assert locator.evaluate(X, y) == locator.evaluate(signals.to_numpy(), places.to_numpy())
    assert locator.recalibrate(X, y).certificate == locator.recalibrate(signals, places).certificate
    calibrator = Calibrator(**QUICK).fit(X, y)
    assert bytes_of(calibrator, tmp_path) == bytes_of(fitted, tmp_path)
    np.testing.assert_equal(calibrator.predict(X), fitted.predict(signals))
    assert calibrator.score(X, y) == fitted.score(signals, places)
    with pytest.raises(InputError, match="Put x or the longitude first"):
        locator.evaluate(X, KINDS[kind](places[["y", "x"]].add_prefix("pos_")))


def test_numbered_columns_are_ids_or_places_but_never_a_guess(fitted, numbered, labeled):
    signals, _ = labeled
    by_id = signals.rename(columns=NUMBERS)
    np.testing.assert_equal(numbered.predict(by_id.iloc[:, ::-1]), numbered.predict(by_id))
    unnamed = pd.DataFrame(signals.to_numpy())
    assert fitted.locator_.locate_many(unnamed.iloc[:, ::-1]) == fitted.locator_.locate_many(signals)
    with pytest.raises(InputError, match="numbered from 0"):
        numbered.locator_.locate_many(unnamed)
    with pytest.raises(InputError, match="No column of X is named"):
        fitted.locator_.locate_many(unnamed.rename(columns=lambda number: 7 * number))


def test_a_unit_after_a_receivers_name_is_read_as_in_a_file(fitted, labeled, tmp_path):
    signals, places = labeled
    some = signals.rename(columns={"ap01": "ap01 (dBm)", "ap02": "ap02 [dBm]"})
    assert fitted.locator_.locate_many(some) == fitted.locator_.locate_many(signals)
    calibrator = Calibrator(**QUICK).fit(some, places)
    assert bytes_of(calibrator, tmp_path) == bytes_of(fitted, tmp_path)
    np.testing.assert_equal(calibrator.predict(some), fitted.predict(signals))


def test_a_transposed_frame_is_refused(locator, labeled):
    with pytest.raises(InputError, match="has a row for each receiver"):
        locator.locate_many(labeled[0][: len(RECEIVERS)].T)


def test_a_renamed_receiver_draws_a_warning(locator, labeled, caplog):
    locator.locate_many(labeled[0].drop(columns="ap03").assign(mag_z=-40.0))
    assert not caplog.text
    locator.locate_many(labeled[0].rename(columns={"ap03": "AP 3"}))
    assert "'AP 3' is no surveyed receiver, and 'ap03' has no column" in caplog.text


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["Plan Y", "Plan X"], "Put x or the longitude first"),
        (["myLat", "myLng"], "Put x or the longitude first"),
        (["x (cm)", "y (cm)"], "is not in metres"),
    ],
)
def test_the_names_of_the_positions_count(fitted, labeled, names, cause):
    signals, places = labeled
    for method in (Calibrator(**QUICK).fit, fitted.score, fitted.locator_.evaluate):
        with pytest.raises(InputError, match=cause):
            method(signals, places.set_axis(names, axis=1))


def test_one_row_of_a_frame_is_a_scan(locator, labeled):
    frame = labeled[0].iloc[:, ::-1].assign(note="fine")
    expected = locator.locate_many(frame[:2])
    rows = [frame.iloc[0], frame.convert_dtypes().iloc[0], next(frame.itertuples()), pl.from_pandas(frame)[0]]
    assert [locator.locate(row) for row in rows] == [expected[0]] * 4
    assert locator.locate_many([row for _, row in frame[:2].iterrows()]) == expected
    assert LiveLocator(locator).add_scan("tag", rows[0]).certified
    with pytest.raises(InputError, match="A scan is one row"):
        locator.locate(frame)


def test_a_stand_in_for_silence_is_asked_about(locator, labeled, caplog):
    signals, places = labeled
    signals = signals.where(signals > -80)
    filled = signals.fillna(-100)
    calls = [
        lambda X, **how: locator.locate_many(X, **how),
        lambda X, **how: locator.locate_many(X.to_numpy(), **how),
        lambda X, **how: locator.locate_many(X.to_dict("records"), **how),
        lambda X, **how: locator.evaluate(X, places, **how),
        lambda X, **how: locator.recalibrate(X, places, **how).certificate,
    ]
    for call in calls:
        with pytest.raises(InputError, match=r"Pass not_heard=-100 if so, or not_heard=\(\)"):
            call(filled)
        assert call(filled, not_heard=-100) == call(signals)
    assert locator.locate_many(filled, not_heard=()) != locator.locate_many(signals)
    assert locator.locate_many([{"ap01": -60, "ap02": -99}] * 50)
    locator.locate(dict.fromkeys(RECEIVERS, -120) | {"ap01": -60})
    assert "A scan has -120 dBm for several receivers" in caplog.text
    locator.locate_many([dict.fromkeys(RECEIVERS[:3], -110) | {"ap05": -60}])
    assert "A scan has -110 dBm for several receivers" in caplog.text


def test_fit_leaves_out_the_columns_that_export_does(fitted, labeled, tmp_path, caplog):
    signals, places = labeled
    wider = signals.assign(mag_z=-40 - np.arange(70) % 7, note="fine", steps=np.arange(70))
    calibrator = Calibrator(**QUICK).fit(wider, places)
    assert "['mag_z', 'note', 'steps'] are not taken as receivers" in caplog.text
    assert bytes_of(calibrator, tmp_path) == bytes_of(fitted, tmp_path)
    np.testing.assert_equal(calibrator.predict(wider), fitted.predict(signals))


def test_receivers_may_be_named_like_roles(labeled):
    signals = labeled[0].rename(columns={"ap01": "level", "ap02": "anchor", "ap03": "x", "ap04": "tag"})
    locator = Calibrator(**QUICK).fit(signals, labeled[1]).locator_
    assert set(locator.receivers) == set(signals)
    assert locator.evaluate(signals, labeled[1]).mean_error < 5


@pytest.mark.parametrize("kind", MAIN_KINDS)
def test_a_whole_table_in_a_frame_is_read_as_its_file_is(locator, fitted, labeled, kind, tmp_path):
    site = SimulatedSite(seed=0)
    write_long(path := tmp_path / "walk.csv", readings_along(site, wander(site, 12)))
    readings = pd.read_csv(path)
    assert locator.locate_many(KINDS[kind](readings)) == locator.locate_many(path)
    assert locator.evaluate(KINDS[kind](readings)) == locator.evaluate(path)
    moments = pd.to_datetime((readings.time * 1e6).round().astype("int64"), unit="us", utc=True)
    for times in (moments.dt.tz_convert("Asia/Tokyo"), moments.dt.tz_localize(None)):
        assert locator.locate_many(KINDS[kind](readings.assign(time=times))) == locator.locate_many(path)
    survey = KINDS[kind](labeled[0].join(labeled[1]))
    assert bytes_of(Calibrator(**QUICK).fit(survey), tmp_path) == bytes_of(fitted, tmp_path)


def test_the_gateway_imports_no_frame_library():
    script = """
import sys
from surefix._cli.main import main
from surefix import LiveLocator, Locator
main(["serve"])
print({"narwhals", "pandas", "polars", "pyarrow"} & set(sys.modules))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"
