"""Defines the certificate, which says what is promised and on what evidence, as data and in plain words.

`Certificate` is public. Operations that only Surefix needs are functions here, so that they are not public methods.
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
    """Holds the thresholds that format 2 kept for a gain-corrected device. They are stored, and no longer used."""

    single: _Threshold
    still: _Threshold | None = None
    moving: _Threshold | None = None
    floors: float | None = None


class Certificate(msgspec.Struct, frozen=True, kw_only=True):
    """States what is promised of a bundle's circles, and on what evidence.

    With probability at least 1 - `delta`, at least a share 1 - `alpha` of true positions lie inside their circles.
    Every threshold already includes the two allowances, `device_margin` and `widening`. docs/formats.md describes each
    field.
    """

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
    mean_radius: float  # metres, that a still device gets on average
    device_margin: _Allowance = 1.0
    format_version: int = FORMAT_VERSION
    # New in format 2:
    ignored: tuple[str, ...] = ()
    widening: _Allowance = 1.0
    confidence_if_misled: float | None = None  # set where a pool made the radius smaller
    n_stretches: int = 0  # of the check walk
    lambda_still: _Threshold | None = None  # the tracker's threshold for a still device
    lambda_moving: _Threshold | None = None  # the same for a moving device, if a check walk has certified one
    moving_radius: float | None = None  # metres, on average over the check walk
    floor_gap: float | None = None  # how far a floor's log-score may lie below the best, and be in the set
    gain_free: Thresholds | None = None  # None from format 3 on
    # New in format 3:
    labels_needed: Annotated[int, msgspec.Meta(ge=0)] = 0  # above 0 nothing is promised, and each radius is a guess
    single_radius: float | None = None  # mean metres for an untracked scan; if set, `mean_radius` is for tracked fixes
    lambda_lag: _Threshold | None = None  # the tracker's threshold for the distance walked since signals were measured

    @property
    def coverage(self) -> float:
        """Return the share of true positions that is promised to lie inside their circles, which is 1 - alpha."""
        return round(1 - self.alpha, 12)

    @property
    def confidence(self) -> float:
        """Return the probability that the promise is true, which is 1 - delta."""
        return round(1 - self.delta, 12)

    def in_words(self) -> str:
        """Return the certificate as several lines of text, for a person to read."""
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
            "Ignored": self._ignored_in_words(),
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
        """Return sentences that give the mean radius, and any allowances that it includes."""
        sentences = [f"{self.lambda_hat:.2f} m for every scan"]
        # The first sentence differs for a tracked radius, and for one that adapts to each scan.
        if self.single_radius is not None:
            sentences = [
                f"{self.mean_radius:.2f} m on average for a still device; tighter where its signals are clear",
                f"A single scan that is not tracked gets {self.single_radius:.2f} m on average.",
            ]
        elif self.radius == "adaptive":
            sentences = [f"{self.mean_radius:.2f} m on average; tighter for clear scans, wider for ambiguous ones"]
        if self.format_version == 2:
            sentences.append("Its tracker is certified anew at loading, and the gateway publishes those radii.")
        if self.device_margin > 1:
            sentences.append(f"It includes {self.device_margin - 1:.0%} extra for devices outside the survey.")
        if self.widening > 1:
            sentences.append(
                f"It is widened by {self.widening - 1:.0%}, because live scans are harder to place than the survey's. "
                "That is an allowance, not a proof."
            )
        return sentences

    def _moving_in_words(self) -> list[str]:
        """Return sentences that say whether a check walk has certified moving devices."""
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
        """Return a sentence on the promise about floors, or none if the certificate makes no such promise."""
        if self.floor_gap is None:
            return []
        return ["The same promise holds, by itself, for the true floor being among a fix's `floors`."]

    def _ignored_in_words(self) -> list[str]:
        """Return a sentence that names the ignored receivers, or none if all are in use."""
        if not self.ignored:
            return []
        pronoun = "it" if len(self.ignored) == 1 else "them"
        return [f"{', '.join(self.ignored)}; the radius was certified without {pronoun}"]

    def _evidence_in_words(self) -> list[str]:
        """Return sentences that say how many labelled spots and unlabelled scans the certificate rests on."""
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
# For each format, this names the last field that every certificate of that format has.
_LAST_FIELD = {1: "format_version", 2: "gain_free", 3: "single_radius"}
_ADDED_SINCE = {version: list(_DEFAULTS)[list(_DEFAULTS).index(last) + 1 :] for version, last in _LAST_FIELD.items()}


def why_uncertified(certificate: Certificate) -> str | None:
    """Return the `reason` that fixes carry while the certificate still needs labels, or None if it needs none."""
    count = certificate.labels_needed
    if not count:
        return None
    return f"not certified yet: {count} more labelled {'spot is' if count == 1 else 'spots are'} needed"


def with_single_threshold(certificate: Certificate, lambda_hat: float, radius: float) -> Certificate:
    """Return the certificate with this threshold and mean radius for single scans. It is not signed anew."""
    if certificate.single_radius is None:
        return replace(certificate, lambda_hat=lambda_hat, mean_radius=radius)
    return replace(certificate, lambda_hat=lambda_hat, single_radius=radius)


def scaled(certificate: Certificate, factor: float) -> Certificate:
    """Return the certificate with every radius multiplied by `factor`. It is not signed anew."""
    return replace(
        certificate,
        lambda_hat=certificate.lambda_hat * factor,
        lambda_still=certificate.lambda_still and certificate.lambda_still * factor,
        lambda_moving=certificate.lambda_moving and certificate.lambda_moving * factor,
        lambda_lag=certificate.lambda_lag and certificate.lambda_lag * factor,
        mean_radius=round(certificate.mean_radius * factor, 3),
        moving_radius=certificate.moving_radius and round(certificate.moving_radius * factor, 3),
        single_radius=certificate.single_radius and round(certificate.single_radius * factor, 3),
    )


def widened(certificate: Certificate, widening: float) -> Certificate:
    """Return the certificate with `widening` in place of its present one. It is not signed anew."""
    if widening == certificate.widening:
        return certificate
    return replace(scaled(certificate, widening / certificate.widening), widening=widening)


def canonical_json(certificate: Certificate) -> bytes:
    """Return the certificate as the JSON that is hashed for its id and stamped into the graph.

    An older certificate omits the fields that its format lacked, so that its bytes and its id stay the same.
    """
    fields = asdict(certificate)
    for name in _ADDED_SINCE.get(certificate.format_version, ()):
        if fields[name] == _DEFAULTS[name]:
            del fields[name]
    return msgspec.json.encode(fields)


def signed(certificate: Certificate, subject: str) -> Certificate:
    """Return the certificate with its id set. The id is a hash of its fields and of the bundle's `subject`.

    The id detects damage and mix-ups. It is not a cryptographic signature.
    """
    claim = canonical_json(replace(certificate, id=subject))
    return replace(certificate, id=hashlib.sha256(claim).hexdigest()[:8])


def percent(share: float) -> str:
    """Format a share as a percentage, so that 0.9 becomes "90%"."""
    return f"{100 * share:g}%"
