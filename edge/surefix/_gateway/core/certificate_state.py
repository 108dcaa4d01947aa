"""The certificate in force, the receivers that it ignores, and whether it still applies."""

from typing import Any, Self

import msgspec

from surefix._bundle import Bundle, Certificate
from surefix._drift import Drift, Fault


class CertificateState(msgspec.Struct, frozen=True):
    """Holds the certificate in force, the faults of the receivers that it ignores, and any withdrawal."""

    certificate: Certificate
    drift: Drift | None = None  # set while the certificate is withdrawn
    faults: dict[str, Fault] = {}  # the fault of each receiver in the certificate's `ignored`
    before_labels: Certificate | None = None  # set if labels that came while serving have changed the certificate

    @classmethod
    def of(cls, bundle: Bundle) -> Self:
        """Return the state in which the bundle was written."""
        return cls(bundle.certificate, faults=bundle.faults)

    @property
    def status(self) -> str:
        """Return "certified", "drifted" while the certificate is withdrawn, or "uncertified" if it lacks labels."""
        if self.certificate.labels_needed:
            return "uncertified"
        return "drifted" if self.drift else "certified"

    @property
    def ignored(self) -> dict[str, str]:
        """Return in words why each ignored receiver is ignored."""
        return {name: fault.in_words for name, fault in self.faults.items()}

    def payload(self) -> dict[str, Any]:
        """Return the fields of the retained certificate message."""
        fields = msgspec.structs.asdict(self.certificate) | {"status": self.status}
        if self.faults:
            fields["ignored_because"] = self.ignored
        if self.drift:
            words = {"reason": self.drift.reason, "advice": self.drift.advice}
            fields["drift"] = words | msgspec.structs.asdict(self.drift)
        return fields
