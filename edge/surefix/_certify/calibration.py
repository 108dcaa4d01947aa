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
    signed,
    stamp,
    with_single_threshold,
)
from surefix._geometry import spot_weights
from surefix._locate import BeliefReader, Estimator, calibrate_thresholds, miscoverage, with_tracker
from surefix._radio import Reference
from surefix.risk import certify, plan_folds

_SCALE = 0  # column of the traits
_NO_POOL = np.empty((0, 0))


def fingerprints(rssi: Floats) -> Array:
    """Return a 64-bit hash of each row of (scans, receivers) dBm. It shows whether a scan has been used before."""
    hundredths = (np.nan_to_num(row * 100).round().astype("<i2") for row in rssi)
    digests = (hashlib.blake2b(row, digest_size=8).digest() for row in hundredths)
    return np.frombuffer(b"".join(digests), dtype="<u8")


def estimator_for(settings: Settings, body: bytes, reference: Reference) -> Estimator:
    """Return an estimator that gives the ONNX graph's own answers, as stock onnxruntime would.

    It ignores the receivers that joined after training, because the graph has no input for them.
    """
    joined_later = settings.receivers[len(settings.receivers) - settings.taught :]
    return Estimator(settings, Graph(body, stamp(1.0)), reference, joined_later)


class Scorer:
    """Computes the scores that calibration tests. A score is a scan's error divided by its scale.

    A pseudo-score measures the error against a fold labeller's guess, so it needs no true position.
    """

    def __init__(self, estimator: Estimator, labellers: Sequence[bytes]) -> None:
        self._estimator = estimator
        self._labellers = [Graph(labeller) for labeller in labellers]

    def observe(self, rssi: Floats) -> tuple[Floats, Floats, Floats]:
        """Locate (scans, receivers) dBm, and return the positions, traits and pseudo-scores.

        Returns:
            The (scans, 2) positions in ground metres; the (scans, 5) traits, which are the scale, x, y, the number
            of receivers heard and their mean level; and the (labellers, scans) pseudo-scores. A scan that gets no
            fix has NaN for its position and its scores.
        """
        estimates = self._estimator.estimate(rssi)
        frame = self._estimator.settings.frame
        pseudo = np.empty((len(self._labellers), len(rssi)))
        for scores, labeller in zip(pseudo, self._labellers, strict=True):
            (guess,) = labeller.run(np.ascontiguousarray(estimates.graph_input), "position")
            pseudo_error = np.linalg.norm(frame.to_ground(guess) - estimates.position, axis=1)
            scores[:] = pseudo_error / estimates.scale
        mean_level = np.nansum(estimates.rssi, axis=1) / np.maximum(estimates.heard, 1).astype(np.float32)
        traits = np.column_stack([estimates.scale, estimates.position, estimates.heard, mean_level])
        return estimates.position, traits, pseudo

    def calibration(self, held_out: HeldOut, method: str, folds: int, grid: Floats, seen: Array) -> Calibration:
        """Score each scan of the held-out spots by itself, and return the scores of those that get a fix."""
        spots = held_out.take(held_out.spot >= 0)
        receiver_count = len(self._estimator.settings.receivers)
        parts = [
            self.observe(spots.rssi(receiver_count, start, start + BATCH)) for start in range(0, len(spots), BATCH)
        ]
        position = np.concatenate([part[0] for part in parts])
        traits = np.concatenate([part[1] for part in parts])
        pseudo = np.concatenate([part[2] for part in parts], axis=1)

        # Each spot is scored by the one labeller that has not learnt from it or from any later spot.
        own_pseudo_score = np.zeros(len(spots))
        for fold, scores in zip(plan_folds(method, int(spots.spot.max()) + 1, folds), pseudo, strict=False):
            rows = (spots.spot >= fold.scored.start) & (spots.spot < fold.scored.stop)
            own_pseudo_score[rows] = scores[rows]
        score = np.linalg.norm(position - spots.truth, axis=1) / traits[:, _SCALE]
        rows = np.isfinite(score)
        return Calibration(
            sample=spots.spot[rows],
            score=score[rows],
            pseudo_score=own_pseudo_score[rows],
            traits=traits[rows],
            grid=grid,
            seen=np.unique(seen),
        )


def threshold(calibration: Calibration, claim: Certificate, folds: int, pool: Floats = _NO_POOL) -> float | None:
    """Return the threshold λ̂ for single scans, or None if no threshold passes.

    The method, α and δ come from `claim`, and the result is multiplied by its two allowances. `pool` holds the
    (labellers, unlabelled scans) pseudo-scores, if there are any.
    """
    losses = miscoverage(claim.method, calibration.sample, calibration.score, calibration.pseudo_score, pool, folds)
    lambda_hat = certify(claim.method, calibration.grid, losses, claim.alpha, claim.delta)
    return None if lambda_hat is None else lambda_hat * claim.device_margin * claim.widening


def mean_radius(calibration: Calibration, lambda_hat: float) -> float:
    """Return the mean radius in metres that this threshold gives, with each calibration spot counting the same."""
    mean_scale = float(spot_weights(calibration.sample) @ calibration.traits[:, _SCALE])
    return round(mean_scale * lambda_hat, 3)


def certify_labels(bundle: Bundle, estimator: Estimator) -> Certificate | None:
    """Return the unsigned certificate that the bundle's labels alone support for this estimator, or None."""
    if bundle.held_out is None:
        return None
    claim = msgspec.structs.replace(
        bundle.certificate,
        ignored=estimator.ignored,
        widening=1.0,
        n_unlabeled=0,
        pool="none",
        confidence_if_misled=None,
        floor_gap=None,
        labels_needed=0,
    )
    thresholds = calibrate_thresholds(bundle, estimator, BeliefReader(bundle.settings, bundle.reference))
    lambda_hat = thresholds.single and thresholds.single * claim.device_margin
    scale = thresholds.single_scale
    if not bundle.can_heal:
        # A format-1 bundle with a new walk keeps the scores of its spots but not their scans, so the spots cannot
        # be replayed. Their stored scores are tested instead.
        at_spots = threshold(bundle.calibration, claim, bundle.folds)
        lambda_hat = at_spots and max(at_spots, lambda_hat or 0.0)
        scale = mean_radius(bundle.calibration, 1.0)
    if lambda_hat is None:
        return None
    spot_count = thresholds.spots or bundle.calibration.count
    radius = round(scale * lambda_hat, 3)
    claim = msgspec.structs.replace(
        claim, lambda_hat=lambda_hat, mean_radius=radius, single_radius=None, n_labeled=spot_count
    )
    return with_tracker(claim, bundle, thresholds)


def certified_on_labels(bundle: Bundle, estimator: Estimator) -> Bundle:
    """Return the bundle with the certificate that its labels support. Raises InputError if there is none."""
    certificate = certify_labels(bundle, estimator)
    has_walk = bundle.held_out is not None and bool((bundle.held_out.stretch >= 0).any())
    if certificate is None or (has_walk and certificate.lambda_moving is None):
        raise InputError(
            "No finite radius can be certified from these labels: some lie far outside the surveyed site. "
            "Check their coordinates and --crs, or survey more spots."
        )
    return with_certificate(replace(bundle, faults={}), certificate)


def with_certificate(bundle: Bundle, certificate: Certificate) -> Bundle:
    """Return the bundle with this certificate, signed.

    The ONNX graph cannot ignore a receiver, or use one that joined after training. Where the certificate relies on
    either, model.onnx gets a separate certificate that is true of the graph alone.
    """
    graph_certificate = None
    if certificate.ignored or bundle.settings.taught:
        graph_claim = msgspec.structs.replace(
            certificate, ignored=(), n_unlabeled=0, pool="none", confidence_if_misled=None
        )
        lambda_hat = threshold(bundle.calibration, graph_claim, bundle.folds) or float(bundle.calibration.grid[-1])
        radius = mean_radius(bundle.calibration, lambda_hat)
        graph_certificate = with_single_threshold(graph_claim, lambda_hat, radius)
        graph_certificate = signed(graph_certificate, bundle.subject)
    return replace(bundle, graph_certificate=graph_certificate).certified_by(certificate)
