"""A damaged bundle is refused with a reason, whatever sizes it declares, and in little memory."""

import hashlib
import io
import json
import struct
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from support import ROOT
from surefix import BundleError
from surefix._bundle import read_bundle

SOUND = ROOT / "tests/fixtures/format-2/site.surefix"
READ_IN_40_MB = """
import re, resource, sys
from pathlib import Path
from surefix._bundle import read_bundle
from surefix._base import BundleError
cap = int(re.search(r"VmSize:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) * 1024 + 40 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    try:
        print(len(read_bundle(Path(path)).settings.receivers), "receivers")
    except BundleError as error:
        print(error)
"""


def with_member(target, name, content, source=SOUND):
    """Write a copy of a bundle with one member replaced, and its checksum made right."""
    with zipfile.ZipFile(source) as old:
        members = {member: old.read(member) for member in old.namelist()}
    manifest = json.loads(members["manifest.json"])
    manifest["sha256"][name] = hashlib.sha256(content).hexdigest()
    with zipfile.ZipFile(target, "w") as new:
        for member, stored in (members | {name: content, "manifest.json": json.dumps(manifest)}).items():
            new.writestr(member, stored)
    return target


def declaring(shape, dtype="<f8"):
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, {"descr": dtype, "fortran_order": False, "shape": shape})
    return buffer.getvalue()


def saved(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def understated(target, method):
    """Write a zip file whose manifest declares 100 bytes, and unpacks to 60 MB."""
    with zipfile.ZipFile(target, "w", method) as archive:
        archive.writestr("manifest.json", bytes(60 * 2**20))
    target.write_bytes(target.read_bytes().replace(struct.pack("<I", 60 * 2**20), struct.pack("<I", 100)))
    return target


def test_false_sizes_are_refused_under_a_memory_cap(tmp_path):
    with zipfile.ZipFile(tmp_path / "crowded", "w") as archive:
        for number in range(1001):
            archive.writestr(str(number), b"")
    with zipfile.ZipFile(tmp_path / "wordy", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", bytes(5 * 2**20))
    expected = {
        SOUND: "6 receivers",
        understated(tmp_path / "deflated", zipfile.ZIP_DEFLATED): "Bad CRC",
        understated(tmp_path / "bzip2", zipfile.ZIP_BZIP2): "another method than deflate",
        with_member(tmp_path / "vast", "calibration/grid.npy", declaring((10**7, 10**7))): "declares the shape",
        tmp_path / "crowded": "more than 1,000 members",
        tmp_path / "wordy": "limit of 4 MB",
    }
    result = subprocess.run([sys.executable, "-c", READ_IN_40_MB, *expected], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    for line, reason in zip(result.stdout.splitlines(), expected.values(), strict=True):
        assert reason in line


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("calibration/grid", declaring((10**30,))),
        ("calibration/traits", declaring((10**12, 0))),
        ("calibration/grid", declaring((10**6,), "<U0")),
        ("calibration/grid", declaring((3,)).replace(b"}", b"(")),
        ("calibration/score", saved(np.zeros(3))),
        ("calibration/sample", saved(np.full(168, 10**12))),
        ("calibration/sample", saved(np.int64(1))),
        ("held_out/heard", saved(np.full(288, 10**9))),
        ("held_out/column", saved(np.full(1718, 6))),
        ("radio_map/floor", saved(np.full(233, 10**6))),
        ("radio_map/cells", saved(np.float32(1))),
        ("radio_map/noise", saved(np.array("loud"))),
        ("reference/places", saved(np.zeros(45))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_array_that_does_not_fit_is_named(tmp_path, name, content):
    with pytest.raises(BundleError, match=name):
        read_bundle(with_member(tmp_path / "bad", f"{name}.npy", content))
