"""Turns the labels that arrived while serving into a factor on the certificate's radii.

A label's score is the error of its fix over that fix's radius, so a score above 1 is a miss. The test is rerun after
every label, which is why it is the anytime-valid one. docs/labels.md has the premises of each rule here.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import msgspec
import numpy as np
from msgspec.structs import replace

from surefix._bundle import Certificate, scaled, with_single_threshold
from surefix._locate import threshold_grid
from surefix.risk import Losses, certify, labels_needed, passes

_METHOD = "rcps-anytime"
_FACTOR_RANGE = (0.1, 100.0)
_ONE_LABELS_SAY = 1.25  # a single label can make the circles at most this much wider than the others would
_WILD = 2.0  # a label is wild if its score is this many times both 1 and every other label's


class Label(msgspec.Struct, frozen=True):
    """What is kept of the labels at one spot. The position is in the survey's coordinates."""

    x: float
    y: float
    floor: int | None
    drawn: bool  # whether Surefix drew the place at random
    tracked: bool  # whether the first label's fix came from the tracker, and not from a single scan
    first_score: float  # a proof reads only this, or repeating a label until it fits would shrink the circles
    latest_score: float


@dataclass(frozen=True)
class LabelResult:
    """What the labels so far call for."""

    factor: float = 1.0  # on the radii of the certificate without its allowance for harder scans
    counted: int = 0  # the spots behind the factor; 0 while they are too few
    needed: int = 0  # how many more spots a bundle with no certificate needs
    tracked: bool = False  # the kind of fix that a factor below 1 was earned on
    wild: Label | None = None  # the label that keeps a first certificate waiting


def judge_labels(labels: Sequence[Label], own: Certificate) -> LabelResult:
    """Test the labels, for a bundle whose own certificate is `own`."""
    at_least = _passing_factor(_tamed([label.latest_score for label in labels]), own)
    if own.labels_needed:
        return _first_certificate(labels, own, at_least or 1.0)
    if at_least is None:
        return LabelResult()

    # Only places that were drawn at random stand for the whole site, so only they may replace the bundle's labels.
    drawn = [label for label in labels if label.drawn]
    tracked = bool(drawn) and drawn[0].tracked
    scores = [label.first_score for label in drawn if label.tracked == tracked]
    earned = _passing_factor(scores, own)
    if earned is None or earned >= 1:
        earned = max(_passing_factor(_tamed(scores), own) or 1.0, 1.0)
    return LabelResult(max(earned, at_least), len(labels), tracked=tracked)


def with_labels(certificate: Certificate, result: LabelResult) -> Certificate:
    """Return the certificate as the labels change it. It is not signed anew."""
    if result.needed:
        return replace(certificate, labels_needed=result.needed)
    if not result.counted:
        return certificate
    if certificate.labels_needed:
        certificate = replace(certificate, labels_needed=0, method=_METHOD, n_labeled=0)
    certificate = replace(certificate, n_labeled=certificate.n_labeled + result.counted)
    if result.factor >= 1:
        # The labels and the allowance for harder scans answer the same change, so the larger of the two is enough.
        return scaled(certificate, max(result.factor / certificate.widening, 1.0))

    # A device stands still for a label, so the labels say nothing of walkers, nor of the other kind of fix.
    smaller = scaled(certificate, result.factor)
    if not result.tracked:
        return with_single_threshold(certificate, smaller.lambda_hat, smaller.single_radius or smaller.mean_radius)
    if certificate.lambda_still is None:
        return certificate
    # A walker is at times judged still, so its certificate needs that threshold to be no smaller than its own.
    factor = max(result.factor, (certificate.lambda_moving or 0.0) / certificate.lambda_still)
    smaller = scaled(certificate, factor)
    radius = smaller.mean_radius if certificate.single_radius else certificate.mean_radius
    return replace(certificate, lambda_still=smaller.lambda_still, mean_radius=radius)


@cache
def fewest_labels(alpha: float, delta: float) -> int:
    """Return the number of spots from which labels have a say."""
    return labels_needed(_METHOD, alpha, delta)


def _first_certificate(labels: Sequence[Label], own: Certificate, at_least: float) -> LabelResult:
    """Certify a bundle that has no labels of its own. The circles never get smaller than the model's guess."""
    scores = sorted(label.first_score for label in labels)
    earned = _passing_factor(scores, own)
    if earned is None:
        return LabelResult(needed=max(fewest_labels(own.alpha, own.delta) - len(labels), 1))
    if earned > _WILD * max([1.0, *scores[:-1]]):
        # A proof cannot leave the label out. It can wait, until there are so many that one miss is allowed.
        count = len(labels) + 1
        while not passes(_METHOD, Losses(np.arange(count)[:, None] == 0), own.alpha, own.delta)[0]:
            count += 1
        return LabelResult(needed=count - len(labels), wild=max(labels, key=lambda label: label.first_score))
    return LabelResult(max(earned, at_least, 1.0), len(labels))


def _tamed(scores: list[float]) -> list[float]:
    """Return the scores with the worst one pulled in towards the rest."""
    if len(scores) < 2:
        return scores
    *others, worst = sorted(scores)
    return [*others, min(worst, _ONE_LABELS_SAY * others[-1])]


def _passing_factor(scores: list[float], own: Certificate) -> float | None:
    """Return the smallest factor that the test passes on these scores, or None."""
    column = np.array(scores)[:, None]
    factors = threshold_grid(*_FACTOR_RANGE)
    # Above the worst score nothing misses, and every factor gets the same verdict as the first one there.
    factors = factors[: np.searchsorted(factors, max(scores, default=0.0)) + 1]
    return certify(_METHOD, factors, lambda grid: Losses(column > grid), own.alpha, own.delta)
