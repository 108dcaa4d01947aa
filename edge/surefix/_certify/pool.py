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
        method = bundle.certificate.method
        calibration = scorer.calibration(bundle.held_out, method, bundle.folds, calibration.grid, calibration.seen)

    prints = [np.empty(0, "<u8")]
    traits: list[Floats] = [calibration.traits[:0]]
    scores: list[Floats] = [np.empty((len(bundle.labellers), 0))]
    misfits: list[Floats] = [np.empty(0)]
    for rssi in batches:
        hashes = fingerprints(rssi)
        is_new = ~np.isin(hashes, calibration.seen)
        if is_new.any():
            position, batch_traits, batch_scores = scorer.observe(rssi[is_new])
            answered = np.isfinite(position).all(axis=1)
            prints.append(hashes[is_new][answered])
            traits.append(batch_traits[answered])
            scores.append(batch_scores[:, answered])
            misfits.append(squared_misfits(bundle, estimator.ignored, rssi[is_new][answered]))
    # Sorted by hash first, so that the result does not depend on the order of arrival.
    distinct = np.unique(np.concatenate(prints), return_index=True)[1]
    rows = np.random.default_rng([bundle.seed, 2]).permutation(distinct)[:MAX_POOL]
    misfit = misfit_of(np.concatenate(misfits)[rows], rows)
    usual = held_out_misfit(bundle, estimator.ignored)
    fits_worse = misfit is not None and usual is not None and misfit.db > usual.db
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
    found = threshold(calibration, claim, bundle.folds, pool.scores)
    labels_alone = threshold(calibration, claim, bundle.folds)
    if found is None or labels_alone is None:
        return claim
    alike = _resembles(pool, claim.method, bundle.folds)
    # A pool can be wrong in ways that no check sees. So λ̂ never falls below what the labels alone certify at 2δ,
    # which keeps the confidence above 1-2δ even then.
    lax = replace(claim, method="rcps", delta=min(2 * claim.delta, (1 + claim.delta) / 2))
    floor = threshold(calibration, lax, bundle.folds)
    # If a check walk raised λ̂ above what the spots need, the pool may not lower it.
    may_lower = trusted and alike and not pool.fits_worse and claim.lambda_hat <= labels_alone * (1 + 1e-9)
    lambda_hat = max(found, floor if may_lower and floor else claim.lambda_hat)
    return replace(
        with_single_threshold(claim, lambda_hat, mean_radius(calibration, lambda_hat)),
        n_unlabeled=len(pool.traits),
        pool="alike" if alike else "unlike",
        confidence_if_misled=round(1 - lax.delta, 12) if lambda_hat < labels_alone * (1 - 1e-9) else None,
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
    mixed = pool.scores[np.resize(fold_of, size), np.arange(size)]
    labeled = np.column_stack([calibration.traits, calibration.pseudo_score])
    unlabeled = np.column_stack([pool.traits, mixed])
    weights = spot_weights(calibration.sample)
    limit = math.sqrt(-math.log(_RESEMBLANCE_LEVEL / 2) / 2 * (1 / calibration.count + 1 / size))
    for ours, theirs in zip(labeled.T, unlabeled.T, strict=True):
        order = np.argsort(ours)
        points = np.concatenate([ours, theirs])
        cumulative = np.concatenate([[0], np.cumsum(weights[order])])
        ours_below = cumulative[np.searchsorted(ours[order], points, "right")]
        theirs_below = np.searchsorted(np.sort(theirs), points, "right") / size
        if abs(ours_below - theirs_below).max() > limit:
            return False
    return True
