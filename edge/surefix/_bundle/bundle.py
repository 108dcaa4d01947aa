"""A bundle in memory: the model, its certificate, and what is needed to certify it again."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from surefix._bundle.certificate import Certificate, signed
from surefix._bundle.labels import Calibration, HeldOut
from surefix._bundle.settings import Settings
from surefix._bundle.stamp import stamp
from surefix._drift import Fault
from surefix._radio import Reference


@dataclass(frozen=True)
class Bundle:
    settings: Settings
    certificate: Certificate
    body: bytes  # model.onnx without its stamp
    labellers: tuple[bytes, ...]
    folds: int
    seed: int
    calibration: Calibration  # of the graph by itself, with no receiver ignored
    reference: Reference
    held_out: HeldOut | None = None  # None in format 1
    faults: dict[str, Fault] = field(default_factory=dict)  # why each of the certificate's `ignored` is
    # model.onnx can neither ignore a receiver nor use a taught one. Where the certificate does, this is the graph's.
    graph_certificate: Certificate | None = None

    @property
    def model(self) -> bytes:
        """model.onnx."""
        return self.body + self.model_stamp

    @property
    def model_stamp(self) -> bytes:
        """What follows the body in model.onnx."""
        certificate = self.graph_certificate or self.certificate
        return stamp(certificate.lambda_hat, certificate)

    @property
    def can_heal(self) -> bool:
        """Whether it holds the labelled spots with which to certify itself without some receivers."""
        return self.held_out is not None and bool((self.held_out.spot >= 0).any())

    @property
    def has_stays(self) -> bool:
        """Whether its labelled spots are recordings of a device that stood still, and not scans by themselves."""
        held_out = self.held_out
        return held_out is not None and bool(((held_out.spot >= 0) & (held_out.track >= 0)).any())

    @cached_property
    def subject(self) -> str:
        """A digest of the model and the labels, which every recalibration of this bundle on a pool shares."""
        digest = hashlib.sha256(self.body)
        digest.update(self.calibration.score.tobytes())
        if self.held_out is not None:
            digest.update(self.held_out.level.tobytes())
            digest.update(self.held_out.truth.tobytes())
        return digest.hexdigest()

    def certified_by(self, certificate: Certificate) -> Self:
        """With this certificate, signed."""
        return replace(self, certificate=signed(certificate, self.subject))
