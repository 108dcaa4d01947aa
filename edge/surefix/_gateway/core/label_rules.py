"""Turns the labels that arrived while serving into a factor on the certificate's radii.

A label's score is the error of its fix over that fix's radius, so a score above 1 is a miss. The test is rerun after
every label, which is why it is the anytime-valid one. docs/labels.md has the premises of each rule here.

There are two kinds of fix, each with its own threshold: those of the tracker, and those of single scans. A label
proves something only about its own kind.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import msgspec
import numpy as np
from msgspec.structs import replace

from surefix._bundle import Certificate, scaled, with_single_threshold
from surefix._locate import gaussian_threshold, threshold_grid
from surefix.risk import Losses, certify, labels_needed, passes

_METHOD = "rcps-anytime"
_FACTOR_RANGE = (0.1, 100.0)
_WORST_SCORE_CAP = 1.25  # times the second worst, so that one label cannot widen the circles by much
_WILD = 2.0  # a label is wild if its score is this many times both 1 and every other label's


class Label(msgspec.Struct, frozen=True):
    """Holds what is kept of the labels at one spot. The position is in the survey's coordinates."""

    x: float
    y: float
    floor: int | None
    drawn: bool  # whether Surefix drew the place at random, and the label may therefore shrink circles
    tracked: bool  # whether the first label's fix came from the tracker, and not from a single scan
    first_score: float  # only this score may shrink circles, so that relabelling a spot until it fits gains nothing
    latest_score: float


@dataclass(frozen=True)
class LabelResult:
    """Says how the labels so far change the certificate."""

    factor: float = 1.0  # on the radii of the certificate without its allowance for harder scans
    counted: int = 0  # the spots behind the factor; 0 while they are too few
    needed: int = 0  # how many more spots a bundle with no certificate needs
    tracked: bool = False  # whether a factor below 1, or a first certificate, was certified on tracked fixes
    needed_by_other_kind: int = 0  # how many more spots a first certificate needs to cover the other kind of fix
    wild: Label | None = None  # the label that keeps a first certificate waiting


def judge_labels(labels: Sequence[Label], own: Certificate) -> LabelResult:
    """Test the labels, for a bundle whose own certificate is `own`."""
    # Every label may widen the circles, whoever chose its place.
    lowest_factor = _passing_factor(_with_worst_capped([label.latest_score for label in labels]), own)
    if own.labels_needed:
        return _first_certificate(labels, own, lowest_factor or 1.0)
    if lowest_factor is None:
        return LabelResult()

    # Only places that were drawn at random stand for the whole site, so only they may replace the bundle's labels.
    drawn = [label for label in labels if label.drawn]
    tracked = bool(drawn) and drawn[0].tracked  # the first drawn label decides which kind of fix is tested
    scores = [label.first_score for label in drawn if label.tracked == tracked]
    passing = _passing_factor(scores, own)
    if passing is None or passing >= 1:
        # The circles may not shrink. They widen only as far as is needed with the worst score capped.
        capped = _passing_factor(_with_worst_capped(scores), own)
        passing = max(capped or 1.0, 1.0)
    return LabelResult(factor=max(passing, lowest_factor), counted=len(labels), tracked=tracked)


def with_labels(certificate: Certificate, result: LabelResult) -> Certificate:
    """Return the certificate as the labels change it. It is not signed anew."""
    if result.needed:  # a first certificate still waits for more spots
        return replace(certificate, labels_needed=result.needed)
    if not result.counted:  # the labels are too few to change anything
        return certificate
    if certificate.labels_needed:  # the labels have earned the bundle its first certificate
        certificate = replace(certificate, labels_needed=0, method=_METHOD, n_labeled=0)
    certificate = replace(certificate, n_labeled=certificate.n_labeled + result.counted)
    if result.factor >= 1:
        # The labels' factor and the widening for harder scans make up for the same change in the site, so only the
        # larger of the two is applied.
        return scaled(certificate, max(result.factor / certificate.widening, 1.0))
    # A factor below 1 shrinks only the circles of the kind of fix that was labelled.
    if result.tracked:
        return _with_smaller_still_circles(certificate, result.factor)
    smaller = scaled(certificate, result.factor)
    return with_single_threshold(certificate, smaller.lambda_hat, smaller.single_radius or smaller.mean_radius)


@cache
def fewest_labels(alpha: float, delta: float) -> int:
    """Return the fewest spots on which the test can pass."""
    return labels_needed(_METHOD, alpha, delta)


def _with_smaller_still_circles(certificate: Certificate, factor: float) -> Certificate:
    """Return the certificate with the tracker's threshold for still devices multiplied by `factor`, which is below 1.

    The threshold stops at a lower limit, so it may shrink by less than `factor` asks.
    """
    if certificate.lambda_still is None:
        return certificate
    # Labels come from still devices, but the tracker sometimes takes a walking device for a still one. So the threshold
    # stays at or above the one that the check walk certified for walkers. As in `export`, it also stays at or above
    # the threshold that Gaussian errors would need.
    gaussian_limit = gaussian_threshold(certificate.alpha) * certificate.widening
    lowest_factor = max(certificate.lambda_moving or 0.0, gaussian_limit) / certificate.lambda_still
    smaller = scaled(certificate, min(max(factor, lowest_factor), 1.0))
    radius = smaller.mean_radius if certificate.single_radius else certificate.mean_radius
    return replace(certificate, lambda_still=smaller.lambda_still, mean_radius=radius)


def _first_certificate(labels: Sequence[Label], own: Certificate, lowest_factor: float) -> LabelResult:
    """Certify a bundle that has no labels of its own. The circles never get smaller than the model's guess."""
    results = [_test_one_kind(labels, own, tracked) for tracked in (True, False)]
    # Of tracked fixes and single scans, `nearer` is the kind that is certified, or else is closer to it.
    nearer, other = sorted(results, key=lambda result: (result.needed > 0, result.wild is None, result.needed))
    if nearer.needed:
        return nearer
    factor = max(nearer.factor, other.factor, lowest_factor, 1.0)
    counted = nearer.counted + other.counted
    return LabelResult(factor, counted, tracked=nearer.tracked, needed_by_other_kind=other.needed)


def _test_one_kind(labels: Sequence[Label], own: Certificate, tracked: bool) -> LabelResult:
    """Return the factor that the labels of one kind of fix certify, or how many more spots they need."""
    labels = [label for label in labels if label.tracked == tracked]
    scores = [label.first_score for label in labels]
    passing = _passing_factor(scores, own)
    if passing is None:
        return LabelResult(needed=max(fewest_labels(own.alpha, own.delta) - len(labels), 1))
    if passing <= _WILD * max([1.0, *sorted(scores)[:-1]]):  # no label is wild
        return LabelResult(factor=passing, counted=len(labels), tracked=tracked)

    # One label is wild: its score is far above all others. Dropping it would invalidate the test. But the test is valid
    # at any stopping time, so a factor that passed on the labels before the wild one may still be used.
    wild_index = scores.index(max(scores))
    factor_before_wild = _passing_factor(scores[:wild_index], own)
    if factor_before_wild is not None:
        return LabelResult(factor=factor_before_wild, counted=wild_index, tracked=tracked)
    # Otherwise the certificate waits until there are so many labels that one miss is allowed.
    count = len(labels) + 1
    # Try ever more labels, of which only the first misses, until the test passes.
    while not passes(_METHOD, Losses(np.arange(count)[:, None] == 0), own.alpha, own.delta)[0]:
        count += 1
    return LabelResult(needed=count - len(labels), wild=labels[wild_index])


def _with_worst_capped(scores: list[float]) -> list[float]:
    """Return the scores with the worst one lowered to a little above the second worst."""
    if len(scores) < 2:
        return scores
    *others, worst = sorted(scores)
    return [*others, min(worst, _WORST_SCORE_CAP * others[-1])]


def _passing_factor(scores: list[float], own: Certificate) -> float | None:
    """Return the smallest factor that the test passes on these scores, or None."""
    column = np.array(scores)[:, None]
    factors = threshold_grid(*_FACTOR_RANGE)
    # Above the worst score nothing misses, and every factor gets the same verdict as the first one there.
    factors = factors[: np.searchsorted(factors, max(scores, default=0.0)) + 1]
    return certify(_METHOD, factors, lambda grid: Losses(column > grid), own.alpha, own.delta)
