"""A refusal lists all that is missing with the flags that mend it, those flags do, and a bundle remembers them."""

import logging
import re
import shlex

import numpy as np
import openpyxl
import pytest

from support import json_lines, refusal, surefix
from surefix import InputError
from surefix._bundle import read_bundle
from surefix._cli.parser import COMMANDS, parse_command
from table_forms import (
    CLEAN,
    NAMES,
    PLACES,
    RSSI,
    SCANS,
    as_text,
    assert_is_the_survey,
    long,
    read_with,
    saved,
    wide,
)

APS = ",".join(NAMES)


MENDED_BY = [
    (wide(f"x,y,pos_x,{APS}", lambda n, x, y, dbm: [x, y, n, *dbm]), "--column x=1"),
    (wide(f"x,y,{APS},AP1", lambda _, x, y, dbm: [x, y, *dbm, dbm[0]]), "--ignore 7"),
    (wide(f"x,y,rssi,{APS}", lambda _, x, y, dbm: [x, y, max(dbm), *dbm]), "--ignore rssi"),
    (wide(f"x,y,Floor,{APS}", lambda _, x, y, dbm: [x, y, "4N", *dbm]), "--ignore Floor"),
    (wide(f"time,x,y,{APS}", lambda _, x, y, dbm: ["soon", x, y, *dbm]), "--ignore time"),
    (wide(f"time,x,y,{APS}", lambda _, x, y, dbm: ["01/02/2026 10:00", x, y, *dbm]), "--dates day-first"),
    (wide(f"time,x,y,{APS}", lambda n, x, y, dbm: [46095.4 + n / 86400, x, y, *dbm]), "--column time_days=time"),
    (wide(f"x,y,{APS},n", lambda n, x, y, dbm: [x, y, *(-value for value in dbm), n + 11]), "--add-minus"),
    (long("x,y,mac,signal", lambda _, x, y, mac, dbm: [x, y, mac, -dbm]), "--add-minus"),
    (wide(f"longitude,latitude,{APS}", lambda _, x, y, dbm: [x, y, *dbm]), "--crs local"),
    (CLEAN + "3,4,-6", "--skip-bad-rows"),
    (CLEAN + ",4,-60,-60,-60,-60", "--skip-bad-rows"),
    (CLEAN + "3,4,-6O,-60,-60,-60", "--skip-bad-rows"),
]


@pytest.mark.parametrize(("content", "flags"), MENDED_BY, ids=[flags for _, flags in MENDED_BY])
def test_the_flags_that_a_refusal_gives_mend_it(tmp_path, content, flags):
    path = saved(tmp_path, content)
    with pytest.raises(InputError, match=re.escape(flags)):
        read_with(path)
    assert_is_the_survey(read_with(path, flags))


def test_skipped_rows_are_counted(tmp_path, caplog):
    read_with(saved(tmp_path, CLEAN + "3,4\nx1,4,-6,-6,-6,-6\n3,4,-6O,-60,-60,-60\n"), "--skip-bad-rows")
    assert "3 bad row(s) skipped, such as line 44" in caplog.text


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (
            wide(f"location,{APS}", lambda n, x, y, dbm: [f"floor 2 room {n % 3}", *dbm]),
            "",
            "room names .* no positions",
        ),
        (wide(f"Zimmer,{APS}", lambda n, x, y, dbm: ["Bad", *dbm]), "", "no positions.*--positions FILE"),
        (
            "#\tBrand:X\tModel:Y\n1\tTYPE_WAYPOINT\t1.5\t2.5\n" + "2\tTYPE_WIFI\tnet\tab\t-50\t24\t1\n" * 2,
            "",
            "no table header",
        ),
        ('{"x": 1, "y": 2, "a": -60}\n{"x": 1,\n', "", "line 2: is not valid JSON.*JSON Lines"),
        ("x,y,signal\n1,2,-60\n", "", "no 'receiver' column.*only one receiver, pass --column rssi=signal"),
        ("time,x,y,a\n46095.416667,1,2,-60\n46096.41669,1,2,-60\n", "", "may count days"),
        (CLEAN, "--column x=east", "no column for --column x=east. Its columns are x, y, ap1"),
        (CLEAN, "--column y=7", "no column for --column y=7"),
        (CLEAN, "--only x=99", "no row has x=99"),
        (CLEAN, "--only site=1", "no column for --only site=1"),
        (CLEAN, "--scale 2 --crs wgs84", "does not go with"),
        (CLEAN.replace("x,y", "x (px),y (px)"), "", "--scale"),
        (b"MATLAB 5.0 MAT-file", "", "a MATLAB file"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_refusal_names_its_cause(tmp_path, content, flags, message):
    with pytest.raises(InputError, match=message):
        read_with(saved(tmp_path, content), flags)


def test_a_workbook_names_its_sheet_and_offers_the_others(tmp_path, caplog):
    caplog.set_level(logging.INFO, "surefix_calibrator")
    book = openpyxl.Workbook()
    for name, offset in (("Zigbee", 9), ("BLE", 0)):
        sheet = book.create_sheet(name)
        for cells in [["x", "y", *NAMES], *([x, y, *(offset - value for value in dbm)] for _, x, y, dbm in SCANS)]:
            sheet.append(cells)
    book.save(path := tmp_path / "survey.xlsx")
    with pytest.raises(InputError, match=r"minus sign seems left off.*'Zigbee' was read; --sheet picks 'BLE'"):
        read_with(path)
    assert_is_the_survey(read_with(path, "--add-minus --sheet ble"))
    assert_is_the_survey(read_with(path, "--add-minus --sheet 3"))
    assert "the sheet 'BLE'" in caplog.text
    with pytest.raises(InputError, match="no sheet 'WiFi'"):
        read_with(path, "--sheet WiFi")


def test_grid_cells_become_positions(tmp_path):
    content = wide(f"location,{APS}", lambda _, x, y, dbm: [f"{'ABCDEFG'[int(x // 2)]}{int(y // 2) + 1:02d}", *dbm])
    with pytest.raises(InputError, match="--column position=NAME and --scale"):
        read_with(saved(tmp_path, content))
    table = read_with(tmp_path / "table.csv", "--column position=location --scale 2")
    np.testing.assert_equal(table.content.labels.position, PLACES + 1.5)


@pytest.mark.parametrize("header", ["name,x,y", ""])
def test_named_spots_get_their_positions_from_a_second_file(tmp_path, header):
    path = saved(tmp_path, wide(f"location,{APS}", lambda n, x, y, dbm: [f"Spot {n}", *dbm]))
    places = saved(tmp_path, as_text(header, [(f"spot {n}", x, y) for n, x, y, _ in SCANS[::-1]]), "places.csv")
    assert_is_the_survey(read_with(path, f"--positions {places}"))


def test_rows_stay_paired_with_their_positions_when_some_are_skipped(tmp_path):
    path = saved(tmp_path, as_text("", [["-6O"] * 4, [-60] * 4, *RSSI.tolist()]))
    places = saved(tmp_path, as_text("", [[0, 1, 1], [0, "", 1], *([0, y, x] for x, y in PLACES)]), "places.csv")
    assert_is_the_survey(read_with(path, f"--positions {places} --column x=3 --column y=2 --skip-bad-rows"))


def test_a_column_that_was_left_out_can_be_made_a_receiver(tmp_path):
    path = saved(tmp_path, CLEAN.replace("ap4", "battery"))
    assert len(read_with(path).content.receivers) == 3
    assert_is_the_survey(read_with(path, "--column rssi=battery"))


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """The clean survey's bundle and summary, and those of the same in pixels, unsigned and with no header."""
    folder = tmp_path_factory.mktemp("habits")
    saved(folder, CLEAN.replace("ap", "ap00"), "clean.csv")
    saved(folder, wide("", lambda _, x, y, dbm: [16 * x, 16 * y, "4N", *(-value for value in dbm)]), "odd.csv")
    flags = shlex.split("--column x=1 --column y=2 --column room=3 --scale 1/16 --add-minus")
    surefix("export", folder / "clean.csv", "-o", folder / "clean.surefix", "--model", "knn", "--method", "rcps")
    summary = surefix(
        "export", "--model=knn", folder / "odd.csv", *flags, "-o", folder / "odd.surefix", "--method=rcps"
    )
    return folder, summary


def test_the_summary_names_the_receivers_and_gives_the_extent(exported):
    _, summary = exported
    assert "4 receivers: ap001, ap002, ap003 and ap004." in summary
    assert "spans 12.0 × 10.0 m" in summary


def test_a_scale_gives_the_clean_radius_and_later_files_need_no_flags(exported):
    folder, _ = exported
    clean, odd = folder / "clean.surefix", folder / "odd.surefix"
    assert read_bundle(odd).certificate.mean_radius == read_bundle(clean).certificate.mean_radius
    figures = surefix("evaluate", clean, folder / "clean.csv")
    assert surefix("evaluate", odd, folder / "odd.csv") == figures
    # A file in metres says so by a flag, or in its header.
    assert surefix("evaluate", odd, folder / "clean.csv", "--scale", 1) == figures
    with_units = saved(folder, (folder / "clean.csv").read_text().replace("x,y", "x (m),y (m)"), "units.csv")
    assert surefix("evaluate", odd, with_units) == figures


def test_under_a_scale_fixes_and_the_site_file_are_in_metres(exported):
    folder, _ = exported
    site = saved(folder, '[[rooms]]\nname = "west"\npolygon = [[-9, -9], [6, -9], [6, 20], [-9, 20]]\n', "site.toml")
    unlabelled = saved(folder, as_text("", (-RSSI).tolist()), "later.csv")
    fixes = json_lines(surefix("locate", folder / "odd.surefix", unlabelled, "--site", site))
    errors = np.linalg.norm([(fix["x"], fix["y"]) for fix in fixes] - PLACES, axis=1)
    assert np.median(errors) < 2
    assert [fix["room"] == "west" for fix in fixes] == [fix["x"] <= 6 for fix in fixes]


def test_a_device_that_stood_still_on_the_site_is_not_taken_for_degrees(exported):
    folder, _ = exported

    def still_at(x, y):
        return saved(folder, as_text("x,y,ap001,ap002,ap003,ap004", [[x + n / 1e3, y, *RSSI[9]] for n in range(9)]))

    assert surefix("evaluate", folder / "clean.surefix", still_at(4.5, 2.5))
    assert "may be degrees" in refusal("evaluate", folder / "clean.surefix", still_at(13.4, 52.5))


def test_flags_may_stand_anywhere_among_the_files():
    args = parse_command("export", shlex.split("a.csv -o out b.csv --not-heard -105,-110 c.csv --alpha 5%"))
    assert [path.name for path in args.survey] == ["a.csv", "b.csv", "c.csv"]
    assert (args.output.name, args.not_heard, args.alpha) == ("out", [-105, -110], 0.05)
    args = parse_command("recalibrate", shlex.split("site.surefix -o new pool.csv"))
    assert args.file.name == "pool.csv"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("exprot", "perhaps export is meant"),
        ("export a.csv -o b --calib c.csv", "no flag --calib; perhaps --calibration is meant"),
        ("export a.csv -o b --column x", "ROLE=NAME_OR_NUMBER"),
        ("export a.csv -o b --column wifi=3", "'wifi' is no role"),
        ("export a.csv -o b --scale 0", "not a number from 0.000001"),
        ("export a.csv -o b --scale 0,5", "decimal point"),
        ("locate a b c", "too many arguments: c"),
    ],
)
def test_a_slip_on_the_command_line_is_named(words, message):
    assert message in refusal(*shlex.split(words))


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_an_example_that_parses(command):
    example = surefix("help", command).split("example:\n")[1].splitlines()[0]
    assert parse_command(command, shlex.split(example)[2:]).run
