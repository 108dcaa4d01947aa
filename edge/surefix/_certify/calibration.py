"""Certifies a model's graph on labelled spots, and again with a pool of unlabelled scans.

`export`, `recalibrate` and the gateway all come through here, and every score comes from the ONNX
graphs as onnxruntime runs them.
"""

import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import cycle, islice

import msgspec
import numpy as np

from surefix._base import Array, Floats, InputError, Ints
from surefix._bundle import Bundle, Calibration, Certificate, Graph, Settings, percent, stamp
from surefix._certify.miscoverage import miscoverage
from surefix._geometry import at_most_per_spot, spot_weights
from surefix.risk import certify, labels_needed, plan_folds

MAX_POOL = 50_000
_SCANS_PER_SPOT = 100
_RESEMBLANCE_LEVEL = 0.01  # of each of six tests
_SCALE = 0  # column of the traits
_NO_POOL = np.empty((0, 0))


def fingerprints(rssi: Floats) -> Array:
    """A 64-bit hash of each (scans, receivers) row, to 0.01 dB."""
    digests = (hashlib.blake2b(np.nan_to_num(row * 100).round().astype("<i2"), digest_size=8) for row in rssi)
    return np.frombuffer(b"".join(digest.digest() for digest in digests), dtype="<u8")


def betting_order(spot: Ints, seed: int) -> tuple[Ints, Ints]:
    """The rows to calibrate on, and for each the place of its spot in a shuffled order."""
    rng = np.random.default_rng([seed, 1])
    rows = at_most_per_spot(spot, _SCANS_PER_SPOT, rng)
    spots, number = np.unique(spot[rows], return_inverse=True)
    return rows, rng.permutation(len(spots))[number]


class Scorer:
    def __init__(self, settings: Settings, body: bytes, labellers: Sequence[bytes]) -> None:
        self._frame = settings.frame
        self._model = Graph(body + stamp(1.0))
        self._labellers = [Graph(labeller) for labeller in labellers]

    def observe(self, rssi: Floats) -> tuple[Floats, Floats, Floats]:
        """For answerable scans: positions (n, 2), traits (n, 5) and pseudo-scores (labellers, n)."""
        position, scale = self._model.run(rssi, "position", "scale")
        guesses = [labeller.run(rssi, "position")[0] for labeller in self._labellers]
        pseudo = np.array([self._frame.distance(guess, position) / scale for guess in guesses])
        heard = (~np.isnan(rssi)).sum(axis=1)
        traits = np.column_stack([scale, self._frame.to_ground(position), heard, np.nanmean(rssi, axis=1)])
        return position, traits, pseudo.reshape(len(guesses), len(rssi))

    def calibration(
        self, rssi: Floats, truth: Floats, sample: Ints, method: str, folds: int, grid: Floats, seen: Array
    ) -> Calibration:
        position, traits, pseudo = self.observe(rssi)
        own = np.zeros(len(rssi))
        for fold, scores in zip(plan_folds(method, int(sample.max()) + 1, folds), pseudo, strict=False):
            rows = (sample >= fold.scored.start) & (sample < fold.scored.stop)
            own[rows] = scores[rows]
        score = self._frame.distance(position, truth) / traits[:, _SCALE]
        return Calibration(sample, score, own, traits, grid, np.unique(seen))


def require_spots(count: int, method: str, alpha: float, delta: float, folds: int, source: object) -> None:
    if count < (needed := labels_needed(method, alpha, delta, folds)):
        raise InputError(
            f"{source}: {count} usable spots are too few. {percent(1 - alpha)} coverage at {percent(1 - delta)} "
            f"confidence needs at least {needed} calibration spots with {method}. Survey {needed - count} more."
        )


def threshold(calibration: Calibration, claim: Certificate, folds: int, pool: Floats = _NO_POOL) -> float | None:
    """λ̂ by the claim's method, α and δ, widened by its device margin."""
    losses = miscoverage(claim.method, calibration.sample, calibration.score, calibration.pseudo_score, pool, folds)
    found = certify(claim.method, calibration.grid, losses, claim.alpha, claim.delta)
    return None if found is None else found * claim.device_margin


def mean_radius(calibration: Calibration, lambda_hat: float) -> float:
    return round(float(spot_weights(calibration.sample) @ calibration.traits[:, _SCALE]) * lambda_hat, 3)


def certify_labels(calibration: Calibration, claim: Certificate, folds: int) -> Certificate:
    """`claim` with the λ̂ that the labels alone support."""
    found = threshold(calibration, claim, folds)
    if found is None:
        raise InputError(
            f"No finite radius can be certified from these {calibration.count} spots: some lie far outside "
            "the surveyed site. Check their coordinates and --crs, or survey more spots."
        )
    return msgspec.structs.replace(
        claim,
        lambda_hat=found,
        mean_radius=mean_radius(calibration, found),
        n_labeled=calibration.count,
        n_unlabeled=0,
        pool="none",
    )


def score_pool(bundle: Bundle, batches: Iterable[Floats]) -> tuple[Floats, Floats]:
    """Traits and pseudo-scores of the answerable, distinct scans that no model was trained on."""
    scorer = Scorer(bundle.settings, bundle.body, bundle.labellers)
    prints = [np.empty(0, "<u8")]
    traits: list[Floats] = [bundle.calibration.traits[:0]]
    scores: list[Floats] = [np.empty((len(bundle.labellers), 0))]
    for rssi in batches:
        hashes = fingerprints(rssi)
        usable = bundle.settings.answerable(rssi) & ~np.isin(hashes, bundle.calibration.seen)
        if usable.any():
            _, batch_traits, batch_scores = scorer.observe(rssi[usable])
            prints.append(hashes[usable])
            traits.append(batch_traits)
            scores.append(batch_scores)
    # Sorted by hash first, so that the result does not depend on the order of arrival.
    distinct = np.unique(np.concatenate(prints), return_index=True)[1]
    rows = np.random.default_rng([bundle.seed, 2]).permutation(distinct)[:MAX_POOL]
    return np.concatenate(traits)[rows], np.concatenate(scores, axis=1)[:, rows]


def certify_with_pool(bundle: Bundle, traits: Floats, scores: Floats) -> Bundle:
    """Rerun the test with the stored labels in their stored order. One run, never the best of several."""
    old, calibration = bundle.certificate, bundle.calibration
    if not scores.size or len(traits) < calibration.count:
        return bundle
    found = threshold(calibration, old, bundle.folds, scores)
    if found is None:
        return bundle
    alike = _resembles(bundle, traits, scores)
    # A pool can be wrong in ways that no check sees. This floor keeps the confidence above 1-2δ even then.
    lax = msgspec.structs.replace(old, method="rcps", delta=min(2 * old.delta, (1 + old.delta) / 2))
    floor = threshold(calibration, lax, bundle.folds)
    lambda_hat = max(found, floor if alike and floor else old.lambda_hat)
    return bundle.certified_by(
        msgspec.structs.replace(
            old,
            lambda_hat=lambda_hat,
            mean_radius=mean_radius(calibration, lambda_hat),
            n_unlabeled=len(traits),
            pool="alike" if alike else "unlike",
        )
    )


def certify_with_labels(bundle: Bundle, rssi: Floats, truth: Floats, spot: Ints, source: object) -> Bundle:
    """The same model, certified on new labelled scans alone."""
    old = msgspec.structs.replace(bundle.certificate, device_margin=1.0)
    usable = np.flatnonzero(bundle.settings.answerable(rssi))
    usable = usable[unseen(rssi[usable], bundle.calibration.seen, source)]
    require_spots(len(np.unique(spot[usable])), old.method, old.alpha, old.delta, bundle.folds, source)
    rows, sample = betting_order(spot[usable], bundle.seed)
    rows = usable[rows]
    seen = np.concatenate([bundle.calibration.seen, fingerprints(rssi)])
    # More spots can mean more folds. No labeller has seen these spots, so any may serve twice.
    folds = plan_folds(old.method, int(sample.max()) + 1, bundle.folds)
    bundle = replace(bundle, labellers=tuple(islice(cycle(bundle.labellers), len(folds))))
    calibration = Scorer(bundle.settings, bundle.body, bundle.labellers).calibration(
        rssi[rows], truth[rows], sample, old.method, bundle.folds, bundle.calibration.grid, seen
    )
    return replace(bundle, calibration=calibration).certified_by(certify_labels(calibration, old, bundle.folds))


def unseen(rssi: Floats, seen: Array, source: object) -> Array:
    """Which scans are new. A few repeats are chance; many mean that the survey is being used twice."""
    repeated = np.isin(fingerprints(rssi), seen)
    if repeated.sum() > len(rssi) / 2:
        raise InputError(
            f"{source}: {repeated.sum()} of its {len(rssi)} scans were already used to train or certify this "
            "model, so they would flatter it. Calibrate on newly recorded scans."
        )
    return ~repeated


def _resembles(bundle: Bundle, traits: Floats, scores: Floats) -> bool:
    """Kolmogorov-Smirnov tests on each trait and on the pseudo-scores, counting spots, not scans."""
    calibration = bundle.calibration
    folds = plan_folds(bundle.certificate.method, calibration.count, bundle.folds)
    # Each labeller scores as large a share of the pool as it does of the spots.
    fold_of = np.repeat(np.arange(len(folds)), [len(fold.scored) for fold in folds])
    mixed = scores[np.resize(fold_of, len(traits)), np.arange(len(traits))]
    labeled = np.column_stack([calibration.traits, calibration.pseudo_score])
    pool = np.column_stack([traits, mixed])
    weights = spot_weights(calibration.sample)
    limit = math.sqrt(-math.log(_RESEMBLANCE_LEVEL / 2) / 2 * (1 / calibration.count + 1 / len(pool)))
    for ours, theirs in zip(labeled.T, pool.T, strict=True):
        order = np.argsort(ours)
        points = np.concatenate([ours, theirs])
        below = np.concatenate([[0], np.cumsum(weights[order])])[np.searchsorted(ours[order], points, "right")]
        if abs(below - np.searchsorted(np.sort(theirs), points, "right") / len(theirs)).max() > limit:
            return False
    return True
