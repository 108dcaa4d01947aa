"""The gateway's speed and memory through Mosquitto, on each runtime, beside a paho client that only echoes."""

import argparse
import random
import subprocess
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import count
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import msgspec
import numpy as np

from common import DATA, SUREFIX, cpu_seconds, memory, print_header, print_machine, print_row
from contenders import Echo, Gateway, Running
from load import DEVICES, publish_packet, reading_packet, scan_packet
from surefix._bundle import read_bundle
from surefix_calibrator._evidence import read_for, scans_for
from surefix_calibrator._tables import TableOptions, read_table
from surefix_export._demo import local_broker

PARTS = ("speed", "flood", "overload", "recalibration", "healing", "tracking")
CAMPUS_EXPORT = (DATA / "uji/trainingData.csv.gz",)
CAMPUS_SCANS = DATA / "uji/validationData.csv.gz"
OFFICE_WALKS = DATA / "office/walks.csv.gz"
OFFICE_SURVEYS = (DATA / "office/survey-2019.csv.gz", DATA / "office/survey-2020.csv.gz")
# With a window of a whole second, jitter would often put two rounds of readings into one fix.
OFFICE_EXPORT = (*OFFICE_SURVEYS, "--calibration", OFFICE_WALKS, "--window", 0.8)

POOL = 15_650  # scans, as in the paper's largest pool
ROUNDS = 3
TRACKED_DEVICES = 1000
TRACKED_SECONDS = 24
SLICE_SECONDS = 0.5  # over which the worst p99 is taken
MOST_SLICES = 120

Figures = dict[str, float]


@cache
def campus_payloads(table: Path = CAMPUS_SCANS) -> list[bytes]:
    """The table's scans, again and again. Noise makes each distinct, since a pool takes no scan twice."""
    scans = read_table(table, TableOptions(), labeled=False).scans(1)
    rng = random.Random(0)
    payloads = []
    for number in range(POOL):
        heard = scans.heard_in(number % len(scans))
        noisy = {receiver: int(rssi) + rng.randint(-2, 2) for receiver, rssi in heard.items()}
        payloads.append(msgspec.json.encode({"rssi": noisy}))
    return payloads


def random_macs(rng: random.Random) -> list[str]:
    return [rng.randbytes(6).hex() for _ in range(100_000)]


def scan_rate(run: Running, scans: int, table: Path = CAMPUS_SCANS) -> float:
    """Campus scans a second, from the same few devices."""
    payloads = campus_payloads(table)
    packets = [scan_packet(f"tag{number % DEVICES}", payload) for number, payload in enumerate(payloads)]
    return run.load.rate(lambda number: packets[number % len(packets)], scans)


def p99(delays: Sequence[float]) -> float:
    return float(np.quantile(delays, 0.99))


def print_figures(title: str, columns: dict[str, Figures]) -> None:
    print_header(title, *columns)
    for name in next(iter(columns.values())):
        values = [figures[name] for figures in columns.values()]
        print_row(name, *(f"{value:,.0f}" if value > 20 or value % 1 == 0 else f"{value:.2f}" for value in values))
    print()


def speed(gateways: Sequence[Gateway], port: int, table: Path) -> None:
    """The contenders take turns, so that a slow minute hits them all."""
    contenders: list[Gateway | Echo] = [*gateways, Echo()]
    rounds: dict[str, list[Figures]] = {contender.name: [] for contender in contenders}
    for _ in range(ROUNDS):
        for contender in contenders:
            with contender.started(port) as run:
                rounds[contender.name].append(speed_of(run, table, isinstance(contender, Gateway)))
    columns = {}
    for name, results in rounds.items():
        for figures, echo in zip(results, rounds[Echo.name], strict=True):
            figures["Scans a second, over the echo's"] = figures["Scans a second"] / echo["Scans a second"]
        columns[name] = {row: median(figures[row] for figures in results) for row in results[0]}
    print_figures(f"Median of {ROUNDS} runs", columns)


def speed_of(run: Running, table: Path, is_gateway: bool) -> Figures:
    scans = 50_000
    delays = run.load.latencies(campus_payloads(table), seconds=3)
    cpu_before = cpu_seconds(run.process)
    rate = scan_rate(run, scans, table)
    return {
        "Start to first answer (s)": run.seconds_to_start,
        "Median latency at 1,000 a second (ms)": median(delays),
        "p99 latency (ms)": p99(delays),
        "Peak MB": run.peak_megabytes,
        "Of which libraries' code, shared and evictable": memory(run.process, "RssFile"),
        "CPU for each scan (µs)": 1e6 * (cpu_seconds(run.process) - cpu_before) / scans,
        "Scans a second": rate,
        # The validation scans are months younger than the survey, so the gateway may heal as it is measured.
        "Receivers ignored by the end": len(run.certificate().get("ignored", ())) if is_gateway else 0,
    }


def flood(gateway: Gateway, port: int) -> None:
    """Every scan is answered, and few devices are ever heard again."""
    rng = random.Random(0)
    macs = random_macs(rng)
    payloads = campus_payloads()
    figures = {}
    with gateway.started(port) as run:
        for fifth in range(1, 6):
            run.load.rate(lambda number: scan_packet(rng.choice(macs), payloads[number % POOL]), 60_000)
            figures[f"MB after {fifth * 60_000:,}"] = memory(run.process, "VmRSS")
        figures["Peak MB"] = run.peak_megabytes
    print_figures("Scans from 100,000 MACs", {gateway.name: figures})


def overload(gateway: Gateway, port: int) -> None:
    """More than the gateway can answer, so that it must shed."""
    rng = random.Random(0)
    macs = random_macs(rng)
    payloads = campus_payloads()
    cluttered = []
    for number in range(1000):
        heard = msgspec.json.decode(rng.choice(payloads))["rssi"] | dict.fromkeys(rng.sample(macs, 950), -90)
        cluttered.append(scan_packet(f"tag{number % 300}", msgspec.json.encode({"rssi": heard})))
    floods = {
        "A million scans from 100,000 MACs": [scan_packet(mac, rng.choice(payloads)) for mac in macs],
        "A million readings from 100,000 MACs": [reading_packet(f"WAP{rng.randint(1, 99):03}", mac) for mac in macs],
        "10,000 scans of 950 unsurveyed receivers each": cluttered,
    }
    print_header("Sent at full speed", "Reached the gateway", "Fixes", "Peak MB")
    for name, packets in floods.items():
        with gateway.started(port, with_metrics=True) as run:
            run.load.pour(packets, times=10)
            values = (run.metric("messages_total"), run.metric("fixes_total"), run.peak_megabytes)
        print_row(name, *(f"{value:,.0f}" for value in values))
    print()


def recalibration(gateway: Gateway, port: int) -> Figures:
    """Fills the pool, then serves 1,000 scans a second through a scheduled recalibration."""
    with gateway.started(port, "--recalibrate-every", 6, with_metrics=True) as run:
        scan_rate(run, POOL)
        tails: list[float] = []
        while not run.metric("recalibrations_total"):
            if len(tails) == MOST_SLICES:
                raise SystemExit(f"{gateway.name} did not recalibrate.")
            tails.append(p99(run.load.latencies(campus_payloads(), SLICE_SECONDS)))
        return {
            f"Seconds, on a pool of {POOL:,}": run.metric("recalibration_seconds"),
            "p99 latency in the worst half second (ms)": max(tails, default=np.nan),
            "Peak MB, with --http": run.peak_megabytes,
        }


def healing(gateway: Gateway, port: int) -> Figures:
    """Serves 1,000 scans a second while a receiver's feed says that it has gone offline."""
    receiver = next(iter(msgspec.json.decode(campus_payloads()[0])["rssi"]))
    with gateway.started(port, "--feed", "espresense") as run:
        run.load.send(publish_packet(f"espresense/rooms/{receiver}/status", b"offline"))
        start = time.perf_counter()
        tails: list[float] = []
        while receiver not in run.certificate()["ignored"]:
            if len(tails) == MOST_SLICES:
                raise SystemExit(f"{gateway.name} did not heal.")
            tails.append(p99(run.load.latencies(campus_payloads(), SLICE_SECONDS)))
        return {
            "Seconds to the new certificate": time.perf_counter() - start,
            "p99 latency in the worst half second (ms)": max(tails, default=np.nan),
            "p99 latency once healed (ms)": p99(run.load.latencies(campus_payloads(), seconds=2)),
            "Scans a second once healed": scan_rate(run, 5000),
            "Peak MB": run.peak_megabytes,
        }


def tracking(gateway: Gateway, port: int) -> Figures:
    """Each device replays the office's walks from a point of its own, with one reading a second from each receiver."""
    bundle = read_bundle(gateway.bundle)
    windows = scans_for(bundle, read_for(bundle, OFFICE_WALKS, TableOptions(), labeled=False))
    templates = []
    for row in range(len(windows)):
        readings = [reading_packet(receiver, "tag####", rssi) for receiver, rssi in windows.heard_in(row).items()]
        templates.append(b"".join(readings))

    def play(run: Running, seconds: int) -> int:
        """Gives the count of fixes."""
        fixes = 0
        start = time.perf_counter()
        for step in range(seconds * TRACKED_DEVICES):
            second, device = divmod(next(turns), TRACKED_DEVICES)
            fixes += run.load.count_replies(0)
            while (wait := start + step / TRACKED_DEVICES - time.perf_counter()) > 0:
                fixes += run.load.count_replies(wait)
            run.load.send(templates[(device + second) % len(templates)].replace(b"####", b"%04d" % device))
        return fixes

    turns = count()
    half = (TRACKED_SECONDS - 4) // 2
    with gateway.started(port) as run:
        play(run, 4)  # until every device has a track
        cpu_before = cpu_seconds(run.process)
        sizes = [memory(run.process, "VmRSS")]
        fixes = 0
        start = time.perf_counter()
        for _ in range(2):
            fixes += play(run, half)
            sizes.append(memory(run.process, "VmRSS"))
        elapsed = time.perf_counter() - start
        readings_sent = 2 * half * TRACKED_DEVICES * float(np.isfinite(windows.rssi).sum(axis=1).mean())
        return {
            "Readings a second": readings_sent / elapsed,
            "Fixes a second": fixes / elapsed,
            "Share of a core": (cpu_seconds(run.process) - cpu_before) / elapsed,
            **{f"MB after {4 + part * half} s": size for part, size in enumerate(sizes)},
        }


def with_bundle(gateway: Gateway, arguments: Sequence[object]) -> Gateway:
    """Export its bundle with its own checkout, unless the file is there."""
    if not gateway.bundle.exists():
        command = [*SUREFIX, "export", *map(str, arguments), "-o", str(gateway.bundle)]
        subprocess.run(command, env=gateway.environment, check=True, capture_output=True)
    return gateway


def on_both_runtimes(gateway: Gateway) -> list[Gateway]:
    return [gateway, replace(gateway, name="On NumPy", on_numpy=True)]


def run_part(part: str, args: argparse.Namespace, folder: Path, port: int) -> None:
    if part == "tracking":
        office = with_bundle(Gateway("Surefix", args.office or folder / "office"), OFFICE_EXPORT)
        columns = {gateway.name: tracking(gateway, port) for gateway in on_both_runtimes(office)}
        print_figures(f"Tracking {TRACKED_DEVICES:,} devices in the office", columns)
        return
    campus = with_bundle(Gateway("Surefix", args.bundle or folder / "campus"), CAMPUS_EXPORT)
    gateways = on_both_runtimes(campus)
    if part == "speed":
        if args.beside:
            other = Gateway(args.beside.name, args.beside_bundle or folder / "other", args.beside.resolve())
            gateways.append(with_bundle(other, CAMPUS_EXPORT))
        speed(gateways, port, args.scans)
    elif part == "flood":
        flood(campus, port)
    elif part == "overload":
        overload(campus, port)
    else:
        measure = healing if part == "healing" else recalibration
        columns = {gateway.name: measure(gateway, port) for gateway in gateways}
        print_figures(f"{part.capitalize()} at 1,000 scans a second", columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="A bundle that is not there is exported first.")
    parser.add_argument("bundle", nargs="?", type=Path, help="The UJIIndoorLoc bundle.")
    parser.add_argument("--office", type=Path, help="The office's bundle, with its check walk and a window of 0.8 s.")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="Run just these parts.")
    parser.add_argument("--scans", type=Path, default=CAMPUS_SCANS, help="Other scans for the speed table.")
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="Add another checkout to the speed table.")
    parser.add_argument("--beside-bundle", type=Path, help="That checkout's own UJIIndoorLoc bundle.")
    args = parser.parse_args()
    print_machine()
    with TemporaryDirectory() as folder, local_broker(Path(folder)) as (broker, url):
        if broker != "Mosquitto":
            raise SystemExit("This benchmark needs mosquitto on PATH.")
        for part in args.only:
            run_part(part, args, Path(folder), port=int(url.rpartition(":")[2]))


if __name__ == "__main__":
    main()
