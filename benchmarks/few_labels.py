"""What Surefix does with few labels or none, and with labels that arrive while it serves.

python benchmarks/few_labels.py [office] [pool] [serving] [anytime] [--seeds 0 1 2] [--bundles FOLDER]
"""

import csv
import gzip
import json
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
)
from surefix._base import Ints
from surefix._bundle import Bundle
from surefix._certify import SurveySize
from surefix._gateway.config import Config
from surefix._gateway.core import CertificateState, Gateway
from surefix._locate import Engine
from surefix._signals import Scans
from surefix.risk import Losses, passes
from surefix_calibrator._evidence import live_fixes
from surefix_calibrator._simulation import OFFICE, SimulatedSite, write_site_file, write_wide
from surefix_calibrator._tables import TableOptions
from surefix_export._files import ExportFiles, export_files
from surefix_export._pipeline import Recipe

_OFFICE_OUTLINE = [[0, 0], [20.7, 0], [20.7, 17.6], [0, 17.6]]
_SURVEY, _POOL = (DATA / name for name in SURVEYS["office"])
_SIMULATED_SITES = 10
_PACE = 0.2  # seconds between two scans of a table


def office(bundles: Bundles) -> None:
    """The real office, with its receivers' positions, tried on its walks. The pool is the other survey, unlabelled."""
    site = _office_site_file(bundles.scratch)
    print_header("Spots", "Unlabelled scans", "Fixes", *FIGURES)
    for spots, pool in ((0, None), (0, _POOL), (22, None), (25, None), (25, _POOL), (40, None)):
        exported = []
        for seed in bundles.seeds if spots else [0]:
            surveys = [_some_spots(bundles.scratch, spots, seed)] if spots else []
            files = ExportFiles(surveys, bundles.scratch / "few.surefix", unlabeled=pool, site=site)
            exported.append(export_files(files, Recipe(seed=seed), TableOptions()).bundle)
        walks = [(bundle, scans_in(bundle, TESTS["office"])) for bundle in exported]
        single = [Outcome.of(bundle, scans, one_by_one(bundle, scans)) for bundle, scans in walks]
        print_row(spots, "yes" if pool else "no", "single scans", *figures(single))
        print_row("", "", "tracked", *figures([as_exported(bundle, scans) for bundle, scans in walks]))


def _office_site_file(folder: Path) -> Path:
    sections = [f'[[rooms]]\nname = "office"\npolygon = {_OFFICE_OUTLINE}\n']
    with (DATA / "office/receivers.csv").open() as file:
        sections += [
            f'[[receivers]]\nid = "{row["id"]}"\nx = {row["x"]}\ny = {row["y"]}\n' for row in csv.DictReader(file)
        ]
    (folder / "office.toml").write_text("\n".join(sections))
    return folder / "office.toml"


def _some_spots(folder: Path, count: int, seed: int) -> Path:
    """Write the readings at so many of the first survey's spots, drawn at random."""
    with gzip.open(_SURVEY, "rt") as file:
        header, *rows = csv.reader(file)
    spots = sorted({tuple(row[-2:]) for row in rows})
    chosen = {spots[number] for number in np.random.default_rng(seed).permutation(len(spots))[:count]}
    with (folder / "spots.csv").open("w", newline="") as file:
        csv.writer(file).writerows([header, *(row for row in rows if tuple(row[-2:]) in chosen)])
    return folder / "spots.csv"


def pool(bundles: Bundles) -> None:
    """Compare RCPS-CPPI with `rcps`, on the same model and single scans. A simulated site's pool is an ideal one."""
    folder = bundles.scratch
    office_site = _office_site_file(folder)
    write_site_file(folder / "site.toml")
    with (folder / "site.toml").open("a") as file:
        file.writelines(
            f'[[receivers]]\nid = "{name}"\nx = {x}\ny = {y}\n' for name, (x, y) in OFFICE.receivers.items()
        )

    def real(spots: int, seed: int) -> tuple[ExportFiles, Path]:
        surveys = [_some_spots(folder, spots, seed)]
        return ExportFiles(surveys, folder / "few.surefix", unlabeled=_POOL, site=office_site), DATA / TESTS["office"]

    def simulated(spots: int, seed: int) -> tuple[ExportFiles, Path]:
        site = SimulatedSite(seed)
        site.write_survey(folder / "survey.csv", spots, 5)
        write_wide(folder / "pool.csv", site.scans(site.places(2000)))
        site.write_survey(folder / "test.csv", 1000, 1)
        surveys = [folder / "survey.csv"]
        files = ExportFiles(surveys, folder / "few.surefix", unlabeled=folder / "pool.csv", site=folder / "site.toml")
        return files, folder / "test.csv"

    print_header("Site", "Spots", "Method", "Radius, m", "Coverage")
    cases = [("office", real, bundles.seeds, 25)]
    cases += [("simulated", simulated, range(_SIMULATED_SITES), spots) for spots in (25, 32)]
    for name, write_files, seeds, spots in cases:
        outcomes: dict[str, list[Outcome]] = {"rcps": [], "rcps-cppi": []}
        for seed in seeds:
            files, test = write_files(spots, seed)
            for method, found in outcomes.items():
                bundle = export_files(files, Recipe(SurveySize(method), seed=seed), TableOptions()).bundle
                scans = scans_in(bundle, test)
                found.append(Outcome.of(bundle, scans, one_by_one(bundle, scans)))
        for method, found in outcomes.items():
            print_row(name, spots, method, *figures(found)[2:])


def serving(bundles: Bundles) -> None:
    """Half of a site's test points are sent to a gateway as labels, with one scan each. The rest test it."""
    print_header("Site", "Labels", *FIGURES)
    for site in ("hcxy", "syl"):
        without, with_labels = [], []
        for seed, bundle in zip(bundles.seeds, bundles.of(site), strict=True):
            scans = scans_in(bundle, TESTS[site])
            _, first_rows, point = np.unique(scans.truth, axis=0, return_index=True, return_inverse=True)
            sent = np.random.default_rng(seed).permutation(len(first_rows))[: len(first_rows) // 2]
            others = scans.take(~np.isin(point, sent))
            without.append(Outcome.of(bundle, others, live_fixes(Engine(bundle), others)))
            with_labels.append(_after_labels(bundle, scans, first_rows[sent], others))
        print_row(site, 0, *figures(without))
        print_row(site, len(sent), *figures(with_labels))


def _after_labels(bundle: Bundle, scans: Scans, labelled_rows: Ints, others: Scans) -> Outcome:
    gateway = Gateway(Config(), Engine(bundle), CertificateState.of(bundle))
    clock = iter(np.arange(len(scans) + 1) * _PACE)

    def answer(table: Scans, row: int, is_labelled: bool) -> list[float]:
        now = float(next(clock))
        device = table.labels.device[row]
        x, y = table.truth[row].tolist()
        gateway.receive(f"surefix/scans/{device}", json.dumps({"rssi": table.heard_in(row)}).encode(), False, now)
        if is_labelled:
            gateway.receive(f"surefix/labels/{device}", json.dumps({"x": x, "y": y}).encode(), False, now)
        (fix,) = (json.loads(payload) for topic, payload, _ in gateway.step(now) if "/positions/" in topic)
        gateway.pipeline.judge.check(now)
        return [fix[field] for field in ("x", "y", "radius", "certified")]

    for row in labelled_rows.tolist():
        answer(scans, row, is_labelled=True)
    fixes = np.array([answer(others, row, is_labelled=False) for row in range(len(others))], dtype=np.float64)
    return Outcome(bundle.settings.frame.distance(fixes[:, :2], others.truth), fixes[:, 2], fixes[:, 3] > 0)


def anytime(bundles: Bundles) -> None:
    """How often a radius that misses just over 10% passes at some time, with a test after each of 500 labels."""
    missed = np.random.default_rng(0).random((500, 4000)) < 0.1001
    print_header("Test", "Trials in which it ever passes")
    for method in ("rcps", "rcps-anytime"):
        looks = [passes(method, Losses(missed[:count]), 0.1, 0.1) for count in range(1, len(missed) + 1)]
        print_row(method, spread([float(np.any(looks, axis=0).mean())], share=True))


if __name__ == "__main__":
    run_parts(__doc__, {"office": office, "pool": pool, "serving": serving, "anytime": anytime})
