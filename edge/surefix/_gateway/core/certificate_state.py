"""The certificate in force, what it does without, and whether it still applies."""

from typing import Any, Self

import msgspec

from surefix._bundle import Bundle, Certificate
from surefix._drift import Drift, Fault


class CertificateState(msgspec.Struct, frozen=True):
    certificate: Certificate
    drift: Drift | None = None  # set while the certificate is withdrawn
    faults: dict[str, Fault] = {}  # why each of the certificate's `ignored` receivers is
    before_labels: Certificate | None = None  # set if labels that came while serving have changed the certificate

    @classmethod
    def of(cls, bundle: Bundle) -> Self:
        """As the bundle was written."""
        return cls(bundle.certificate, faults=bundle.faults)

    @property
    def status(self) -> str:
        if self.certificate.labels_needed:
            return "uncertified"
        return "drifted" if self.drift else "certified"

    @property
    def ignored(self) -> dict[str, str]:
        """Why each ignored receiver is, in words."""
        return {name: fault.in_words for name, fault in self.faults.items()}

    def payload(self) -> dict[str, Any]:
        """The fields of the retained certificate message."""
        fields = msgspec.structs.asdict(self.certificate) | {"status": self.status}
        if self.faults:
            fields["ignored_because"] = self.ignored
        if self.drift:
            words = {"reason": self.drift.reason, "advice": self.drift.advice}
            fields["drift"] = words | msgspec.structs.asdict(self.drift)
        return fields
