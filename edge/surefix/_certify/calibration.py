"""Certifies a bundle on the labelled scans that it keeps, with or without some of its receivers.

`export`, `recalibrate` and the gateway all come through here, and every score comes from the ONNX graph as the
gateway runs it.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import msgspec
import numpy as np

from surefix._base import Array, Floats, InputError
from surefix._bundle import (
    BATCH,
    Bundle,
    Calibration,
    Certificate,
    Graph,
    HeldOut,
    Settings,
    scaled,
    signed,
    stamp,
    with_thresholds,
)
from surefix._certify.miscoverage import miscoverage
from surefix._certify.replay import earn_thresholds, mean_scale, replay
from surefix._geometry import spot_weights
from surefix._locate import Estimator
from surefix._radio import Reference
from surefix.risk import certify, plan_folds

_SCALE = 0  # column of the traits
_NO_POOL = np.empty((0, 0))


def fingerprints(rssi: Floats) -> Array:
    """A 64-bit hash of each (scans, receivers) row, to 0.01 dB."""
    digests = (hashlib.blake2b(np.nan_to_num(row * 100).round().astype("<i2"), digest_size=8) for row in rssi)
    return np.frombuffer(b"".join(digest.digest() for digest in digests), dtype="<u8")


def estimator_for(settings: Settings, body: bytes, reference: Reference) -> Estimator:
    """The estimator that is the graph by itself, as stock onnxruntime would run it."""
    taught = settings.receivers[len(settings.receivers) - settings.taught :]
    return Estimator(settings, Graph(body, stamp(1.0)), reference, taught)


class Scorer:
    """Holds an estimator against the fold labellers."""

    def __init__(self, estimator: Estimator, labellers: Sequence[bytes]) -> None:
        self._estimator = estimator
        self._labellers = [Graph(labeller) for labeller in labellers]

    def observe(self, rssi: Floats) -> tuple[Floats, Floats, Floats]:
        """Ground positions (scans, 2), traits (scans, 5) and pseudo-scores (labellers, scans); NaN with no fix."""
        estimates = self._estimator.estimate(rssi)
        frame = self._estimator.settings.frame
        pseudo = np.empty((len(self._labellers), len(rssi)))
        for scores, labeller in zip(pseudo, self._labellers, strict=True):
            (guess,) = labeller.run(np.ascontiguousarray(estimates.graph_input), "position")
            scores[:] = np.linalg.norm(frame.to_ground(guess) - estimates.position, axis=1) / estimates.scale
        mean_level = np.nansum(estimates.rssi, axis=1) / np.maximum(estimates.heard, 1).astype(np.float32)
        traits = np.column_stack([estimates.scale, estimates.position, estimates.heard, mean_level])
        return estimates.position, traits, pseudo

    def calibration(self, held_out: HeldOut, method: str, folds: int, grid: Floats, seen: Array) -> Calibration:
        """The single-scan scores of the held-out spots that get a fix."""
        spots = held_out.take(held_out.spot >= 0)
        width = len(self._estimator.settings.receivers)
        parts = [self.observe(spots.rssi(width, start, start + BATCH)) for start in range(0, len(spots), BATCH)]
        position = np.concatenate([part[0] for part in parts])
        traits = np.concatenate([part[1] for part in parts])
        pseudo = np.concatenate([part[2] for part in parts], axis=1)

        # Each spot is scored by the one labeller that has not learnt from it or from any later spot.
        own = np.zeros(len(spots))
        for fold, scores in zip(plan_folds(method, int(spots.spot.max()) + 1, folds), pseudo, strict=False):
            rows = (spots.spot >= fold.scored.start) & (spots.spot < fold.scored.stop)
            own[rows] = scores[rows]
        score = np.linalg.norm(position - spots.truth, axis=1) / traits[:, _SCALE]
        rows = np.isfinite(score)
        return Calibration(spots.spot[rows], score[rows], own[rows], traits[rows], grid, np.unique(seen))


def threshold(calibration: Calibration, claim: Certificate, folds: int, pool: Floats = _NO_POOL) -> float | None:
    """The single-scan λ̂ by the claim's method, α and δ, times its allowances. None if no λ passes.

    `pool` is (labellers, unlabelled scans) pseudo-scores.
    """
    losses = miscoverage(claim.method, calibration.sample, calibration.score, calibration.pseudo_score, pool, folds)
    found = certify(claim.method, calibration.grid, losses, claim.alpha, claim.delta)
    return None if found is None else found * claim.device_margin * claim.widening


def mean_radius(calibration: Calibration, lambda_hat: float) -> float:
    """Metres, over the calibration spots."""
    return round(float(spot_weights(calibration.sample) @ calibration.traits[:, _SCALE]) * lambda_hat, 3)


def certify_labels(bundle: Bundle, estimator: Estimator) -> Certificate | None:
    """The certificate that the bundle's labels alone earn for this estimator, unsigned. None if they earn none."""
    if bundle.held_out is None:
        return None
    claim = msgspec.structs.replace(
        bundle.certificate, widening=1.0, n_unlabeled=0, pool="none", confidence_if_misled=None, labels_needed=0
    )
    grid = bundle.calibration.grid
    result = replay(estimator, bundle.held_out)
    spot = result.held_out.spot
    stretch = result.held_out.stretch
    if bundle.can_heal:
        thresholds = earn_thresholds(result, estimator, claim, grid, bundle.folds)
        without_gain = replay(estimator, bundle.held_out, gain_free=True)
        gain_free = earn_thresholds(without_gain, estimator, claim, grid, bundle.folds)
    else:
        # A format-1 bundle with a new walk: of its spots it has only the scores.
        single = threshold(bundle.calibration, msgspec.structs.replace(claim, device_margin=1.0), bundle.folds)
        thresholds = earn_thresholds(result, estimator, claim, grid, bundle.folds, single)
        gain_free = None
    if thresholds is None:
        return None

    radius = mean_radius(bundle.calibration, thresholds.single)
    if bundle.can_heal:
        radius = round(mean_scale(spot, result.single) * thresholds.single, 3)
    earned = msgspec.structs.replace(
        with_thresholds(claim, thresholds),
        mean_radius=radius,
        n_labeled=len(np.unique(spot[spot >= 0])) or bundle.calibration.count,
        ignored=estimator.ignored,
        n_stretches=len(np.unique(stretch[stretch >= 0])) if thresholds.moving else 0,
        moving_radius=thresholds.moving and round(mean_scale(stretch, result.moving) * thresholds.moving, 3),
        gain_free=gain_free,
    )
    return scaled(earned, claim.device_margin)


def certified_on_labels(bundle: Bundle, estimator: Estimator) -> Bundle:
    """The bundle with the certificate that its labels earn. Raises InputError if they earn none."""
    certificate = certify_labels(bundle, estimator)
    has_walk = bundle.held_out is not None and bool((bundle.held_out.stretch >= 0).any())
    if certificate is None or (has_walk and certificate.lambda_moving is None):
        raise InputError(
            "No finite radius can be certified from these labels: some lie far outside the surveyed site. "
            "Check their coordinates and --crs, or survey more spots."
        )
    return with_certificate(replace(bundle, faults={}), certificate)


def with_certificate(bundle: Bundle, certificate: Certificate) -> Bundle:
    """The bundle with this certificate, and with another in model.onnx if the graph by itself cannot keep it."""
    graph_certificate = None
    if certificate.ignored or bundle.settings.taught:
        plain = msgspec.structs.replace(certificate, ignored=(), n_unlabeled=0, pool="none", confidence_if_misled=None)
        lambda_hat = threshold(bundle.calibration, plain, bundle.folds) or float(bundle.calibration.grid[-1])
        radius = mean_radius(bundle.calibration, lambda_hat)
        graph_certificate = msgspec.structs.replace(plain, lambda_hat=lambda_hat, mean_radius=radius)
        graph_certificate = signed(graph_certificate, bundle.subject)
    return replace(bundle, graph_certificate=graph_certificate).certified_by(certificate)
