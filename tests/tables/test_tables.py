"""Files as people save them read as the clean one does, or are refused with the cause."""

import gzip
import logging
import re

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from surefix import InputError
from surefix._signals.scans import Scans
from surefix_calibrator._tables import TableOptions, read_table
from table_forms import read

WIDE = "time,x,y,floor,hall,café\n1797724800,1.5,-2.25,1,-61,\n1797724802,12.5,3,2,-70.5,-88\n"
LONG = """\
time,device,receiver,rssi,x,y
10,tag,000000000101,-60,1,2
10.5,tag,AA:BB:CC:00:11:22,-70,1,2
11,tag,000000000101,-64,1,2
"""


def assert_is_the_clean_table(table):
    scans = table.scans(2)
    assert len(scans.receivers) == 2
    np.testing.assert_equal(scans.aligned(["hall", "café"]), [[-61, np.nan], [-70.5, -88]])
    assert scans.labels.position.tolist() == [[1.5, -2.25], [12.5, 3]]
    assert scans.labels.floor.tolist() == [1, 2]
    assert scans.labels.time.tolist() == [1797724800, 1797724802]


def with_times(first, second):
    return WIDE.replace("1797724800", first).replace("1797724802", second)


def each_line(change):
    return "\n".join(change(number, line) for number, line in enumerate(WIDE.splitlines()))


SAVED_AS = {
    "clean": WIDE,
    "gzip": gzip.compress(WIDE.encode(), mtime=0),
    "bom": WIDE.encode("utf-8-sig"),
    "utf-16": WIDE.encode("utf-16"),
    "utf-16 without a mark": WIDE.encode("utf-16-be"),
    "windows": WIDE.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": WIDE.replace(",", ";").replace(".", ","),
    "quoted decimal commas": WIDE.replace("1.5", '"1,500"').replace("12.5", '"12,5"'),
    "tabs": WIDE.replace(",", "\t"),
    "title": "Survey of floor 1, 2026\n\n" + WIDE,
    "padded title": "Survey,,,,,\n,,,,,\n" + WIDE,
    "excel hint": "sep=;\n" + WIDE.replace(",", ";"),
    "blank rows": WIDE.replace("\n", "\n\n,,,,,\n"),
    "upper case": WIDE.upper(),
    "reordered": each_line(lambda _, line: ",".join(line.split(",")[::-1])),
    "padded cells": WIDE.replace(",", " , "),
    "unicode minus": WIDE.replace("-", "−"),
    "na": WIDE.replace("-61,", "-61,NA"),
    "100": WIDE.replace("-61,", "-61,100"),
    "zero": WIDE.replace("-61,", "-61,0"),
    "dbm": WIDE.replace("-61", "-61 dBm").replace("-88", "-88dBm"),
    "units": WIDE.replace("x,y", "X (cm),Y [m]").replace("1.5,", "150,").replace("12.5", "1250"),
    "iso": with_times("2026-12-20T00:00:00Z", "2026-12-20 01:00:02+01:00"),
    "ms": with_times("1797724800000", "1797724802000"),
    "ns": with_times("1.7977248e+18", "1797724802000000000"),
    "index and notes": each_line(lambda n, line: f"{n},{line},fine,21.5" if n else f",{line},note,humidity"),
    "two files joined": WIDE.replace("\n1797724802", "\n" + WIDE.splitlines()[0] + "\n1797724802"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_reads_alike(tmp_path, form):
    assert_is_the_clean_table(read(tmp_path, SAVED_AS[form]))


def test_a_workbook_reads_alike(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["My survey"])
    for number, line in enumerate(WIDE.splitlines()):
        book.active.append([float(cell) if number and cell else cell or None for cell in line.split(",")])
    book.save(tmp_path / "survey.xlsx")
    assert_is_the_clean_table(read_table(tmp_path / "survey.xlsx", TableOptions(), labeled=True))


FILLED = "x,y,a,b\n" + "".join(f"{row},0,-{60 + row},-105\n" for row in range(9))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        ("x,y,a\n", "no rows"),
        ("-60,-70\n-61,-71\n", "--positions"),
        (WIDE.replace("-88", "-8B"), "line 3: the value under 'café'"),
        (WIDE.replace("12.5", "twelve"), "line 3: x 'twelve'"),
        (WIDE.replace("12.5", ""), "line 3: x '' is missing"),
        (WIDE.replace("12.5", '"12,5"'), "a point where other rows have a decimal comma"),
        ('x,y,a\n"1,250",2,-60\n', "decimal comma or a thousands comma"),
        (WIDE.replace(",3,2,", ",3,2.5,"), "whole number"),
        (WIDE[:-6], "line 3: has 5 cells"),
        (WIDE.replace("café", "HALL"), "mean the same"),
        (WIDE.replace("x,", "across,"), "no 'x' column"),
        (with_times("46082.58690", "46082.58693"), "may count days"),
        (with_times("01/02/2026", "02/02/2026"), "--dates day-first"),
        (with_times("noon", "later"), "line 2: time 'noon'"),
        ("x,y,a\n1,2,61\n3,4,70\n", "negative dBm"),
        ("x,y,a\n13.4010,52.5201,-60\n13.4012,52.5203,-70\n", "--crs wgs84"),
        ("lon,lat,a\n-7541.2,4864920.7,-60\n", "--crs epsg:3857"),
        (FILLED, "--not-heard=-105"),
        (gzip.compress(WIDE.encode(), mtime=0)[:-9], "gzip"),
        (bytes(range(256)), "--encoding"),
        (b"PK\x03\x04 not a workbook", "xlsx"),
    ],
)
def test_a_fault_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{re.escape(message)}"):
        read(tmp_path, content)


def test_the_named_flag_settles_it(tmp_path):
    assert np.isnan(read(tmp_path, FILLED, not_heard=(-105,)).content.rssi[:, 1]).all()
    assert (read(tmp_path, FILLED, not_heard=()).content.rssi[:, 1] == -105).all()
    assert read(tmp_path, "x,y,łódź\n1,2,-60\n".encode("cp1250"), encoding="cp1250").content.receivers == ("łódź",)


def test_it_says_how_the_file_was_understood(tmp_path, caplog):
    caplog.set_level(logging.INFO, "surefix_calibrator")
    read(tmp_path, SAVED_AS["index and notes"].replace("-61,", "-61,0").encode("cp1252"))
    for fact in ("2 scans from 2 receivers", "Windows-1252", "in metres", "note and humidity", "--not-heard 0"):
        assert fact in caplog.text


def test_a_long_table_is_windowed_and_its_ids_stay_text(tmp_path):
    scans = read(tmp_path, LONG + "12,tag,aa-bb-cc-00-11-22,-50,3,4\n9,other,000000000101,-80,5,6\n").scans(2)
    np.testing.assert_equal(scans.aligned(["000000000101", "aabbcc001122"]), [[-80, np.nan], [-62, -70], [np.nan, -50]])
    assert scans.labels.time.tolist() == [11, 12, 14]
    assert scans.labels.device.tolist() == ["other", "tag", "tag"]


def test_readings_with_a_scan_id_are_not_averaged(tmp_path):
    table = read(tmp_path, "time,receiver,rssi,scan\n1,a,-60,s1\n1,b,-70,s1\n1.1,a,-80,s2\n", labeled=False)
    np.testing.assert_equal(table.scans(2).rssi, [[-60, -70], [-80, np.nan]])


def test_the_flat_reads_as_published(data):
    scans = read_table(data / "flat/calibration_df.csv", TableOptions(), labeled=True).content
    assert scans.receivers == tuple(f"rssi_{number}" for number in range(1, 7))
    assert scans.labels.time[0] == pytest.approx(1627997452.227, abs=1e-3)


def test_a_headerless_pair_reads(data):
    options = TableOptions(positions=data / "library/trn01crd.csv")
    scans = read_table(data / "library/trn01rss.csv", options, labeled=True).content
    assert (len(scans), len(scans.receivers), scans.heard_in(0)["ap002"]) == (576, 620, -52)
    assert [*scans.labels.position[0], scans.labels.floor[0]] == [12.91385188, 29.21654402, 3]


@given(
    st.sampled_from([WIDE, LONG]),
    st.integers(0, 120),
    st.integers(0, 6),
    st.binary(max_size=4) | st.text(max_size=4).map(str.encode),
)
def test_a_damaged_file_reads_or_is_refused(tmp_path_factory, text, at, removed, inserted):
    content = text.encode()
    try:
        scans = read(tmp_path_factory.getbasetemp(), content[:at] + inserted + content[at + removed :]).scans(2)
    except InputError:
        return
    assert isinstance(scans, Scans)
    assert np.isfinite(scans.labels.position).all()
    assert not (scans.rssi >= 0).any()
