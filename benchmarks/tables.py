"""Peak memory of `surefix locate` on large simulated tables.

python benchmarks/tables.py [--against FOLDER]

FOLDER is another checkout of Surefix, which is measured in the same run.
"""

import os
from argparse import ArgumentParser
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from common import print_machine, run_measured
from surefix_calibrator._simulation import RECEIVERS, SimulatedSite

TAGS = 20
SIZES = (0.01, 16, 64)  # MB


def lines(shape: str) -> Iterator[str]:
    """A header, and then walking tags that are heard once a second, without end."""
    site = SimulatedSite(seed=2)
    yield "time,device,receiver,rssi\n" if shape == "long" else f"time,device,{','.join(RECEIVERS)}\n"
    for second, places in enumerate(site.walk(TAGS), start=1_800_000_000):
        for tag, scan in enumerate(site.scans(places).tolist()):
            if shape == "wide":
                yield f"{second},tag{tag},{','.join(f'{rssi:g}' for rssi in scan)}\n"
                continue
            for receiver, rssi in zip(RECEIVERS, scan, strict=True):
                yield f"{second + site.rng.random():.3f},tag{tag},{receiver},{rssi:g}\n"


def write_table(path: Path, shape: str, megabytes: float) -> None:
    written = 0
    with path.open("w") as file:
        for line in lines(shape):
            written += file.write(line)
            if written >= megabytes * 1e6:
                return


def run_in(checkout: Path, *arguments: object) -> float:
    """The peak MB of a command, as that checkout runs it."""
    os.environ["PYTHONPATH"] = os.pathsep.join(str(checkout / side) for side in ("edge", "calibrator", "export"))
    _, peak = run_measured(*arguments)
    return peak


def main() -> None:
    parser = ArgumentParser(description="Peak memory of `surefix locate` on large simulated tables.")
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="Also measure this checkout.")
    against = parser.parse_args().against
    checkouts = [Path(__file__).resolve().parents[1], *([against] if against else [])]
    print_machine()
    with TemporaryDirectory() as folder:
        survey = Path(folder, "survey.csv")
        bundle = Path(folder, "site.surefix")
        table = Path(folder, "table.csv")
        SimulatedSite(seed=1).write_survey(survey, spots=100, scans_per_spot=5)
        # The other checkout may be older, and only its bundle opens in both.
        run_in(checkouts[-1], "export", survey, "-o", bundle, "--model", "knn", "--window", 2)
        for shape, megabytes in [("long", size) for size in SIZES] + [("wide", SIZES[1])]:
            write_table(table, shape, megabytes)
            own, *others = (run_in(checkout, "locate", bundle, table) for checkout in checkouts)
            compared = "".join(f", against {other:.0f} MB ({own / other:.2f} of it)" for other in others)
            print(f"{shape}, {megabytes:g} MB: {own:.0f} MB{compared}", flush=True)


if __name__ == "__main__":
    main()
