"""How the time and memory of `export` grow: UJIIndoorLoc, then ten times its rows in two ways."""

import csv
import gzip
import random
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from common import DATA, print_header, print_machine, print_row, run_measured

SURVEY = DATA / "uji" / "trainingData.csv.gz"
RECEIVERS = 520  # its first columns; the position comes next
NOT_HEARD = "100"
LARGER_SURVEYS = {  # and the map units by which each copy of the survey may be moved
    "199,370 rows, same spots": 0.0,
    "199,370 rows, ten times the places": 3.0,
}


def survey_rows() -> Iterator[list[str]]:
    """Yield the survey's rows, starting with the header."""
    with gzip.open(SURVEY, "rt") as file:
        yield from csv.reader(file)


def write_tenfold(path: Path, jitter: float) -> None:
    """Write ten copies of the survey, each with fresh noise and moved by up to `jitter` map units."""
    rng = random.Random(0)
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(next(survey_rows()))
        for _ in range(10):
            east = rng.uniform(-jitter, jitter)
            north = rng.uniform(-jitter, jitter)
            rows = survey_rows()
            next(rows)
            for row in rows:
                levels = [cell if cell == NOT_HEARD else int(cell) + rng.randint(-2, 2) for cell in row[:RECEIVERS]]
                x, y, *other_labels = row[RECEIVERS:]
                writer.writerow([*levels, float(x) + east, float(y) + north, *other_labels])


def main() -> None:
    """Print the table."""
    print_machine()
    print_header("Survey", "Seconds", "Peak MB", "Over the original: time", "Memory")
    with TemporaryDirectory() as folder:
        bundle = Path(folder, "site.surefix")
        larger = Path(folder, "larger.csv")
        base_seconds, base_peak = run_measured("export", SURVEY, "-o", bundle)
        print_row("19,937 rows", f"{base_seconds:.0f}", f"{base_peak:.0f}", 1, 1)
        for name, jitter in LARGER_SURVEYS.items():
            write_tenfold(larger, jitter)
            seconds, peak = run_measured("export", larger, "-o", bundle)
            print_row(name, f"{seconds:.0f}", f"{peak:.0f}", f"{seconds / base_seconds:.1f}", f"{peak / base_peak:.1f}")


if __name__ == "__main__":
    main()
