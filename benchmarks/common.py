"""What the benchmarks share: where the data is, the machine's name, and a measured `surefix` run."""

import os
import platform
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

DATA = Path(os.environ.get("SUREFIX_DATA", Path(__file__).parents[2] / "shared" / "data"))
SUREFIX = [sys.executable, "-m", "surefix"]


def print_machine() -> None:
    info = Path("/proc/cpuinfo")
    names = [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
    print(f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")


def memory(process: subprocess.Popen[bytes], field: str) -> float:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split(field + ":")[1].split()[0]) / 1024


def run_measured(*arguments: object) -> tuple[float, float]:
    """Seconds taken and peak memory in MB."""
    start = time.perf_counter()
    process = subprocess.Popen([*SUREFIX, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    peak = 0.0
    # Polled, because the peak that wait() reports includes the parent's own.
    while process.poll() is None:
        with suppress(OSError, IndexError):
            peak = memory(process, "VmHWM")
        time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"surefix {' '.join(map(str, arguments))} failed. Run it by hand to see why.")
    return time.perf_counter() - start, peak


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*names: str) -> None:
    print_row(*names)
    print("|" + "---|" * len(names))
