"""What was promised, on what evidence, as data and in plain words.

`Certificate` is public, so what only Surefix does to one is in functions and not in methods.
"""

import hashlib
from typing import Annotated, Literal

import msgspec
from msgspec.structs import asdict, replace

FORMAT_VERSION = 3

_Share = Annotated[float, msgspec.Meta(gt=0, lt=1)]
_Threshold = Annotated[float, msgspec.Meta(gt=0)]
_Allowance = Annotated[float, msgspec.Meta(ge=1)]
PoolVerdict = Literal["none", "alike", "unlike"]


class Thresholds(msgspec.Struct, frozen=True):
    """What turns a fix's scale into its radius, for each way of making a fix. None where it is not certified."""

    single: _Threshold  # one scan by itself
    still: _Threshold | None = None  # the mean of a still device's scans
    moving: _Threshold | None = None  # the tracker's estimate for a moving device
    floors: float | None = None  # how far a floor's log-score may lie below the best, and be in the set


class Certificate(msgspec.Struct, frozen=True, kw_only=True):
    """Every threshold already includes the two allowances, `device_margin` and `widening`."""

    id: str = ""
    method: str
    alpha: _Share
    delta: _Share
    lambda_hat: _Threshold
    n_labeled: int
    n_unlabeled: int = 0
    pool: PoolVerdict = "none"
    model: str
    radius: Literal["adaptive", "fixed"]
    mean_radius: float
    device_margin: _Allowance = 1.0
    format_version: int = FORMAT_VERSION
    # New in format 2:
    ignored: tuple[str, ...] = ()
    widening: _Allowance = 1.0
    confidence_if_misled: float | None = None  # set where a pool made the radius smaller
    n_stretches: int = 0  # of the check walk
    lambda_still: _Threshold | None = None
    lambda_moving: _Threshold | None = None
    moving_radius: float | None = None  # metres, on average over the check walk
    floor_gap: float | None = None
    gain_free: Thresholds | None = None  # for a device whose gain is taken out
    # New in format 3:
    labels_needed: Annotated[int, msgspec.Meta(ge=0)] = 0  # above 0 nothing is promised, and each radius is a guess

    @property
    def coverage(self) -> float:
        return round(1 - self.alpha, 12)

    @property
    def confidence(self) -> float:
        return round(1 - self.delta, 12)

    def in_words(self) -> str:
        """For a person to read, in several lines."""
        if self.labels_needed:
            return (
                f"This model is {why_uncertified(self)}.\n"
                f"  It gives positions, but their radius of about {self.mean_radius:.1f} m is a guess, and no promise."
            )
        lines = [
            f"Certificate {self.id}",
            f"  With {percent(self.confidence)} confidence, at least {percent(self.coverage)} of true "
            "positions lie inside their circles.",
        ]
        topics = {
            "Radius": self._radius_in_words(),
            "Moving": self._moving_in_words(),
            "Floors": self._floors_in_words(),
            "Ignored": [f"{', '.join(self.ignored)}; the radius was certified without"] if self.ignored else [],
            "Evidence": self._evidence_in_words(),
            "Method": [f"{self.method}, λ̂ = {self.lambda_hat:.3f} m; model: {self.model}"],
        }
        for topic, sentences in topics.items():
            for number, sentence in enumerate(sentences):
                heading = "" if number else f"{topic}:"
                lines.append(f"  {heading:10}{sentence}")
        lines.append("  This is an average over places like the surveyed ones, while the site stays as it was.")
        lines.append("  It is no promise for one room or one device.")
        return "\n".join(lines)

    def _radius_in_words(self) -> list[str]:
        sentences = [f"{self.lambda_hat:.2f} m for every scan"]
        if self.radius == "adaptive":
            sentences = [f"{self.mean_radius:.2f} m on average; tighter for clear scans, wider for ambiguous ones"]
        if self.device_margin > 1:
            sentences.append(f"It includes {self.device_margin - 1:.0%} extra for devices outside the survey.")
        if self.widening > 1:
            sentences.append(
                f"It is widened by {self.widening - 1:.0%}, because live scans are harder to place than the survey's. "
                "That is an allowance, not a proof."
            )
        return sentences

    def _moving_in_words(self) -> list[str]:
        if self.lambda_moving is None:
            return [
                "Moving devices were not checked. One that seems to move gets a wider circle, as an allowance.",
                "To certify them, record a check walk and pass it as --calibration.",
            ]
        return [
            f"Moving devices were checked, on {self.n_stretches} stretches of a walk. "
            f"Their radius is {self.moving_radius:.2f} m on average."
        ]

    def _floors_in_words(self) -> list[str]:
        if self.floor_gap is None:
            return []
        return ["The same promise holds, by itself, for the true floor being among a fix's `floors`."]

    def _evidence_in_words(self) -> list[str]:
        evidence = f"{self.n_labeled} labelled spots that the position model never saw"
        if self.pool == "alike":
            evidence += f", and {self.n_unlabeled:,} unlabelled scans"
        elif self.pool == "unlike":
            evidence += f"; {self.n_unlabeled:,} unlabelled scans, unlike the survey's, could not shrink it"
        if self.confidence_if_misled is None:
            return [evidence]
        return [
            evidence,
            "The radius rests on those scans being spread like the survey's spots. If they mislead, "
            f"the confidence is {percent(self.confidence_if_misled)}.",
        ]


_DEFAULTS = {field.name: field.default for field in msgspec.structs.fields(Certificate)}
_LAST_FIELD = {1: "format_version", 2: "gain_free"}  # of each older format
_ADDED_SINCE = {version: list(_DEFAULTS)[list(_DEFAULTS).index(last) + 1 :] for version, last in _LAST_FIELD.items()}


def why_uncertified(certificate: Certificate) -> str | None:
    """Return the reason of every fix while the certificate still lacks labels, and otherwise None."""
    count = certificate.labels_needed
    if not count:
        return None
    return f"not certified yet: {count} more labelled {'spot is' if count == 1 else 'spots are'} needed"


def thresholds_of(certificate: Certificate) -> Thresholds:
    """Those for a device that is as loud as the survey's."""
    return Thresholds(
        certificate.lambda_hat, certificate.lambda_still, certificate.lambda_moving, certificate.floor_gap
    )


def with_thresholds(certificate: Certificate, thresholds: Thresholds) -> Certificate:
    """The reverse of `thresholds_of`."""
    return replace(
        certificate,
        lambda_hat=thresholds.single,
        lambda_still=thresholds.still,
        lambda_moving=thresholds.moving,
        floor_gap=thresholds.floors,
    )


def scaled(certificate: Certificate, factor: float) -> Certificate:
    """With every radius multiplied by `factor`. It is not signed anew."""

    def times(thresholds: Thresholds) -> Thresholds:
        still = thresholds.still and thresholds.still * factor
        moving = thresholds.moving and thresholds.moving * factor
        return Thresholds(thresholds.single * factor, still, moving, thresholds.floors)

    return replace(
        with_thresholds(certificate, times(thresholds_of(certificate))),
        mean_radius=round(certificate.mean_radius * factor, 3),
        moving_radius=certificate.moving_radius and round(certificate.moving_radius * factor, 3),
        gain_free=certificate.gain_free and times(certificate.gain_free),
    )


def widened(certificate: Certificate, widening: float) -> Certificate:
    """With this allowance in place of its own. It is not signed anew."""
    if widening == certificate.widening:
        return certificate
    return replace(scaled(certificate, widening / certificate.widening), widening=widening)


def canonical_json(certificate: Certificate) -> bytes:
    """The bytes that are hashed and stamped. An older certificate has the very bytes that it was stored with."""
    fields = asdict(certificate)
    for name in _ADDED_SINCE.get(certificate.format_version, ()):
        if fields[name] == _DEFAULTS[name]:
            del fields[name]
    return msgspec.json.encode(fields)


def signed(certificate: Certificate, subject: str) -> Certificate:
    """With an id that changes whenever the claim does, or the model and labels behind it."""
    claim = canonical_json(replace(certificate, id=subject))
    return replace(certificate, id=hashlib.sha256(claim).hexdigest()[:8])


def percent(share: float) -> str:
    """0.9 as "90%"."""
    return f"{100 * share:g}%"
