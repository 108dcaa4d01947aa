"""The steps of an export that only a site file with the receivers' positions makes possible."""

from dataclasses import replace

import numpy as np

from surefix._base import Array, Floats
from surefix._bundle import Calibration, Settings
from surefix._certify import fingerprints
from surefix._radio import learn_offsets
from surefix_calibrator._models import Training
from surefix_calibrator._tables import Table


def with_offsets(
    training: Training, pool: Table, settings: Settings, is_pool_too: bool, seed: int
) -> tuple[Training, Array]:
    """Learn the receivers' signal offsets from the unlabelled scans in `pool`.

    Returns `training` with those offsets, and the fingerprints of the scans that were used.

    `is_pool_too` says that the risk test will also use this table. The test needs scans that are independent of the
    model, so only a random half of them is then used here.
    """
    rssi = pool.scans(settings.window, settings.hold).aligned(settings.receivers)
    rssi = rssi[settings.answerable(rssi)]
    if is_pool_too:
        # The 7 is arbitrary. It keeps this draw apart from others that use the same seed.
        rssi = rssi[np.sort(np.random.default_rng([seed, 7]).permutation(len(rssi))[: len(rssi) // 2])]
    # With no training scans, the radio map comes from the site file alone.
    from_site_alone = training.take(np.empty(0, dtype=np.intp)).radio_map
    return replace(training, offsets=learn_offsets(from_site_alone, rssi)), fingerprints(rssi)


def no_calibration(grid: Floats, seen: Array) -> Calibration:
    """Return the calibration of a bundle that has no held-out spot."""
    nothing = np.empty(0)
    return Calibration(
        sample=np.empty(0, dtype=np.intp),
        score=nothing,
        pseudo_score=nothing,
        traits=np.empty((0, 0)),
        grid=grid,
        seen=np.unique(seen),
    )
