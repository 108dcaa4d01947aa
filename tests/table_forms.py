"""One small survey, and ways to write it down, for the tests of the table reader."""

import logging
import shlex

import numpy as np

from surefix._cli.flags.tables import table_options
from surefix._cli.parser import parse_command
from surefix_calibrator._tables import TableOptions, read_table

MACS = [f"02:00:00:00:00:0{number}" for number in "abcd"]
NAMES = ["ap1", "ap2", "ap3", "ap4"]
PLACES = np.array([(x, y) for y in range(0, 12, 2) for x in range(0, 14, 2)]) + 0.5
START = 1_773_482_400  # 2026-03-14 10:00 UTC


def signals_at(places, seed=0, corners=((0, 0), (13, 0), (0, 11), (13, 11))):
    metres = np.linalg.norm(places[:, None] - np.array(corners), axis=2)
    noise = np.random.default_rng(seed).normal(0, 2, metres.shape)
    return (-42 - 24 * np.log10(metres + 1) + noise).round().astype(int)


RSSI = signals_at(PLACES)
SCANS = [(row, x, y, dbm) for row, ((x, y), dbm) in enumerate(zip(PLACES.tolist(), RSSI.tolist(), strict=True))]


def as_text(header, rows, delimiter=","):
    lines = [header] if header else []
    lines += [delimiter.join(map(str, cells)) for cells in rows]
    return "\n".join(lines) + "\n"


def wide(header, cells_of, delimiter=","):
    """`cells_of(row, x, y, dbm)` gives a scan's cells."""
    return as_text(header, [cells_of(*scan) for scan in SCANS], delimiter)


def long(header, cells_of):
    """`cells_of(row, x, y, mac, dbm)` gives a reading's cells."""
    readings = [(row, x, y, *reading) for row, x, y, dbm in SCANS for reading in zip(MACS, dbm, strict=True)]
    return as_text(header, [cells_of(*reading) for reading in readings])


CLEAN = wide("x,y,ap1,ap2,ap3,ap4", lambda _, x, y, dbm: [x, y, *dbm])


def saved(folder, content, name="table.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read(folder, content, labeled=True, **options):
    return read_table(saved(folder, content), TableOptions(**options), labeled=labeled)


def read_with(path, flags=""):
    args = parse_command("export", [str(path), "-o", "unused", *shlex.split(flags)])
    return read_table(path, table_options(args), labeled=True)


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def assert_is_the_survey(table):
    assert table.holds_scans
    assert table.crs == "local"
    np.testing.assert_equal(table.content.rssi, RSSI)
    np.testing.assert_allclose(table.content.labels.position, PLACES)
