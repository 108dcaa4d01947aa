"""The labelled evidence that a bundle keeps, so that it can be certified again anywhere."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from surefix._base import Array, Floats, Ints


@dataclass(frozen=True)
class Calibration:
    """Holds the scores of the calibration scans, which is all that is needed to run the single-scan test again."""

    sample: Ints  # (scans,) the number of the scan's spot, in the order in which the test takes the spots
    score: Floats  # (scans,) error over scale
    pseudo_score: Floats  # (scans,) the score if the position from the fold's labeller is taken as the truth
    traits: Floats  # (scans, traits) the features on which a pool of unlabelled scans is compared with these scans
    grid: Floats  # the thresholds, fixed from the training part
    seen: Array  # a fingerprint of every labelled scan, so that none is used again as an unlabelled scan

    @property
    def count(self) -> int:
        """Return the number of calibration spots."""
        return int(self.sample.max()) + 1


@dataclass(frozen=True)
class HeldOut:
    """Holds labelled scans that no position model was trained on. The scans of one track are in time order.

    A scan hears few of a large site's receivers, so only its readings are stored.
    """

    heard: Ints  # (scans,) how many readings each has
    column: Ints  # (readings,) the receiver's place in `Settings.receivers`
    level: Floats  # (readings,) dBm
    time: Floats  # (scans,) seconds from the start of its track
    track: Ints  # (scans,) one number for each unbroken recording of a device; -1 for a scan that stands alone
    truth: Floats  # (scans, 2) ground metres, at the scan's time
    floor: Ints  # (scans,) index into `Settings.floors`; -1 for any other floor
    spot: Ints  # (scans,) the number of the scan's still spot, in the order in which the test takes the spots; or -1
    stretch: Ints  # (scans,) the same for a stretch of the check walk

    @classmethod
    def of(cls, rssi: Floats, **columns: Array) -> Self:
        """Build the record from a (scans, receivers) matrix of dBm. `columns` are the fields from `time` on."""
        is_heard = ~np.isnan(rssi)
        column = np.nonzero(is_heard)[1].astype(np.uint16)
        return cls(is_heard.sum(axis=1), column, rssi[is_heard], **columns)

    def __len__(self) -> int:
        return len(self.heard)

    def rssi(self, receivers: int, start: int = 0, stop: int | None = None) -> Floats:
        """Return the scans from `start` to `stop` as (scans, receivers) float32 dBm, with NaN for not heard."""
        heard = self.heard[start:stop]
        first = int(self.heard[:start].sum())
        readings = slice(first, first + int(heard.sum()))
        matrix = np.full((len(heard), receivers), np.nan, dtype=np.float32)
        matrix[np.arange(len(heard)).repeat(heard), self.column[readings]] = self.level[readings]
        return matrix

    def take(self, rows: Array) -> Self:
        """Return the scans for which the mask `rows` is true."""
        readings = rows.repeat(self.heard)
        # The first three fields describe the readings, and are cut below. The others have a row for each scan.
        per_scan = {field.name: getattr(self, field.name)[rows] for field in fields(self)[3:]}
        return type(self)(self.heard[rows], self.column[readings], self.level[readings], **per_scan)

    def joined(self, other: Self) -> Self:
        """Return these scans followed by those of `other`, whose tracks, spots and stretches get new numbers."""
        columns = {}
        for field in fields(self):
            own = getattr(self, field.name)
            added = getattr(other, field.name)
            if field.name in ("track", "spot", "stretch"):
                added = np.where(added < 0, -1, added + own.max(initial=-1) + 1)  # -1 means none, and stays
            columns[field.name] = np.concatenate([own, added])
        return type(self)(**columns)
