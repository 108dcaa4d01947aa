"""What the benchmarks share: where the data is, a process's memory and CPU time, and Markdown tables."""

import os
import platform
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

DATA = Path(os.environ.get("SUREFIX_DATA", Path(__file__).parents[2] / "shared" / "data"))
SUREFIX = [sys.executable, "-m", "surefix"]

Process = subprocess.Popen[bytes]


def print_machine() -> None:
    """Print the processor, its number of cores and the Python version."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    print(f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}\n")


def memory(process: Process, field: str) -> float:
    """Return a process's memory in MB. `field` is "VmRSS" for the present, or "VmHWM" for the peak so far."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    kilobytes = status.split(f"{field}:")[1].split()[0]
    return int(kilobytes) / 1024


def cpu_seconds(process: Process) -> float:
    """Return the CPU time that a process has used so far, in all its threads and in the kernel."""
    fields_after_name = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    user, system = fields_after_name[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def run_measured(*arguments: object) -> tuple[float, float]:
    """Run `surefix` to its end, and return the seconds taken and the peak memory in MB."""
    words = [str(argument) for argument in arguments]
    start = time.perf_counter()
    process = subprocess.Popen([*SUREFIX, *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    peak = 0.0
    # Polled, because the peak that wait() reports includes the parent's own.
    while process.poll() is None:
        with suppress(OSError, IndexError):  # it has just ended
            peak = memory(process, "VmHWM")
        time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"surefix {' '.join(words)} failed. Run it by hand to see why.")
    return time.perf_counter() - start, peak


def print_row(*cells: object) -> None:
    """Print one row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*names: str) -> None:
    """Print the header of a Markdown table."""
    print_row(*names)
    print("|" + "---|" * len(names))
