"""The bundle on disk: one zip file with the graphs, the labelled evidence and a manifest.

Nothing in it is pickled. Every member is checked against the manifest before use, and the same
content always gives the same bytes. A format-1 bundle has no held-out scans, and it stores each spot's signals where
later formats store a radio map.
"""

import hashlib
import io
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from surefix._base import Array, BundleError, read_limited, write_atomically
from surefix._bundle.bundle import Bundle
from surefix._bundle.certificate import FORMAT_VERSION, Certificate, signed
from surefix._bundle.labels import Calibration, HeldOut
from surefix._bundle.members import load_array, open_archive, read_member
from surefix._bundle.settings import Settings
from surefix._bundle.shapes import check_calibration, check_held_out, check_radio_map, check_shape
from surefix._bundle.stamp import stamp
from surefix._drift import Fault
from surefix._radio import FittedReference, RadioMap, Reference, SpotReference, SpotSignals
from surefix._signals import ReceiverColumns

MAX_BUNDLE_BYTES = 64 * 2**20
_MAX_MANIFEST_BYTES = 4 * 2**20  # the names of 100,000 receivers fit
_DAMAGE = (zipfile.BadZipFile, zlib.error, LookupError, ValueError, ArithmeticError, EOFError, OSError, RuntimeError)


class _Version(msgspec.Struct):
    format_version: int


class _Manifest(msgspec.Struct, omit_defaults=True):
    format_version: int
    settings: Settings
    certificate: Certificate
    folds: int
    seed: int
    labellers: int
    sha256: dict[str, str]
    faults: dict[str, Fault] = {}
    graph_certificate: Certificate | None = None


def write_bundle(bundle: Bundle, path: Path) -> None:
    """Write a bundle atomically, in the newest format. Raises BundleError if it is too large."""
    write_atomically(path, pack_bundle(bundle, path))


def pack_bundle(bundle: Bundle, path: object) -> bytes:
    """Return the bytes of the bundle's file. `path` is used only to name it in an error."""
    members = {"model.onnx": bundle.model}
    members |= {f"folds/{k}.onnx": graph for k, graph in enumerate(bundle.labellers)}
    members |= _pack("calibration", vars(bundle.calibration))
    members |= _pack("reference", {"places": bundle.reference.places})
    radio_map = bundle.reference.radio_map
    members |= _pack("radio_map", {field.name: getattr(radio_map, field.name) for field in fields(radio_map)})
    if bundle.held_out is not None:
        members |= _pack("held_out", vars(bundle.held_out))
    manifest = _Manifest(
        format_version=FORMAT_VERSION,
        settings=bundle.settings,
        certificate=bundle.certificate,
        folds=bundle.folds,
        seed=bundle.seed,
        labellers=len(bundle.labellers),
        sha256={name: _digest(content) for name, content in members.items()},
        faults=bundle.faults,
        graph_certificate=bundle.graph_certificate,
    )
    members["manifest.json"] = msgspec.json.format(msgspec.json.encode(manifest))
    if sum(map(len, members.values())) > MAX_BUNDLE_BYTES or len(members["manifest.json"]) > _MAX_MANIFEST_BYTES:
        raise BundleError(
            f"{path}: would pass the limit of 64 MB, or of 4 MB of names. Export each building by itself."
        )
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def read_bundle(path: Path) -> Bundle:
    """Read a bundle from a file. Raises BundleError if the file is missing, damaged, too large or too new."""
    return unpack_bundle(read_limited(path, MAX_BUNDLE_BYTES, BundleError), path)


def unpack_bundle(content: bytes, path: object) -> Bundle:
    """Return the bundle that a file's bytes hold. `path` is used only to name it in a BundleError."""
    try:
        with open_archive(content) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BUNDLE_BYTES:
                raise BundleError(f"{path}: unpacks to more than the limit of 64 MB. Export it again.")
            manifest = read_member(archive, "manifest.json", _MAX_MANIFEST_BYTES).getvalue()
            version = msgspec.json.decode(manifest, type=_Version).format_version
            if version > FORMAT_VERSION:
                raise BundleError(
                    f"{path}: has format {version}, and this Surefix reads up to {FORMAT_VERSION}. Upgrade Surefix."
                )
            return _Reader(archive, msgspec.json.decode(manifest, type=_Manifest)).bundle()
    except _DAMAGE as cause:
        raise BundleError(f"{path}: is not a bundle, or is damaged ({cause}). Copy or export it again.") from cause
    except MemoryError:
        raise BundleError(f"{path}: does not fit in the free memory. Free some, or export a smaller site.") from None


class _Reader:
    """Reads one member at a time, so that a gateway never holds two copies of a whole bundle."""

    def __init__(self, archive: zipfile.ZipFile, manifest: _Manifest) -> None:
        self._archive = archive
        self._manifest = manifest
        self._receivers = len(manifest.settings.receivers)
        self._floors = len(manifest.settings.floors or (0,))

    def bundle(self) -> Bundle:
        """Read and check the whole bundle. Raises one of the `_DAMAGE` errors if it is not sound."""
        manifest = self._manifest
        stamped = manifest.graph_certificate or manifest.certificate
        model_stamp = stamp(stamped.lambda_hat, stamped)
        has_labels = "held_out/heard.npy" in manifest.sha256
        bundle = Bundle(
            settings=manifest.settings,
            certificate=manifest.certificate,
            body=self._body(model_stamp),
            labellers=tuple(self._member(f"folds/{k}.onnx").getvalue() for k in range(manifest.labellers)),
            folds=manifest.folds,
            seed=manifest.seed,
            calibration=Calibration(**self._record("calibration", Calibration)),
            reference=self._spot_reference() if manifest.format_version == 1 else self._fitted_reference(),
            held_out=HeldOut(**self._record("held_out", HeldOut)) if has_labels else None,
            faults=manifest.faults,
            graph_certificate=manifest.graph_certificate,
        )
        check_calibration(bundle.calibration)
        if bundle.held_out is not None:
            check_held_out(bundle.held_out, self._receivers, self._floors)
        if manifest.graph_certificate and bundle.certificate != signed(bundle.certificate, bundle.subject):
            raise ValueError("the manifest's certificate does not match its id")
        return bundle

    def _member(self, name: str) -> io.BytesIO:
        """Return a member's content, after checking it against the manifest's checksum."""
        content = read_member(self._archive, name, MAX_BUNDLE_BYTES)
        if _digest(content.getvalue()) != self._manifest.sha256[name]:
            raise ValueError(f"wrong checksum for {name}")
        return content

    def _body(self, ending: bytes) -> bytes:
        """Return model.onnx without its stamp, after checking that the stamp is `ending`."""
        model = self._member("model.onnx")
        if not model.getvalue().endswith(ending):
            raise ValueError("the manifest's certificate is not the model's")
        model.truncate(model.seek(-len(ending), io.SEEK_END))
        return model.getvalue()

    def _array(self, name: str) -> Array:
        return load_array(self._member(f"{name}.npy"), name)

    def _shaped_array(self, name: str, *shape: int | None) -> Array:
        array = self._array(name)
        check_shape(name, array, *shape)
        return array

    def _record(self, folder: str, kind: type[Calibration | HeldOut | RadioMap], without: str = "") -> dict[str, Any]:
        """Return the fields of a `kind` from the arrays in a folder, except the field named by `without`."""
        arrays = {field.name: self._array(f"{folder}/{field.name}") for field in fields(kind) if field.name != without}
        return {name: array if array.ndim else array.item() for name, array in arrays.items()}

    def _fitted_reference(self) -> Reference:
        """Return the surveyed places and the radio map of a bundle in format 2 or later."""
        record = self._record("radio_map", RadioMap, without="variance")
        if "radio_map/variance.npy" in self._manifest.sha256:
            variance = self._array("radio_map/variance")
        else:  # format 2 has one error for the whole map
            variance = np.broadcast_to(np.float32(record["place_error"]) ** 2, np.shape(record["level"]))
        radio_map = RadioMap(variance=variance, **record)
        check_radio_map(radio_map, self._receivers, self._floors)
        if (variance == variance[0]).all():  # as on a large site, where no receiver has a path-loss curve
            radio_map = replace(radio_map, variance=np.broadcast_to(variance[0].copy(), variance.shape))
        return FittedReference(self._shaped_array("reference/places", None, 3), radio_map)

    def _spot_reference(self) -> Reference:
        """Return the surveyed places of a format-1 bundle, with the signals from which a radio map can be fitted."""
        settings = self._manifest.settings
        places = self._shaped_array("reference/places", None, 3)
        names = self._array("reference/receivers")
        if names.dtype.kind != "U" or names.ndim != 1 or len(places) * self._receivers > MAX_BUNDLE_BYTES:
            raise ValueError("reference/receivers does not fit the rest")
        stored = ReceiverColumns(names.tolist())
        stored_column = np.array([stored.find(name) for name in settings.receivers])
        rate = self._shaped_array("reference/rate", len(places), len(names))[:, stored_column]
        level = self._shaped_array("reference/level", len(places), len(names))[:, stored_column]
        # The stored signals may come from a later recalibration, whose labels lack some of the model's receivers.
        # Those receivers count as never heard.
        rate[:, stored_column < 0] = 0
        level[:, stored_column < 0] = np.nan
        noise = self._shaped_array("reference/noise", len(names))[stored_column]
        variance = np.average(noise, weights=rate.sum(axis=0))
        floors = np.array(settings.floors or (0,))
        # The map needs each place's floor as an index, so the nearest of the site's floors is taken.
        floor = abs(np.nan_to_num(places[:, 2:]) - floors).argmin(axis=1)
        ground = settings.frame.to_ground(places[:, :2])
        return SpotReference(places, SpotSignals(ground, floor, rate, level, float(np.sqrt(variance))))


def _pack(folder: str, arrays: Mapping[str, Any]) -> dict[str, bytes]:
    """Return each array as the bytes of a .npy file, by its name in the archive."""
    members = {}
    for name, array in arrays.items():
        buffer = io.BytesIO()
        np.save(buffer, array, allow_pickle=False)
        members[f"{folder}/{name}.npy"] = buffer.getvalue()
    return members


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
