"""The real sites, their bundles, and the figures that every accuracy benchmark reports."""

import argparse
import logging
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from common import DATA, print_machine, run_measured
from surefix._base import Bools, Floats
from surefix._bundle import Bundle, read_bundle
from surefix._locate import Engine, FixRecord
from surefix._signals import Scans
from surefix_calibrator._evidence import read_for, scans_for
from surefix_calibrator._tables import Table, TableOptions

SURVEYS = {
    "uji": ["uji/trainingData.csv.gz"],
    "office": ["office/survey-2019.csv.gz", "office/survey-2020.csv.gz"],
    "flat": ["flat/calibration_df.csv"],
    "lab": ["lab/day-1.csv.gz"],
    "library": ["library/month-01.csv.gz"],
    "hcxy": ["sod/Training_HCXY_AP_30.csv.gz"],
    "syl": ["sod/Training_SYL_AP_30.csv.gz"],
}
TESTS = {
    "uji": "uji/validationData.csv.gz",
    "office": "office/walks.csv.gz",
    "flat": "flat/test_robot_df.csv",
    "lab": "lab/day-2.csv.gz",
    "library": "library/month-02.csv.gz",
    "hcxy": "sod/Testing_HCXY_AP.csv.gz",
    "syl": "sod/Testing_SYL_AP.csv.gz",
}
FIGURES = ("Certified", "Error, m", "Radius, m", "Coverage")


class Bundles:
    """Exports each site with default flags, once for each seed."""

    def __init__(self, folder: Path | None, seeds: Sequence[int]) -> None:
        self._temporary = tempfile.TemporaryDirectory()
        self.scratch = Path(self._temporary.name)
        self.seeds = seeds
        self._folder = folder or self.scratch

    def path(self, site: str, seed: int) -> Path:
        """Return where the site's bundle for this seed is kept."""
        return self._folder / f"{site}-{seed}.surefix"

    def of(self, site: str) -> list[Bundle]:
        """Return the site's bundle for each seed. Any that is not in the folder yet is exported."""
        self._folder.mkdir(exist_ok=True)
        paths = [self.path(site, seed) for seed in self.seeds]
        for seed, path in zip(self.seeds, paths, strict=True):
            if not path.exists():
                run_measured("export", *(DATA / name for name in SURVEYS[site]), "-o", path, "--seed", seed)
        return [read_bundle(path) for path in paths]


def parse_arguments(description: str | None, parts: Iterable[str]) -> tuple[list[str], Bundles]:
    """Parse the command line, and return the parts to run and the bundles to run them on."""
    logging.basicConfig(level=logging.ERROR)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"Any of: {', '.join(parts)}. Default: all.")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--bundles", type=Path, help="Keep the exported bundles in this folder, and use them again.")
    args = parser.parse_args()
    return args.parts or list(parts), Bundles(args.bundles, args.seeds)


def run_parts(description: str | None, parts: Mapping[str, Callable[[Bundles], None]]) -> None:
    """Run the parts that the command line names. Each prints a table."""
    chosen, bundles = parse_arguments(description, parts)
    print_machine()
    for name in chosen:
        parts[name](bundles)
        print()


def table_for(bundle: Bundle, path: Path | str) -> Table:
    """Read a labelled file for a bundle. A relative path starts from the data folder."""
    return read_for(bundle, DATA / path, TableOptions(crs=bundle.settings.frame.crs), labeled=True)


def scans_in(bundle: Bundle, path: Path | str) -> Scans:
    """Return the scans of a labelled file, gathered as the bundle gathers them."""
    return scans_for(bundle, table_for(bundle, path))


@dataclass(frozen=True)
class Outcome:
    """Holds each fix's error, its radius, and whether it was certified."""

    error: Floats  # NaN with no position
    radius: Floats
    certified: Bools

    @classmethod
    def of(cls, bundle: Bundle, scans: Scans, fixes: Iterable[FixRecord]) -> Self:
        """Return the outcome of these fixes, against where the device was at each one's time."""
        rows = np.array([(fix.x, fix.y, fix.radius, fix.certified) for fix in fixes], dtype=np.float64)
        return cls(bundle.settings.frame.distance(rows[:, :2], scans.truth), rows[:, 2], rows[:, 3] > 0)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the outcome of all the parts' fixes together."""
        return cls(*(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])))

    def after(self, count: int) -> Self:
        """Return the outcome without its first `count` fixes."""
        return type(self)(self.error[count:], self.radius[count:], self.certified[count:])

    @property
    def mean_radius(self) -> float:
        """Return the mean radius of the certified fixes."""
        return float(self.radius[self.certified].mean())

    @property
    def coverage(self) -> float:
        """Return the share of the certified fixes whose circle holds the true position."""
        return float((self.error <= self.radius)[self.certified].mean())


def as_exported(bundle: Bundle, scans: Scans) -> Outcome:
    """Return the outcome that `locate` gives: tracked if the bundle tracks, and with no checks for drift."""
    return Outcome.of(bundle, scans, Engine(bundle).table_fixes(scans))


def one_by_one(bundle: Bundle, scans: Scans) -> list[FixRecord]:
    """Return each scan's fix by itself, with no tracker."""
    origins = [(None, None, None)] * len(scans)
    return Engine(bundle).fixes(scans.aligned(bundle.settings.receivers), origins, bundle.certificate)


def spread(values: Iterable[float], share: bool = False) -> str:
    """Format the mean of some values with their range, as "4.21 (4.02–4.40)". With `share`, use percentages."""
    every = np.array(list(values)) * (100 if share else 1)
    digits = 1 if share else 2
    mean, low, high = (f"{value:.{digits}f}" for value in (every.mean(), every.min(), every.max()))
    return mean + ("%" if share else "") + ("" if low == high else f" ({low}–{high})")


def figures(outcomes: Sequence[Outcome]) -> list[str]:
    """Return a table cell for each of FIGURES. The radius and coverage are those of the certified fixes."""
    certified = [outcome for outcome in outcomes if outcome.certified.any()]
    return [
        spread((float(outcome.certified.mean()) for outcome in outcomes), share=True),
        spread(float(np.nanmean(outcome.error)) for outcome in outcomes),
        spread(outcome.mean_radius for outcome in certified) if certified else "-",
        spread((outcome.coverage for outcome in certified), share=True) if certified else "-",
    ]
