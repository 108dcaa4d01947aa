"""The certificate in force, and whether it still applies."""

from typing import Any

import msgspec

from surefix._bundle import Certificate
from surefix._drift import Drift


class CertificateState(msgspec.Struct, frozen=True):
    certificate: Certificate
    drift: Drift | None = None

    @property
    def status(self) -> str:
        return "drifted" if self.drift else "certified"

    def payload(self) -> dict[str, Any]:
        fields = msgspec.structs.asdict(self.certificate) | {"status": self.status}
        if self.drift:
            words = {"reason": self.drift.reason, "advice": self.drift.advice}
            return fields | {"drift": words | msgspec.structs.asdict(self.drift)}
        return fields
