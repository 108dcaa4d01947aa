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
    """Holds a site's model, its certificate, and the labels with which it can be certified again."""

    settings: Settings
    certificate: Certificate
    body: bytes  # model.onnx without its stamp
    labellers: tuple[bytes, ...]
    folds: int
    seed: int
    calibration: Calibration  # the scores that the graph gets by itself, with no receiver ignored
    reference: Reference
    held_out: HeldOut | None = None  # None in format 1
    faults: dict[str, Fault] = field(default_factory=dict)  # what is wrong with each receiver that is ignored
    # model.onnx cannot ignore a receiver, or use one that joined later. If `certificate` relies on either, the graph
    # is stamped with this certificate instead.
    graph_certificate: Certificate | None = None

    @property
    def model(self) -> bytes:
        """Return the bytes of model.onnx."""
        return self.body + self.model_stamp

    @property
    def model_stamp(self) -> bytes:
        """Return the last bytes of model.onnx, which add the threshold and the certificate to its body."""
        certificate = self.graph_certificate or self.certificate
        return stamp(certificate.lambda_hat, certificate)

    @property
    def can_heal(self) -> bool:
        """Return whether the bundle keeps labelled spots, so that it can be certified without a faulty receiver."""
        return self.held_out is not None and bool((self.held_out.spot >= 0).any())

    @property
    def has_stays(self) -> bool:
        """Return whether any labelled spot is a timed recording of a still device, and not a set of separate scans."""
        held_out = self.held_out
        return held_out is not None and bool(((held_out.spot >= 0) & (held_out.track >= 0)).any())

    @cached_property
    def subject(self) -> str:
        """Return a digest of the model and the labels, which identifies what a certificate is about.

        Recalibrating on unlabelled scans changes the certificate, but not this digest.
        """
        digest = hashlib.sha256(self.body)
        digest.update(self.calibration.score.tobytes())
        if self.held_out is not None:
            digest.update(self.held_out.level.tobytes())
            digest.update(self.held_out.truth.tobytes())
        return digest.hexdigest()

    def certified_by(self, certificate: Certificate) -> Self:
        """Return a copy of the bundle that has this certificate, signed."""
        return replace(self, certificate=signed(certificate, self.subject))
