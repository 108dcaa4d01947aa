"""Cross-validation inside the training part, laid out to rehearse what deployment will ask.

Each fold leaves out a quarter of the spots. Where several devices took the survey it leaves out some
of those too, because a spot is easy to place when the same phone recorded its neighbours minutes before.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from surefix._base import Bools, Floats, Ints
from surefix._geometry import at_most_per_spot, spot_means, spot_weights
from surefix_calibrator._models.contract import Training
from surefix_calibrator._models.prototypes import spacing, stacked
from surefix_calibrator._models.radius import tail_quantile

_FOLDS = 4
_TRAINING_SCANS = 40_000
_CHECKED_SCANS = 8_000
_LARGEST_MARGIN = 3.0
_ENOUGH_SPOTS = 30  # for a comparison between devices


@dataclass(frozen=True)
class CrossValidation:
    parts: list[Training]  # what each fold trains on, and last the whole training part
    checks: list[Training]  # what each fold is tried on
    checked: Training  # all the checks, in that order
    unfamiliar: Bools  # which of those come from a device that their fold never saw

    @classmethod
    def of(cls, training: Training, rng: np.random.Generator) -> "CrossValidation":
        training = replace(training, spot=np.unique(training.spot, return_inverse=True)[1])
        spots = int(training.spot.max()) + 1
        training = training.take(at_most_per_spot(training.spot, max(_TRAINING_SCANS // spots, 3), rng))
        fold = (rng.permutation(spots) % _FOLDS)[training.spot]
        sampled = np.zeros(len(fold), dtype=np.bool_)
        sampled[at_most_per_spot(training.spot, max(_CHECKED_SCANS // spots, 1), rng)] = True

        def without(absent: list[Bools]) -> "CrossValidation":
            trains = [(fold != k) & ~absent[k] for k in range(_FOLDS)]
            tried = [(fold == k) & sampled for k in range(_FOLDS)]
            tried = [
                rows & _within_reach(training, trains[k]) if absent[k].any() else rows for k, rows in enumerate(tried)
            ]
            checks = [np.flatnonzero(rows) for rows in tried]
            return cls(
                [*(training.take(np.flatnonzero(rows)) for rows in trains), training],
                [training.take(rows) for rows in checks],
                training.take(np.concatenate(checks)),
                np.concatenate([gone[rows] for gone, rows in zip(absent, checks, strict=True)]),
            )

        by_device = without(_absent_devices(training, rng))
        if len(by_device.shared_spots) >= _ENOUGH_SPOTS:
            return by_device
        return without([np.zeros(len(fold), dtype=np.bool_)] * _FOLDS)

    @property
    def shared_spots(self) -> Ints:
        """The checked spots with scans from both a familiar and an unfamiliar device."""
        return np.intersect1d(self.checked.spot[self.unfamiliar], self.checked.spot[~self.unfamiliar])

    @property
    def weights(self) -> Floats:
        """Spots count the same, and so do familiar and unfamiliar devices."""
        weights = np.zeros(len(self.unfamiliar))
        for kind in np.unique(self.unfamiliar):
            weights[self.unfamiliar == kind] = spot_weights(self.checked.spot[self.unfamiliar == kind])
        return np.asarray(weights / weights.sum())

    def device_margin(self, scores: Floats, alpha: float) -> float:
        """How much wider an unfamiliar device's circle had to be; 1 if the survey has no second device."""
        if not self.unfamiliar.any():
            return 1.0
        # At the same spots, or the ratio would compare parts of the site rather than devices.
        weights = self.weights * np.isin(self.checked.spot, self.shared_spots)
        known, new = (tail_quantile(scores[rows], weights[rows], alpha) for rows in (~self.unfamiliar, self.unfamiliar))
        return round(min(max(new / max(known, 1e-9), 1.0), _LARGEST_MARGIN), 2)


def _absent_devices(training: Training, rng: np.random.Generator) -> list[Bools]:
    """Per fold, the scans of about half the devices, chosen so that most spots keep a scan."""
    devices, spots = np.unique(training.device), len(np.unique(training.spot))
    absent = [np.zeros(len(training.spot), dtype=np.bool_) for _ in range(_FOLDS)]
    if not 1 < len(devices) <= spots / 4 or spots < 2 * _ENOUGH_SPOTS:
        return absent
    for k, rows in enumerate(absent):
        # Every second fold starts from the devices that the one before it kept.
        devices = devices[::-1] if k % 2 else rng.permutation(devices)
        for device in devices[: len(devices) // 2]:
            more = rows | (training.device == device)
            if len(np.unique(training.spot[~more])) >= 0.8 * spots:
                rows |= more
    return absent


def _within_reach(training: Training, trains: Bools) -> Bools:
    """Leaving a device out can leave a whole wing unsurveyed, and errors there say nothing of the device."""
    places = stacked(training)
    reach = 1.5 * spacing(spot_means(places, training.spot))
    return np.asarray(KDTree(spot_means(places[trains], training.spot[trains])).query(places)[0] <= reach)
