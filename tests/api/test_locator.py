"""`Locator` gives what the commands give."""

import json
import pickle
import subprocess
import sys

import msgspec
import numpy as np
import pandas as pd
import pytest

import surefix as package
from support import ROOT, heard, json_lines, surefix
from surefix import InputError, Locator, SurefixError
from surefix_calibrator._simulation import readings_along, wander, write_long, write_site_file, write_wide


def as_json(value):
    return json.loads(msgspec.json.encode(value))


def test_every_form_of_many_scans_gives_the_fixes_of_a_loop(locator, fresh):
    signals, _ = fresh
    signals.iloc[3] = np.nan
    scans = [heard(row) for row in signals.to_numpy()]
    expected = [locator.locate(scan) for scan in scans]
    assert [fix.certified for fix in expected[2:5]] == [True, False, True]
    forms = {
        "frame": signals,
        "shuffled, among other columns": signals.iloc[:, ::-1].rename(columns=str.upper).assign(note="a", x=3),
        "nullable": signals.astype("Int64"),
        "100 for silence": signals.fillna(100).astype(int),
        "array": signals[list(locator.receivers)].to_numpy(),
        "masked": np.ma.masked_equal(signals.fillna(-50.5).to_numpy(), -50.5),
        "numbered columns": pd.DataFrame(signals.to_numpy()),
        "lists": signals.to_numpy().tolist(),
        "mappings": scans,
        "series of mappings": pd.Series(scans),
        "generator": iter(scans),
    }
    for name, form in forms.items():
        assert locator.locate_many(form) == expected, name
    assert locator.locate_many([]) == locator.locate_many(signals[:0]) == []


def test_a_missing_column_is_not_heard_and_the_input_is_left_alone(locator, fresh):
    signals = fresh[0].fillna(100)
    array = signals.to_numpy(copy=True)
    locator.locate_many(array)
    assert (array == signals.to_numpy()).all()
    assert locator.locate_many(signals.drop(columns="ap03")) == locator.locate_many(signals.assign(ap03=np.nan))


def test_a_file_and_a_site_file_give_the_commands_fixes(bundle_path, site, tmp_path):
    write_long(tmp_path / "walk.csv", readings_along(site, wander(site, 20)))
    write_site_file(tmp_path / "site.toml")
    printed = json_lines(surefix("locate", bundle_path, tmp_path / "walk.csv", "--site", tmp_path / "site.toml"))
    locator = Locator.load(bundle_path, site=str(tmp_path / "site.toml"))
    for copy in (locator, pickle.loads(pickle.dumps(locator))):
        assert copy.locate_many(tmp_path / "walk.csv") == msgspec.convert(printed, list[package.Fix])
    assert printed[0]["room"]


@pytest.mark.parametrize("live", [False, True])
def test_evaluate_measures_as_the_command_does(locator, bundle_path, fresh, tmp_path, live):
    signals, places = fresh
    write_wide(tmp_path / "check.csv", signals.to_numpy(), places)
    printed = json.loads(surefix("evaluate", bundle_path, tmp_path / "check.csv", "--json", *["--live"] * live))
    assert as_json(locator.evaluate(signals, places, live=live)) == printed
    assert as_json(locator.evaluate(tmp_path / "check.csv", live=live)) == printed


def test_recalibrate_writes_the_commands_bundle(locator, bundle_path, fresh, site, tmp_path):
    signals, places = fresh
    pool = site.scans(site.places(400))
    write_wide(tmp_path / "labels.csv", signals.to_numpy(), places)
    write_wide(tmp_path / "pool.csv", pool)
    before = locator.certificate
    ways = [
        (["--calibration", tmp_path / "labels.csv"], locator.recalibrate(signals, places)),
        (["--calibration", tmp_path / "labels.csv"], locator.recalibrate(tmp_path / "labels.csv")),
        ([tmp_path / "pool.csv"], locator.recalibrate(unlabeled=pool)),
    ]
    for arguments, result in ways:
        surefix("recalibrate", bundle_path, *arguments, "-o", tmp_path / "command")
        result.save(tmp_path / "python")
        assert (tmp_path / "python").read_bytes() == (tmp_path / "command").read_bytes()
        assert result.certificate.id != before.id
    assert locator.certificate == before


def test_groups_are_the_spots_that_count(locator, fresh):
    assert locator.recalibrate(*fresh, groups=np.arange(200) // 4).certificate.n_labeled <= 50
    with pytest.raises(InputError, match="10 usable spots are too few"):
        locator.recalibrate(*fresh, groups=[f"desk {row % 10}" for row in range(200)])


def test_a_format_1_bundle_pickles_and_saves(tmp_path):
    old = Locator.load(ROOT / "tests/fixtures/format-1/site.surefix")
    pickle.loads(pickle.dumps(old)).save(tmp_path / "new")
    scan = {"ap01": -61, "ap02": -70, "ap06": -66}
    assert Locator.load(tmp_path / "new").locate(scan) == old.locate(scan)


BAD = {
    "one mapping": lambda locator, X, y: locator.locate_many({"ap01": -60}),
    r"shape is \(12,\)": lambda locator, X, y: locator.locate_many(X.to_numpy()[0]),
    r"shape is \(\)": lambda locator, X, y: locator.locate_many(None),
    "11 columns, but there are 12": lambda locator, X, y: locator.locate_many(X.to_numpy()[:, 1:]),
    "No column of X .* 'ap01'": lambda locator, X, y: locator.locate_many(X.add_prefix("rssi_")),
    "'ap01' and 'AP01' of X are one": lambda locator, X, y: locator.locate_many(X.assign(AP01=-60)),
    "table of numbers.*loud": lambda locator, X, y: locator.locate_many(X.assign(ap01="loud")),
    "rows of one length": lambda locator, X, y: locator.locate_many([[-60] * 12, [-60]]),
    "negative dBm": lambda locator, X, y: locator.locate_many(-X),
    "do not scale": lambda locator, X, y: locator.locate_many((X - X.mean()) / X.std()),
    "not 'ap01' to '-60'": lambda locator, X, y: locator.locate_many([{"ap01": "-60"}]),
    "this is a list": lambda locator, X, y: locator.locate_many([{"ap01": -60}, [-60]]),
    "No such file": lambda locator, X, y: locator.locate_many("no-such-file.csv"),
    "y is missing": lambda locator, X, y: locator.evaluate(X),
    "X has no scans": lambda locator, X, y: locator.evaluate(X[:0], y[:0]),
    "each of the 200 scans": lambda locator, X, y: locator.evaluate(X, y[1:]),
    "Row 0 of y is missing": lambda locator, X, y: locator.evaluate(X, y * [np.nan, 1]),
    "third column of y is the floor": lambda locator, X, y: locator.evaluate(X, y[:, [0, 1, 1]]),
    "Put x or the longitude first": lambda locator, X, y: locator.evaluate(X, pd.DataFrame(y, columns=["y", "x"])),
    "groups must name a spot": lambda locator, X, y: locator.evaluate(X, y, groups=[1, 2]),
    "Row 1 of groups": lambda locator, X, y: locator.evaluate(X, y, groups=[1, np.nan] * 100),
    "Pass no y": lambda locator, X, y: locator.evaluate("check.csv", y),
    "Nothing to recalibrate on": lambda locator, X, y: locator.recalibrate(),
    "path must be the path": lambda locator, X, y: Locator.load(None),
    "folder is missing": lambda locator, X, y: locator.save("no-such-folder/site.surefix"),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message, locator, fresh):
    with pytest.raises(InputError, match=message):
        BAD[message](locator, *fresh)


def test_the_public_names():
    names = "BundleError Calibrator Certificate Evaluation Fix InputError LiveLocator Locator SurefixError"
    assert set(package.__all__) >= set(names.split())
    manual = (ROOT / "docs/python.md").read_text()
    assert [name for name in package.__all__ if f"`{name}" not in manual] == []
    assert issubclass(InputError, SurefixError)


def test_without_the_offline_libraries_only_the_calibrator_is_missing(bundle_path):
    script = """
import sys
sys.modules.update(dict.fromkeys(["sklearn", "scipy", "torch", "pandas", "narwhals", "onnx", "tqdm"]))
from surefix import *
locator = Locator.load(sys.argv[1])
print(locator.locate_many([[-70] * 12])[0].certified, LiveLocator(locator).flush())
from surefix import Calibrator
"""
    result = subprocess.run([sys.executable, "-c", script, bundle_path], capture_output=True, text=True)
    assert result.stdout == "True []\n"
    assert "surefix.Calibrator needs the offline side, surefix[calibrate]" in result.stderr.splitlines()[-1]
