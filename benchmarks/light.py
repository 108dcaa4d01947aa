"""What a small gateway costs, what the checks for change cost, and how a tenfold site scales."""

import argparse
import csv
import gzip
import resource
import time
import tracemalloc
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import urlopen

import numpy as np

from common import DATA, cpu_seconds, print_header, print_machine, print_row, run_measured
from contenders import Gateway
from load import reading_packet
from sites import Bundles
from surefix._bundle import Bundle, read_bundle
from surefix._locate import Engine, Tracker
from surefix_calibrator._simulation import HOME, OFFICE, Building, SimulatedSite, write_site_file
from surefix_export._demo import local_broker

HOME_DEVICES = 10
HOME_SECONDS = 60
LIVE_SCANS = 600
ROUNDS = 5  # of fixes for every device; the first only starts the tracks


def exported(folder: Path, building: Building, spots: int) -> Path:
    """Survey the building, and return its bundle. The site file is beside it."""
    SimulatedSite(1, building).write_survey(folder / "survey.csv", spots, scans_per_spot=4)
    write_site_file(folder / "site.toml", building)
    flags = ("--site", folder / "site.toml", "--model", "knn", "--method", "rcps")
    run_measured("export", folder / "survey.csv", "-o", folder / "site.surefix", *flags)
    return folder / "site.surefix"


def home(folder: Path, _: Bundles) -> None:
    """Serve ten walkers on NumPy with the map open. Each of eight receivers reports each of them once a second."""
    building = Building(HOME.size, HOME.rooms, HOME.receivers | {"bath": (11.0, 5.0), "sofa": (3.0, 4.0)})
    gateway = Gateway("On NumPy", exported(folder, building, 80), on_numpy=True)
    site = SimulatedSite(2, building)
    with local_broker(folder) as (_name, url):
        port = int(url.rpartition(":")[2])
        with gateway.started(port, "--site", folder / "site.toml", with_metrics=True) as run:
            cpu_before = cpu_seconds(run.process)
            start = time.perf_counter()
            for second, places in enumerate(islice(site.walk(HOME_DEVICES), HOME_SECONDS)):
                for device, scan in enumerate(site.scans(places)):
                    time.sleep(max(start + second + device / HOME_DEVICES - time.perf_counter(), 0))
                    for receiver, rssi in zip(site.receivers, scan, strict=True):
                        if np.isfinite(rssi):
                            run.load.send(reading_packet(receiver, f"tag{device}", rssi))
                run.load.discard_replies(quiet=0)
                with urlopen(f"http://{run.http}/map/live") as page:
                    page.read()
            share = (cpu_seconds(run.process) - cpu_before) / (time.perf_counter() - start)
            megabytes = run.peak_megabytes  # before the metrics are first asked for, which loads their library
            print_header("A home on NumPy", "Fixes", "Share of a core", "Peak MB")
            print_row("", f"{run.metric('fixes_total'):.0f}", f"{share:.1%}", f"{megabytes:.0f}")


def live(folder: Path, bundles: Bundles) -> None:
    """Run `locate` with and without `--live` on the library's scans of a changed month, 10 s apart."""
    bundles.of("library")
    with gzip.open(DATA / "library/month-13.csv.gz", "rt") as source, (folder / "scans.csv").open("w") as copy:
        header, *rows = islice(csv.reader(source), LIVE_SCANS + 1)
        timed = ([1_800_000_000 + 10 * number, "phone", *row] for number, row in enumerate(rows))
        csv.writer(copy).writerows([["time", "device", *header], *timed])

    def processor_seconds(*flags: str) -> float:
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        run_measured("locate", bundles.path("library", 0), folder / "scans.csv", *flags)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

    plain = processor_seconds()
    checked = processor_seconds("--live")
    print_header("Processor seconds for `locate`", "With `--live`", "Ratio")
    print_row(f"{plain:.2f}", f"{checked:.2f}", f"{checked / plain:.1f}")


def tiled(building: Building, across: int, up: int) -> Building:
    """Return a hall that has the building's size and receivers so many times in each direction."""
    width, depth = building.size
    receivers = {
        f"{name}-{column}-{row}": (x + column * width, y + row * depth)
        for column in range(across)
        for row in range(up)
        for name, (x, y) in building.receivers.items()
    }
    size = (across * width, up * depth)
    return Building(size, {"Hall": (0, 0, *size)}, receivers)


def tracked(bundle: Bundle, site: SimulatedSite, devices: int) -> list[str]:
    """Track still devices, and return the cost and the accuracy of their last fixes as table cells."""
    engine = Engine(bundle)
    places = site.places(devices)
    order = [site.receivers.index(name) for name in bundle.settings.receivers]
    rounds = [np.concatenate([site.scans(part)[:, order] for part in np.split(places, 10)]) for _ in range(ROUNDS)]

    def follow() -> tuple[Tracker, list[tuple[float | None, ...]]]:
        tracker = Tracker(bundle)
        circles: list[tuple[float | None, ...]] = []
        for second, rssi in enumerate(rounds):
            circles = []
            for rows in np.split(np.arange(devices), devices // 100):
                origins = [(f"tag{row}", 2.0 * second, None) for row in rows.tolist()]
                fixes = engine.tracked_fixes(rssi[rows], origins, bundle.certificate, tracker, are_windows=True)
                circles += [(fix.x, fix.y, fix.radius) for fix in fixes]
        return tracker, circles

    start = time.process_time()
    circles = np.array(follow()[1], dtype=np.float64)
    microseconds = 1e6 * (time.process_time() - start) / (ROUNDS * devices)
    tracemalloc.start()
    follow()
    megabytes = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    error = np.linalg.norm(circles[:, :2] - places, axis=1)
    radius = circles[:, 2]
    accuracy = (f"{np.nanmean(error):.2f}", f"{np.nanmean(radius):.2f}", f"{np.mean(error <= radius):.1%}")
    return [f"{microseconds:.0f}", f"{megabytes:.0f}", *accuracy]


def tenfold(folder: Path, _: Bundles) -> None:
    """Track in a simulated hall, and in one with ten times the area, receivers, spots and devices."""
    sizes = ("Area, m²", "Receivers", "Devices", "Cell, m")
    print_header(*sizes, "µs a fix", "Tracking's MB", "Error, m", "Radius, m", "Coverage")
    for across, up in ((1, 1), (2, 5)):
        building = tiled(OFFICE, across, up)
        bundle = read_bundle(exported(folder, building, 120 * across * up))
        devices = 500 * across * up
        area = f"{np.prod(building.size):,.0f}"
        step = f"{bundle.reference.radio_map.step:.1f}"
        print_row(area, len(building.receivers), devices, step, *tracked(bundle, SimulatedSite(2, building), devices))


def main() -> None:
    parts = {"home": home, "live": live, "tenfold": tenfold}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"Any of: {', '.join(parts)}. Default: all.")
    parser.add_argument("--bundles", type=Path, help="Keep the exported bundles in this folder, and use them again.")
    args = parser.parse_args()
    print_machine()
    for name in args.parts or parts:
        with TemporaryDirectory() as folder:
            parts[name](Path(folder), Bundles(args.bundles, [0]))
        print()


if __name__ == "__main__":
    main()
