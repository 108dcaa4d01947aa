"""The bundle: one zip file with the graphs, the calibration values and a manifest.

Nothing in it is pickled. Every member is checked against the manifest before use, and the same
content always gives the same bytes.
"""

import hashlib
import io
import zipfile
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np

from surefix._base import Array, BundleError, Floats, Ints, read_limited, write_atomically
from surefix._bundle.certificate import FORMAT_VERSION, Certificate
from surefix._bundle.settings import Settings
from surefix._bundle.stamp import stamp
from surefix._drift import Reference

MAX_BUNDLE_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Calibration:
    """Per calibration scan, all that a rerun of the test needs."""

    sample: Ints  # (scans,) its spot's place in the betting order
    score: Floats  # (scans,) error over scale
    pseudo_score: Floats  # (scans,) the same, taking its fold's labeller as the truth
    traits: Floats  # (scans, traits) what a pool is compared on
    grid: Floats  # the thresholds, fixed from the training part
    seen: Array  # fingerprints of every labelled scan, which no pool may hold

    @property
    def count(self) -> int:
        return int(self.sample.max()) + 1


@dataclass(frozen=True)
class Bundle:
    settings: Settings
    certificate: Certificate
    body: bytes  # model.onnx without its stamp
    labellers: tuple[bytes, ...]
    folds: int
    seed: int
    calibration: Calibration
    reference: Reference

    @property
    def model(self) -> bytes:
        return self.body + stamp(self.certificate.lambda_hat, self.certificate)

    @cached_property
    def subject(self) -> str:
        """A digest of the model and the labels, which every recalibration of this bundle shares."""
        return _digest(self.body + self.calibration.score.tobytes())

    def certified_by(self, certificate: Certificate) -> Self:
        return replace(self, certificate=certificate.signed(self.subject))


class _Version(msgspec.Struct):
    format_version: int


class _Manifest(msgspec.Struct):
    format_version: int
    settings: Settings
    certificate: Certificate
    folds: int
    seed: int
    labellers: int
    sha256: dict[str, str]


def write_bundle(bundle: Bundle, path: Path) -> None:
    members = {
        "model.onnx": bundle.model,
        **{f"folds/{k}.onnx": graph for k, graph in enumerate(bundle.labellers)},
        **_pack("calibration", bundle.calibration),
        **_pack("reference", bundle.reference),
    }
    checksums = {name: _digest(content) for name, content in members.items()}
    manifest = _Manifest(
        FORMAT_VERSION,
        bundle.settings,
        bundle.certificate,
        bundle.folds,
        bundle.seed,
        len(bundle.labellers),
        checksums,
    )
    members["manifest.json"] = msgspec.json.format(msgspec.json.encode(manifest))
    if sum(map(len, members.values())) > MAX_BUNDLE_BYTES:
        raise BundleError(f"{path}: would pass the limit of 64 MB. Export each building by itself.")
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    write_atomically(path, buffer.getvalue())


def read_bundle(path: Path) -> Bundle:
    content = read_limited(path, MAX_BUNDLE_BYTES, BundleError)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BUNDLE_BYTES:
                raise BundleError(f"{path}: unpacks to more than the limit of 64 MB. Export it again.")
            version = msgspec.json.decode(archive.read("manifest.json"), type=_Version).format_version
            if version > FORMAT_VERSION:
                raise BundleError(
                    f"{path}: has format {version}, and this Surefix reads up to {FORMAT_VERSION}. Upgrade Surefix."
                )
            return _unpack_bundle(archive)
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, OSError, RuntimeError) as cause:
        raise BundleError(f"{path}: is not a bundle, or is damaged ({cause}). Copy or export it again.") from cause


def _unpack_bundle(archive: zipfile.ZipFile) -> Bundle:
    manifest = msgspec.json.decode(archive.read("manifest.json"), type=_Manifest)
    members = {name: archive.read(name) for name in manifest.sha256}
    for name, content in members.items():
        if _digest(content) != manifest.sha256[name]:
            raise ValueError(f"wrong checksum for {name}")
    ending = stamp(manifest.certificate.lambda_hat, manifest.certificate)
    if not members["model.onnx"].endswith(ending):
        raise ValueError("the manifest's certificate is not the model's")
    return Bundle(
        settings=manifest.settings,
        certificate=manifest.certificate,
        body=members["model.onnx"].removesuffix(ending),
        labellers=tuple(members[f"folds/{k}.onnx"] for k in range(manifest.labellers)),
        folds=manifest.folds,
        seed=manifest.seed,
        calibration=Calibration(**_arrays("calibration", Calibration, members)),
        reference=Reference(**_arrays("reference", Reference, members)),
    )


def _pack(folder: str, record: Calibration | Reference) -> dict[str, bytes]:
    members = {}
    for name in record.__dataclass_fields__:
        buffer = io.BytesIO()
        np.save(buffer, getattr(record, name), allow_pickle=False)
        members[f"{folder}/{name}.npy"] = buffer.getvalue()
    return members


def _arrays(folder: str, kind: type[Calibration | Reference], members: dict[str, bytes]) -> dict[str, Any]:
    return {
        name: np.load(io.BytesIO(members[f"{folder}/{name}.npy"]), allow_pickle=False)
        for name in kind.__dataclass_fields__
    }


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
