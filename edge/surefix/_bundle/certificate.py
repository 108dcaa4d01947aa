"""What was promised, on what evidence, as data and in plain words."""

import hashlib
from typing import Annotated, Literal, Self

import msgspec

FORMAT_VERSION = 1

_Share = Annotated[float, msgspec.Meta(gt=0, lt=1)]
PoolVerdict = Literal["none", "alike", "unlike"]


class Certificate(msgspec.Struct, frozen=True, kw_only=True):
    id: str = ""
    method: str
    alpha: _Share
    delta: _Share
    lambda_hat: Annotated[float, msgspec.Meta(gt=0)]
    n_labeled: int
    n_unlabeled: int = 0
    pool: PoolVerdict = "none"
    model: str
    radius: Literal["adaptive", "fixed"]
    mean_radius: float
    device_margin: Annotated[float, msgspec.Meta(ge=1)] = 1.0
    format_version: int = FORMAT_VERSION

    @property
    def coverage(self) -> float:
        return round(1 - self.alpha, 12)

    @property
    def confidence(self) -> float:
        return round(1 - self.delta, 12)

    def signed(self, subject: str) -> Self:
        """With an id that changes whenever the claim does, or the model and labels behind it."""
        claim = msgspec.json.encode(msgspec.structs.replace(self, id=subject))
        return msgspec.structs.replace(self, id=hashlib.sha256(claim).hexdigest()[:8])

    def in_words(self) -> str:
        size = f"{self.lambda_hat:.2f} m for every scan"
        if self.radius == "adaptive":
            size = f"{self.mean_radius:.2f} m on average; tighter for clear scans, wider for ambiguous ones"
        if self.device_margin > 1:
            size += f"\n{'':12}It includes {self.device_margin - 1:.0%} extra for devices outside the survey."
        evidence = f"{self.n_labeled} labelled spots that the position model never saw"
        if self.pool == "alike":
            evidence += f", and {self.n_unlabeled:,} unlabelled scans"
        elif self.pool == "unlike":
            evidence += f"; {self.n_unlabeled:,} unlabelled scans, unlike the survey's, could not shrink it"
        return "\n".join(
            [
                f"Certificate {self.id}",
                f"  With {percent(self.confidence)} confidence, at least {percent(self.coverage)} of true "
                "positions lie inside their circles.",
                f"  Radius:   {size}",
                f"  Evidence: {evidence}",
                f"  Method:   {self.method}, λ̂ = {self.lambda_hat:.3f} m; model: {self.model}",
                "  This is an average over places like the surveyed ones, while the site stays as it was.",
                "  It is no promise for one room or one device, and the floor is a best guess.",
            ]
        )


def percent(share: float) -> str:
    return f"{100 * share:g}%"
