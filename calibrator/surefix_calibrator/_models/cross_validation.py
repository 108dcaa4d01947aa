"""Cross-validates inside the training part, on spots and devices that each model has not seen, as in real use.

Each fold leaves out a quarter of the spots. If several devices took the survey, each fold leaves out some devices too,
because a spot is easy to place when the same phone recorded its neighbours minutes before.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from surefix._base import Bools, Floats, Ints
from surefix._geometry import at_most_per_spot, spot_means, spot_weights
from surefix_calibrator._models.contract import Training
from surefix_calibrator._models.prototypes import spacing, stacked
from surefix_calibrator._models.radius import tail_quantile

_FOLDS = 4  # each costs a fit of every model; with fewer, a fold's survey is much sparser than the real one

# These bound time and memory. More scans at the same spots teach little.
_TRAINING_SCANS = 40_000
_CHECKED_SCANS = 8_000
_FEWEST_SCANS_PER_SPOT = 3

_ENOUGH_SPOTS = 30  # for a comparison between devices
_SPOTS_PER_DEVICE = 4  # with fewer, the device column names scans or spots rather than devices
_SPOTS_KEPT = 0.8  # the share of spots that must keep a scan when devices are left out
_LARGEST_MARGIN = 3.0  # a larger ratio points to a faulty device in the survey, not to devices at large
_REACH = 1.5  # in spot spacings: as far as a left-out spot usually lies from a trained one


@dataclass(frozen=True)
class CrossValidation:
    """Holds the folds on which models are trained and compared."""

    parts: list[Training]  # what each fold trains on, and last the whole training part
    checks: list[Training]  # what each fold is tried on
    checked: Training  # all the checks, in that order
    unfamiliar: Bools  # which of those come from a device that their fold never saw

    @classmethod
    def of(cls, training: Training, rng: np.random.Generator) -> Self:
        """Divide the training scans into folds, by spot and, where there are enough, by device."""
        spots = training.spots
        _, spot_from_0 = np.unique(training.spot, return_inverse=True)
        scans_per_spot = max(_TRAINING_SCANS // spots, _FEWEST_SCANS_PER_SPOT)
        training = replace(training, spot=spot_from_0).take(at_most_per_spot(spot_from_0, scans_per_spot, rng))

        left_out = _left_out_spots(training, rng)
        sampled = np.zeros(len(training.spot), dtype=np.bool_)
        sampled[at_most_per_spot(training.spot, max(_CHECKED_SCANS // spots, 1), rng)] = True

        absent = _absent_devices(training, rng)
        by_device = cls._lay_out(training, left_out, absent, sampled)
        if not absent.any() or len(by_device.shared_spots) >= _ENOUGH_SPOTS:
            return by_device
        return cls._lay_out(training, left_out, np.zeros_like(absent), sampled)

    @classmethod
    def _lay_out(cls, training: Training, left_out: Bools, absent: Bools, sampled: Bools) -> Self:
        """Build the folds from (folds, scans) masks of the spots and the devices that each one leaves out."""
        parts = []
        check_rows = []
        unfamiliar = []
        for at_spots, from_absent in zip(left_out, absent, strict=True):
            trains = ~at_spots & ~from_absent
            is_checked = at_spots & sampled
            if from_absent.any():
                is_checked &= _within_reach(training, trains)
            parts.append(training.take(np.flatnonzero(trains)))
            check_rows.append(np.flatnonzero(is_checked))
            unfamiliar.append(from_absent[is_checked])
        return cls(
            parts=[*parts, training],
            checks=[training.take(rows) for rows in check_rows],
            checked=training.take(np.concatenate(check_rows)),
            unfamiliar=np.concatenate(unfamiliar),
        )

    @property
    def shared_spots(self) -> Ints:
        """Return the checked spots with scans from both a familiar and an unfamiliar device."""
        return np.intersect1d(self.checked.spot[self.unfamiliar], self.checked.spot[~self.unfamiliar])

    @cached_property
    def weights(self) -> Floats:
        """Return the checked scans' weights. Spots count the same, and so do familiar and unfamiliar devices."""
        weights = np.zeros(len(self.unfamiliar))
        for rows in (self.unfamiliar, ~self.unfamiliar):
            weights[rows] = spot_weights(self.checked.spot[rows])
        return np.asarray(weights / weights.sum())

    def mean_error(self, positions: Floats) -> float:
        """Return the weighted mean error, in metres, of (checked scans, 2) positions."""
        return float(self.weights @ self.checked.errors(positions))

    def device_margin(self, scores: Floats, alpha: float) -> float:
        """Return how many times wider an unfamiliar device's circle had to be, or 1 if there was no such device."""
        if not self.unfamiliar.any():
            return 1.0
        # Both kinds of device are compared at the same spots. Otherwise the ratio would compare parts of the site
        # rather than devices.
        at_shared_spot = np.isin(self.checked.spot, self.shared_spots)
        weights = np.where(at_shared_spot, self.weights, 0)
        familiar = tail_quantile(scores[~self.unfamiliar], weights[~self.unfamiliar], alpha)
        unfamiliar = tail_quantile(scores[self.unfamiliar], weights[self.unfamiliar], alpha)
        ratio = unfamiliar / max(familiar, 1e-9)
        return round(min(max(ratio, 1.0), _LARGEST_MARGIN), 2)


def _left_out_spots(training: Training, rng: np.random.Generator) -> Bools:
    """Return a (folds, scans) mask of the scans at the spots that each fold leaves out."""
    fold = (rng.permutation(training.spots) % _FOLDS)[training.spot]
    return np.asarray(fold == np.arange(_FOLDS)[:, None])


def _absent_devices(training: Training, rng: np.random.Generator) -> Bools:
    """Return a (folds, scans) mask of about half the devices' scans, chosen so that most spots keep a scan."""
    devices = np.unique(training.device)
    spots = training.spots
    absent = np.zeros((_FOLDS, len(training.spot)), dtype=np.bool_)
    if not 1 < len(devices) <= spots / _SPOTS_PER_DEVICE or spots < 2 * _ENOUGH_SPOTS:
        return absent
    for fold in range(_FOLDS):
        # Every second fold starts from the devices that the one before it kept.
        devices = rng.permutation(devices) if fold % 2 == 0 else devices[::-1]
        for device in devices[: len(devices) // 2]:
            with_this_one = absent[fold] | (training.device == device)
            spots_left = len(np.unique(training.spot[~with_this_one]))
            if spots_left >= _SPOTS_KEPT * spots:
                absent[fold] = with_this_one
    return absent


def _within_reach(training: Training, trains: Bools) -> Bools:
    """Return which scans lie near a spot that the fold trains on.

    Leaving a device out can leave a whole wing unsurveyed, and errors there say nothing of the device.
    """
    places = stacked(training)
    reach = _REACH * spacing(spot_means(places, training.spot))
    trained_places = spot_means(places[trains], training.spot[trains])
    distances, _ = KDTree(trained_places).query(places)
    return np.asarray(distances <= reach)
