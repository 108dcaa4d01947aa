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

PARTS = ("fresh", "healed", "steady", "flood", "overload", "recalibration", "healing", "tracking")
CAMPUS_EXPORT = (DATA / "uji/trainingData.csv.gz",)
CAMPUS_SCANS = DATA / "uji/validationData.csv.gz"
OFFICE_WALKS = DATA / "office/walks.csv.gz"
OFFICE_SURVEYS = (DATA / "office/survey-2019.csv.gz", DATA / "office/survey-2020.csv.gz")
# With a window of a whole second, jitter would often put two rounds of readings into one fix.
OFFICE_EXPORT = (*OFFICE_SURVEYS, "--calibration", OFFICE_WALKS, "--window", 0.8)

OFFLINE = ("WAP023", "WAP046", "WAP162")  # among the most often heard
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


def speed(gateways: Sequence[Gateway], port: int, is_healed: bool) -> None:
    """Measure each gateway and the echo. They take turns, so that a slow minute hits them all."""
    # The validation scans are months younger than the survey, so a gateway heals on them by itself too.
    table = CAMPUS_SCANS if is_healed else CAMPUS_EXPORT[0]
    rounds: dict[str, list[Figures]] = {gateway.name: [] for gateway in gateways} | {Echo.name: []}
    for _ in range(ROUNDS):
        for gateway in gateways:
            with gateway.started(port, *(("--feed", "espresense") if is_healed else ())) as run:
                if is_healed:
                    take_offline(run, OFFLINE)
                rounds[gateway.name].append(speed_of(run, table, is_gateway=True))
        with Echo().started(port) as run:
            rounds[Echo.name].append(speed_of(run, table, is_gateway=False))
    columns = {}
    for name, results in rounds.items():
        for figures, echo in zip(results, rounds[Echo.name], strict=True):
            figures["Scans a second, over the echo's"] = figures["Scans a second"] / echo["Scans a second"]
            figures["p99 latency, over the echo's"] = figures["p99 latency (ms)"] / echo["p99 latency (ms)"]
        columns[name] = {row: median(figures[row] for figures in results) for row in results[0]}
    print_figures(f"{'Healed' if is_healed else 'Fresh'}, median of {ROUNDS} runs", columns)


def take_offline(run: Running, receivers: Sequence[str]) -> None:
    """Say on ESPresense's topics that these receivers are offline, and wait until the gateway has healed."""
    for receiver in receivers:
        run.load.send(publish_packet(f"espresense/rooms/{receiver}/status", b"offline"))
    for _ in range(MOST_SLICES):
        if set(run.certificate()["ignored"]) >= set(receivers):
            return
        time.sleep(SLICE_SECONDS)
    raise SystemExit("The gateway did not heal.")


def steady(gateway: Gateway, port: int) -> Figures:
    """Serve 500 scans a second, as a router might."""
    with gateway.started(port) as run:
        run.load.latencies(campus_payloads(CAMPUS_EXPORT[0]), seconds=20, rate=500)
        return {"Peak MB": run.peak_megabytes}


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


def contenders(args: argparse.Namespace, folder: Path, site: str, export: Sequence[object]) -> list[Gateway]:
    """Return this checkout's gateway on each runtime, and then those of the `--beside` checkout."""
    gateways = [with_bundle(Gateway("Surefix", folder / f"{site}.surefix"), export)]
    if args.beside:
        other = Gateway(args.beside.name, folder / f"{site}-beside.surefix", args.beside.resolve())
        gateways.append(with_bundle(other, export))
    on_numpy = [replace(gateway, name=f"{gateway.name} on NumPy", on_numpy=True) for gateway in gateways]
    return [gateway for pair in zip(gateways, on_numpy, strict=True) for gateway in pair]


def run_part(part: str, args: argparse.Namespace, folder: Path, port: int) -> None:
    if part == "tracking":
        columns = {one.name: tracking(one, port) for one in contenders(args, folder, "office", OFFICE_EXPORT)}
        print_figures(f"Tracking {TRACKED_DEVICES:,} devices in the office", columns)
        return
    gateways = contenders(args, folder, "campus", CAMPUS_EXPORT)
    if part in ("fresh", "healed"):
        speed(gateways[:3], port, is_healed=part == "healed")
    elif part == "steady":
        print_figures("500 scans a second", {gateway.name: steady(gateway, port) for gateway in gateways})
    elif part == "flood":
        flood(gateways[0], port)
    elif part == "overload":
        overload(gateways[0], port)
    else:
        measure = healing if part == "healing" else recalibration
        columns = {gateway.name: measure(gateway, port) for gateway in gateways[:2]}
        print_figures(f"{part.capitalize()} at 1,000 scans a second", columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="Run just these parts.")
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="Measure another checkout in the same run.")
    parser.add_argument("--bundles", type=Path, help="Keep the exported bundles in this folder, and use them again.")
    args = parser.parse_args()
    print_machine()
    if args.bundles:
        args.bundles.mkdir(exist_ok=True)
    with TemporaryDirectory() as folder, local_broker(Path(folder)) as (broker, url):
        if broker != "Mosquitto":
            raise SystemExit("This benchmark needs mosquitto on PATH.")
        for part in args.only:
            run_part(part, args, args.bundles or Path(folder), port=int(url.rpartition(":")[2]))


if __name__ == "__main__":
    main()
