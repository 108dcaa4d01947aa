"""The tracker on real walks and real still tags, judged at each fix's own time."""

import gzip
import sys
from collections.abc import Iterable
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np

from common import DATA, print_header, print_row
from sites import (
    FIGURES,
    SURVEYS,
    TESTS,
    Bundles,
    Outcome,
    as_exported,
    figures,
    one_by_one,
    run_parts,
    scans_in,
    spread,
    table_for,
)
from surefix import InputError
from surefix._base import Floats, Ints
from surefix._bundle import Bundle
from surefix._locate import Engine
from surefix_calibrator._evidence import with_labels

WALKS_APART = 20.0  # seconds of silence between two of the office's walks


class TimedFile:
    """Holds a CSV file's rows with their times, so that parts of it can be written to files of their own."""

    def __init__(self, name: str, time_column: str, folder: Path) -> None:
        content = (DATA / name).read_bytes()
        text = (gzip.decompress(content) if name.endswith(".gz") else content).decode()
        self._header, *self._lines = text.splitlines()
        column = self._header.split(",").index(time_column)
        self.times: Floats = np.array([float(line.split(",")[column]) for line in self._lines])
        self._folder = folder

    def part(self, name: str, rows: Iterable[bool]) -> Path:
        """Write the rows for which `rows` is true to a file, and return its path."""
        path = self._folder / f"{name}.csv"
        path.write_text("\n".join([self._header, *compress(self._lines, rows)]))
        return path

    def runs(self) -> Ints:
        """Return the number of the unbroken recording that each row belongs to."""
        ordered = np.sort(self.times)
        return np.searchsorted(ordered[1:][np.diff(ordered) > WALKS_APART], self.times, side="right")


def cross_validate(bundle: Bundle, file: TimedFile, part: Ints) -> tuple[Outcome, Outcome]:
    """Test each part of the file with a bundle certified on the other parts.

    Returns:
        The outcome scan by scan, and the outcome with the tracker.
    """
    singles = []
    tracked = []
    for judged in np.unique(part):
        try:
            walked = with_labels(bundle, table_for(bundle, file.part("check", part != judged)))
        except InputError as refusal:
            print(f"Part {judged} is left out. {str(refusal).partition(': ')[2]}", file=sys.stderr)
            continue
        scans = scans_in(walked, file.part("test", part == judged))
        singles.append(Outcome.of(walked, scans, one_by_one(walked, scans)))
        tracked.append(as_exported(walked, scans))
    return Outcome.join(singles), Outcome.join(tracked)


def walks(bundles: Bundles) -> None:
    """Print the figures for the office's five walks, and for the robots' test runs cut into fifths."""
    print_header("Site", "Fixes", *FIGURES)
    for site, time_column in (("office", "time"), ("flat", "ts"), ("lab", "time")):
        file = TimedFile(TESTS[site], time_column, bundles.scratch)
        fifths = np.searchsorted(np.quantile(file.times, [0.2, 0.4, 0.6, 0.8]), file.times)
        results = [
            cross_validate(bundle, file, file.runs() if site == "office" else fifths) for bundle in bundles.of(site)
        ]
        print_row(site, "scan by scan", *figures([single for single, _ in results]))
        print_row("", "tracked", *figures([tracked for _, tracked in results]))


def steps(bundles: Bundles) -> None:
    """Print how far a still tag's fix moves from one window to the next, in the office's surveys."""
    lengths: dict[str, list[Floats]] = {"scan by scan": [], "tracked": []}
    for bundle in bundles.of("office"):
        scans = scans_in(bundle, SURVEYS["office"][1])
        spot = np.unique(scans.truth, axis=0, return_inverse=True)[1]
        scans = replace(scans, labels=replace(scans.labels, device=spot.astype(str).astype(object)))
        order = np.argsort(spot, kind="stable")
        singles = one_by_one(bundle, scans)
        for name, fixes in zip(lengths, (singles, Engine(bundle).table_fixes(scans)), strict=True):
            places = np.array([(fix.x, fix.y) for fix in fixes], dtype=np.float64)[order]
            lengths[name].append(np.linalg.norm(np.diff(places, axis=0), axis=1)[np.diff(spot[order]) == 0])
    print_header("Fixes", "Median step, m", "95th percentile, m")
    for name, runs in lengths.items():
        print_row(name, *(spread(float(np.nanquantile(run, share)) for run in runs) for share in (0.5, 0.95)))


if __name__ == "__main__":
    run_parts(__doc__, {"walks": walks, "steps": steps})
