"""How the time and memory of `export` grow: UJIIndoorLoc, then ten times its rows in two ways."""

import csv
import gzip
import random
from pathlib import Path
from tempfile import TemporaryDirectory

from common import DATA, print_header, print_machine, print_row, run_measured

SURVEY = DATA / "uji" / "trainingData.csv.gz"
RECEIVERS, LONGITUDE, LATITUDE = 520, 520, 521


def write_tenfold(path: Path, jitter: float) -> None:
    """Every reading gets fresh noise, and each copy of the survey is moved by up to `jitter` map units."""
    rng = random.Random(0)
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        for copy in range(10):
            east, north = rng.uniform(-jitter, jitter), rng.uniform(-jitter, jitter)
            with gzip.open(SURVEY, "rt") as source:
                rows = csv.reader(source)
                header = next(rows)
                writer.writerows([header] * (copy == 0))
                for row in rows:
                    levels = [cell if cell == "100" else int(cell) + rng.randint(-2, 2) for cell in row[:RECEIVERS]]
                    place = float(row[LONGITUDE]) + east, float(row[LATITUDE]) + north
                    writer.writerow([*levels, *place, *row[LATITUDE + 1 :]])


def main() -> None:
    print_machine()
    print_header("Survey", "Seconds", "Peak MB", "Over the original: time", "Memory")
    with TemporaryDirectory() as folder:
        bundle, large = Path(folder, "site.surefix"), Path(folder, "large.csv")
        base_seconds, base_memory = run_measured("export", SURVEY, "-o", bundle)
        print_row("19,937 rows", f"{base_seconds:.0f}", f"{base_memory:.0f}", 1, 1)
        for name, jitter in (("199,370 rows, same spots", 0.0), ("199,370 rows, ten times the places", 3.0)):
            write_tenfold(large, jitter)
            seconds, memory = run_measured("export", large, "-o", bundle)
            print_row(
                name, f"{seconds:.0f}", f"{memory:.0f}", f"{seconds / base_seconds:.1f}", f"{memory / base_memory:.1f}"
            )


if __name__ == "__main__":
    main()
