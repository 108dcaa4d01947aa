"""The daemon's speed and memory through Mosquitto, beside a bare paho echo of the same messages."""

import argparse
import random
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from urllib.request import urlopen

import msgspec
import numpy as np

from common import DATA, SUREFIX, memory, print_header, print_machine, print_row, run_measured
from load import Load, reading_packet, scan_packet
from surefix._tables import TableOptions, read_table
from surefix_export._demo import free_port, local_broker, running

POOL = 15_650


@contextmanager
def answering(command: list[object], port: int, probe: bytes) -> Iterator[tuple[subprocess.Popen[bytes], Load, float]]:
    """The process, a load generator, and the seconds from its start to its first answer."""
    start = time.perf_counter()
    with closing(Load(port)) as load, running(command, stderr=subprocess.DEVNULL) as process:
        while not load.answers(scan_packet("probe", probe), 0.01):
            if process.poll() is not None or time.perf_counter() > start + 30:
                raise SystemExit(f"{command} did not start.")
        ready = time.perf_counter() - start
        load.discard_replies()
        yield process, load, ready


def compare(commands: list[list[object]], port: int, payloads: list[bytes]) -> None:
    packets = [scan_packet(f"tag{number % 200}", payload) for number, payload in enumerate(payloads)]
    rounds: list[list[tuple[float, ...]]] = [[], []]
    for _ in range(3):
        for results, command in zip(rounds, commands, strict=True):
            with answering(command, port, payloads[0]) as (process, load, ready):
                delays = load.latencies(payloads, 200, seconds=10)
                rate = load.rate(lambda number: packets[number % len(packets)], 100_000)
                results.append(
                    (rate, median(delays), float(np.quantile(delays, 0.99)), ready, memory(process, "VmHWM"))
                )
    print_header("Median of three runs", "Surefix", "Echo", "Ratio")
    names = (
        "Scans a second",
        "Median latency at 1,000/s (ms)",
        "p99 latency (ms)",
        "Start to first answer (s)",
        "Peak MB",
    )
    for name, ours, echo in zip(names, *(np.median(results, axis=0) for results in rounds), strict=True):
        print_row(name, *(f"{value:,.{0 if value > 20 else 2}f}" for value in (ours, echo, ours / echo)))


def flood(command: list[object], port: int, payloads: list[bytes]) -> None:
    rng = random.Random(0)
    macs = [rng.randbytes(6).hex() for _ in range(100_000)]
    with answering(command, port, payloads[0]) as (process, load, _):
        sizes = []
        for _ in range(5):
            load.rate(lambda number: scan_packet(rng.choice(macs), payloads[number % len(payloads)]), 200_000)
            sizes.append(f"{memory(process, 'VmRSS'):.0f}")
        print(
            f"\nA million scans from 100,000 MACs, MB after each fifth: {', '.join(sizes)}; "
            f"peak {memory(process, 'VmHWM'):.0f}"
        )


def read_metric(address: str, name: str) -> float:
    """Summed over its labels."""
    with urlopen(f"http://{address}/metrics") as page:
        return sum(map(float, re.findall(rf"^surefix_{name}(?:{{.*}})? (\S+)", page.read().decode(), re.MULTILINE)))


def overload(command: list[object], port: int, payloads: list[bytes]) -> None:
    rng = random.Random(0)
    macs = [rng.randbytes(6).hex() for _ in range(100_000)]
    strangers = (b",".join(b'"%s":-90' % mac.encode() for mac in rng.sample(macs, 950)) for _ in range(1000))
    floods = {
        "A million scans from 100,000 MACs": [scan_packet(mac, rng.choice(payloads)) for mac in macs],
        "A million readings from 100,000 MACs": [reading_packet(f"WAP{rng.randint(1, 99):03}", mac) for mac in macs],
        "10,000 scans of 950 unsurveyed receivers each": [
            scan_packet(f"tag{number % 300}", b"%s,%s}}" % (rng.choice(payloads)[:-2], clutter))
            for number, clutter in enumerate(strangers)
        ],
    }
    print()
    print_header("Sent at full speed", "Reached the gateway", "Fixes", "Peak MB")
    for name, packets in floods.items():
        address = f"127.0.0.1:{free_port()}"
        with answering([*command, "--http", address], port, payloads[0]) as (process, load, _):
            load.pour(packets, 10)
            counts = (read_metric(address, "messages_total"), read_metric(address, "fixes_total"))
            print_row(name, *(f"{value:,.0f}" for value in (*counts, memory(process, "VmHWM"))))
    print()


def recalibrate(command: list[object], port: int, payloads: list[bytes]) -> None:
    """Fills the pool, then serves 1,000 scans a second through a scheduled recalibration."""
    address = f"127.0.0.1:{free_port()}"
    metric = partial(read_metric, address)
    with answering([*command, "--http", address, "--recalibrate-every", 8], port, payloads[0]) as (process, load, _):
        load.rate(lambda number: scan_packet(f"tag{number % 200}", payloads[number]), POOL)
        slices = []
        for _ in range(60):
            slices.append(load.latencies(payloads[:500], 200, seconds=0.5))
            if metric("recalibrations_total"):
                break
        time.sleep(1)  # for the new certificate to be saved and taken up
        worst = max(np.quantile(delays, 0.99) for delays in slices)
        print(
            f"Recalibrating on {metric('unlabeled_scans'):,.0f} scans while serving: "
            f"{metric('recalibration_seconds'):.1f} s; "
            f"p99 latency in the worst half second {worst:.1f} ms; peak {memory(process, 'VmHWM'):.0f} MB"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", nargs="?", type=Path, help="the UJIIndoorLoc bundle (default: export it first)")
    bundle = parser.parse_args().bundle
    print_machine()
    scans = read_table(DATA / "uji" / "validationData.csv.gz", TableOptions(), labeled=False).scans(1)
    # Noise makes each scan distinct, since a pool takes no scan twice.
    rng = random.Random(0)
    heard = (scans.heard_in(row % len(scans)) for row in range(POOL))
    payloads = [
        msgspec.json.encode({"rssi": {k: int(v) + rng.randint(-2, 2) for k, v in scan.items()}}) for scan in heard
    ]
    with TemporaryDirectory() as name, local_broker(Path(name)) as (broker, url):
        if broker != "Mosquitto":
            raise SystemExit("This benchmark needs mosquitto on PATH.")
        if bundle is None:
            run_measured("export", DATA / "uji" / "trainingData.csv.gz", "-o", bundle := Path(name, "uji.surefix"))
        port = int(url.rpartition(":")[2])
        serve: list[object] = [*SUREFIX, "serve", bundle, "--broker", url, "--state"]
        compare(
            [[*serve, Path(name, "a")], [sys.executable, Path(__file__).with_name("echo.py"), port]], port, payloads
        )
        flood([*serve, Path(name, "b")], port, payloads)
        overload([*serve, Path(name, "c")], port, payloads)
        recalibrate([*serve, Path(name, "d")], port, payloads)


if __name__ == "__main__":
    main()
