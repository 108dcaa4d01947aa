"""pip asks for onnxruntime where that has a wheel, and nowhere else."""

import tomllib

import pytest
from packaging.requirements import Requirement

from support import ROOT


@pytest.mark.parametrize(
    ("system", "machine", "kernel", "wanted"),
    [
        ("linux", "x86_64", "#1 SMP PREEMPT_DYNAMIC Debian 6.1.140-1 (2025-05-22)", True),
        ("linux", "x86_64", "#60-Ubuntu SMP PREEMPT_DYNAMIC Fri Mar 14 18:29:44 UTC 2025", True),
        ("linux", "aarch64", "#10 SMP PREEMPT Debian 1:6.12.25-1+rpt1 (2025-04-30)", True),
        ("darwin", "arm64", "Darwin Kernel Version 24.5.0", True),
        ("win32", "AMD64", "10.0.26100", True),
        ("linux", "aarch64", "#0 SMP Mon Feb  3 23:09:37 2025", False),  # OpenWrt
        ("linux", "x86_64", "#0 SMP Mon Feb  3 23:09:37 2025", False),
        ("linux", "x86_64", "#1-Alpine SMP PREEMPT_DYNAMIC 2025-05-29 12:22:10", False),
        ("linux", "armv7l", "#1 SMP Raspbian 1:6.12.25-1+rpt1 (2025-04-30)", False),
        ("linux", "riscv64", "#1 SMP Debian 6.12.30-1 (2025-05-28)", False),
    ],
)
def test_onnxruntime_is_required_only_where_it_can_be_installed(system, machine, kernel, wanted):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    [onnxruntime] = [requirement for requirement in map(Requirement, declared) if requirement.name == "onnxruntime"]
    platform = {"sys_platform": system, "platform_machine": machine, "platform_version": kernel}
    assert onnxruntime.marker.evaluate(platform) == wanted
