"""Feed single readings to the gateway's pipeline, with no broker. These come from a recording of a walk."""

import csv
from pathlib import Path

import surefix

folder = Path(__file__).parent
live = surefix.LiveLocator(surefix.Locator.load("site.surefix", site=folder / "site.toml"))


def show(fixes: list[surefix.Fix]) -> None:
    """Print each fix's circle, or why it is not certified."""
    for fix in fixes:
        place = f"within {fix.radius:.1f} m of ({fix.x:.1f}, {fix.y:.1f})" if fix.certified else fix.reason
        print(f"{fix.time:.0f} {fix.device}: {place}")


with (folder / "readings.csv").open(newline="") as file:
    for row in csv.DictReader(file):
        show(live.add_reading(row["device"], row["receiver"], float(row["rssi"]), time=float(row["time"])))
show(live.flush())
