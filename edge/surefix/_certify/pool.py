"""Reruns the single-scan test with a pool of unlabelled scans: RCPS-CPPI, and the precautions around it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from surefix._base import Floats
from surefix._bundle import Bundle, Calibration, Certificate, with_single_threshold
from surefix._certify.calibration import Scorer, fingerprints, mean_radius, threshold
from surefix._certify.hardness import held_out_misfit, misfit_of, squared_misfits
from surefix._geometry import spot_weights
from surefix._locate import Estimator
from surefix.risk import plan_folds

MAX_POOL = 50_000
_RESEMBLANCE_LEVEL = 0.01  # of each of six tests


@dataclass(frozen=True)
class ScoredPool:
    """Holds a pool of unlabelled scans, reduced to what the risk test and its precautions need."""

    calibration: Calibration  # of the same estimator
    traits: Floats  # (scans, traits)
    scores: Floats  # (labellers, scans)
    fits_worse: bool  # it misses the radio map by more than the held-out scans do


def score_pool(bundle: Bundle, estimator: Estimator, batches: Iterable[Floats]) -> ScoredPool:
    """Score the answerable, distinct scans that no model was trained on, from batches of (scans, receivers) dBm."""
    scorer = Scorer(estimator, bundle.labellers)
    calibration = bundle.calibration
    if bundle.held_out is not None and bundle.can_heal and (estimator.ignored or bundle.settings.taught):
        # The stored scores are the plain graph's, so the spots are scored again with this estimator.
        method = bundle.certificate.method
        calibration = scorer.calibration(bundle.held_out, method, bundle.folds, calibration.grid, calibration.seen)

    # Each list starts with an empty array, so that it can be concatenated even if no scan is kept.
    scan_hashes = [np.empty(0, "<u8")]
    traits: list[Floats] = [calibration.traits[:0]]
    scores: list[Floats] = [np.empty((len(bundle.labellers), 0))]
    misfits: list[Floats] = [np.empty(0)]
    for rssi in batches:
        hashes = fingerprints(rssi)
        is_new = ~np.isin(hashes, calibration.seen)
        if is_new.any():
            position, batch_traits, batch_scores = scorer.observe(rssi[is_new])
            answered = np.isfinite(position).all(axis=1)
            scan_hashes.append(hashes[is_new][answered])
            traits.append(batch_traits[answered])
            scores.append(batch_scores[:, answered])
            misfits.append(squared_misfits(bundle, estimator.ignored, rssi[is_new][answered]))
    # Sorted by hash first, so that the result does not depend on the order of arrival.
    distinct = np.unique(np.concatenate(scan_hashes), return_index=True)[1]
    rows = np.random.default_rng([bundle.seed, 2]).permutation(distinct)[:MAX_POOL]  # 2 names this random stream
    misfit = misfit_of(np.concatenate(misfits)[rows], rows)
    usual_misfit = held_out_misfit(bundle, estimator.ignored)
    fits_worse = misfit is not None and usual_misfit is not None and misfit.db > usual_misfit.db
    return ScoredPool(calibration, np.concatenate(traits)[rows], np.concatenate(scores, axis=1)[:, rows], fits_worse)


def certify_with_pool(bundle: Bundle, claim: Certificate, pool: ScoredPool, trusted: bool) -> Certificate:
    """Rerun the single-scan test with a pool of unlabelled scans, and return `claim` with the resulting threshold λ̂.

    The pool may lower λ̂ only if it is `trusted`, resembles the labelled scans, and fits the radio map at least as well
    as they do. If the pool cannot be used, `claim` is returned unchanged. The labels are tested in their stored order,
    and λ̂ is never picked as the best of several runs.
    """
    calibration = pool.calibration
    # If a spot has no fix left, the later spots move up, and could be scored by a labeller that has learnt from them.
    has_every_spot = len(np.unique(calibration.sample)) == bundle.calibration.count
    if not pool.scores.size or len(pool.traits) < bundle.calibration.count or not has_every_spot:
        return claim
    with_pool = threshold(calibration, claim, bundle.folds, pool.scores)
    labels_alone = threshold(calibration, claim, bundle.folds)
    if with_pool is None or labels_alone is None:
        return claim
    alike = _resembles(pool, claim.method, bundle.folds)
    # A pool can be wrong in ways that no check sees. So λ̂ never falls below what the labels alone certify at 2δ,
    # which keeps the confidence above 1-2δ even then.
    lax_claim = replace(claim, method="rcps", delta=min(2 * claim.delta, (1 + claim.delta) / 2))
    lowest_allowed = threshold(calibration, lax_claim, bundle.folds)
    # If a check walk raised λ̂ above what the spots need, the pool may not lower it.
    # The 1e-9, here and below, allows for rounding.
    may_lower = trusted and alike and not pool.fits_worse and claim.lambda_hat <= labels_alone * (1 + 1e-9)
    lambda_hat = max(with_pool, lowest_allowed if may_lower and lowest_allowed else claim.lambda_hat)
    return replace(
        with_single_threshold(claim, lambda_hat, mean_radius(calibration, lambda_hat)),
        n_unlabeled=len(pool.traits),
        pool="alike" if alike else "unlike",
        confidence_if_misled=round(1 - lax_claim.delta, 12) if lambda_hat < labels_alone * (1 - 1e-9) else None,
    )


def _resembles(pool: ScoredPool, method: str, folds: int) -> bool:
    """Return whether the unlabelled scans look like those of the held-out spots.

    The two are compared on six quantities, which are the five traits and the pseudo-score. Each must pass a two-sample
    Kolmogorov-Smirnov test.
    """
    calibration = pool.calibration
    plan = plan_folds(method, calibration.count, folds)
    size = len(pool.traits)
    # Each labeller scores as large a share of the pool as it does of the spots.
    fold_of = np.repeat(np.arange(len(plan)), [len(fold.scored) for fold in plan])
    pool_pseudo_score = pool.scores[np.resize(fold_of, size), np.arange(size)]
    labeled = np.column_stack([calibration.traits, calibration.pseudo_score])
    unlabeled = np.column_stack([pool.traits, pool_pseudo_score])
    weights = spot_weights(calibration.sample)
    critical_distance = math.sqrt(-math.log(_RESEMBLANCE_LEVEL / 2) / 2 * (1 / calibration.count + 1 / size))
    for labeled_values, pool_values in zip(labeled.T, unlabeled.T, strict=True):
        order = np.argsort(labeled_values)
        points = np.concatenate([labeled_values, pool_values])
        cumulative = np.concatenate([[0], np.cumsum(weights[order])])
        labeled_below = cumulative[np.searchsorted(labeled_values[order], points, "right")]
        pool_below = np.searchsorted(np.sort(pool_values), points, "right") / size
        if abs(labeled_below - pool_below).max() > critical_distance:
            return False
    return True
